"""From the tallies of all streams to a value, its standard error and its interval."""

from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.trees.arrays import AnyArray, is_traced, namespace, no_gradient
from stochax._core.trees.layout import Layout
from stochax.integration._methods import LeaveOneOut, Method
from stochax.integration._moments import Moments, root_mean_square
from stochax.integration._problem import MOST_IN_BATCH, Problem
from stochax.integration._region import Region
from stochax.integration._stream import Tally

_TAIL = 257
_RARE = 100
"""With fewer hits or misses than this, an interval comes from the binomial distribution."""
SPOILT = 0.01
"""An estimate warns if underflow may have taken this share of the integral of |f|."""


class About(NamedTuple):
    """The static description of an estimate.

    Attributes:
        notices: Warnings that cannot be worked out again from the estimate's arrays.
        title: The name to print, if it is not the method's.
    """

    method: Method
    layout: Layout
    level: float
    evaluations: int
    notices: tuple[Notice, ...] = ()
    title: str = ""


class Conclusion(NamedTuple):
    """The estimate as vectors over the outputs, and the statistics that its warnings need.

    Attributes:
        tails: The largest log |term| of each output, and in the last row the largest log-weights.
        ess: The effective sample size of the weights.
        out_of_range: Whether underflow or overflow has spoilt the value.
    """

    value: AnyArray
    stderr: AnyArray
    low: AnyArray
    high: AnyArray
    hits: AnyArray
    invalid: AnyArray
    tails: AnyArray
    ess: AnyArray
    out_of_range: AnyArray


def conclude(tallies: Tally, problem: Problem, about: About, points: int, eps: float) -> Conclusion:
    """Combine the tallies of so many ``points`` in all. Only the value has a derivative."""
    from scipy.special import stdtrit

    count = float(points)  # which may be beyond int32
    xp, dtype = namespace(tallies), tallies.plain.mean.dtype
    method, level = about.method, about.level
    hits, invalid = (part.astype(dtype).sum(0) for part in (tallies.hits, tallies.invalid))
    tails, plain = _highest(tallies.lanes), tallies.plain.pooled()
    log_volume, factor = problem.measure.volume() if isinstance(problem.measure, Region) else (0, 1)
    ess = xp.asarray(count, dtype)
    if tallies.weighted is not None:
        weighted = tallies.weighted.pooled()
        ess = xp.exp(2 * weighted.log_total[0, 0] - weighted.log_total[1, 0])

    freedom = count // (1 + method.antithetic) - 1
    if method._normalizes:
        value, stderr = (xp.exp(log_volume) * x for x in _ratio(weighted, ess, method, count))
    elif method._quasi:
        value, freedom = plain.mean, len(tallies.hits) - 1
        stderr = _between_nets(tallies, plain, hits, tails[:-1, 0] == tails[:-1, -1], count)
    else:
        value, stderr = plain.mean, plain.spread / freedom**0.5
    if not method._normalizes:
        caution = 1.5 if method._quasi else 2.5  # so that x^(−1/2) is covered nine times in ten
        stderr = xp.hypot(stderr, caution * _unseen_tail(tails[:-1]).astype(dtype) / count)
    grain = problem.source.grain() if isinstance(problem.source, Region) else 0
    rounding = eps * (2 + xp.abs(log_volume)) * xp.abs(value)
    rounding = rounding + (eps / 8 + grain**2) * plain.spread * (not method._normalizes)
    stderr = no_gradient(xp.hypot(stderr, rounding))

    # A term is divided by the size of its block, and is lost if it then underflows.
    lost = xp.where(hits > 0, MOST_IN_BATCH * np.finfo(dtype).tiny, 0)
    largest = xp.zeros_like(value) if method._normalizes else xp.exp(tails[:-1, -1].astype(dtype))
    overflows = (invalid == 0) | (largest == np.inf) & (tails[:-1, -1] < np.inf)
    overflows &= (hits > 0) & ~xp.isfinite(value + stderr)
    out_of_range = overflows | (lost > SPOILT * (xp.abs(value) + stderr + largest / count))
    stderr = xp.maximum(stderr, lost / 2)
    margin = float(stdtrit(freedom, (1 + level) / 2)) * stderr
    low, high = value - margin, value + margin
    if method._quasi:  # Student's standard deviation, so that ±2 errors cover with few streams too
        stderr = stderr * (freedom / (freedom - 2)) ** 0.5

    # If every term is either zero or one common height, the number of hits is binomial, and that
    # gives a better interval when hits or misses are few. With no hit at all, the height is known
    # only if all weights are equal, and then only for an integrand between 0 and 1.
    equal_weights = problem.target is None and getattr(problem.source, "bounded", True)
    height = xp.where(hits > 0, value * count / xp.maximum(hits, 1), xp.exp(log_volume) * factor)
    two_valued = tails[:-1, -1] - tallies.least.min(0) < 1e-6
    independent = not (method._quasi or method.antithetic or method._normalizes or method.control)
    few = (xp.minimum(hits, count - hits) < _RARE) & two_valued & (hits < count) & independent
    boolean = np.repeat([dtype == np.bool_ for dtype in about.layout.dtypes], about.layout.sizes)
    always = (hits == count) & boolean & equal_weights
    ends = height * _binomial(hits, count, level, xp)
    counted = (few | always | (hits == 0)) & (invalid == 0)
    low, high = xp.where(counted, ends.min(0), low), xp.where(counted, ends.max(0), high)
    high = xp.where((hits == 0) & (not equal_weights), xp.inf, high)
    return Conclusion(value, stderr, low, high, hits, invalid, tails, ess, out_of_range)


def _ratio(weighted: Moments, ess: AnyArray, method: Method, count: float) -> tuple[Any, Any]:
    """The self-normalised estimate and its standard error, √Σw²(h − μ)² / Σw."""
    xp, means = namespace(weighted), weighted.mean
    value = xp.where(weighted.total[0] > 0, means[0], xp.nan)
    stderr = xp.hypot(weighted.spread[1], means[1] - value) / xp.sqrt(ess)
    if isinstance(method, LeaveOneOut):  # w/(W − w) = Σₖ (w/W)ᵏ
        powers = np.arange(1, len(means) + 1, dtype=means.dtype)[:, None]
        shares = weighted.total / weighted.total[0] ** powers
        value = (count - 1) / count * (value + (shares * means)[1:].sum(0))
    return value, stderr


def _between_nets(
    tallies: Tally, plain: Moments, hits: AnyArray, plateau: AnyArray, count: float
) -> AnyArray:
    """The standard error from the spread of the Sobol streams (the nets).

    On an integrand with a jump, the streams may all agree by chance. So the error has lower limits.
    """
    xp, nets = namespace(tallies), len(tallies.hits)
    offsets = (tallies.plain.mean - plain.mean) + tallies.plain.carry
    stderr = root_mean_square((offsets - offsets.mean(0)).T, 1 / nets) / (nets - 1) ** 0.5

    # The error of n Sobol points cannot fall faster than n^(−3/2). If it seems to, from the short
    # pieces to the whole streams, they agree by chance on a jump. Then assume a rate of 1/n.
    assert tallies.pieces is not None
    pieces = tallies.pieces.pooled()
    shortness = nets / pieces.total
    of_a_jump = pieces.spread * shortness / nets**0.5
    stderr = xp.where(stderr < of_a_jump * shortness**0.5 / 2.5, of_a_jump, stderr)

    step = xp.where((hits > 0) & (hits < count), xp.exp(tallies.least.min(0).astype(hits.dtype)), 0)
    agree = stderr <= np.finfo(stderr.dtype).eps * xp.abs(plain.mean)
    return xp.maximum(stderr, xp.where(plateau & agree, 2 * plain.spread, step) / count)


def _unseen_tail(logs: AnyArray) -> AnyArray:
    """How much the sum of terms with a power-law tail varies with its few largest terms.

    The sample variance understates this just when the largest terms happen to be small. So the gap
    between the fourth largest and the largest is extrapolated from the gaps between ranks 256, 64
    and 16. In a tail of Pareto shape k, each such gap is 4ᵏ times the one before.
    """
    xp = namespace(logs)
    with np.errstate(all="ignore"):
        high, middle, low = (xp.exp(logs[:, -rank] - logs[:, -16]) for rank in (16, 64, 256))
        growth = xp.minimum((high - middle) / (middle - low), 4**0.6)
        gap = xp.exp(logs[:, -16]) * (high - middle) * growth**2
    return xp.where((growth > 4**0.1) & (low > 0) & (middle > 1.001 * low), gap, 0)


def _binomial(hits: AnyArray, count: float, level: float, xp: Any) -> AnyArray:
    """The Clopper-Pearson interval for a proportion, by a gamma approximation exact at zero."""
    from scipy.special import gammaincinv

    rare, tail = xp.minimum(xp.minimum(hits, count - hits), _RARE), (1 - level) / 2
    orders, index = np.arange(1, _RARE + 2), rare.astype(np.int32)
    least = xp.asarray(np.append(0, gammaincinv(orders, tail)), hits.dtype)[index]
    most = xp.asarray(gammaincinv(orders, 1 - tail), hits.dtype)[index]
    ends = -xp.expm1(-xp.stack([least / (count - (rare - 1) / 2), most / (count - rare / 2)]))
    return xp.where(hits > count / 2, 1 - ends, ends)


def _highest(lanes: AnyArray) -> AnyArray:
    """The largest of each row over all streams, in rising order."""
    rows = namespace(lanes).concatenate(lanes, axis=1)
    if is_traced(rows):
        return jax.lax.top_k(rows, _TAIL)[0][:, ::-1]
    return np.sort(np.partition(rows, -_TAIL)[:, -_TAIL:])
