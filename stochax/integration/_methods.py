"""The methods: which points to take, and how to average over them."""

from collections.abc import Callable
from typing import Any, ClassVar

from stochax._core.inputs.calls import check_signature
from stochax._core.inputs.checks import check_instance
from stochax._core.trees.arrays import AnyArray
from stochax._core.trees.records import method, static


class Method:
    """What the verbs ask of a method."""

    antithetic: bool = False
    control: Callable[..., Any] | None = None
    control_mean: AnyArray = None

    _quasi: ClassVar[bool] = False
    """Whether the points are quasi-random: scrambled Sobol sequences."""
    _adapts: ClassVar[bool] = False
    """Whether a pilot run learns a VEGAS map."""
    _chooses: ClassVar[bool] = False
    """Whether the pilot run may discard the VEGAS map, and decides on antithetic pairs."""
    _needs_proposal: ClassVar[bool] = False
    _normalizes: ClassVar[bool] = False
    """Whether the estimate is divided by the sum of the weights."""
    _powers: ClassVar[int] = 2
    """The estimate needs the sums of w, w² and so on, up to this power of the weights."""


@method
class _Mean(Method):
    antithetic: bool = static(default=False)
    control: Callable[..., Any] | None = static(default=None)
    control_mean: AnyArray = None

    def __post_init__(self) -> None:
        if not isinstance(self.antithetic, bool):
            raise TypeError(f"antithetic must be True or False; got {self.antithetic!r:.60}.")
        if (self.control is None) != (self.control_mean is None):
            raise ValueError(
                "control and control_mean go together: a function, and its known integral or mean."
            )


@method
class MonteCarlo(_Mean):
    """Plain Monte Carlo: the mean over independent points. Its error is σ/√n in any dimension.

    Args:
        antithetic: Whether each point u of the unit cube is paired with 1 − u, which cancels the
            odd part of the integrand.
        control: A control variate g(x, *args), which returns a number or an array that is
            correlated with the integrand. The estimate is then the mean of f − β·(g −
            ``control_mean``). The coefficient β is fitted in a pilot run, whose points are not used
            in the estimate.
        control_mean: The exact integral or expectation of g.

    >>> method = sx.integration.MonteCarlo(control=lambda x: x, control_mean=0.5)
    >>> round(float(sx.integrate(jnp.exp, 0, 1, key=0, method=method).value), 2)
    1.72
    """


@method
class HitOrMiss(Method):
    """The volume of a set: the volume of the box, times the fraction of points that hit the set.

    The integrand must return a Boolean. With a proposal p, each hit counts 1/p. This is
    `MonteCarlo` by another name.
    """


@method
class Sobol(_Mean):
    """Randomised quasi-Monte Carlo: the mean over several scrambled Sobol sequences.

    The sequences are scrambled independently, so the spread of their means gives the standard
    error. On a smooth integrand the error falls as fast as n^(−3/2). The settings are those of
    `MonteCarlo`.
    """

    _quasi: ClassVar[bool] = True


@method
class Vegas(_Mean):
    """`Sobol` points, concentrated along each axis where the integrand is large.

    A pilot run learns this change of variables, the VEGAS map (Lepage, 1978). The pilot takes up to
    a quarter of the budget, and its points are not used in the estimate. The method suits peaks
    that are aligned with the axes. The settings are those of `MonteCarlo`.
    """

    _quasi: ClassVar[bool] = True
    _adapts: ClassVar[bool] = True


@method
class Automatic(Vegas):
    """Sobol points, with a VEGAS map and antithetic pairs if they help in the pilot run."""

    _chooses: ClassVar[bool] = True


@method
class Quadrature(Method):
    """Adaptive Gauss-Lobatto quadrature over a box of one to three dimensions. It needs no key.

    It keeps splitting the part of the range with the largest error. It stops when it meets ``rtol``
    or ``atol``, has spent ``n`` evaluations, or has only rounding error left. Its interval is a
    bound on the error, and does not depend on ``level``.

    >>> estimate = sx.integrate(jnp.log, 0, 1, method=sx.integration.Quadrature())
    >>> round(float(estimate.value), 12)
    -1.0
    """


@method
class Importance(Method):
    """Importance sampling: the mean of h·w over draws of the proposal q, with weights w = p/q.

    It is unbiased. The target p must be normalised.
    """

    _needs_proposal: ClassVar[bool] = True


@method
class SelfNormalized(Importance):
    """Self-normalised importance sampling: Σh·w / Σw, with weights w = p/q.

    It needs the target p only up to a constant, and has a bias of order 1/n. For an integral over a
    box of volume V, the estimate is V·Σ(f/q) / Σ(1/q).
    """

    _normalizes: ClassVar[bool] = True


@method
class LeaveOneOut(SelfNormalized):
    """Self-normalised importance sampling in which no weight is part of its own denominator.

    The estimate is (n − 1)/n · Σᵢ hᵢ·wᵢ / (Σw − wᵢ). To keep memory constant, it is computed as a
    power series in wᵢ/Σw. The series is exact to 1e-9 while no weight exceeds half of the sum.
    """

    _powers: ClassVar[int] = 32


@method
class TwoStage(Importance):
    """Importance sampling with a proposal in two stages.

    It draws y from the proposal and then z from k(·|y), and averages h(z)·p(z)/k(z|y).

    Args:
        conditional: ``conditional(y)`` returns the distribution k(·|y), which must cover the
            target.

    >>> Normal = sx.distributions.Normal
    >>> method = sx.integration.TwoStage(lambda y: Normal(y, 2))
    >>> mean = sx.expectation(jnp.square, Normal(), proposal=Normal(), method=method, key=0)
    >>> round(float(mean.value), 1)
    1.0
    """

    conditional: Callable[[Any], Any] = static()

    def __post_init__(self) -> None:
        check_signature("conditional", self.conditional, "y")


def check_method(given: Any) -> None:
    check_instance("method", given)
    if not isinstance(given, Method):
        raise TypeError(
            "method must come from sx.integration, as sx.integration.Sobol() does; got "
            f"{given!r:.60}."
        )
