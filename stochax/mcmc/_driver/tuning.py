"""What warm-up has tuned, in the units of the user's own parameters."""

from typing import Any

import numpy as np

from stochax._core.running.machine import check_memory
from stochax._core.trees.arrays import PyTree
from stochax._geometry.linear import Dense, Linear
from stochax._model.space import Space
from stochax.mcmc._engine.snapshot import Snapshot
from stochax.mcmc._warmup.tuned import Tuned


def step_sizes(run: Snapshot, space: Space) -> PyTree:
    """Each whitened step, times the width of the metric along each axis with the others held."""
    widths, steps = np.full((2, space.free.size), np.nan)
    for entries, metric in _metrics(run, space):
        widths[entries] = np.asarray(metric.precisions(), float) ** -0.5
    for entries, tuned in _tuned(run, space):
        power = tuned.kernel._step_power * tuned._has_units
        steps[entries] = tuned._usual_step(len(entries)) * widths[entries] ** power
    free = space.free
    pieces = zip(np.split(steps, free.offsets[1:-1]), free.shapes, strict=True)
    return free.structure.unflatten(piece.reshape(shape)[()] for piece, shape in pieces)


def inverse_mass_matrix(run: Snapshot, space: Space) -> np.ndarray:
    root = _root(_metrics(run, space), space.free.size)
    matrix, untuned = root @ root.T, ~root.any(1)
    matrix[untuned], matrix[:, untuned] = np.nan, np.nan
    return matrix


def _tuned(run: Snapshot, space: Space) -> list[tuple[np.ndarray, Tuned]]:
    found: list[Any] = [(where, x) for x, _, where in run.kernel._parts(space) if x._is_tuned]
    if not found:
        raise ValueError(
            "Warm-up tuned no step size or mass matrix. It does so only for a kernel whose step "
            "size is left at None."
        )
    return found


def _metrics(run: Snapshot, space: Space) -> list[tuple[np.ndarray, Linear]]:
    """Some entries with their metric. Learned coordinates are linearised at its centre."""
    metrics: list[tuple[np.ndarray, Linear]] = [(k, x.metric) for k, x in _tuned(run, space)]
    if not run.coordinates.parts:
        return metrics
    size, step = space.free.size, 1e-3
    tuned = np.flatnonzero(run.kernel._tuned_entries(space))
    centre, moves = run.states.position.mean(0, dtype=float), step * _root(metrics, size).T[tuned]
    for entries, metric in metrics:
        centre[entries] = metric.centre
    ahead, behind = (run.coordinates.forward(centre + way * moves)[0] for way in (1, -1))
    return [(tuned, Dense.of(centre[tuned], (ahead - behind).T[tuned] / (2 * step)))]


def _root(metrics: list[tuple[np.ndarray, Linear]], size: int) -> np.ndarray:
    check_memory(48 * size**2, f"A matrix for {size:,} parameters", "Use fit.tuned() instead.")
    root = np.zeros((size, size))
    for entries, metric in metrics:
        root[np.ix_(entries, entries)] = metric.times(np.eye(len(entries))).T
    return root
