"""Notice when floating point is too coarse for a target.

It can fail in two places: the parameters may have too few representable values across their range,
or rounding in the log-density may be as large as the differences that the sampler acts on.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import listing
from stochax._core.trees.arrays import widest_float
from stochax._model.space import exact_integers
from stochax._results.draws import Draws
from stochax._results.summary import Summary
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._engine.samples import Samples

_TOLERABLE_ERROR = 0.1
"""An error of this size in the log-density changes the density by a tenth."""
_MIN_VALUES_PER_SD = 4
_PINNED_SHARE = 0.002
_LINES, _POINTS, _SPACING = 4, 17, 0.04


def check_precision(target: Evaluator, samples: Samples, summary: Summary) -> Iterator[Notice]:
    """At most one warning, which lists every sign of too little precision."""
    narrowest = samples.space.layout.narrowest
    signs = []
    with np.errstate(all="ignore"):
        if coarse := _coarse_parameters(samples, summary):
            signs.append(f"it has too few distinct values for {listing(coarse)}")
        if pinned := _pinned_parameters(samples):
            signs.append(f"draws of {listing(pinned)} are rounded onto a limit")
        error = float(np.spacing(np.median(np.abs(samples.stats["logdensity"])))) / 2
        if narrowest == np.float32 and target.scattered:
            error = max(error, _measured_error(target, samples))
    if error > _TOLERABLE_ERROR:
        signs.append(f"rounding changes the log-density by about {error:.2g}")
    if not signs:
        return
    remedy = "Centre and rescale the parameters, and drop large constants from the log-density."
    if widest_float() == np.float32:
        remedy = 'Call jax.config.update("jax_enable_x64", True) first, and start from float64.'
    elif narrowest == np.float32:
        remedy = "Start from float64 values."
    cause = f"The precision of {narrowest} is too low for this target: {'; '.join(signs)}."
    if not (summary["rhat"] < 1.1).all():
        remedy += (
            " But if the draws are implausibly large, the chains have drifted away: look for a "
            "missing constraint, a wrong sign, or a discrete parameter under a continuous method."
        )
    elif pinned:
        remedy += (
            " If that fails, the density may be improper at the limit: check how the data are "
            "coded."
        )
    yield Notice("low_precision", f"{cause} {remedy}")


def check_draws_precision(
    target: Evaluator, table: Draws, logdensities: np.ndarray
) -> Iterator[Notice]:
    """`check_precision` for draws from no chain, given log-densities at similar points."""
    draws = table.draws[None, :: -(-len(table.draws) // 256)]
    samples = Samples.empty(target.space, None, 1, 0)
    typical = np.nanmedian(logdensities).astype(widest_float())
    stats = {"logdensity": np.full(draws.shape[:2], typical), "acceptance": np.ones(1)}
    samples = dataclasses.replace(samples, draws=draws, stats=stats, filled=draws.shape[1])
    rows = draws[0][:, samples.rows].astype(float)
    columns: Any = {"mean": rows.mean(0), "sd": rows.std(0), "rhat": np.ones(1)}
    if samples.filled >= 20:
        yield from check_precision(target, samples, Summary(samples.labels, columns, 0.9))


def _coarse_parameters(samples: Samples, summary: Summary) -> list[str]:
    layout = samples.space.layout
    real = [np.finfo(dtype).eps if dtype.kind == "f" else 0 for dtype in layout.dtypes]
    eps = np.repeat(real, layout.sizes)[samples.rows]
    coarse = summary["sd"] < _MIN_VALUES_PER_SD * eps * np.abs(summary["mean"])
    if not eps.all():
        largest = np.abs([summary["low"], summary["high"]]).max(0)
        coarse |= (eps == 0) & (largest >= exact_integers())
    if samples.stats["acceptance"].mean() < 0.05:  # the chains refused to move; that is no rounding
        coarse &= summary["sd"] > 0
    return [summary.names[row] for row in np.flatnonzero(coarse)]


def _pinned_parameters(samples: Samples) -> list[str]:
    space = samples.space
    if not any(space.constraints):
        return []
    leaves = space.layout.split(samples.draws[:, :: -(-samples.filled // 1000)])
    return [
        name
        for name, rule, leaf in zip(space.layout.names, space.constraints, leaves, strict=True)
        if rule is not None and (rule._pinned(leaf).mean((0, 1)) > _PINNED_SHARE).any()
    ]


def _measured_error(target: Evaluator, samples: Samples) -> float:
    """The rounding error of the log-density, measured on short lines from one draw toward another.

    This detects cancellation inside the function, which the size of its result would not show.
    """
    errors = []
    for line in range(_LINES):
        first = line * samples.filled // _LINES
        ends = [first, (first + samples.filled // 2) % samples.filled]
        start, end = samples.positions(line % len(samples.draws), ends).astype(np.float64)
        stride = (end - start) * _SPACING / np.sqrt(len(start))
        states = target.states_at(start + np.arange(_POINTS)[:, None] * stride)
        values = states.logdensity.astype(np.float64)
        error = max(_noise(values), _mismatch(values, states.position, target.gradient(states)))
        errors.append(error if np.isfinite(error) else 0)
    return float(np.median(errors))


def _noise(values: np.ndarray) -> float:
    """The noise on a smooth curve, from its third differences. Medians ignore a few kinks."""
    fine, wide = (np.median(np.abs(np.diff(values[::every], 3))) for every in (1, 2))
    # At twice the spacing those of a smooth curve grow eightfold, and those of noise not at all.
    return fine / (0.674 * np.sqrt(20)) if wide < 3 * fine else 0


def _mismatch(values: np.ndarray, positions: np.ndarray, gradients: np.ndarray | None) -> float:
    """The change that the gradient predicts and rounding loses, if the values stay constant."""
    if gradients is None:
        return 0
    moves = np.diff(positions.astype(np.float64), axis=0)
    predicted = np.sum(moves * (gradients[1:] + gradients[:-1]) / 2, axis=1)
    lost = np.abs(np.diff(values) - predicted) > 0.5 * np.abs(predicted)
    return abs(values[-1] - values[0] - predicted.sum()) if lost.mean() > 0.75 else 0
