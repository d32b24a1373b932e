"""One independent stream of random numbers or scrambled Sobol points, a block at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.keys import from_words
from stochax._core.running.noise import Uniforms
from stochax._core.trees.arrays import AnyArray, Key, dot
from stochax.distributions._unit import Unit
from stochax.integration._budget import Division
from stochax.integration._methods import Method
from stochax.integration._moments import Moments
from stochax.integration._pilot import Tuning, through
from stochax.integration._problem import Problem, Terms
from stochax.integration._sobol import net, scrambled

_FEWEST_LANES, _PIECES = 256, 8


class Tally(NamedTuple):
    """The running statistics of a stream. Their size does not grow with the number of points.

    Attributes:
        plain: The moments of the terms h·w.
        pieces: For Sobol points, the moments of the means of a few short pieces of each block.
        weighted: If there is a proposal, the moments of h under the weights w, w² and so on.
        hits: How many terms are not zero.
        invalid: How many terms are not finite.
        least: The smallest log |term| among the hits.
        lanes: Running maxima of log |term| for each output, and in the last row of log w. Each term
            updates one column, or lane. So the highest lanes are nearly the highest terms, and
            nothing has to be sorted.
    """

    plain: Moments
    pieces: Moments | None
    weighted: Moments | None
    hits: AnyArray
    invalid: AnyArray
    least: AnyArray
    lanes: AnyArray

    @classmethod
    def empty(cls, problem: Problem, method: Method, division: Division, outputs: int) -> "Tally":
        def moments(*lead: int, size: int) -> Moments:
            one, zeros = np.zeros((*lead, 1), problem.dtype), np.zeros((*lead, size), problem.dtype)
            return Moments(one + np.finfo(problem.dtype).min, one, zeros, zeros, zeros)

        weighs, counts = problem.target is not None, np.zeros(outputs, np.int32)
        return cls(
            moments(size=outputs),
            moments(size=outputs) if method._quasi else None,
            moments(method._powers, size=outputs * method._normalizes) if weighs else None,
            counts,
            counts,
            np.full(outputs, np.inf, np.float32),
            np.full((outputs + 1, max(division.block, _FEWEST_LANES)), -np.inf, np.float32),
        )


class Setup(NamedTuple):
    problem: Problem
    tuning: Tuning
    words: AnyArray


def advance(
    method: Method,
    division: Division,
    setup: Setup,
    stream: AnyArray,
    tally: Tally,
    first: AnyArray,
    count: AnyArray,
) -> Tally:
    """The tally after ``count`` more blocks. A block's points depend on its number alone."""

    def add(index: jax.Array, tally: Tally) -> Tally:
        block = jnp.asarray(first + index, np.uint32)
        terms = _block(method, division.block, setup, stream, block)
        return _recorded(method, setup, tally, terms, block)

    return jax.lax.fori_loop(0, count, jax.checkpoint(add, prevent_cse=False), tally)


def _block(method: Method, size: int, setup: Setup, stream: jax.Array, block: jax.Array) -> Terms:
    problem, tuning, place = setup.problem, setup.tuning, np.arange(size, dtype=np.uint32)
    dimension, root = problem.source.dimension, from_words(setup.words)
    key: Key = jax.random.fold_in(jax.random.fold_in(root, stream), block)
    if method._quasi:
        fresh = jnp.where(tuning.antithetic, size // 2, size).astype(np.uint32)
        points = net(dimension, place % fresh, size.bit_length()) ^ net(dimension, block * fresh)
        points = points if tuning.ranks is None else points[tuning.ranks]
        unit = scrambled(points, Uniforms.of(root), stream, problem.dtype).mirrored(place >= fresh)
    elif method.antithetic:
        half = Unit.draw(key, (dimension, size // 2), problem.dtype)
        unit = Unit(jnp.hstack(half), jnp.hstack(half[::-1]))
    else:
        return problem.drawn(key, size)
    return through(problem, tuning.map, unit, key)


def _recorded(method: Method, setup: Setup, tally: Tally, terms: Terms, block: jax.Array) -> Tally:
    (values, log_weights), outputs = terms, len(tally.hits)
    weighted, averaged = tally.weighted, values if method._normalizes else terms.weighted()
    logs = jnp.log(jnp.abs(values[:outputs])) + log_weights
    if setup.tuning.slopes is not None:
        excess = averaged[outputs:] - setup.problem.control_mean[:, None]
        averaged = averaged[:outputs] - dot(setup.tuning.slopes, excess)
    invalid = ~jnp.isfinite(averaged) | ~(log_weights < jnp.inf)

    if method.antithetic and not method._quasi:
        averaged = averaged.reshape(outputs, 2, -1).mean(1)
    plain = tally.plain.merged(Moments.of(averaged, np.zeros(averaged.shape[1], values.dtype)))
    pieces = tally.pieces
    if pieces is not None:
        means = averaged.reshape(outputs, 2, min(_PIECES, averaged.shape[1]) // 2, -1).mean(-1)
        means = jnp.where(setup.tuning.antithetic, means.mean(1, keepdims=True), means).reshape(
            outputs, -1
        )
        pieces = pieces.merged(Moments.of(jax.lax.stop_gradient(means), jnp.zeros_like(means[0])))
    if weighted is not None:
        powers = np.arange(1, method._powers + 1, dtype=values.dtype)[:, None]
        new = jax.vmap(Moments.of, (None, 0))(
            values[: weighted.mean.shape[1]], powers * log_weights
        )
        weighted = jax.vmap(Moments.merged)(weighted, new)

    logs = jax.lax.stop_gradient(jnp.vstack([logs, log_weights]))
    logs, width = logs.astype(np.float32), tally.lanes.shape[1]
    hit = logs[:-1] > -jnp.inf
    lanes = jnp.pad(logs, [(0, 0), (0, width - logs.shape[1])], constant_values=-jnp.inf)
    # Sobol points at the same position in different blocks are neighbours, and would be large
    # together. Rotating the lanes for each block keeps them from hiding each other.
    lanes = jnp.roll(lanes, (block * (int(0.618 * width) | 1) % width).astype(np.int32), axis=1)
    return Tally(
        plain,
        pieces,
        weighted,
        tally.hits + hit.sum(1, dtype=np.int32),
        tally.invalid + invalid.sum(1, dtype=np.int32),
        jnp.minimum(tally.least, jnp.min(logs[:-1], axis=1, where=hit, initial=jnp.inf)),
        jnp.fmax(tally.lanes, lanes),
    )
