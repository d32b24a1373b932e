"""Measure how heavy a tail is: the shape k of a generalised Pareto fit to the largest values.

Moments of order 1/k and above are infinite, so from k = 1/2 there is no variance (Vehtari and
others, arXiv 1507.02646). The fit is that of Zhang and Stephens (2009).
"""

import numpy as np

HEAVY = 0.6
"""A tail counts as heavy above this k: one half, plus about one standard error of the fit."""
_FEWEST = 20


def tail_length(count: float) -> int:
    """How many of the largest among ``count`` values the fit uses."""
    return int(min(count / 5, 3 * np.sqrt(count)))


def pareto_shape(log_values: np.ndarray, count: float) -> float:
    """k for a sample of ``count`` positive values. ``log_values`` need hold only the largest.

    It is −inf if the largest values are tied, as they may be for a bounded distribution. It is NaN
    if there are too few.
    """
    log_values = np.sort(log_values[np.isfinite(log_values)].astype(float))
    top = log_values[-(tail_length(count) + 1) :]
    if len(top) <= _FEWEST:
        return np.nan
    return float(_fit(top)[0])


def smoothed_tails(top: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pareto smoothing: replace the largest log-weights by quantiles of the fit. Also returns k.

    Along its last axis, ``top`` has the threshold and then the largest log-weights, in rising
    order. A tail that cannot be fitted stays as it is.
    """
    length, largest = top.shape[-1] - 1, top[..., -1:]
    if length < 5:
        return top[..., 1:], np.full(top.shape[:-1], np.inf)
    shape, scale = (x[..., None] for x in _fit(top))
    with np.errstate(all="ignore"):
        excess = scale * np.expm1(-shape * np.log1p(-np.arange(0.5, length) / length)) / shape
        logs = largest + np.minimum(np.log(excess + np.exp(top[..., :1] - largest)), 0)
    return np.where(np.isfinite(shape) & np.isfinite(logs), logs, top[..., 1:]), shape[..., 0]


def _fit(top: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """k, and the scale in units of the largest value."""
    with np.errstate(all="ignore"):
        values = np.exp(top - top[..., -1:])
        excess, length = values[..., 1:] - values[..., :1], top.shape[-1] - 1
        quartile = excess[..., int(length / 4 + 0.5) - 1, None]
        grid = np.arange(0.5, 30 + int(np.sqrt(length)))
        slopes = 1 / excess[..., -1:] + (1 - np.sqrt(len(grid) / grid)) / (3 * quartile)
        shapes = np.log1p(-slopes[..., None] * excess[..., None, :]).mean(-1)
        likelihoods = np.nan_to_num(length * (np.log(-slopes / shapes) - shapes - 1), nan=-np.inf)
        weights = np.exp(likelihoods - likelihoods.max(-1, keepdims=True))
        slope = np.sum(weights * slopes, -1) / weights.sum(-1)
        shape = np.log1p(-slope[..., None] * excess).mean(-1)
        shrunk = (length * shape + 5) / (length + 10)  # with a weak prior at one half
        extreme = np.where(top[..., -1] - top[..., 0] > 300, np.inf, -np.inf)
        return np.where(quartile[..., 0] < 1e-150, extreme, shrunk), -shape / slope
