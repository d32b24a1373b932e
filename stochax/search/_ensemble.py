"""Markov chains at one temperature: how they move, and what they learn from each other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from stochax._core.inputs.keys import nth_key
from stochax._core.running.noise import split, uniforms
from stochax._core.running.weights import systematic
from stochax._core.trees.arrays import AnyArray, Key, PyTree, dot, map_nodes, select, widest_float
from stochax._core.trees.records import replace
from stochax._geometry.linear import Dense
from stochax._model.space import Space
from stochax.mcmc import Kernel, Point, Target, metropolis
from stochax.mcmc._kernel import State, point_of
from stochax.mcmc._warmup.step_size import StepSize
from stochax.optim._optimiser import Task
from stochax.search._region import index_below, leap


class Heat(NamedTuple):
    """The density exp(−(f − reference)/temperature). The reference keeps the exponent in range."""

    temperature: AnyArray
    reference: AnyArray

    @classmethod
    def boundless(cls, dtype: np.dtype) -> "Heat":
        """A temperature so high that practically every move is accepted."""
        return cls(jnp.asarray(2.0 ** (np.finfo(dtype).maxexp // 2), dtype), jnp.zeros((), dtype))

    def target(self, task: Task) -> Target:
        """The kernels' target. It is zero outside the box, and never evaluates f there."""
        objective, box = task.objective, task.objective.box

        def density(position: jax.Array) -> jax.Array:
            value = objective.value(box.clip(position))
            inside = jnp.all((box.clip(position) == position) | (box.low == box.high))
            scaled = jnp.minimum(
                (self.reference - value) / self.temperature, jnp.finfo(value.dtype).max
            )
            return jnp.where(inside & ~jnp.isnan(value), scaled, -jnp.inf).astype(widest_float())

        return Target._of(density, Space.unconstrained(objective.layout))

    def values(self, logdensity: jax.Array) -> jax.Array:
        return self.reference - self.temperature * logdensity.astype(self.temperature.dtype)


class Walk(NamedTuple):
    """Chains during a stage: each one's state, and its best point and lowest density so far.

    ``accepted`` has the sum of the kernel's mean acceptances, and the number of its steps.
    """

    states: PyTree
    best: Point
    lowest: AnyArray
    cost: AnyArray
    accepted: AnyArray

    @classmethod
    def start(cls, states: PyTree, cost: int) -> "Walk":
        here = Point(states.position, states.logdensity)
        return cls(states, here, here.logdensity, jnp.int32(cost), jnp.zeros(2, jnp.float32))

    def moved(self, states: PyTree, cost: AnyArray) -> "Walk":
        here = Point(states.position, states.logdensity)
        best = jax.vmap(select)(here.logdensity > self.best.logdensity, here, self.best)
        lowest = jnp.minimum(self.lowest, here.logdensity)
        return Walk(states, best, lowest, self.cost + cost, self.accepted)


def each_chain(lockstep: bool, function: Callable[..., Any], *arguments: PyTree) -> Any:
    """Apply a function to each chain: under ``vmap`` if they move in ``lockstep``, else in turn.

    Under ``vmap``, a chain that waits for a slower one would go on evaluating f meanwhile.
    """
    if lockstep:
        return jax.vmap(function)(*arguments)
    return jax.lax.map(lambda own: function(*own), arguments)


def stepped(kernel: Kernel, lockstep: bool, key: Key, walk: Walk, target: Target) -> Walk:
    def step(chain: jax.Array, state: Any) -> tuple[Any, jax.Array, jax.Array]:
        state, info = kernel.step(nth_key(key, chain), state, target)
        return state, jnp.asarray(info._cost(), jnp.int32), jnp.float32(info.acceptance)

    states, costs, rates = each_chain(lockstep, step, jnp.arange(len(walk.lowest)), walk.states)
    walk = walk._replace(accepted=walk.accepted + jnp.array([rates.mean(), 1], jnp.float32))
    return walk.moved(states, costs.sum(dtype=jnp.int32))


def leapt(task: Task, key: Key, walk: Walk, target: Target) -> Walk:
    """A Metropolis step that can change basins: along an axis, or by two chains' difference."""
    positions = walk.states.position

    def step(chain: jax.Array, here: Point) -> Point:
        (move_key, accept_key), u = split(nth_key(key, chain)), uniforms(nth_key(key, chain), 3)
        a, b = positions[index_below(len(positions), u[:2])]
        move = jnp.where(u[2] < 0.5, leap(task, move_key), a - b)
        there = target.at(here.position + move, gradient=here.gradient is not None)
        return metropolis(accept_key, here, there, there.logdensity - here.logdensity)[0]

    points = jax.vmap(step)(jnp.arange(len(positions)), point_of(walk.states))
    return walk.moved(State(points, walk.states.memory), len(positions))


def survivors(key: Key, values: jax.Array, old: AnyArray, new: AnyArray) -> jax.Array:
    """Systematic resampling of the chains, for a change from one temperature to another."""
    usable, count = values < jnp.inf, len(values)
    excess = values - values.min()
    log_weights = jnp.where(usable, excess / old - excess / new, -jnp.inf)
    picks = systematic(log_weights, count, uniforms(key))
    return jnp.where(jnp.isfinite(log_weights.max()), picks, jnp.arange(count, dtype=picks.dtype))


def retuned(states: PyTree) -> PyTree:
    """The states with their step sizes quick to adapt again, as a new temperature needs."""
    return map_nodes(StepSize, lambda size: StepSize.start(size.log_size, reversals=2.0), states)


def stretched(kernel: Any, factors: AnyArray) -> Kernel:
    """A tuned kernel with its steps multiplied along each axis. Any other stays as it is."""
    if not kernel._is_tuned:
        return kernel
    return replace(kernel, metric=kernel.metric.scaled(jnp.asarray(factors, kernel.gain.dtype)))


def reshaped(kernel: Any, positions: jax.Array, varies: jax.Array) -> Kernel:
    """A tuned kernel with its proposal covariance moved toward that of the chains."""
    count, size = positions.shape
    if not (kernel._is_tuned and isinstance(kernel.metric, Dense) and count > 2):
        return kernel
    metric, rate = kernel.metric, min(0.5, count / (size + 2) / 12)
    offsets = jnp.where(varies, positions - positions.mean(0), 0)
    white = solve_triangular(metric.matrix, offsets.T, lower=True)
    kept = jnp.diag(jnp.where(varies, 1 - rate, 1)).astype(white.dtype)
    root = jnp.linalg.cholesky(kept + rate * dot(white, white.T) / (count - 1))
    undo = solve_triangular(root, metric.undo, lower=True)
    new = Dense(metric.centre, dot(metric.matrix, root), undo)
    return replace(kernel, metric=select(jnp.isfinite(new.matrix + undo).all(), new, metric))
