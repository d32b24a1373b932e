"""Allow for chains that shared a start, and so may not be independent."""

import statistics

import numpy as np

from stochax._core.trees.arrays import AnyArray, namespace

_CHANCE = 0.01
"""How often independent chains are taken for dependent ones, whatever the number of quantities."""


def design_effect(means: AnyArray, superchains: int) -> AnyArray:
    """The factor by which shared starts raise the variance of each quantity's mean.

    It is the ratio of the variance between superchains to that which independent chains would give.
    That ratio is noisy, so it counts only once some quantity shows it to be real. The chains'
    ``means`` have axes (chain, quantity).
    """
    xp, (chains, count) = namespace(means), means.shape
    each = chains // superchains
    if each < 2:
        return np.ones(count)
    grouped = means[: superchains * each].reshape(superchains, each, count)
    with np.errstate(all="ignore"):
        ratio = each * grouped.mean(1).var(0, ddof=1) / grouped.var((0, 1), ddof=1)
        # Bartlett's statistic, which is χ² even if the groups are small.
        share = xp.minimum(ratio * (superchains - 1) / (superchains * each - 1), 1)
        score = -(superchains * (each - 0.5) - 1) * xp.log1p(-share) / (superchains - 1)
    real = (score > chi_square(superchains - 1, _CHANCE / max(count, 1))).any()
    return xp.where(real, xp.fmax(ratio, 1), 1)


def chi_square(freedom: int, tail: float) -> float:
    """An upper quantile of χ² over its mean, in Wilson and Hilferty's approximation."""
    spread = 2 / (9 * freedom)
    return (1 - spread - statistics.NormalDist().inv_cdf(tail) * spread**0.5) ** 3
