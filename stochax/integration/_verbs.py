"""`integrate` and `expectation`: check the call, plan the run, and warn."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._core.auditing.binding import Bound, bind
from stochax._core.compiling.sealing import Sealed
from stochax._core.inputs.checks import check_count, check_number, require_concrete
from stochax._core.inputs.keys import key_words
from stochax._core.inputs.limits import as_box
from stochax._core.inputs.values import as_point
from stochax._core.reporting.notices import issue
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import Key, PyTree, is_transforming, namespace, widest_float
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import replace
from stochax._core.trees.settings import usual_settings
from stochax.distributions._law import Law
from stochax.integration._coverage import check_coverage
from stochax.integration._default import by_default, searched
from stochax.integration._estimate import Estimate
from stochax.integration._job import Job
from stochax.integration._jumps import watch_jumps
from stochax.integration._methods import (
    HitOrMiss,
    Method,
    Quadrature,
    TwoStage,
    check_method,
)
from stochax.integration._problem import Problem, output_of, second_stage
from stochax.integration._quadrature.run import MOST_DIMENSIONS, fewest_evaluations
from stochax.integration._region import Region
from stochax.integration._sobol import MAX_DIMENSION

_USUAL, _MOST_TO_TOLERANCE = 2**16, 2**27


class _Settings(NamedTuple):
    key: Any
    method: Any
    proposal: Any
    n: Any
    rtol: Any
    atol: Any
    level: Any
    devices: Any
    progress: Any


@usual_settings()
def integrate(
    f: Callable[..., PyTree],
    lower: PyTree,
    upper: PyTree,
    *,
    key: Key | int | None = None,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    proposal: Any = None,
    n: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    level: float = 0.95,
    devices: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the integral of ``f(x, *args)`` over a box, with an interval for its error.

    Without ``rtol`` and ``atol`` it works under ``jit`` and ``vmap``. The value is differentiable
    in ``args`` and in the limits, provided that f is continuous in them.

    Args:
        f: A function of one point. It returns a number, a Boolean, an array or a pytree.
        lower, upper: The two corners of the box, each a pytree shaped like a point. Entries may be
            infinite, and one of the corners may be a single number for all entries.
        key: An integer or a JAX key. In up to three dimensions you may leave it out, and the method
            is then `Quadrature`.
        args: A tuple of data. New data of the same shapes compile nothing.
        method: A method from `stochax.integration`. The default chooses among `Quadrature` (in up
            to three dimensions), `Sobol`, `Vegas`, and importance sampling from a proposal that it
            fits to narrow peaks. If you pass a proposal, the default is `Importance`.
        proposal: A distribution to draw the points from, for importance sampling. It must cover
            every part of the box where f is not zero.
        n: The largest number of evaluations of f. The default is 2¹⁶, or 2²⁷ with a tolerance.
        rtol, atol: Stop once the half-width of every interval is at most rtol·|value| or atol.
        level: The probability that the interval contains the true value.
        devices: As for `stochax.sample`.
        progress: As for `stochax.minimize`.

    >>> estimate = sx.integrate(lambda x: jnp.exp(-x @ x), [-np.inf] * 2, np.inf, key=0)
    >>> round(float(estimate.value), 3)
    3.142
    """
    region = Region.of(*as_box(lower, upper))
    if key is None and method is None and proposal is None and region.dimension <= MOST_DIMENSIONS:
        method = Quadrature()
    key = 0 if key is None and isinstance(method, Quadrature) else key
    settings = _Settings(key, method, proposal, n, rtol, atol, level, devices, progress)
    return _estimate("f", f, args, lambda _: region, settings)


@usual_settings()
def expectation(
    h: Callable[..., PyTree],
    distribution: Any,
    *,
    key: Key | int,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    proposal: Any = None,
    n: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    level: float = 0.95,
    devices: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the mean of ``h(x, *args)`` under a distribution, with an interval for its error.

    The other arguments are those of `integrate`.

    Args:
        distribution: Any object with ``sample`` and ``log_prob``, or a dict of independent ones.
            Sobol points need a distribution that is drawn by inverting its CDF, as nearly all of
            this library's are. For any other, the default method is `MonteCarlo`. If you pass a
            proposal, this may also be a function ``logdensity(x, *args)`` that is known only up to
            a constant. The default method is then `SelfNormalized`.

    >>> Normal = sx.distributions.Normal
    >>> tail = sx.expectation(lambda z: z >= 5.5, Normal(), proposal=Normal(5, 1), key=0, n=10**6)
    >>> print(f"{tail.value:.1e}")
    1.9e-08
    """
    bare = callable(distribution) and not hasattr(distribution, "log_prob")
    if bare and proposal is None:
        raise TypeError(
            "distribution is a function, which cannot be drawn from. Pass a proposal as well, "
            "or make it a distribution with sx.exact.from_density, or use sx.sample."
        )

    def target(like: PyTree) -> Bound | Law:
        if bare:
            return bind("distribution", distribution, like, args)
        needs = "sample" if proposal is None else "log_prob"
        return Law.of("distribution", distribution, (needs,), like)

    settings = _Settings(key, method, proposal, n, rtol, atol, level, devices, progress)
    return _estimate("h", h, args, target, settings)


def _estimate(
    name: str, function: Any, args: Any, target: Callable[[PyTree], Any], settings: _Settings
) -> Estimate:
    """The body of both verbs.

    ``target(point)`` builds the box, distribution or log-density to integrate against. It is given
    the shapes of a draw of the proposal, or ``None`` if there is no proposal.
    """
    words, bar = key_words(settings.key), Progress(settings.progress)
    tolerance = _tolerance(settings)
    level = check_number("level", settings.level, 0, 1)
    usual = _MOST_TO_TOLERANCE if tolerance else _USUAL
    n = usual if settings.n is None else check_count("n", settings.n, minimum=2, maximum=2**33)
    if settings.method is not None:
        check_method(settings.method)

    source, measure, conditional, example = _laws(target, settings.proposal, settings.method)
    function = bind(name, function, example, args)
    problem = Problem(function, source, measure, conditional, None, None, widest_float(), False)
    layout = output_of(function, example)
    if (method := settings.method) is not None:
        _check_fit(method, problem, layout, n)
    floats = [x.dtype for x in jax.tree.leaves(example)] + list(layout.dtypes)
    floats = [dtype for dtype in floats if dtype.kind == "f" and dtype.itemsize >= 4]
    problem = replace(problem, dtype=np.result_type(*floats or [widest_float()]))
    if method and method.control is not None:
        problem = _controlled(problem, method, example)

    spent, notices = (0, ()) if is_transforming() else check_coverage(problem, words, n)
    bound = [part for part in (function, measure, problem.control) if isinstance(part, Bound)]
    notices = (*(notice for part in bound for notice in part.notices), *notices)
    eps = float(np.finfo(min(floats or [problem.dtype])).eps)
    batch, devices = problem.batch_size(), settings.devices
    job = Job(problem, batch, layout, words, level, tolerance, eps, devices, bar, notices, spent)
    if method is None:
        estimate = by_default(job, n)
    elif isinstance(method, Quadrature):
        job = searched(job, n)
        estimate = job.by_quadrature(n - job.spent)
    else:
        estimate = job.by_sampling(method, n)
    issue(estimate.warnings)
    return _watched(estimate, job, n) if is_transforming() else estimate


def _watched(estimate: Estimate, job: Job, n: int) -> Estimate:
    """The estimate, with a derivative that raises if it would leave out a moving jump."""
    problem = job.problem
    if "ruled" in estimate._findings and problem.source.dimension == 1:  # whose nodes stay put
        problem = replace(problem, source=jax.lax.stop_gradient(problem.source))
    zero = watch_jumps(problem, job.words, n, job.batch)
    value = jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), estimate.value)
    return replace(estimate, value=value)


def _tolerance(settings: _Settings) -> tuple[float, float] | None:
    if settings.rtol is None and settings.atol is None:
        return None
    if not isinstance(settings.method, Quadrature):
        require_concrete("An integral with rtol or atol", "a fixed n, or Quadrature()")
    rtol = check_number("rtol", settings.rtol or 0, closed=True)
    atol = check_number("atol", settings.atol or 0, closed=True)
    if not (rtol or atol):
        raise ValueError("rtol or atol must be above zero. Leave both out to spend all of n.")
    return rtol, atol


def _laws(
    measure: Callable[[PyTree], Any], proposal: Any, method: Any
) -> tuple[Any, Any, Sealed | None, PyTree]:
    """The ``source``, ``target`` and ``conditional`` of a `Problem`, and the shapes of a point."""
    if proposal is None:
        source = measure(None)
        return source, None, None, source.example()
    source, conditional = Law.of("proposal", proposal), None
    example, key = source.example(), jax.random.key(0)
    if isinstance(method, TwoStage):
        conditional = Sealed.of(method.conditional, second_stage, example, key)
        example = jax.eval_shape(second_stage, conditional.open(), example, key)[0]
    target = measure(example)
    if isinstance(target, Region) or (isinstance(target, Law) and target.can_sample):
        given, wanted = (jax.tree.map(np.shape, x) for x in (example, target.example()))
        if given != wanted:
            raise ValueError(
                f"proposal draws points of shape {given}, and the target's have shape {wanted}. "
                "Give the proposal parameters of that shape, as in Normal(jnp.zeros(shape), 1)."
            )
    return source, target, conditional, example


def _check_fit(method: Method, problem: Problem, layout: Layout, n: int) -> None:
    """Require a method that suits the problem."""
    name, target, dimension = type(method).__name__, problem.target, problem.source.dimension
    if isinstance(method, Quadrature):
        if not isinstance(problem.source, Region) or dimension > MOST_DIMENSIONS:
            raise ValueError(
                "Quadrature is for sx.integrate in one to three dimensions, with no proposal. "
                "Leave `method` out, and pass a key."
            )
        if n < (least := fewest_evaluations(dimension)):
            raise ValueError(f"n must be at least {least} for Quadrature here; got {n}. Raise it.")
    if method._needs_proposal and target is None:
        raise ValueError(f"{name} weighs the draws of a proposal. Pass one, as proposal=.")
    if isinstance(target, Bound) and not method._normalizes:
        raise ValueError(
            f"{name} needs a normalised distribution. For a log-density, use SelfNormalized()."
        )
    corners = [target.low, target.high] if isinstance(target, Region) else []
    if method._normalizes and namespace(corners) is np and np.isinf(corners).any():
        raise ValueError(f"{name} needs a box of finite volume. Use Importance().")
    if (method._quasi or method.antithetic) and dimension is None:
        raise ValueError(
            f"{name} with these settings needs a distribution whose CDF can be inverted, as those "
            "of sx.exact and most of sx.distributions can. Use MonteCarlo()."
        )
    if method._quasi and dimension > MAX_DIMENSION:
        raise ValueError(f"{name} has at most {MAX_DIMENSION:,} dimensions. Use MonteCarlo().")
    if isinstance(method, HitOrMiss) and any(dtype != np.bool_ for dtype in layout.dtypes):
        raise TypeError(
            "HitOrMiss needs a Boolean integrand. Return a comparison, or use MonteCarlo()."
        )


def _controlled(problem: Problem, method: Method, example: PyTree) -> Problem:
    """The problem with the method's control variate and its known mean."""
    control = bind("control", method.control, example, problem.function.args)
    layout, known = output_of(control, example), as_point("control_mean", method.control_mean)
    try:
        mean = layout.broadcast("control_mean", known).astype(problem.dtype)
    except ValueError:
        shapes = layout.structure.unflatten(layout.shapes)
        raise ValueError(
            f"control_mean must be shaped as what control returns: {shapes}."
        ) from None
    return replace(problem, control=control, control_mean=mean)
