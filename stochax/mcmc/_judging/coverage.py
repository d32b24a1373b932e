"""Judge a run with ``keep``: what it kept from every draw, and the rest from the reservoir.

A thinned chain has a lower ESS and a noisier R-hat than the chain itself. So its figures count only
where chance cannot explain them.
"""

import math
import statistics
from typing import Any

import numpy as np

from stochax._core.trees.arrays import AnyArray, namespace
from stochax._results.summary import Summary
from stochax.diagnostics._blocks import map_blocks
from stochax.diagnostics._ranks import Sorted
from stochax.diagnostics._starts import chi_square
from stochax.mcmc._engine.kept import Kept
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._judging.mixing import enough_ess, rhat_limit

_CHANCE = 1e-3
"""How often each test takes thinning for trouble, whatever the number of parameters."""
_PLAINLY_SLOW = 10
"""Chance does not give independent draws this autocorrelation time."""


def covering(
    kept: Samples, summary: Summary, whole: Samples, overview: Summary, certain: np.ndarray
) -> tuple[Summary, np.ndarray]:
    """The table to judge, and its rows whose ESS is not to be judged.

    It has a row for each parameter, and then one for each derived value that is kept.

    Args:
        summary: That of ``kept``.
        overview: That of ``whole``, in which the ``certain`` rows are right never to change.
    """
    if not isinstance(kept, Kept):
        return summary, certain
    columns = {name: overview[name].copy() for name in overview if name not in ("low", "high")}
    exempt = certain.copy()
    if whole.every > 1:
        with np.errstate(all="ignore"):
            exempt |= ~_is_slow(whole, overview)
        columns["rhat"][columns["rhat"] < _chance_rhat(whole)] = 1

    sources, row_of = kept.keep.entries[kept.rows], np.zeros(whole.layout.size, int)
    row_of[whole.rows] = np.arange(len(whole.rows))
    derived, copied = sources < 0, row_of[sources[sources >= 0]]
    exempt[copied] = certain[copied]
    for name, values in columns.items():
        values[copied] = summary[name][~derived]
    variance = max(summary._thinning_variance, overview._thinning_variance)
    table = Summary(overview.names, {**columns}, summary.level, variance)
    return with_rows(table, exempt, summary, np.flatnonzero(derived))


def with_rows(
    table: Summary, exempt: AnyArray, other: Summary, rows: np.ndarray
) -> tuple[Summary, Any]:
    """A table and its exempt rows, followed by some rows of another, of which none is exempt."""
    xp = namespace(table["mean"], other["mean"], exempt)
    columns = {name: xp.append(table[name], other[name][rows]) for name in table}
    names = [*table.names, *(other.names[row] for row in rows)]
    joined = Summary(names, columns, table.level, table._thinning_variance)
    return joined, xp.append(exempt, np.zeros(len(rows), bool))


def _is_slow(whole: Samples, overview: Summary) -> np.ndarray:
    """The rows whose thinned draws are more alike than those of a run with just enough ESS."""
    chains, count = len(whole.draws), len(whole.rows)
    total = chains * whole.filled
    allowed = math.exp(-2 * enough_ess(chains) / total)  # the correlation of an autoregression

    def excess(block: np.ndarray) -> np.ndarray:
        """It is standard normal at most, even for a rare event, if the correlation is allowed."""
        scores = Sorted(block).scores()
        scores -= scores.mean((1, 2), keepdims=True)
        products = scores[..., :-1] * (scores[..., 1:] - allowed * scores[..., :-1])
        return products.sum((1, 2)) / np.sqrt((products**2).sum((1, 2)))

    limit = -statistics.NormalDist().inv_cdf(_CHANCE / count)
    alike = map_blocks(excess, whole.unwrapped())[whole.rows] > limit
    return alike | (_PLAINLY_SLOW * overview["ess_bulk"] < total)


def _chance_rhat(whole: Samples) -> float:
    """The usual limit, with what so few independent draws may add, by Bartlett's approximation."""
    chains, count, length = len(whole.draws), len(whole.rows), max(whole.filled // 2, 2)
    freedom, total = 2 * chains - 1, 2 * chains * length
    share = math.expm1(freedom * chi_square(freedom, _CHANCE / 2 / count) / (total - chains - 1))
    ratio = share * (total - 2 * chains) / freedom
    return math.sqrt(rhat_limit(chains, count) ** 2 + (ratio - 1) / length)
