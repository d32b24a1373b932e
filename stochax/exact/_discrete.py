"""Inversion for discrete distributions: a binary search in the cumulative sums."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.auditing.binding import bind
from stochax._core.auditing.logarithms import CODE
from stochax._core.inputs.checks import check_count, require_concrete
from stochax._core.inputs.values import as_point
from stochax._core.reporting.notices import Notice, issue
from stochax._core.reporting.words import abridged, counted
from stochax._core.running.weights import normalized
from stochax._core.trees.arrays import AnyArray, is_traced, namespace, widest_float
from stochax._core.trees.records import record, static
from stochax._core.trees.settings import usual_settings
from stochax.distributions._unit import Unit
from stochax.exact._functional import Functional, on_host, tail_masses

_MOST_VALUES = 2**22
_NEGLIGIBLE = 1e-20


@usual_settings()
def from_weights(weights: Any, values: Any = None) -> "DiscreteLaw":
    """The discrete distribution that takes each of ``values`` in proportion to its weight.

    The values are 0 to n − 1 by default. The result has ``sample``, ``quantile``, ``cdf`` and
    ``log_prob``, and works under ``jit``.

    >>> sx.exact.from_weights([2, 5, 3], values=[10, 20, 30]).quantile([0.2, 0.21, 1]).tolist()
    [10, 20, 30]
    """
    weights = as_point("weights", weights)
    values = np.arange(np.size(weights)) if values is None else as_point("values", values, True)
    if np.ndim(weights) != 1 or np.shape(values) != np.shape(weights):
        raise ValueError(
            f"weights and values must be vectors of one length; got shapes {np.shape(weights)} and "
            f"{np.shape(values)}. For other values, draw indices and look them up."
        )
    if not is_traced(weights) and not (weights.min() >= 0 and 0 < weights.max() < np.inf):
        raise ValueError(
            f"weights must be finite, not negative and not all zero; got {abridged(weights)}. For "
            "logarithms, use sx.exact.normalize_weights."
        )
    return _tabulate(weights, values, weights.dtype)


@usual_settings()
def from_pmf(
    logpmf: Callable[..., Any], lower: int = 0, upper: Any = np.inf, *, args: tuple[Any, ...] = ()
) -> "DiscreteLaw":
    """The distribution on the integers with mass proportional to exp(``logpmf(k, *args)``).

    It tabulates k from ``lower`` to ``upper``, both included. Without an upper limit, the table
    doubles in length until the mass is falling at its end, and its last half holds less than 1e-20
    of the total.

    Call this function outside ``jit``. The distribution then works inside.

    >>> poisson = sx.exact.from_pmf(jax.scipy.stats.poisson.logpmf, args=(4.0,))
    >>> poisson.quantile([0.05, 0.5, 0.95]).tolist()
    [1, 4, 8]
    """
    integer = jax.dtypes.canonicalize_dtype(int)
    function = bind("logpmf", logpmf, np.zeros((), integer), args, "k")
    require_concrete("from_pmf", "from_weights")
    lower = check_count("lower", lower, minimum=-(2**30), maximum=2**30)
    endless = upper == np.inf
    total = _MOST_VALUES if endless else check_count("upper", upper, minimum=lower) - lower + 1

    logs, share, rising = np.zeros(0), 1.0, False
    while len(logs) < min(total, _MOST_VALUES) and (
        share > _NEGLIGIBLE or rising or total < _MOST_VALUES
    ):
        more = np.arange(len(logs), min(max(2 * len(logs), 4096), total), dtype=integer)
        logs = np.append(logs, on_host(function, lower + more))
        for index in np.flatnonzero(~(logs < np.inf))[:1]:
            raise ValueError(
                f"logpmf is {logs[index]} at k = {lower + index}. Return -inf where there is no "
                "mass, use gammaln for factorials, or narrow lower and upper."
            )
        share = normalized(logs)[len(logs) // 2 :].sum() if logs.max() > -np.inf else 1.0
        rising = len(logs) > 1 and logs[-1] > logs[-2]
    if logs.max() == -np.inf:
        raise ValueError(f"logpmf is -inf from {lower:,} to {lower + len(logs) - 1:,}. Move lower.")

    notices = function.notices
    add_to_one = logs.min() >= 0 and np.count_nonzero(logs) > 2 and abs(logs.sum() - 1) < 1e-4
    if add_to_one and not notices:
        message = (
            "logpmf's values add up to 1, as probabilities do. It must return their logarithms."
        )
        notices = (Notice(CODE, message),)
    if (endless or len(logs) < total) and share > 1e-10:
        message = (
            f"The distribution is cut off after {len(logs):,} values, the last half of which hold "
            f"{share:.2g} of its mass. If its total mass is finite, invert its CDF with "
            "sx.exact.from_cdf."
        )
        notices += (Notice("mass_outside", message),)
    issue(notices)
    values = lower + np.arange(len(logs), dtype=integer)
    return _tabulate(normalized(logs), values, widest_float(), notices)


def _tabulate(
    weights: AnyArray, values: AnyArray, dtype: np.dtype, notices: tuple[Notice, ...] = ()
) -> "DiscreteLaw":
    xp = namespace(weights, values)
    order = xp.argsort(values)
    weights, values = xp.asarray(weights, float)[order], xp.asarray(values)[order]
    below, above = tail_masses(weights)
    lower, upper = below / below[-1], above / below[-1]
    values = values.astype(jax.dtypes.canonicalize_dtype(values.dtype))
    return DiscreteLaw(values, lower.astype(dtype), upper.astype(dtype), notices)


@record
class DiscreteLaw(Functional):
    """What `from_weights` and `from_pmf` return.

    ``_values`` is sorted. ``_lower[k]`` is the mass of the first k values, and ``_upper[k]`` is the
    mass of the rest.
    """

    _values: AnyArray
    _lower: AnyArray
    _upper: AnyArray
    _notices: tuple[Notice, ...] = static()
    __repr__ = Functional.__repr__

    def _headline(self) -> str:
        return f"A discrete distribution on {counted(len(self._values), 'value')}."

    def _invert(self, unit: Unit) -> jax.Array:
        tiny = np.finfo(self._dtype).tiny
        rising = jnp.searchsorted(self._lower, jnp.maximum(unit.below, tiny))
        falling = jnp.searchsorted(-self._upper, -unit.above)
        return jnp.asarray(self._values)[jnp.where(unit.above < 1e-3, falling, rising) - 1]

    def _gap(self, x: jax.Array, side: Any) -> jax.Array:
        return jnp.searchsorted(self._values.astype(x.dtype), x, side=side)

    def _cdf(self, x: jax.Array) -> jax.Array:
        return jnp.asarray(self._lower)[self._gap(x, "right")]

    def _log_prob(self, x: jax.Array) -> jax.Array:
        before, after = self._gap(x, "left"), self._gap(x, "right")
        lower, upper = jnp.asarray(self._lower), jnp.asarray(self._upper)
        masses = lower[after] - lower[before], upper[before] - upper[after]
        return jnp.log(jnp.where(lower[after] < 0.5, *masses))
