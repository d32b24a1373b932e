"""The Laplace approximation: the normal distribution that matches a density at its mode."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from stochax._core.auditing.binding import Bound, bind
from stochax._core.compiling.cache import compile_once
from stochax._core.inputs.values import as_point
from stochax._core.reporting.words import listing, or_float64
from stochax._core.running.machine import check_memory
from stochax._core.trees.arrays import AnyArray, PyTree, dot, is_traced
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import record
from stochax._core.trees.settings import usual_settings
from stochax.distributions import MultivariateNormal
from stochax.optim._blame import is_determined_in_float64
from stochax.optim._box import Box
from stochax.optim._curvature import matrix_of
from stochax.optim._problem import Form, objective_of
from stochax.optim._result import Solution

_FARTHEST = 0.1
"""How many standard deviations the given ``mode`` may lie from the true one."""


@record
class LaplaceApproximation(MultivariateNormal):
    """A `MultivariateNormal` fitted at a density's mode, by `laplace_approximation`.

    Attributes:
        log_evidence: Laplace's estimate of the logarithm of the density's integral.
    """

    log_evidence: AnyArray

    __repr__ = MultivariateNormal.__repr__


@usual_settings()
def laplace_approximation(
    logdensity: Callable[..., Any], mode: PyTree, *, args: tuple[Any, ...] = ()
) -> LaplaceApproximation:
    """Approximate a density by a normal distribution that is centred at its mode.

    The covariance is the inverse of minus the Hessian of ``logdensity`` there. The result is a
    `stochax.distributions.MultivariateNormal`, so it can serve as a proposal, and it also has
    ``log_evidence``. If ``mode`` is not a mode, the call raises an error. Under ``jit``, ``vmap``
    or ``grad`` it gives NaN instead.

    Args:
        logdensity: ``logdensity(x, *args)``, up to a constant.
        mode: A maximum of ``logdensity``, or the result of `stochax.maximize`.
        args: A tuple of data.

    >>> def logdensity(x):
    ...     return 9 * jnp.log(x) - 3 * x
    >>> law = sx.optim.laplace_approximation(logdensity, sx.maximize(logdensity, 1.0))
    >>> round(float(law.loc), 6), law.covariance.round(6).tolist()
    (3.0, [[1.0]])
    """
    limited = mode._findings.get("on_limit", False) if isinstance(mode, Solution) else False
    mode = as_point("mode", mode.x if isinstance(mode, Solution) else mode)
    layout = Layout.of(mode)
    if not is_traced(limited) and np.any(limited):
        names = listing(map(layout.label, np.flatnonzero(limited).tolist()))
        raise ValueError(
            f"mode is on a limit of the constraint of {names}, so no normal distribution about it "
            "fits. Use sx.approximate or sx.sample, which keep to constraints."
        )
    needed = 4 * layout.size**2 * layout.dtype.itemsize
    what = f"The covariance of {layout.size:,} parameters"
    check_memory(needed, what, "Use sx.sample instead.", on_device=True)

    function = bind("logdensity", logdensity, mode, args)
    inputs = (layout.ravel(mode), function.args)
    program = compile_once(_build, function.function, None, inputs, layout=layout)
    factor, log_evidence, *checks = program(*inputs)
    if not is_traced(checks):
        _check_mode(function, mode, *map(np.asarray, checks))
    if is_traced(limited):
        factor, log_evidence = (
            jnp.where(jnp.any(limited), jnp.nan, x) for x in (factor, log_evidence)
        )
    law = object.__new__(LaplaceApproximation)
    vars(law).update(loc=mode, _factor=factor, _layout=layout, log_evidence=log_evidence)
    return law


def _build(logdensity: Callable[..., Any], *_: Any, layout: Layout) -> Callable[..., Any]:
    return jax.jit(functools.partial(_expand, logdensity, layout))


def _expand(logdensity: Any, layout: Layout, position: jax.Array, args: PyTree) -> tuple[Any, ...]:
    objective = objective_of(logdensity, Form("logdensity", layout, -1), args, Box.of(None, layout))
    objective.require_hessian("laplace_approximation")
    here = objective.at(position.astype(objective.dtype))
    precision = matrix_of(objective.hessian(here), here.position)

    # Cholesky's factor of the reversed matrix gives H = UUᵀ, so U⁻ᵀ is that of the covariance.
    upper = jnp.linalg.cholesky(precision[::-1, ::-1])[::-1, ::-1]
    factor = solve_triangular(upper, jnp.eye(layout.size, dtype=upper.dtype)).T
    distance = jnp.linalg.norm(dot(here.gradient, factor))
    definite = jnp.all(jnp.diag(upper) ** 2 > 32 * objective.eps * jnp.diag(precision))
    distance = jnp.where(definite, distance, jnp.nan)
    factor = jnp.where(distance <= _FARTHEST, factor, jnp.nan)
    volume = jnp.log(jnp.diag(factor)).sum() + layout.size * float(np.log(2 * np.pi)) / 2
    return factor.astype(layout.dtype), volume - here.value, here.value, precision, distance


def _check_mode(
    function: Bound, mode: PyTree, value: np.ndarray, precision: np.ndarray, distance: np.ndarray
) -> None:
    layout = Layout.of(mode)
    if not (np.isfinite(value) and np.isfinite(precision).all()):
        cause = "" if np.isfinite(value) else function.why_not_finite(mode)
        raise ValueError(
            "logdensity or its Hessian is not finite at mode. "
            + (cause or "Pass a maximum inside the support, from sx.maximize.")
        )
    if np.isnan(distance):
        scale = np.sqrt(np.abs(np.diag(precision)))
        scale[scale == 0] = 1
        weakest = np.abs(np.linalg.eigh(precision / scale / scale[:, None])[1][:, 0])
        names = listing(map(layout.label, np.flatnonzero(weakest > weakest.max() / 3).tolist()))
        given = function.function.original, mode, function.args, np.ones(layout.size, bool)
        if np.trace(precision) > 0 and is_determined_in_float64(*given, squares=False):
            raise ValueError(
                f"The precision of float32 is too low to tell {names} apart at mode. Centre and "
                f"rescale the data{or_float64()}."
            )
        raise ValueError(
            f"mode is no strict maximum: logdensity does not curve down along {names}. Find the "
            "mode with sx.maximize, and give each parameter a proper prior."
        )
    if distance > _FARTHEST:
        raise ValueError(
            f"mode is {distance:.2g} standard deviations from where the gradient is zero. Find it "
            "with sx.maximize. If it lies on a bound or a limit, transform that parameter, for "
            "example to its logarithm."
        )
