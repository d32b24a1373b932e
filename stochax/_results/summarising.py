"""Compute the table of posterior statistics, at a cost that stays modest with many chains."""

import functools
from typing import Any

import jax
import numpy as np

from stochax._core.inputs.checks import check_number
from stochax._core.running.execution import on_accelerator
from stochax._core.trees.arrays import AnyArray, is_traced, namespace, widest_float
from stochax._results.summary import Summary
from stochax.diagnostics._blocks import even_blocks, half_sums, map_blocks, map_chains, standardised
from stochax.diagnostics._ranks import quantiles
from stochax.diagnostics._series import Series, standard_error
from stochax.diagnostics._starts import design_effect

COLUMNS = ("mean", "sd", "low", "high", "mcse", "ess_bulk", "ess_tail", "rhat", "nested_rhat")
_MANY = 2**16
"""With superchains and more draws than this, ESS and R-hat are estimated from a subset."""
_FOR_ESS, _FOR_RHAT = 2**15, 2**14
_FEWEST_DRAWS = 8
_WORTH_A_PROGRAM, _DEVICE_BLOCK = 2**24, 2**27
"""An accelerator summarises from the first count of numbers on, and the second at a time."""


def summarise(
    draws: AnyArray, rows: np.ndarray, names: list[str], level: float, superchains: int = 0
) -> Summary:
    """The statistics of the entries ``rows`` of flat draws, whose axes are (chain, draw, entry).

    The draws may be traced, and then so are the columns.
    """
    check_number("level", level, 0, 1)
    (chains, length, _), shares = draws.shape, ((1 - level) / 2, (1 + level) / 2)
    if not length:
        return Summary(names, dict.fromkeys(COLUMNS[:-1], np.full(len(rows), np.nan)), level)
    large = draws.size >= _WORTH_A_PROGRAM and draws.dtype <= widest_float()
    estimated = _on_device if large and on_accelerator() and not is_traced(draws) else _estimated
    values, halves = estimated(draws, shares, superchains)

    def chosen(column: Any) -> Any:
        return (lambda: column()[rows]) if callable(column) else column[rows]

    columns, variance = dict(zip(COLUMNS, map(chosen, values), strict=False)), 0.0
    if superchains:
        halves = halves[..., rows]
        effect = design_effect(halves.sum(1), superchains)
        for name, power in [("mcse", 0.5), ("ess_bulk", -1), ("ess_tail", -1)]:
            columns[name] = columns[name] * effect**power
        if chains * length > _MANY:
            variance = (1 / len(range(0, length, _stride(chains, length))) - 1 / length) / chains
    return Summary(names, columns, level, variance, halves)


def _estimated(draws: AnyArray, shares: Any, superchains: int) -> tuple[list[Any], AnyArray]:
    """The columns for all entries, and with superchains the `half_sums`, in any units."""
    if superchains and draws.shape[0] * draws.shape[1] > _MANY:
        return _from_parts(draws, shares, superchains)

    def statistics(block: AnyArray) -> AnyArray:
        series = Series(block)
        sd, (for_mean, *sizes) = series.sd(), series.sizes()
        located = [series.mean(), sd, *series.quantiles(shares), standard_error(sd, for_mean)]
        return namespace(block).stack([*located, *sizes, *_rhats(series, superchains)], axis=1)

    halves = map_chains(half_sums, standardised(draws, (0, 1))[0]) if superchains else None
    return list(map_blocks(statistics, draws).T), halves


def _on_device(draws: np.ndarray, shares: Any, superchains: int) -> tuple[list[Any], AnyArray]:
    """`_estimated` by compiled code."""
    size, (firsts, width) = draws.shape[2], even_blocks(draws, _DEVICE_BLOCK)
    found = np.empty((len(COLUMNS) + 2 * len(draws) if superchains else len(COLUMNS) - 1, size))
    for first in firsts:
        entries = slice(first, first + width)
        found[:, entries] = _compiled(draws[..., entries], shares, superchains)
    halves = found[len(COLUMNS) :].reshape(-1, 2, size) if superchains else None
    return list(found[: len(COLUMNS)]), halves


@functools.partial(jax.jit, static_argnums=(1, 2))
def _compiled(draws: jax.Array, shares: Any, superchains: int) -> jax.Array:
    values, halves = _estimated(draws, shares, superchains)
    columns = [column() if callable(column) else column for column in values]
    return jax.numpy.vstack(
        columns if halves is None else [*columns, jax.lax.collapse(halves, 0, 2)]
    )


def _stride(chains: int, length: int) -> int:
    return max(1, length // max(_FEWEST_DRAWS, _FOR_RHAT // chains))


def _from_parts(draws: AnyArray, shares: Any, superchains: int) -> tuple[list[Any], AnyArray]:
    """`_estimated` for a very large run.

    The ESS comes from every draw of some chains, and R-hat from some draws of every chain. The
    intervals need a sort of all draws, so they are computed only when they are read.
    """
    xp, (chains, length, _) = namespace(draws), draws.shape
    each = chains // superchains
    kept = min(each, max(1, _FOR_ESS // (superchains * length)))
    some = np.arange(superchains * each).reshape(superchains, each)[:, :kept].ravel()

    def agreement(block: AnyArray) -> AnyArray:
        series = Series(block)
        return xp.stack([*_rhats(series, superchains), series.frozen], axis=1)

    @functools.cache
    def interval() -> AnyArray:
        return map_blocks(lambda block: quantiles(block, shares).T, draws).T

    mean, sd, halves = _moments(draws)
    *rhats, frozen = map_blocks(agreement, draws[:, :: _stride(chains, length)]).T
    gain = xp.where(xp.isfinite(mean), xp.where(frozen, 0, chains / len(some)), np.nan)
    for_mean, bulk, tail = gain * map_blocks(lambda block: Series(block).sizes().T, draws[some]).T
    with np.errstate(all="ignore"):
        mcse = standard_error(sd, for_mean)
    columns = [mean, sd, lambda: interval()[0], lambda: interval()[1], mcse, bulk, tail]
    return [*columns, *(xp.where(xp.isfinite(mean), rhat, np.nan) for rhat in rhats)], halves


def _rhats(series: Series, superchains: int) -> list[AnyArray]:
    """R-hat, and with superchains also nested R-hat, which ignores any chains left over."""
    if not superchains:
        return [series.rhat()]
    spare = series.values.shape[1] % superchains
    nested = Series(series.values[:, :-spare]) if spare else series
    return [series.rhat(), nested.nested_rhat(superchains)]


def _moments(draws: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Each entry's mean and standard deviation, and the `half_sums` in any units, in one pass."""
    xp, (chains, length, _) = namespace(draws), draws.shape
    draws, origin, unit = standardised(draws, (0, 1))
    centre = draws[:, -1].mean(0, dtype=float)
    centres = xp.tile(centre, (length, 1))  # NumPy is slow to broadcast a short row

    def sums(some: AnyArray) -> AnyArray:
        offsets = some.astype(float)
        offsets -= centres
        squares = np.einsum("ctq,ctq->cq", offsets, offsets) if xp is np else (offsets**2).sum(1)
        return xp.concatenate([half_sums(offsets), squares[:, None]], axis=1)

    with np.errstate(all="ignore"):
        by_chain, count = map_chains(sums, draws), chains * length
        early, late, squares = by_chain.sum(0) / count
        shift = early + late
        sd = xp.sqrt((squares - shift**2) * (count / (count - 1)))
        return origin + unit * (centre + shift), unit * sd, by_chain[:, :2]
