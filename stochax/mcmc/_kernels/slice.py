"""Slice sampling, with Neal's (2003) stepping out and shrinkage."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.batching import presumed
from stochax._core.inputs.checks import check_count, check_positive
from stochax._core.inputs.keys import nth_key
from stochax._core.running.noise import Uniforms, split
from stochax._core.trees.arrays import Key, PyTree, select, widest_float
from stochax._core.trees.records import method, static
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import Kernel, StepInfo, Traits
from stochax.mcmc._pausing import Pause, begun, loop

_SHRINK = 2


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
        return self._go_on(key, here, target, None)[:2]

    def _pause(self, state: Point) -> Pause:
        return Pause(np.True_, _Sweep.at(state))

    def _go_on(
        self, key: Key, here: Point, target: Target, pause: Pause | None
    ) -> tuple[Point, StepInfo, Pause]:
        width, (key,) = target._spread("width", self.width), split(key, 1)
        size = len(here.position)

        def update(sweep: _Sweep) -> _Sweep:
            direction = jnp.where(jnp.arange(size) == sweep.axis, width, 0)
            uniforms = Uniforms.of(nth_key(key, sweep.axis))
            return self._along(direction, uniforms, sweep, target, pause)

        sweep = loop(pause, lambda sweep: sweep.axis < size, update, begun(pause, _Sweep.at(here)))
        invalid, limited, evaluations = sweep.counts
        info = StepInfo(diverging=invalid > 0, at_limit=limited > 0, _evaluations=evaluations)
        return sweep.point, info, Pause(sweep.axis == size, sweep)

    def _along(
        self,
        direction: jax.Array,
        uniforms: Uniforms,
        sweep: "_Sweep",
        target: Target,
        pause: Pause | None,
    ) -> "_Sweep":
        """One update on the line x + t·direction: step out on each side, and then shrink."""
        here = sweep.point
        level = here.logdensity + jnp.log(uniforms.at(0))

        # A unit interval lies at random about t = 0, and its ends share the budget at random.
        signs = jnp.array([-1, 1], level.dtype)
        unit = jnp.array([0, 1], level.dtype) - uniforms.at(1)
        left = jnp.ceil(self.max_steps * uniforms.at(2)) - 1
        budgets = jnp.stack([left, self.max_steps - 1 - left])

        def evaluate(line: _Line) -> _Line:
            shrinks, tries = line.stage >= _SHRINK, line.stage - _SHRINK
            low, high = jnp.clip(unit + signs * line.taken, *line.bounds)
            inner = low + (high - low) * uniforms.at(3 + tries)
            t = jnp.where(shrinks, inner, jnp.where(line.stage == 0, low, high))
            point = target.at(here.position + t.astype(direction.dtype) * direction)
            valid = point.logdensity < jnp.inf
            inside = valid & (point.logdensity >= level)
            further = inside & (jnp.arange(2) == line.stage) & (line.taken < budgets)
            bounds = jnp.where(shrinks & ((t < 0) == (signs < 0)), t, line.bounds)
            flags = shrinks & inside, line.invalid | (shrinks & ~valid)
            return _Line(line.stage + ~further.any(), line.taken + further, bounds, point, *flags)

        def unfinished(line: _Line) -> jax.Array:
            return ~line.found & (line.stage < _SHRINK + self.max_steps)

        line = loop(pause, unfinished, evaluate, sweep.line)
        cut_short = jnp.any((line.taken == budgets) & (budgets >= self.max_steps // 4))
        counts = [line.invalid, cut_short | ~line.found, line.stage + line.taken.sum()]
        total = sweep.counts + jnp.stack([x.astype(jnp.int32) for x in counts])
        there = select(line.found, line.point, here)
        ended = _Sweep(there, sweep.axis + 1, total, _Line.at(there))
        return select(presumed(~unfinished(line)), ended, sweep._replace(line=line))

    def _longer_loops(self) -> str:
        return "raise Slice's `max_steps`"

    def traits_for(self, size: int) -> Traits:
        return Traits(
            step="width",
            guesses={"width": 3.0},
            acceptance=1.0,  # always met, so the mass matrix alone sets the width
            stride=2,
            max_evaluations=size * (2 * self.max_steps + 1),
            lockstep=False,
        )


class _Line(NamedTuple):
    """The search along one axis.

    Attributes:
        stage: 0 and 1 while it steps out to the left and to the right. From `_SHRINK` on, it rises
            with each try at shrinking.
        taken: How many steps each end has moved out.
        bounds: The values of t to which the ends have shrunk.
        point: The last that was tried.
        invalid: Whether a try met a NaN.
    """

    stage: jax.Array
    taken: jax.Array
    bounds: jax.Array
    point: Point
    found: jax.Array
    invalid: jax.Array

    @classmethod
    def at(cls, point: Point) -> "_Line":
        bounds, no = jnp.array([-np.inf, np.inf], widest_float()), jnp.bool_(False)
        return cls(jnp.int32(0), jnp.zeros_like(bounds), bounds, point, no, no)


class _Sweep(NamedTuple):
    """A step that has updated the axes before ``axis``.

    Its ``counts`` are the axes that met a NaN, those that reached ``max_steps``, and evaluations.
    """

    point: Point
    axis: jax.Array
    counts: jax.Array
    line: _Line

    @classmethod
    def at(cls, point: Point) -> "_Sweep":
        return cls(point, jnp.int32(0), jnp.zeros(3, jnp.int32), _Line.at(point))
