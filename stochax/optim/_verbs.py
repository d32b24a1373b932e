"""`minimize`, `maximize` and `least_squares`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stochax._core.inputs.checks import check_number
from stochax._core.reporting.words import suggest
from stochax._core.trees.arrays import Key, PyTree
from stochax.optim._conditions import NonNegative, Zero
from stochax.optim._driver import Limits, Region, solve
from stochax.optim._optimiser import Optimiser
from stochax.optim._result import LeastSquaresSolution, Solution
from stochax.optim._squares import LOSSES, Loss
from stochax.optim._stopping import Tolerance


def minimize(
    f: Callable[..., Any],
    init: PyTree,
    *,
    args: tuple[Any, ...] = (),
    method: Optimiser | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    constraints: PyTree = None,
    subject_to: Sequence[Zero | NonNegative] = (),
    key: Key | int | None = None,
    max_evaluations: int | None = None,
    max_steps: int | None = None,
    tolerance: Tolerance | float | None = None,
    path: bool = False,
    progress: bool | None = None,
    stderr: bool = False,
    integrate_out: str | Sequence[str] | None = None,
) -> Solution:
    """Find a minimum of ``f(x, *args)``.

    By default this is a local minimum, reached by going downhill from ``init``. A method from
    `stochax.search` looks for the global one. The call works under ``jit`` and ``vmap``, and its
    solution is differentiable in ``args``.

    Args:
        f: A function of one point, which returns a scalar.
        init: The start: any pytree of numbers.
        args: A tuple of data. New data of the same shapes reuse the compiled program.
        method: A local method (a descent) from `stochax.optim`, or a global one (a search) from
            `stochax.search`. The default is ``LBFGS()``, or with ``subject_to`` it is ``Newton()``.
        bounds: ``(low, high)``, each a number or a pytree like the start. ``None``, an infinity or
            a name left out means no limit. Equal limits fix a parameter. ``f`` is never called
            outside the bounds.
        constraints: Sets from `stochax.constraints`, as for `stochax.sample`, except that no
            log-Jacobian is added to ``f``. ``x`` stays strictly inside the sets, so use ``bounds``
            for an optimum that may lie on a limit.
        subject_to: A list of `stochax.optim.Zero` and `stochax.optim.NonNegative`, for equalities
            and inequalities. The start need not satisfy them. The result holds their Lagrange
            ``multipliers``.
        key: An integer or a JAX key. Only a search needs one.
        max_evaluations: The budget, in calls of ``f``. With n parameters, the default is
            20,000 + 10n for a descent, besides what ``max_steps`` steps take at the least. For a
            search it is 20,000n, and at least 100,000.
        max_steps: A limit on the steps of a descent, or on the generations or temperature stages of
            a search.
        tolerance: The relative accuracy of ``x``, or a `stochax.optim.Tolerance`. The default is
            1e-8, or about 1e-5 for a descent in float32.
        path: Whether to keep the iterates, and for a search its ``history``. Under ``jit``,
            ``vmap`` or ``grad`` this needs ``max_steps``, and the rows after the last step are NaN.
        progress: ``None`` shows a bar during a long run in a terminal or a notebook. ``True`` also
            writes plain lines where the output goes to a log. ``False`` shows nothing.
        stderr: Whether to compute ``stderr`` and ``covariance`` from the Hessian at the solution.
            ``f`` must then be a negative log-likelihood, or for `maximize` a log-likelihood.
        integrate_out: The name of a leaf of ``init``, or a list of names, such as those of random
            effects. They are integrated out of exp(−f), or for `maximize` of exp(f), by Laplace's
            method. ``value`` is then the negative log marginal likelihood, or for `maximize` its
            positive, and ``x`` holds the effects' conditional modes. The default method is
            Newton's, with a tolerance of 1e-5 and a budget of 500 + 50n evaluations of the marginal
            likelihood. This cannot run under ``jit``, ``vmap`` or ``grad``.

    >>> def rosenbrock(x):
    ...     return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
    >>> result = sx.minimize(rosenbrock, [-1.2, 1.0])
    >>> result.converged, result.x.round(6).tolist()
    (True, [1.0, 1.0])
    """
    region = Region(bounds, constraints, subject_to)
    limits = Limits(max_evaluations, max_steps, tolerance, path, progress)
    return solve(f, init, args, method, key, region, limits, likelihood=stderr, names=integrate_out)


def maximize(
    f: Callable[..., Any],
    init: PyTree,
    *,
    args: tuple[Any, ...] = (),
    method: Optimiser | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    constraints: PyTree = None,
    subject_to: Sequence[Zero | NonNegative] = (),
    key: Key | int | None = None,
    max_evaluations: int | None = None,
    max_steps: int | None = None,
    tolerance: Tolerance | float | None = None,
    path: bool = False,
    progress: bool | None = None,
    stderr: bool = False,
    integrate_out: str | Sequence[str] | None = None,
) -> Solution:
    """Find a maximum of ``f(x, *args)``. The arguments and the result are those of `minimize`.

    >>> round(float(sx.maximize(lambda x: 5 - (x - 2) ** 2, 0.0).value), 6)
    5.0
    """
    region = Region(bounds, constraints, subject_to)
    limits = Limits(max_evaluations, max_steps, tolerance, path, progress)
    return solve(
        f, init, args, method, key, region, limits, likelihood=stderr, names=integrate_out, sign=-1
    )


def least_squares(
    residuals: Callable[..., PyTree],
    init: PyTree,
    *,
    args: tuple[Any, ...] = (),
    method: Optimiser | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    constraints: PyTree = None,
    subject_to: Sequence[Zero | NonNegative] = (),
    key: Key | int | None = None,
    max_evaluations: int | None = None,
    max_steps: int | None = None,
    tolerance: Tolerance | float | None = None,
    path: bool = False,
    progress: bool | None = None,
    loss: str = "linear",
    loss_scale: float = 1.0,
    noise: float | None = None,
) -> LeastSquaresSolution:
    """Minimise ½Σr² for r = ``residuals(x, *args)``, and estimate the uncertainty of x.

    The other arguments are those of `minimize`.

    Args:
        residuals: A function that returns an array, or any pytree of arrays. If the observations
            have different error bars, divide each residual by its own.
        method: The default is ``LevenbergMarquardt()``, with a tolerance of 3e-11 and, for n
            parameters, a budget of 2,000 + 500n evaluations. With ``subject_to`` the default is
            ``Newton()``. Any method of `minimize` works too.
        loss: ``"linear"`` for ordinary least squares, or a loss that is robust to outliers:
            ``"huber"``, ``"soft_l1"`` or ``"cauchy"``.
        loss_scale: The size of residual beyond which a robust loss reduces its weight. SciPy calls
            it ``f_scale``.
        noise: The residuals' standard deviation, if it is known: 1 for residuals that are divided
            by their error bars. ``None`` estimates it from the fit.

    >>> t, y = np.arange(4.0), np.array([4.1, 1.9, 1.0, 0.6])
    >>> fit = sx.least_squares(lambda p: p["a"] * jnp.exp(-p["k"] * t) - y, {"a": 1.0, "k": 1.0})
    >>> print(f"{fit.x['k']:.2f} ± {fit.stderr['k']:.2f}")
    0.71 ± 0.04
    """
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"There is no loss {loss!r}. {suggest(str(loss), LOSSES)}")
    robust = Loss(loss, check_number("loss_scale", loss_scale))
    if noise is not None:
        if np.ndim(noise):
            raise TypeError("noise must be one number. Divide by the error bars, and pass noise=1.")
        if loss != "linear":
            raise ValueError(
                "A known `noise` assumes normal errors, and a robust `loss` assumes outliers. "
                "Leave one of them out."
            )
        noise = check_number("noise", noise)
    region = Region(bounds, constraints, subject_to)
    limits = Limits(max_evaluations, max_steps, tolerance, path, progress)
    return solve(residuals, init, args, method, key, region, limits, loss=robust, noise=noise)
