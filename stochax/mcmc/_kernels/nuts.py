"""The No-U-Turn sampler.

A trajectory doubles, forward or backward in time, until some part of it turns back on itself. The
next state is drawn from its points in proportion to exp(−H).

The usual recursion is unrolled here. To grow backward, the whole trajectory is reversed, so that it
always grows at its front. Its points are then numbered from 0 at the back, and the subtrees are the
aligned runs of 2, 4, 8, ... points.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.batching import presumed
from stochax._core.inputs.checks import check_count
from stochax._core.running.noise import Uniforms, normal_like
from stochax._core.trees.arrays import AnyArray, Key, PyTree, select
from stochax._core.trees.records import method, static
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import StepInfo, Traits
from stochax.mcmc._kernels.hamiltonian import (
    Hamiltonian,
    Limits,
    Particle,
    Step,
    check_tuning,
    diverged,
    integrate,
    usual_step_size,
)
from stochax.mcmc._pausing import Pause, begun, loop


@method
class NUTS(Hamiltonian):
    """Hamiltonian Monte Carlo that finds the length of each trajectory by itself.

    This is the sampler of Hoffman and Gelman (2014), with Betancourt's (2017) multinomial choice
    and Stan's checks for U-turns that straddle two subtrees.

    Args:
        step_size: The leapfrog step size. ``None`` tunes it, and the mass matrix.
        max_depth: A trajectory has at most 2 ** max_depth points.
        target_acceptance: The mean acceptance that tuning aims at. A higher one gives shorter
            steps and fewer divergences. ``None`` starts at 0.8, and rises if the target needs it.
    """

    step_size: PyTree = None
    max_depth: int = static(default=10)
    target_acceptance: AnyArray = None
    _limits: Limits | None = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        vars(self)["step_size"] = check_tuning(self.step_size, self.target_acceptance)
        vars(self)["max_depth"] = check_count("max_depth", self.max_depth, maximum=20)

    def step(self, key: Key, here: Point, target: Target) -> tuple[Point, StepInfo]:
        return self._go_on(key, here, target, None)[:2]

    def _pause(self, state: Point) -> Pause:
        return Pause(np.True_, _Tree.at(Particle(state, state.position), self._marks(state)))

    def _marks(self, here: Point) -> jax.Array:
        return jnp.zeros_like(here.position, shape=(self.max_depth + 1, 2, 2, here.position.size))

    def _go_on(
        self, key: Key, here: Point, target: Target, pause: Pause | None
    ) -> tuple[Point, StepInfo, Pause]:
        step_size = target._spread("step_size", self.step_size)
        start = Particle(here, normal_like(key, here.position))
        energy, uniforms = start.energy(), Uniforms.of(key)
        limits = self._limits or Limits()
        max_size = jnp.minimum(2**self.max_depth, limits.gradients)

        def add_point(carry: tuple[_Path, _Choice]) -> tuple[_Path, _Choice]:
            path, choice = carry
            step = integrate(path.front, target, step_size, limits.refine)
            front = step.particle
            error = front.energy() - energy
            log_weight = jnp.where(diverged(error, limits.energy_error), -jnp.inf, -error)
            total = jnp.logaddexp(choice.log_weight, log_weight)
            take = uniforms.below(3 * path.size, log_weight - total)
            choice = _Choice(select(take, front.point, choice.point), total)
            return path.extended(step, log_weight), choice

        def double(tree: _Tree) -> _Tree:
            back, path, size, old, new = tree

            def unfinished(carry: tuple[_Path, _Choice]) -> jax.Array:
                return carry[0].growing() & (carry[0].size < 2 * size)

            begins = presumed(path.size == size)
            backward = begins & uniforms.below(3 * size + 1, np.log(0.5))
            ends = (back, path.front)
            back, front = select(backward, (path.front.reversed(), back.reversed()), ends)
            new = select(begins, _Choice(here, jnp.full_like(energy, -jnp.inf)), new)
            path, new = loop(pause, unfinished, add_point, (path.between(back, front), new))
            # The new half is valid unless it diverged or made a U-turn within itself. The choice is
            # biased toward it, which moves the chain further.
            sound = ~path.diverging & ((path.turned == 0) | (path.turned == 2 * size))
            take = sound & uniforms.below(3 * size + 2, new.log_weight - old.log_weight)
            total = jnp.logaddexp(old.log_weight, new.log_weight)
            joined = path.size, _Choice(select(take, new.point, old.point), total)
            size, old = select(presumed(~unfinished((path, new))), joined, (size, old))
            return _Tree(back, path, size, old, new)

        def goes_on(tree: _Tree) -> jax.Array:
            return tree.path.growing() & (tree.size < max_size)

        # No mark is read before it is written, so those of the last step need not be cleared.
        tree = _Tree.at(start, pause.work.path.marks if pause else self._marks(here))
        tree = loop(pause, goes_on, double, begun(pause, tree))
        path = tree.path
        acceptance = path.acceptance_sum / (path.size - 1).astype(energy.dtype)
        steps = path.size - 1 + path.extra if limits.refine else path.size - 1
        info = StepInfo(acceptance, path.diverging, path.growing(), steps, energy)
        return tree.old.point, info, Pause(~goes_on(tree), tree)

    def _longer_loops(self) -> str:
        return f"use sx.mcmc.NUTS(max_depth={self.max_depth + 2})"

    def traits_for(self, size: int) -> Traits:
        # An orbit of a whitened normal target takes the time 2π. Seven steps of 0.6 pass the half
        # orbit and stop. Seven of 0.85 nearly return to the start, which costs the same and gives
        # two thirds of the ESS.
        return Traits(
            guesses={"step_size": usual_step_size(size)},
            acceptance=self.target_acceptance,
            avoid=(0.6, 0.97) if size >= 5 and self.target_acceptance is None else None,
            stride=1,
            max_evaluations=2**self.max_depth,
            lockstep=False,
        )


class _Choice(NamedTuple):
    """A point drawn from part of a trajectory, and the log of that part's total weight."""

    point: Point
    log_weight: jax.Array


class _Path(NamedTuple):
    """A trajectory, in memory that grows with the logarithm of its length.

    Attributes:
        front: Its newest point.
        size: How many points it has.
        marks: Row k holds the latest point whose number ends in exactly k zero bits, after the
            point before it. Those are all the points at which an unfinished subtree starts or
            halves. The axes are (k, before or at, position or momentum, coordinate).
        turned: The size of the subtree that made a U-turn, or zero. It is −1 after a step that
            cannot be retraced, which spoils its subtree as a U-turn does.
        extra: The gradients that refined steps took, beyond one each.
    """

    front: Particle
    size: jax.Array
    marks: jax.Array
    turned: jax.Array
    diverging: jax.Array
    acceptance_sum: jax.Array
    extra: jax.Array

    def growing(self) -> jax.Array:
        return (self.turned == 0) & ~self.diverging

    def between(self, back: Particle, front: Particle) -> "_Path":
        """The same trajectory, told which end is which. Point 0 has the last row of marks."""
        marks = jax.lax.dynamic_update_slice(
            self.marks, _mark(back)[None, None], (len(self.marks) - 1, 1, 0, 0)
        )
        return self._replace(front=front, marks=marks)

    def extended(self, step: Step, log_weight: jax.Array) -> "_Path":
        """Add a point, and check each subtree that it completes."""
        front = step.particle
        size, last = self.size + 1, _mark(front)
        row = jnp.stack([_mark(self.front), last])
        marks = jax.lax.dynamic_update_index_in_dim(self.marks, row, self._row(self.size), 0)

        def row_of(number: jax.Array) -> jax.Array:
            return jax.lax.dynamic_index_in_dim(marks, self._row(number), keepdims=False)

        def check(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            span, _ = carry
            _, first = row_of(size - span)
            before_middle, middle = row_of(size - span // 2)
            pairs = jnp.stack([first, first, before_middle]), jnp.stack([last, middle, last])
            turned = _turns(*pairs)
            return 2 * span, jnp.where(turned, span, 0)

        _, turned = jax.lax.while_loop(
            lambda carry: (size & (carry[0] - 1) == 0) & (carry[1] == 0),
            check,
            (jnp.int32(2), jnp.int32(step.reversible) - 1),
        )
        # A refined step counts as refused, so that tuning keeps such steps few.
        acceptance = jnp.where(step.cost == 1, jnp.exp(jnp.minimum(log_weight, 0)), 0)
        totals = self.acceptance_sum + acceptance, self.extra + (step.cost - 1)
        return _Path(front, size, marks, turned, log_weight == -jnp.inf, *totals)

    def _row(self, number: jax.Array) -> jax.Array:
        """The count of trailing zero bits."""
        number |= 2 ** (len(self.marks) - 1)
        return jax.lax.population_count((number & -number) - 1).astype(jnp.uint32)


class _Tree(NamedTuple):
    """A trajectory that may be partway through a doubling.

    Attributes:
        back: The end at which it does not grow.
        size: How many points it had before this doubling.
        old: The choice among those points.
        new: The choice among the points that were added since.
    """

    back: Particle
    path: _Path
    size: jax.Array
    old: _Choice
    new: _Choice

    @classmethod
    def at(cls, start: Particle, marks: jax.Array) -> "_Tree":
        zero, one = jnp.zeros_like(start.point.logdensity), jnp.int32(1)
        path = _Path(start, one, marks, jnp.int32(0), jnp.bool_(False), zero, jnp.int32(0))
        return cls(start, path, one, _Choice(start.point, zero), _Choice(start.point, zero))


def _mark(particle: Particle) -> jax.Array:
    return jnp.stack([particle.point.position, particle.momentum])


def _turns(earlier: jax.Array, later: jax.Array) -> jax.Array:
    """Whether, for any pair of marks, going on at either end would bring the two closer."""
    gap = later[:, 0] - earlier[:, 0]
    return jnp.any(jnp.sum(gap * jnp.stack([earlier[:, 1], later[:, 1]]), axis=-1) <= 0)
