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
    """Whether the points are Sobol's."""
    _adapts: ClassVar[bool] = False
    """Whether a pilot learns a VEGAS map."""
    _chooses: ClassVar[bool] = False
    """Whether the pilot may discard that map, and decides on antithetic pairs."""
    _needs_proposal: ClassVar[bool] = False
    _normalizes: ClassVar[bool] = False
    """Whether it divides by the sum of the weights."""
    _powers: ClassVar[int] = 2
    """The highest power of the weights whose sum it needs."""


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
    """The mean over independent points. Its error is σ/√n in any dimension.

    Args:
        antithetic: Whether each point u of the unit cube is paired with 1 − u, which cancels the
            odd part of the integrand.
        control: A control variate g(x, *args): a number or an array that moves with the integrand.
            The estimate is then that of f − β·(g − ``control_mean``). β is fitted on pilot points,
            which stay out of the estimate.
        control_mean: The exact integral or expectation of g.

    >>> method = sx.integration.MonteCarlo(control=lambda x: x, control_mean=0.5)
    >>> round(float(sx.integrate(jnp.exp, 0, 1, key=0, method=method).value), 2)
    1.72
    """


@method
class HitOrMiss(Method):
    """The volume of a set, from a Boolean integrand: the box's volume times the share of hits.

    With a proposal p it is the mean of 1/p over the hits. It is `MonteCarlo` by another name.
    """


@method
class Sobol(_Mean):
    """The mean over several independently scrambled Sobol nets, whose spread gives the error.

    On a smooth integrand the error falls as fast as n^(−3/2). The settings are `MonteCarlo`'s.
    """

    _quasi: ClassVar[bool] = True


@method
class Vegas(_Mean):
    """`Sobol`, through a map that gathers each coordinate where the integrand is large.

    The map (Lepage, 1978) is learned from up to a quarter of the budget, which stays out of the
    estimate. It suits peaks that lie along the axes. The settings are `MonteCarlo`'s.
    """

    _quasi: ClassVar[bool] = True
    _adapts: ClassVar[bool] = True


@method
class Automatic(Vegas):
    """Sobol points, with the map and antithetic pairs where a trial favours them."""

    _chooses: ClassVar[bool] = True


@method
class Quadrature(Method):
    """Adaptive Gauss-Lobatto quadrature over a box of one to three dimensions. It needs no key.

    It splits the range where the error is largest, until rounding, ``rtol``, ``atol`` or ``n``
    stops it. Its interval is a bound on the error, whatever the ``level``.

    >>> estimate = sx.integrate(jnp.log, 0, 1, method=sx.integration.Quadrature())
    >>> round(float(estimate.value), 12)
    -1.0
    """


@method
class Importance(Method):
    """mean(h·w) over draws of the proposal q, with w = p/q. It is unbiased, for a normalised p."""

    _needs_proposal: ClassVar[bool] = True


@method
class SelfNormalized(Importance):
    """Σh·w / Σw, which needs p only up to a constant, and has a bias of order 1/n.

    For an integral over a box of volume V it is V·Σ(f/q) / Σ(1/q).
    """

    _normalizes: ClassVar[bool] = True


@method
class LeaveOneOut(SelfNormalized):
    """(n − 1)/n · Σᵢ hᵢ·wᵢ / (Σw − wᵢ), in which no weight is in its own denominator.

    To keep memory constant it sums the series in wᵢ/Σw. That is exact to 1e-9 while no weight is
    over half of the sum.
    """

    _powers: ClassVar[int] = 32


@method
class TwoStage(Importance):
    """Draw y from the proposal and z from k(·|y), and average h(z)·p(z)/k(z|y).

    Args:
        conditional: ``conditional(y)`` returns the law k(·|y), which must cover the target.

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
