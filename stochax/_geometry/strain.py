"""Measure how far from normal a target is, from draws and gradients that warm-up already has."""

import numpy as np

from stochax._geometry.fisher import Scatter


def strain(positions: np.ndarray, logdensity: np.ndarray, gradients: np.ndarray | None) -> float:
    """A measure of non-normality: 1 for any normal target, and several for a funnel or a banana.

    Let r be the residual of a linear regression of the gradient on x. The strain is 1 plus the
    largest var(x)·var(r) along any direction, which says how much steeper the target is than its
    width implies. It is high long before a chain enters the neck of a funnel. With few draws for
    the dimension, only the coordinate axes are tried, and correlation then raises it too. Without
    gradients, it comes from the variance of the log-density.

    The axes are (chain, draw, ...). Each chain is centred, so separate modes do not count.
    """
    scatter, size = Scatter.of(positions, gradients), positions.shape[-1]
    x, g = (None if each is None else each.reshape(-1, size) for each in scatter)
    assert x is not None
    count = len(x) - len(positions)
    if g is not None and count < 4 * size:
        return float(1 + np.max((x**2).mean(0) * (g**2).mean(0) - (x * g).mean(0) ** 2))
    levels = (logdensity - logdensity.mean(1, keepdims=True)).T.ravel()
    if g is None and count < 10 * size:
        return float(levels.var() / (size / 2))
    scale = np.sqrt((x**2).mean(0)) + 1e-300
    if not np.isfinite(scale).all() or (g is not None and not np.abs(g).max() < 1e100):
        return np.inf
    values, vectors = np.linalg.eigh((x / scale).T @ (x / scale) / count)
    root = vectors * np.sqrt(np.maximum(values, 1e-14))
    white = (x / scale) @ (root / np.maximum(values, 1e-14))
    if g is not None:
        slopes = (g * scale) @ root
        rest = slopes - white @ (white.T @ slopes) / count
        return float(1 + np.linalg.eigvalsh(rest.T @ rest / (count - size))[-1])
    # On a normal target the log-density is minus half the squared distance from the mean.
    return float(1 + (levels + (white**2).sum(1) / 2).var() / (size / 2) - 2 * size / count)
