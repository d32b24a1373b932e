"""Slice sampling, with Neal's (2003) stepping out and shrinkage."""

import jax
import jax.numpy as jnp

from stochax._core.inputs.checks import check_count, check_positive
from stochax._core.inputs.keys import nth_key
from stochax._core.running.noise import Uniforms, split
from stochax._core.trees.arrays import Key, PyTree, select
from stochax._core.trees.records import method, static
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import Kernel, StepInfo, Traits


@method
class Slice(Kernel):
    """Slice sampling, one coordinate at a time.

    It draws a level under the density, then a point where the density is above that level. It needs
    no gradient, rejects no move, and is not sensitive to its ``width``.

    Args:
        width: The first guess at a slice's width: one number, or a pytree like the start. ``None``
            tunes it to three standard deviations, along axes in which the target is uncorrelated.
        max_steps: The most steps of stepping out, and also of shrinking. The sampler stays exact if
            it reaches either limit, and reports it in ``stats["at_limit"]``.
    """

    width: PyTree = None
    max_steps: int = static(default=100)

    def __post_init__(self) -> None:
        vars(self)["width"] = check_positive("width", self.width)
        vars(self)["max_steps"] = check_count("max_steps", self.max_steps, maximum=10**6)

    def step(self, key: Key, here: Point, target: Target) -> tuple[Point, StepInfo]:
        width, (key,) = target._spread("width", self.width), split(key, 1)
        size = len(here.position)

        def update(axis: jax.Array, carry: tuple[Point, jax.Array]) -> tuple[Point, jax.Array]:
            direction = jnp.where(jnp.arange(size) == axis, width, 0)
            point, counts = self._along(
                direction, Uniforms.of(nth_key(key, axis)), carry[0], target
            )
            return point, carry[1] + counts

        there, counts = jax.lax.fori_loop(0, size, update, (here, jnp.zeros(3, jnp.int32)))
        return there, StepInfo(
            diverging=counts[0] > 0, at_limit=counts[1] > 0, _evaluations=counts[2]
        )

    def _along(
        self, direction: jax.Array, uniforms: Uniforms, here: Point, target: Target
    ) -> tuple[Point, jax.Array]:
        """One update on the line x + t·direction.

        Returns the point and three counts: whether it met a NaN, whether it reached ``max_steps``,
        and its evaluations.
        """
        level = here.logdensity + jnp.log(uniforms.at(0))

        def at(t: jax.Array) -> Point:
            return target.at(here.position + t.astype(direction.dtype) * direction)

        def in_slice(point: Point) -> jax.Array:
            return (point.logdensity >= level) & (point.logdensity < jnp.inf)

        def step_out(end: jax.Array, sign: jax.Array, budget: jax.Array) -> jax.Array:
            def goes_on(taken: jax.Array) -> jax.Array:
                return (taken < budget) & in_slice(at(end + sign * taken))

            return jax.lax.while_loop(goes_on, lambda taken: taken + 1, jnp.zeros_like(end))

        # A unit interval lies at random about t = 0, and its ends share the budget at random.
        signs = jnp.array([-1, 1], level.dtype)
        ends = jnp.array([0, 1], level.dtype) - uniforms.at(1)
        left = jnp.ceil(self.max_steps * uniforms.at(2)) - 1
        budgets = jnp.stack([left, self.max_steps - 1 - left])
        taken = jax.lax.map(lambda side: step_out(*side), (ends, signs, budgets))
        cut_short = jnp.any((taken == budgets) & (budgets >= self.max_steps // 4))

        def shrink(carry: tuple[jax.Array, ...]) -> tuple[PyTree, ...]:
            tries, (low, high), *_, invalid = carry
            t = low + (high - low) * uniforms.at(3 + tries)
            point = at(t)
            ends = jnp.where(t < 0, jnp.stack([t, high]), jnp.stack([low, t]))
            return tries + 1, ends, point, in_slice(point), invalid | ~(point.logdensity < jnp.inf)

        first: PyTree = (jnp.int32(0), ends + signs * taken, here, False, False)
        tries, _, point, found, invalid = jax.lax.while_loop(
            lambda carry: ~carry[3] & (carry[0] < self.max_steps), shrink, first
        )
        counts = [invalid, cut_short | ~found, 2 + taken.sum() + tries]
        return select(found, point, here), jnp.stack([x.astype(jnp.int32) for x in counts])

    def traits_for(self, size: int) -> Traits:
        return Traits(
            step="width",
            guesses={"width": 3.0},
            acceptance=1.0,  # always met, so the mass matrix alone sets the width
            stride=2,
            max_evaluations=size * (2 * self.max_steps + 1),
            lockstep=False,
        )
