"""Measure how far from normal a target is, from draws and gradients that warm-up already has."""

from collections.abc import Callable

import numpy as np

from stochax._core.compiling.batching import factorised
from stochax._core.trees.arrays import AnyArray, namespace
from stochax._core.trees.branching import either
from stochax._geometry.fisher import Scatter, rows


def strain(
    positions: AnyArray,
    logdensity: AnyArray,
    gradients: AnyArray | None,
    length: AnyArray = None,
    trusted: AnyArray = None,
) -> AnyArray:
    """A measure of non-normality: 1 for any normal target, and several for a funnel or a banana.

    Let r be the residual of a linear regression of the gradient on x. The strain is 1 plus the
    largest var(x)·var(r) along any direction, which says how much steeper the target is than its
    width implies. It is high long before a chain enters the neck of a funnel. With few draws for
    the dimension, only the coordinate axes are tried, and correlation then raises it too. Without
    gradients, it comes from the variance of the log-density.

    The axes are (chain, draw, ...). Each chain is centred, so separate modes do not count.
    ``length`` and ``trusted`` are as for a `Scatter`.
    """
    scatter, size = Scatter.of(positions, gradients, length, trusted), positions.shape[-1]
    xp, total, x = namespace(scatter), scatter.total, rows(scatter.draws)
    count = total - scatter.trusted.sum()

    def measured(estimate: Callable[[AnyArray, AnyArray], AnyArray]) -> AnyArray:
        """An estimate from the whitened draws, and the root of their covariance."""
        scale = scatter.spread() + np.finfo(x.dtype).tiny ** 0.5
        white = xp.nan_to_num(x / scale)
        values, vectors = factorised(xp.linalg.eigh, white.T @ white / count)
        values = xp.maximum(values, 50 * np.finfo(x.dtype).eps)
        found = estimate(white @ (vectors / values**0.5), scale[:, None] * vectors * values**0.5)
        return xp.where(xp.isfinite(scale).all() & xp.isfinite(found), found, np.inf)

    if scatter.gradients is not None:
        g = rows(scatter.gradients)

        def along_axes() -> AnyArray:
            return 1 + ((x**2).sum(0) * (g**2).sum(0) - (x * g).sum(0) ** 2).max() / total**2

        def by_regression(white: AnyArray, root: AnyArray) -> AnyArray:
            slopes = g @ root
            rest = slopes - white @ (white.T @ slopes) / count
            squares = rest.T @ rest / (count - size)
            steepest = factorised(xp.linalg.eigvalsh, xp.nan_to_num(squares, posinf=0, neginf=0))[
                -1
            ]
            return 1 + steepest + 0 * squares.sum()  # which is NaN after an overflow

        enough = scatter.has(4 * size + len(positions))
        return either(enough, lambda: measured(by_regression), along_axes)

    levels = rows(Scatter.of(logdensity[..., None], None, length, trusted).draws)[:, 0]

    def variance(values: AnyArray) -> AnyArray:
        return ((values**2).sum() / total - (values.sum() / total) ** 2) / (size / 2)

    def by_distance(white: AnyArray, _: AnyArray) -> AnyArray:
        # On a normal target the log-density is minus half the squared distance from the mean.
        return 1 + variance(levels + (white**2).sum(1) / 2) - 2 * size / count

    enough = scatter.has(10 * size + len(positions))
    return either(enough, lambda: measured(by_distance), lambda: variance(levels))
