"""How heavy a tail is: the shape k of a generalised Pareto law fitted to the largest values.

Moments of order 1/k and above are infinite, so from k = 1/2 there is no variance (Vehtari and
others, arXiv 1507.02646). The fit is Zhang and Stephens's (2009).
"""

import numpy as np

from stochax._core.running.weights import normalized

HEAVY = 0.6
"""One half, and about one standard error of the estimate."""
_FEWEST = 20


def tail_length(count: float) -> int:
    return int(min(count / 5, 3 * np.sqrt(count)))


def pareto_shape(log_values: np.ndarray, count: float) -> float:
    """k for ``count`` positive values, from the logarithms of at least their largest.

    It is −inf if the largest are tied, as a bounded law's may be, and NaN if they are too few.
    """
    log_values = np.sort(log_values[np.isfinite(log_values)].astype(float))
    top = log_values[-(tail_length(count) + 1) :]
    if len(top) <= _FEWEST:
        return np.nan
    excess = np.exp(top[1:] - top[-1]) - np.exp(top[0] - top[-1])
    length, quartile = len(excess), excess[int(len(excess) / 4 + 0.5) - 1]
    if quartile < 1e-150:
        return np.inf if top[-1] - top[0] > 300 else -np.inf

    grid = np.arange(0.5, 30 + int(np.sqrt(length)))
    slopes = 1 / excess[-1] + (1 - np.sqrt(len(grid) / grid)) / (3 * quartile)
    shapes = np.log1p(-slopes[:, None] * excess).mean(1)
    with np.errstate(all="ignore"):
        likelihoods = np.nan_to_num(length * (np.log(-slopes / shapes) - shapes - 1), nan=-np.inf)
    shape = np.log1p(-(normalized(likelihoods) @ slopes) * excess).mean()
    return float((length * shape + 5) / (length + 10))  # with a weak prior at one half
