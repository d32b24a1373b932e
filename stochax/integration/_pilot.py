"""The pilot run: learn a VEGAS map, test it against plain points, and fit control variates.

The pilot's points are not used in the estimate, which is therefore unbiased whatever the pilot
decides. The first rounds are lessons, each of which refits the map. If the method is `Automatic`,
the last rounds are trials, which measure the variance with the map and without it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.keys import from_words
from stochax._core.running.noise import Uniforms, split
from stochax._core.trees.arrays import AnyArray, Key, dot, select, take
from stochax.distributions._unit import Unit
from stochax.integration._budget import TRIAL_ROUNDS, Division, power_below
from stochax.integration._methods import Method
from stochax.integration._problem import Problem, Terms
from stochax.integration._sobol import net, scrambled
from stochax.integration._vegas import Map

_NETS = 4
"""The short Sobol sequences in each round of trials. Each comes with its mirror image."""
_MAP_HANDICAP, _PAIR_HANDICAP = 4.0, 30.0
"""The factors by which the map, and antithetic pairs, must cut the variance to be chosen.

A trial is short, and plain Sobol points gain the most from a longer run.
"""
_BLIND = 30.0


class Tuning(NamedTuple):
    """What the pilot run has decided.

    Attributes:
        mapped: Whether ``map`` is the learned map, and not the identity.
        ranks: For each coordinate, the dimension of the Sobol sequence that it takes.
        slopes: The regression coefficients of each output on each control variate.
    """

    map: Map | None = None
    mapped: AnyArray = np.False_
    antithetic: AnyArray = np.False_
    ranks: AnyArray = None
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
    """The terms at points of the unit cube, after the VEGAS map if there is one."""
    if map is None:
        return problem.at(unit, key)
    image, log_jacobian = map(unit)
    terms = problem.at(image, key)
    return terms._replace(log_weights=terms.log_weights + log_jacobian)


def _in_blocks(problem: Problem, map: Map | None, unit: Unit, key: Key, block: int) -> jax.Array:
    """The weighted values, with zero for any that is not finite."""
    count = unit.below.shape[1]
    width = min(count, power_below(block))  # count is a power of two
    blocks = jax.tree.map(lambda x: x.reshape(len(x), -1, width).swapaxes(0, 1), unit)
    values = jax.lax.map(lambda own: through(problem, map, own, key).weighted(), blocks)
    return jnp.nan_to_num(values.swapaxes(0, 1).reshape(-1, count), posinf=0, neginf=0)


def _adapt(problem: Problem, key: Key, method: Method, division: Division) -> Tuning:
    dimension, count, table = problem.source.dimension, division.round, Uniforms.of(key)
    lessons = division.rounds - TRIAL_ROUNDS * method._chooses
    plain, place = Map.identity(dimension, problem.dtype), np.arange(count, dtype=np.uint32)
    outputs = slice(None if problem.control is None else -len(problem.control_mean))

    def take_round(known: tuple[Map, jax.Array], turn: jax.Array) -> tuple[Any, Any]:
        """A lesson is one Sobol sequence. Trials are short ones, with and without the map."""
        (learned, ranks), trial, length = known, turn >= lessons, count // _NETS // 2
        points = net(dimension, jnp.where(trial, place % length, place), count.bit_length())
        stream = turn * _NETS + jnp.where(trial, place // length // 2, 0)
        unit = scrambled(points[ranks], table, stream, problem.dtype)
        unit = unit.mirrored(trial & (place // length % 2 == 1))
        used = select(trial & ((turn - lessons) % 2 == 1), plain, learned)
        values = _in_blocks(problem, used, unit, key, division.block)[outputs]

        shares = _relative(values)
        refitted = learned.refitted(unit, jnp.log(jnp.abs(shares).mean(0)))
        known = select(trial, learned, refitted), jnp.where(turn == 0, _ranks(unit, shares), ranks)
        return known, (values, learned.log_jacobian_at(unit)) if method._chooses else None

    start = jax.tree.map(jnp.asarray, (plain, np.arange(dimension, dtype=np.int32)))
    (learned, ranks), seen = jax.lax.scan(
        take_round, start, jnp.arange(division.rounds, dtype=np.uint32)
    )
    if not method._chooses:
        return Tuning(learned, np.True_, np.bool_(method.antithetic), ranks)
    mapped, antithetic = _choose(*take(seen, slice(lessons, None)))
    return Tuning(select(mapped, learned, plain), mapped, antithetic, ranks)


def _relative(values: jax.Array) -> jax.Array:
    """Each output, divided by its mean absolute value."""
    values /= jnp.maximum(jnp.abs(values).max(1, keepdims=True), _tiny(values))
    return values / jnp.maximum(jnp.abs(values).mean(1, keepdims=True), _tiny(values))


def _ranks(unit: Unit, values: jax.Array) -> jax.Array:
    """Rank the coordinates by their effect. The first Sobol dimensions are the best balanced."""
    waves = jnp.cos(np.pi * np.arange(1, 4, dtype=values.dtype)[:, None, None] * unit.below)
    effects = jnp.sum(dot(waves, (values - values.mean(1, keepdims=True)).T) ** 2, (0, 2))
    return jnp.argsort(jnp.argsort(-effects)).astype(np.int32)


def _choose(values: jax.Array, log_jacobians: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether to use the map, and antithetic pairs. ``values`` has axes (round, output, point)."""
    values /= jnp.maximum(jnp.abs(values).max((0, 2)), _tiny(values))[:, None]
    mapped, plain = (jnp.concatenate(values[side::2], axis=1) for side in (0, 1))
    length = values.shape[-1] // _NETS // 2
    means = jnp.stack([plain, mapped]).reshape(2, len(plain), -1, 2, length).mean(-1)
    singles, pairs = means.var(2, ddof=1).mean(-1), means.mean(-1).var(-1, ddof=1)

    # Mapped points may miss mass that plain points find, and plain points may miss a peak. Points
    # that miss something show too small a variance, so each kind is charged for what it missed.
    would_be = jnp.abs(plain) * jnp.exp(jnp.minimum(log_jacobians[1::2].ravel(), 30))
    blind = would_be > _BLIND * jnp.sqrt(jnp.mean(mapped**2, 1, keepdims=True))
    off_the_map = jnp.mean(jnp.where(blind, would_be * jnp.abs(plain), 0), 1) / length
    found = jnp.abs(mapped.mean(1))
    on_a_peak = jnp.where(found > 2 * jnp.abs(plain).mean(1), 10 * found**2, 0)

    variances = jnp.stack([singles, _PAIR_HANDICAP * pairs], 1)
    variances += jnp.stack([on_a_peak, off_the_map])[:, None]
    variances = variances.at[1].multiply(_MAP_HANDICAP) + _tiny(values)
    best = jnp.mean(variances / variances.min((0, 1)), axis=-1).argmin()
    return best >= 2, best % 2 == 1


def _regress(problem: Problem, key: Key, map: Map | None, division: Division) -> jax.Array:
    """The least-squares coefficients of the outputs on the control variates."""
    if problem.source.dimension is None:
        keys = jax.random.split(key, -(-division.round // division.block))
        values = jax.lax.map(
            lambda key: problem.drawn(key, division.round // len(keys)).weighted(), keys
        )
        values = jnp.nan_to_num(jnp.concatenate(values, axis=1), posinf=0, neginf=0)
    else:
        unit = Unit.draw(key, (problem.source.dimension, division.round), problem.dtype)
        values = _in_blocks(problem, map, unit, key, division.block)
    outputs, controls = jnp.split(
        values - values.mean(1, keepdims=True), [len(values) - len(problem.control_mean)]
    )
    sizes = jnp.maximum(jnp.abs(controls).max(1, keepdims=True), _tiny(values))
    return dot(outputs, jnp.linalg.pinv(controls / sizes)) / sizes.T


def _tiny(like: jax.Array) -> float:
    return float(np.finfo(like.dtype).tiny)
