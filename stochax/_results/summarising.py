"""Compute the table of posterior statistics, at a cost that stays modest with many chains."""

import functools
from typing import Any

import numpy as np

from stochax._core.inputs.checks import check_number
from stochax._results.summary import Summary
from stochax.diagnostics._blocks import chain_means, map_blocks, map_chains
from stochax.diagnostics._series import Series
from stochax.diagnostics._starts import design_effect

_COLUMNS = ("mean", "sd", "low", "high", "mcse", "ess_bulk", "ess_tail", "rhat", "nested_rhat")
_MANY = 2**16
"""With superchains and more draws than this, ESS and R-hat are estimated from a subset."""
_FOR_ESS, _FOR_RHAT = 2**15, 2**14
_FEWEST_DRAWS = 8


def summarise(
    draws: np.ndarray, rows: np.ndarray, names: list[str], level: float, superchains: int = 0
) -> Summary:
    """The statistics of the entries ``rows`` of flat draws, whose axes are (chain, draw, entry)."""
    check_number("level", level, 0, 1)
    chains, length, _ = draws.shape
    shares = [(1 - level) / 2, (1 + level) / 2]
    if not length:
        return Summary(names, dict.fromkeys(_COLUMNS[:-1], np.full(len(rows), np.nan)), level)
    if superchains and chains * length > _MANY:
        values, variance = _from_parts(draws, rows, shares, superchains)
    else:
        values, variance = _from_all(draws, rows, shares, superchains), 0.0
    columns = dict(zip(_COLUMNS, values, strict=False))
    if superchains:
        effect = design_effect(chain_means(draws)[:, rows], superchains)
        for name, power in [("mcse", 0.5), ("ess_bulk", -1), ("ess_tail", -1)]:
            columns[name] = columns[name] * effect**power
    return Summary(names, columns, level, variance)


def _from_all(
    draws: np.ndarray, rows: np.ndarray, shares: list[float], superchains: int
) -> list[Any]:
    def statistics(block: np.ndarray) -> np.ndarray:
        series = Series(block)
        located = [block.mean((1, 2)), series.sd(), *series.quantiles(shares)]
        sizes = [series.mcse(), series.bulk_ess(), series.tail_ess()]
        return np.stack([*located, *sizes, *_rhats(series, superchains)], axis=1)

    return list(map_blocks(statistics, draws)[rows].T)


def _from_parts(
    draws: np.ndarray, rows: np.ndarray, shares: list[float], superchains: int
) -> tuple[list[Any], float]:
    """The columns for a very large run, and the `Summary`'s ``thinning_variance``.

    The ESS comes from every draw of some chains, and R-hat from some draws of every chain. The
    intervals need a sort of all draws, so they are computed only when they are read.
    """
    chains, length, _ = draws.shape
    each = chains // superchains
    kept = min(each, max(1, _FOR_ESS // (superchains * length)))
    some = np.arange(superchains * each).reshape(superchains, each)[:, :kept].ravel()
    thinned = draws[:, :: max(1, length // max(_FEWEST_DRAWS, _FOR_RHAT // chains))]

    def sizes(block: np.ndarray) -> np.ndarray:
        series = Series(block)
        return np.stack([series.mean_ess(), series.bulk_ess(), series.tail_ess()], axis=1)

    def agreement(block: np.ndarray) -> np.ndarray:
        series = Series(block)
        return np.stack([*_rhats(series, superchains), series.frozen], axis=1)

    @functools.cache
    def interval() -> np.ndarray:
        return map_blocks(lambda block: np.quantile(block, shares, axis=(1, 2)).T, draws)[rows].T

    mean, sd = _moments(draws)[:, rows]
    *rhats, frozen = map_blocks(agreement, thinned)[rows].T
    gain = np.where(np.isfinite(mean), np.where(frozen, 0, chains / len(some)), np.nan)
    for_mean, bulk, tail = gain * map_blocks(sizes, draws[some])[rows].T
    with np.errstate(all="ignore"):
        mcse = np.where(for_mean == 0, np.inf, sd / np.sqrt(for_mean))
    columns = [mean, sd, lambda: interval()[0], lambda: interval()[1], mcse, bulk, tail]
    columns += list(np.where(np.isfinite(mean), rhats, np.nan))
    return columns, (1 / thinned.shape[1] - 1 / length) / chains


def _rhats(series: Series, superchains: int) -> list[np.ndarray]:
    """R-hat, and with superchains also nested R-hat, which ignores any chains left over."""
    if not superchains:
        return [series.rhat()]
    spare = series.values.shape[1] % superchains
    nested = Series(series.values[:, :-spare]) if spare else series
    return [series.rhat(), nested.nested_rhat(superchains)]


def _moments(draws: np.ndarray) -> np.ndarray:
    """The mean and the standard deviation of each entry, in one pass."""
    chains, length, size = draws.shape
    centre = draws[:, -1].mean(0, dtype=np.float64)

    def sums(some: np.ndarray) -> np.ndarray:
        offsets = some.reshape(-1, size) - centre
        return np.array([[np.einsum("ij->j", offsets), np.einsum("ij,ij->j", offsets, offsets)]])

    with np.errstate(all="ignore"):
        count = chains * length
        shift, squares = map_chains(sums, draws).sum(0) / count
        return np.array([centre + shift, np.sqrt((squares - shift**2) * count / (count - 1))])
