"""Compute the table of posterior statistics, at a cost that stays modest with many chains."""

import functools
from typing import Any

import numpy as np

from stochax._core.inputs.checks import check_number
from stochax._core.trees.arrays import AnyArray, namespace
from stochax._results.summary import Summary
from stochax.diagnostics._blocks import chain_means, map_blocks, map_chains, standardised
from stochax.diagnostics._ranks import quantiles
from stochax.diagnostics._series import Series, standard_error
from stochax.diagnostics._starts import design_effect

_COLUMNS = ("mean", "sd", "low", "high", "mcse", "ess_bulk", "ess_tail", "rhat", "nested_rhat")
_MANY = 2**16
"""With superchains and more draws than this, ESS and R-hat are estimated from a subset."""
_FOR_ESS, _FOR_RHAT = 2**15, 2**14
_FEWEST_DRAWS = 8


def summarise(
    draws: AnyArray, rows: np.ndarray, names: list[str], level: float, superchains: int = 0
) -> Summary:
    """The statistics of the entries ``rows`` of flat draws, whose axes are (chain, draw, entry).

    The draws may be traced, and then so are the columns.
    """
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
        effect = design_effect(chain_means(standardised(draws, (0, 1))[0])[:, rows], superchains)
        for name, power in [("mcse", 0.5), ("ess_bulk", -1), ("ess_tail", -1)]:
            columns[name] = columns[name] * effect**power
    return Summary(names, columns, level, variance)


def _from_all(
    draws: AnyArray, rows: np.ndarray, shares: list[float], superchains: int
) -> list[Any]:
    def statistics(block: AnyArray) -> AnyArray:
        series = Series(block)
        sd, (for_mean, *sizes) = series.sd(), series.sizes()
        located = [series.mean(), sd, *series.quantiles(shares), standard_error(sd, for_mean)]
        return namespace(block).stack([*located, *sizes, *_rhats(series, superchains)], axis=1)

    return list(map_blocks(statistics, draws)[rows].T)


def _from_parts(
    draws: AnyArray, rows: np.ndarray, shares: list[float], superchains: int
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
    xp = namespace(draws)

    def agreement(block: AnyArray) -> AnyArray:
        series = Series(block)
        return xp.stack([*_rhats(series, superchains), series.frozen], axis=1)

    @functools.cache
    def interval() -> AnyArray:
        return map_blocks(lambda block: quantiles(block, shares).T, draws)[rows].T

    mean, sd = _moments(draws)[:, rows]
    *rhats, frozen = map_blocks(agreement, thinned)[rows].T
    gain = xp.where(xp.isfinite(mean), xp.where(frozen, 0, chains / len(some)), np.nan)
    sizes = map_blocks(lambda block: Series(block).sizes().T, draws[some])
    for_mean, bulk, tail = gain * sizes[rows].T
    with np.errstate(all="ignore"):
        mcse = standard_error(sd, for_mean)
    columns = [mean, sd, lambda: interval()[0], lambda: interval()[1], mcse, bulk, tail]
    columns += [xp.where(xp.isfinite(mean), rhat, np.nan) for rhat in rhats]
    return columns, (1 / thinned.shape[1] - 1 / length) / chains


def _rhats(series: Series, superchains: int) -> list[AnyArray]:
    """R-hat, and with superchains also nested R-hat, which ignores any chains left over."""
    if not superchains:
        return [series.rhat()]
    spare = series.values.shape[1] % superchains
    nested = Series(series.values[:, :-spare]) if spare else series
    return [series.rhat(), nested.nested_rhat(superchains)]


def _moments(draws: AnyArray) -> AnyArray:
    """The mean and the standard deviation of each entry, in one pass."""
    xp, (chains, length, size) = namespace(draws), draws.shape
    draws, origin, unit = standardised(draws, (0, 1))
    centre = draws[:, -1].mean(0, dtype=float)

    def sums(some: AnyArray) -> AnyArray:
        offsets = some.reshape(-1, size) - centre
        squares = np.einsum("ij,ij->j", offsets, offsets) if xp is np else (offsets**2).sum(0)
        return xp.stack([xp.einsum("ij->j", offsets), squares])[None]

    with np.errstate(all="ignore"):
        count = chains * length
        shift, squares = map_chains(sums, draws).sum(0) / count
        sd = xp.sqrt((squares - shift**2) * (count / (count - 1)))
        return xp.stack([origin + unit * (centre + shift), unit * sd])
