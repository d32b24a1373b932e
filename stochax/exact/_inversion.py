"""Inversion from a quantile function or from a CDF."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.auditing.binding import Bound, bind
from stochax._core.compiling.jaxprs import hoisted
from stochax._core.inputs.calls import no_derivative
from stochax._core.reporting.notices import Notice, issue
from stochax._core.trees.arrays import AnyArray, is_transforming, value_and_slope, widest_float
from stochax._core.trees.records import record, static
from stochax._core.trees.settings import usual_settings
from stochax.distributions._unit import Unit
from stochax.exact._functional import Functional, as_range, on_host, spread_over
from stochax.exact._roots import as_root_of, each, infimum

_SLACK = 1e-5
"""How far rounding may make a CDF decrease, or fall short of 0 and 1 at its limits."""


@usual_settings()
def from_quantile(quantile: Callable[..., Any], *, args: tuple[Any, ...] = ()) -> "QuantileLaw":
    """The distribution of ``quantile(u, *args)`` for a uniform u, which is never 0 or 1.

    The result has ``sample``, ``quantile``, ``cdf`` and ``log_prob``, and works under ``jit`` and
    ``grad``. u has the full precision of its dtype, which is far finer near 0 than near 1.

    A function that returns integers or Booleans gives a discrete distribution. A decreasing
    function can be sampled, but ``cdf`` and ``log_prob`` are then NaN.

    >>> law = sx.exact.from_quantile(lambda u, rate: -jnp.log1p(-u) / rate, args=(2.0,))
    >>> round(float(law.cdf(1.0)), 4), law.sample(0, 5).shape
    (0.8647, (5,))
    """
    zero = np.zeros((), widest_float())
    function = bind("quantile", quantile, zero, args, "u")
    law = QuantileLaw(function, zero, function.notices)
    jax.eval_shape(law._value, law._lower)
    if not is_transforming():
        u = np.arange(1, 256) / 256
        for faulty in u[np.isnan(np.asarray(law.quantile(u), float))][:1]:
            raise ValueError(f"quantile is NaN at u = {faulty:g}. Define it for all 0 < u < 1.")
    return law


@record
class QuantileLaw(Functional):
    """What `from_quantile` returns."""

    _function: Bound
    _lower: AnyArray
    _notices: tuple[Notice, ...] = static(default=())
    __repr__ = Functional.__repr__

    def _headline(self) -> str:
        return "A distribution from a quantile function."

    def _value(self, u: jax.Array) -> jax.Array:
        x = self._function(u)
        is_boolean = getattr(x, "dtype", None) == np.bool_ and not x.shape
        return x if is_boolean else self._function.scalar(u)

    def _invert(self, unit: Unit) -> jax.Array:
        return each(self._value, unit.below)

    def _cdf(self, x: jax.Array) -> jax.Array:
        return each(self._level, x)

    def _level(self, x: jax.Array) -> jax.Array:
        """The CDF at one x: the least u at which the quantile exceeds x."""
        fixed, at = jax.lax.stop_gradient((self, x))

        def exceeds(u: jax.Array) -> jax.Array:
            return ((fixed._value(u).astype(x.dtype) > at) & (u > 0)).astype(x.dtype)

        u, _ = infimum(exceeds, jnp.ones_like(x), 0, 1, newton=False)
        inside = (u > np.finfo(x.dtype).tiny) & (u < 1)
        root = as_root_of(lambda u: self._value(u).astype(x.dtype) - x, jnp.where(inside, u, 0.5))
        first, last = (fixed._value(jnp.asarray(end, x.dtype)) for end in (0.001, 0.999))
        rising = first <= last
        return jnp.where(rising & ~jnp.isnan(x), jnp.where(inside, root, jnp.round(u)), jnp.nan)

    def _log_prob(self, x: jax.Array) -> jax.Array:
        u = self._cdf(x)
        if jax.eval_shape(self._value, self._lower).dtype.kind != "f":
            return jnp.log(u - self._cdf(jnp.ceil(x) - 1))
        outside = (u == 0) | (u == 1)
        slopes = each(lambda u: value_and_slope(self._value, u)[1], jnp.where(outside, 0.5, u))
        return jnp.where(outside, -jnp.inf, jnp.where(jnp.isnan(u), u, -jnp.log(slopes)))


@usual_settings()
def from_cdf(
    cdf: Callable[..., Any],
    lower: Any = -np.inf,
    upper: Any = np.inf,
    *,
    args: tuple[Any, ...] = (),
    solver: str = "newton",
) -> "CDFLaw":
    """The distribution with the CDF F, drawn by solving for F⁻(u) = inf{x : F(x) ≥ u}.

    F may have jumps and flat parts. The result has ``sample``, ``quantile``, ``cdf`` and
    ``log_prob``, and works under ``jit`` and ``grad``. ``log_prob`` is the logarithm of F′, so it
    leaves out the mass of a jump.

    Args:
        cdf: ``cdf(x, *args)``, for one number x.
        lower, upper: Limits that hold all the mass. They may be infinite.
        solver: ``"newton"`` for a safeguarded Newton's method, with F′ from autodiff, or
            ``"bisection"``.

    >>> def median(rate):
    ...     return sx.exact.from_cdf(lambda x: -jnp.expm1(-rate * x), 0, np.inf).quantile(0.5)
    >>> round(float(median(1.0)), 6), round(float(jax.grad(median)(1.0)), 6)
    (0.693147, -0.693147)
    """
    if solver not in ("newton", "bisection"):
        raise ValueError(f'solver must be "newton" or "bisection"; got {solver!r}.')
    lower, upper = as_range(lower, upper)
    function = bind("cdf", cdf, lower, args)
    jax.eval_shape(function.scalar, lower)
    if solver == "newton":
        try:
            jax.eval_shape(lambda x: value_and_slope(function.scalar, x), lower)
        except (ValueError, TypeError, NotImplementedError) as error:
            raise TypeError(no_derivative("cdf", error, 'solver="bisection"')) from error
    notices = function.notices + (() if is_transforming() else _check_cdf(function, lower, upper))
    issue(notices)
    return CDFLaw(function, lower, upper, solver == "newton", notices)


@record
class CDFLaw(Functional):
    """What `from_cdf` returns."""

    _function: Bound
    _lower: AnyArray
    _upper: AnyArray
    _newton: bool = static()
    _notices: tuple[Notice, ...] = static()
    __repr__ = Functional.__repr__

    def _headline(self) -> str:
        return f"A distribution from a CDF on [{self._lower}, {self._upper}]."

    def _value(self, x: jax.Array) -> jax.Array:
        return self._function.scalar(x).astype(x.dtype)

    def _invert(self, unit: Unit) -> jax.Array:
        value = jax.lax.stop_gradient(hoisted(self._value, self._lower))
        limits = jax.lax.stop_gradient((self._lower, self._upper))

        def solve(u: jax.Array) -> jax.Array:
            x, jump = infimum(value, jax.lax.stop_gradient(u), *limits, newton=self._newton)
            return jnp.where(jump > _SLACK, x, as_root_of(lambda x: self._value(x) - u, x))

        return each(solve, unit.below)

    def _cdf(self, x: jax.Array) -> jax.Array:
        below, above = (x < self._lower) | (x == -jnp.inf), x >= self._upper
        return jnp.where(below, 0, jnp.where(above, 1, each(self._value, x)))

    def _log_prob(self, x: jax.Array) -> jax.Array:
        slopes = each(lambda x: value_and_slope(self._value, x)[1], x)
        return jnp.where((x < self._lower) | (x > self._upper), -jnp.inf, jnp.log(slopes))


def _check_cdf(function: Bound, lower: np.ndarray, upper: np.ndarray) -> tuple[Notice, ...]:
    """Require a function that rises from 0 to 1, and note any mass that the limits cut off."""
    beyond = np.nextafter(lower, lower - 1) if lower else -np.finfo(lower.dtype).tiny
    x = np.concatenate([[beyond], spread_over(lower, upper), [upper]], dtype=lower.dtype)
    values = on_host(function, x)
    known = ~np.isnan(values) & np.isfinite(x)
    first, x, values = values[0] if known[0] else 0, x[1:][known[1:]], values[1:][known[1:]]
    if not len(x) or abs(values[-1] - 1) > 0.01 or values.min() < -0.01:
        got = f"it goes from {values[0]:.4g} to {values[-1]:.4g}" if len(x) else "it is NaN"
        raise ValueError(
            f"cdf must rise from 0 to 1 between lower and upper, but {got}. Correct the limits. "
            "For a density, or to truncate a distribution, use sx.exact.from_density."
        )
    for index in np.flatnonzero(np.maximum.accumulate(values) - values > _SLACK)[:1]:
        raise ValueError(
            f"cdf falls at x = {x[index]:g}, and a CDF never does. Check the formula and the "
            "limits."
        )
    if (lost := max(first, 1 - values[-1])) <= _SLACK:
        return ()
    message = (
        f"A mass of {lost:.2g} lies beyond a limit, and is drawn at that limit. Widen lower and "
        "upper. To truncate the distribution, use sx.exact.from_density."
    )
    return (Notice("mass_outside", message),)
