"""The pilot: learn a map, try it against none, and fit control variates.

Its points stay out of the estimate, which is therefore unbiased whatever the pilot decides.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.arrays import AnyArray, Key, dot, select
from stochax._core.keys import Uniforms, from_words, split
from stochax.distributions._unit import Unit
from stochax.integration._budget import PILOT_ROUNDS, TRIAL_ROUNDS, Division
from stochax.integration._methods import Method
from stochax.integration._problem import Problem, Terms
from stochax.integration._sobol import net, scrambled
from stochax.integration._vegas import Map

_NETS = 4
"""In each round of a trial. Each comes with its mirror image."""
_MAP_HANDICAP, _PAIR_HANDICAP = 3.0, 12.0
"""How much less variance each must show. A trial is short, and plain nets gain most with length."""
_BLIND = 30.0


class Tuning(NamedTuple):
    """What the pilot has decided. ``slopes`` are those of each output on each control."""

    map: Map | None = None
    mapped: AnyArray = np.False_
    antithetic: AnyArray = np.False_
    slopes: AnyArray = None


@functools.partial(jax.jit, static_argnames=("method", "division"))
def pilot(problem: Problem, words: AnyArray, method: Method, division: Division) -> Tuning:
    problem, (map_key, control_key) = jax.lax.stop_gradient(problem), split(from_words(words))
    tuning = Tuning(antithetic=np.bool_(method.antithetic))
    if method._adapts:
        tuning = _adapt(problem, map_key, method, division)
    if problem.control is not None:
        tuning = tuning._replace(slopes=_regress(problem, control_key, tuning.map, division))
    return jax.lax.stop_gradient(tuning)


def through(problem: Problem, map: Map | None, unit: Unit, key: Key) -> Terms:
    if map is None:
        return problem.at(unit, key)
    image, log_jacobian = map(unit)
    terms = problem.at(image, key)
    return terms._replace(log_weights=terms.log_weights + log_jacobian)


def _in_blocks(problem: Problem, map: Map | None, unit: Unit, key: Key, block: int) -> jax.Array:
    """The weighted values, with zero for any that is not finite."""
    count = unit.below.shape[1]
    width = int(np.gcd(count, 1 << (block.bit_length() - 1)))
    blocks = jax.tree.map(lambda x: x.reshape(len(x), -1, width).swapaxes(0, 1), unit)
    values = jax.lax.map(lambda own: through(problem, map, own, key).weighted(), blocks)
    return jnp.nan_to_num(values.swapaxes(0, 1).reshape(-1, count), posinf=0, neginf=0)


def _adapt(problem: Problem, key: Key, method: Method, division: Division) -> Tuning:
    dimension, count, table = problem.source.dimension, division.round, Uniforms.of(key)
    lessons = PILOT_ROUNDS - TRIAL_ROUNDS * method._chooses
    plain, place = Map.identity(dimension, problem.dtype), np.arange(count, dtype=np.uint32)
    outputs = slice(None if problem.control is None else -len(problem.control_mean))

    def take_round(learned: Map, turn: jax.Array) -> tuple[Map, Any]:
        """A lesson is one net. Trials take turns with the map and without, in several short nets."""
        trial, length = turn >= lessons, count // _NETS // 2
        index = jnp.where(trial, place % length, place)
        stream = turn * _NETS + jnp.where(trial, place // length // 2, 0)
        unit = scrambled(net(dimension, index, count.bit_length()), table, stream, problem.dtype)
        unit = unit.mirrored(trial & (place // length % 2 == 1))
        used = select(trial & (turn % 2 == 1), plain, learned)
        values = _in_blocks(problem, used, unit, key, division.block)[outputs]

        # Each output counts by its own size. Where plain points find much that the map would
        # hardly ever visit, that is variance which the map's own points do not show.
        sizes = jnp.abs(values) / jnp.maximum(jnp.abs(values).max(1, keepdims=True), _tiny(values))
        sizes /= jnp.maximum(sizes.mean(1, keepdims=True), _tiny(values))
        refitted = learned.refitted(unit, jnp.log(sizes.mean(0)))
        sums = values.reshape(len(values), _NETS, 2, length).mean(-1)
        missed = values, learned.log_jacobian_at(unit)
        return select(trial, learned, refitted), (sums, missed if method._chooses else None)

    turns = jnp.arange(PILOT_ROUNDS, dtype=np.uint32)
    learned, (sums, missed) = jax.lax.scan(take_round, jax.tree.map(jnp.asarray, plain), turns)
    if not method._chooses:
        return Tuning(learned, np.True_, np.bool_(method.antithetic))
    mapped, antithetic = _choose(sums[lessons:], *(part[lessons:] for part in missed))
    return Tuning(select(mapped, learned, plain), mapped, antithetic)


def _choose(sums: jax.Array, values: jax.Array, log_jacobians: jax.Array) -> tuple[Any, Any]:
    """Whether to use the map, and pairs. ``sums`` has axes (round, output, net, mirror)."""
    unit = jnp.maximum(jnp.abs(values).max((0, 2)), _tiny(values))[:, None]
    sums = jnp.stack([jnp.concatenate(sums[side::2], axis=1) for side in (0, 1)]) / unit[..., None]
    values = values / unit
    singles, pairs = sums.var(2, ddof=1).mean(-1), sums.mean(-1).var(-1, ddof=1)

    would_be = jnp.abs(values[1::2]) * jnp.exp(jnp.minimum(log_jacobians[1::2], 30))[:, None]
    blind = would_be > _BLIND * jnp.sqrt(jnp.mean(values[::2] ** 2, (0, 2)))[:, None]
    hidden = jnp.mean(jnp.where(blind, would_be * jnp.abs(values[1::2]), 0), (0, 2))
    hidden *= 2 * _NETS / values.shape[-1]

    # Plain points that miss a peak agree well with each other, and not with the truth.
    shortfall = jnp.abs(sums[0].mean((1, 2))) - jnp.abs(sums[1].mean((1, 2)))
    unseen = jnp.where(jnp.abs(sums[0].mean((1, 2))) > 2 * jnp.abs(values[1::2]).mean((0, 2)), shortfall**2, 0)
    variances = jnp.stack([singles, _PAIR_HANDICAP * pairs], 1) + jnp.stack([hidden, 10 * unseen])[:, None]
    variances = variances * jnp.array([_MAP_HANDICAP, 1], sums.dtype)[:, None, None] + _tiny(sums)
    best = jnp.mean(variances / variances.min((0, 1)), axis=-1)[::-1].argmin()
    return best >= 2, best % 2 == 1


def _regress(problem: Problem, key: Key, map: Map | None, division: Division) -> jax.Array:
    if problem.source.dimension is None:
        keys = jax.random.split(key, -(-division.round // division.block))
        values = jax.lax.map(lambda key: problem.drawn(key, division.round // len(keys)).weighted(), keys)
        values = jnp.nan_to_num(jnp.concatenate(values, axis=1), posinf=0, neginf=0)
    else:
        unit = Unit.draw(key, (problem.source.dimension, division.round), problem.dtype)
        values = _in_blocks(problem, map, unit, key, division.block)
    outputs, controls = jnp.split(values - values.mean(1, keepdims=True), [len(values) - len(problem.control_mean)])
    sizes = jnp.maximum(jnp.abs(controls).max(1, keepdims=True), _tiny(values))
    return dot(outputs, jnp.linalg.pinv(controls / sizes)) / sizes.T


def _tiny(like: jax.Array) -> float:
    return float(np.finfo(like.dtype).tiny)
