"""Notice when floating point is too coarse for a target.

It can fail in three ways: the parameters may have too few representable values across their range,
rounding in the log-density may be as large as the differences that the sampler acts on, or the
log-density or its gradient may underflow or overflow in a region that has mass.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.running.budget import Spent
from stochax._core.trees.arrays import widest_float
from stochax._results.draws import Draws
from stochax._results.summary import Summary
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._engine.rounding import (
    DRIFTED,
    TOLERABLE_ERROR,
    Comparison,
    Values,
    spread_positions,
)
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._judging.advice import Advice
from stochax.mcmc._judging.coarseness import Coarseness, are_unmixed

_LINES, _POINTS, _SPACING = 4, 17, 0.04
_DRAWS = 4000
_FAILURES = {"divergences", "invalid_density"}


class Precision(NamedTuple):
    """At most one warning, and whether a comparison with float64 has proved it the cause."""

    notices: list[Notice]
    proved: bool = False


def check_precision(
    target: Evaluator,
    samples: Samples,
    summary: Summary,
    symptoms: Collection[str] | None,
    widened: bool = False,
) -> Precision:
    """List every sign of too little precision.

    Args:
        symptoms: The codes of the run's other warnings. With ``None`` there is no time to compare.
        widened: Whether the kernel evaluated the density in float64, whatever the draws' type.
    """
    with np.errstate(all="ignore"):
        return _checked(target, samples, summary, symptoms, bool(are_unmixed(summary)), widened)


def _checked(
    target: Evaluator,
    samples: Samples,
    summary: Summary,
    symptoms: Collection[str] | None,
    unmixed: bool,
    widened: bool = False,
) -> Precision:
    with np.errstate(all="ignore"):
        coarseness, fault = Coarseness.of(samples, summary), ""
        signs, error = coarseness.signs(samples, summary), coarseness.error(samples)
        if samples.layout.narrowest == np.float32 and target.uses_density and not widened:
            if (rounding := _rounding(target, samples, symptoms)) is not None:
                error, fault = max(error, rounding[0]), rounding[1]
            elif not coarseness.pinned.any():
                return Precision([])
        drifted = unmixed and not (fault and _range(samples) < DRIFTED)
    if fault:  # draws that are stuck on a rounding error have few values anyway
        signs, error = [f"in the region that was explored, {fault}", *signs * (not unmixed)], 0.0
    if not (signs or error > TOLERABLE_ERROR):
        return Precision([])
    notice = coarseness.notice(samples, signs, error, drifted, Advice.of(target))
    return Precision([notice], bool(fault) and not drifted)


def check_draws_precision(
    target: Evaluator, table: Draws, logdensities: np.ndarray, symptoms: Collection[str]
) -> Precision:
    """`check_precision` for draws from no chain, given log-densities at similar points."""
    draws = table.draws[None]
    samples = Samples.empty(target.space, None, 1, 0)
    typical = np.nanmedian(logdensities).astype(widest_float())
    stats = {"logdensity": np.full(draws.shape[:2], typical)}
    samples = dataclasses.replace(samples, draws=draws, stats=stats, filled=draws.shape[1])
    rows = draws[0][:, samples.rows].astype(float)
    columns: Any = {"mean": rows.mean(0), "sd": rows.std(0)}
    summary = Summary(samples.labels, columns, 0.9)
    return _checked(target, samples, summary, symptoms, "approximate_only" in symptoms)


def _rounding(
    target: Evaluator, samples: Samples, symptoms: Collection[str] | None
) -> tuple[float, str] | None:
    """The typical noise in a float32 log-density, and any fault that float64 does not have.

    ``None`` says that the symptoms are those of an improper density.
    """
    lines, errors = _lines(samples) if target.scattered else [], [0.0]
    errors_on = functools.partial(_errors_on, lines, whole_gradient=target.holds_gradient)
    with contextlib.suppress(*[Spent] * (symptoms is None)):
        errors = errors_on(functools.partial(Values.at, target)) if lines else errors
    error = float(np.median(errors))
    silent = "diverging" in samples.stats and not target.method._is_hamiltonian
    suspect = bool(symptoms) or max(errors) > TOLERABLE_ERROR
    if symptoms is None or not (suspect or silent):
        return error, ""
    if not len(positions := spread_positions(samples, _DRAWS)):
        return error, ""
    comparison = Comparison(target, positions)
    if not (suspect or comparison.meets_a_wall()):
        return error, ""
    if symptoms and comparison.has_no_end():
        return None
    if error > TOLERABLE_ERROR:
        rough = np.median(errors_on(comparison.in_float64))
        error = 0.0 if rough > error / 2 else error  # then the density itself is rough
    return error, comparison.fault(diverged=bool(_FAILURES & set(symptoms)))


def _range(samples: Samples) -> float:
    positions = spread_positions(samples, _DRAWS)
    return float(np.ptp(positions, axis=0).max())


def _lines(samples: Samples) -> list[np.ndarray]:
    """Positions on short lines, each from one draw toward another."""
    lines = []
    for line in range(_LINES):
        first = line * samples.filled // _LINES
        ends = [first, (first + samples.filled // 2) % samples.filled]
        start, end = samples.positions(line % len(samples.draws), ends).astype(np.float64)
        stride = (end - start) * _SPACING / np.sqrt(len(start))
        lines.append(start + np.arange(_POINTS)[:, None] * stride)
    return lines


def _errors_on(
    lines: list[np.ndarray], evaluate: Callable[[np.ndarray], Values], whole_gradient: bool
) -> list[float]:
    """The rounding error of the log-density on each line.

    This detects cancellation inside the function, which the size of its result would not show.
    """
    parts = (np.split(part, len(lines)) for part in evaluate(np.vstack(lines)))
    errors = [
        max(_noise(values), _mismatch(values, positions, gradients) if whole_gradient else 0)
        for values, gradients, positions in zip(*parts, strict=True)
    ]
    return [error if np.isfinite(error) else 0 for error in errors]


def _noise(values: np.ndarray) -> float:
    """The noise on a smooth curve, from its third differences. Medians ignore a few kinks."""
    fine, wide = (np.median(np.abs(np.diff(values[::every], 3))) for every in (1, 2))
    # At twice the spacing those of a smooth curve grow eightfold, and those of noise not at all.
    return fine / (0.674 * np.sqrt(20)) if wide < 3 * fine else 0


def _mismatch(values: np.ndarray, positions: np.ndarray, gradients: np.ndarray) -> float:
    """The change that the gradient predicts and rounding loses, if the values stay constant."""
    moves = np.diff(positions.astype(np.float64), axis=0)
    predicted = np.sum(moves * (gradients[1:] + gradients[:-1]) / 2, axis=1)
    lost = np.abs(np.diff(values) - predicted) > 0.5 * np.abs(predicted)
    return abs(values[-1] - values[0] - predicted.sum()) if lost.mean() > 0.75 else 0
