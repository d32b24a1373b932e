"""Log-weights: normalising them, their effective number, and resampling by them."""

from stochax._core.trees.arrays import AnyArray, namespace


def normalized(log_weights: AnyArray) -> AnyArray:
    """Weights that sum to one along the last axis, whatever constant their logarithms hold."""
    weights = namespace(log_weights).exp(log_weights - log_weights.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def effective_size(log_weights: AnyArray) -> AnyArray:
    """Kish's (Σw)²/Σw²: about how many unweighted draws these are worth."""
    return 1 / (normalized(log_weights) ** 2).sum(-1)


def systematic(log_weights: AnyArray, count: int, uniform: AnyArray) -> AnyArray:
    """Sorted indices, in which each appears count·w times, rounded up or down at random.

    ``uniform`` is one number in [0, 1).
    """
    xp = namespace(log_weights, uniform)
    edges = xp.cumsum(normalized(log_weights))
    marks = (xp.arange(count, dtype=edges.dtype) + xp.asarray(uniform, edges.dtype)) / count
    return xp.minimum(xp.searchsorted(edges, marks * edges[-1], side="right"), edges.argmax())
