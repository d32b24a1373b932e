"""Statistics of a part of an array, where the limits of that part may be traced.

On the host a span is a slice. Under a trace, shapes are fixed, so it is a mask.
"""

import numpy as np

from stochax._core.trees.arrays import AnyArray, is_traced, namespace, widest_float


def widened(array: AnyArray) -> AnyArray:
    """In float64 on the host, and under a trace in the widest float that JAX allows."""
    return array.astype(widest_float() if is_traced(array) else np.float64)


def only(flags: AnyArray, array: AnyArray, other: AnyArray = 0) -> AnyArray:
    """The array where the flags hold, and ``other`` elsewhere. They match its leading axes."""
    if not is_traced(flags) and flags.all():
        return array
    flags = flags.reshape(flags.shape + (1,) * (array.ndim - flags.ndim))
    xp = namespace(flags, array, other)
    return xp.where(flags, array, xp.asarray(other, array.dtype))


def span(array: AnyArray, start: AnyArray, stop: AnyArray) -> AnyArray:
    """Each chain's draws from ``start`` to ``stop``, perhaps among zeros."""
    if not is_traced((start, stop)):
        return array[:, start:stop]
    index = np.arange(array.shape[1])[None]
    return only((start <= index) & (index < stop), array)


def mean_over(array: AnyArray, start: AnyArray, stop: AnyArray) -> AnyArray:
    """Each chain's mean over a span of its draws. The axes are (chain, draw, ...)."""
    first = widened(array[:, :1])  # so that a chain that stood still has exactly its own mean
    return first[:, 0] + span(array - first, start, stop).sum(1) / (stop - start)


def sd_over(array: AnyArray, start: AnyArray, stop: AnyArray) -> AnyArray:
    """Each chain's standard deviation over a span of its draws."""
    offsets = span(array - mean_over(array, start, stop)[:, None], start, stop)
    return ((offsets**2).sum(1) / (stop - start)) ** 0.5


def median(array: AnyArray, counted: AnyArray = None) -> AnyArray:
    """The median along the first axis, of all entries or of those that are ``counted``."""
    count = len(array) if counted is None else counted.sum()
    array = array if counted is None else only(counted, array, np.nan)
    rising = namespace(array).sort(array, axis=0)
    return (rising[(count - 1) // 2] + rising[count // 2]) / 2
