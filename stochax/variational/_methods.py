"""The ways to fit a normal approximation to a target."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from stochax._core.inputs.checks import check_count, check_instance
from stochax._core.running.machine import check_memory
from stochax._core.trees.records import method, static
from stochax._geometry.bijection import Composed
from stochax._geometry.curvature import law_above, polished
from stochax._geometry.linear import MAX_DENSE
from stochax.variational._ascent import Ascent
from stochax.variational._density import Density
from stochax.variational._search import improving_laws

_COVARIANCES = ("diagonal", "low_rank", "full")
_USUAL_RANK = 8


class Method(abc.ABC):
    """What `approximate` asks of a method."""

    _title: ClassVar[str]

    @abc.abstractmethod
    def _laws(
        self, density: Density, starts: np.ndarray, rng: np.random.Generator
    ) -> Iterator[Composed]:
        """Yield successively better approximations, each as a map from a standard normal.

        The last part of each map is linear, unless it is nested. The fit begins at ``starts[0]``;
        the other rows are fallbacks.
        """

    def _usual_gradients(self, size: int) -> int:
        """About how many gradients a fit of ``size`` parameters takes."""
        return min(300 + 10 * size, 3000)


@method
class ScoreMatching(Method):
    """The default method: the normal distribution whose score best matches the target's.

    The score is the gradient of the log-density. An ordinary posterior takes a few hundred
    gradients. If the fit is poor, the method reparameterises the target as the warm-up of
    `stochax.sample` would, and fits again. A latent Gaussian model gets a nested Laplace
    approximation instead.

    The covariance is a full matrix up to 256 parameters, or up to 1,000 if the density has a mode.
    With more parameters it keeps the scales and only the strongest correlations.
    """

    _title: ClassVar[str] = "Score matching"

    def _laws(
        self, density: Density, starts: np.ndarray, rng: np.random.Generator
    ) -> Iterator[Composed]:
        return improving_laws(density, starts, rng)


@method
class Laplace(Method):
    """The Laplace approximation: a normal distribution centred at the mode.

    Its covariance is the inverse of minus the Hessian there. The mode and the Hessian are those of
    the unconstrained parameters, and include the constraints' Jacobian. A density with no mode,
    such as a hierarchical model in centred form, raises an error.
    """

    _title: ClassVar[str] = "Laplace's approximation"

    def _laws(
        self, density: Density, starts: np.ndarray, rng: np.random.Generator
    ) -> Iterator[Composed]:
        _check_full(starts.shape[1])
        found = (law_above(density.evaluate, x, reach) for x in starts[:3] for reach in (1, 0.01))
        law = next(filter(None, found), None)
        if law is None:
            raise ValueError(
                "Laplace found no mode with a curvature in every direction. A hierarchical model "
                "in centred form has no mode, nor has an improper density. Leave `method` out to "
                "use the default, which needs none."
            )
        yield Composed((polished(density.probe(Composed()), law),))


@method
class ELBO(Method):
    """Stochastic gradient ascent of the evidence lower bound, which is also called ADVI.

    Args:
        covariance: ``"diagonal"``, ``"low_rank"`` or ``"full"``. ``None`` is full up to 256
            parameters, and diagonal beyond.
        rank: How many directions a low-rank covariance adds to its diagonal: 8 by default.
        optimizer: Any optax optimiser. It acts directly on the mean, the log-scales and the
            correlations. ``None`` uses Adam on parameters that are standardised by the current fit,
            and lowers the learning rate whenever the bound stops rising.
        steps: How many steps to take. ``None`` goes on until the fit has converged.

    >>> method = sx.variational.ELBO("diagonal")
    >>> result = sx.approximate(lambda x: -0.5 * (x - 3) ** 2, 0.0, key=0, method=method)
    >>> round(float(result.draws.mean()), 1)
    3.0
    """

    covariance: str | None = static(default=None)
    rank: int | None = static(default=None)
    optimizer: Any = static(default=None)
    steps: int | None = static(default=None)

    _title: ClassVar[str] = "ELBO ascent"

    def __post_init__(self) -> None:
        if self.covariance not in (None, *_COVARIANCES):
            raise ValueError(
                f'covariance must be "diagonal", "low_rank" or "full"; got {self.covariance!r:.60}.'
            )
        for name in ("rank", "steps"):
            if getattr(self, name) is not None:
                vars(self)[name] = check_count(name, getattr(self, name))
        if self.rank and self.covariance not in (None, "low_rank"):
            raise ValueError('rank is for covariance="low_rank". Choose that, or leave rank out.')
        parts = [getattr(self.optimizer, name, None) for name in ("init", "update")]
        if self.optimizer is not None and not all(map(callable, parts)):
            raise TypeError(
                "optimizer must be one of optax, such as optax.adam(0.01); got "
                f"{self.optimizer!r:.60}."
            )

    def _laws(
        self, density: Density, starts: np.ndarray, rng: np.random.Generator
    ) -> Iterator[Composed]:
        size, rank = starts.shape[1], None
        if self.rank or self.covariance == "low_rank":
            rank = min(self.rank or _USUAL_RANK, size)
        elif self.covariance == "diagonal" or (not self.covariance and size > MAX_DENSE):
            rank = 0
        else:
            _check_full(size)
        return Ascent(density, starts[0], rank, self.optimizer, rng).laws(self.steps)

    def _usual_gradients(self, size: int) -> int:
        return 2 * (self.steps or 3000)


def _check_full(size: int) -> None:
    remedy = 'Use sx.variational.ELBO("low_rank").'
    check_memory(100 * size**2, f"A full covariance of {size:,} parameters", remedy)


def chosen_method(given: Any, batch_size: int | None) -> Method:
    check_instance("method", given)
    if given is None:
        return ELBO() if batch_size else ScoreMatching()
    if not isinstance(given, Method):
        raise TypeError(
            "method must come from sx.variational, as sx.variational.Laplace() does; got "
            f"{given!r:.60}."
        )
    if batch_size and not isinstance(given, ELBO):
        raise ValueError(
            f"{type(given).__name__} needs the whole data. Leave batch_size out, or use "
            "sx.variational.ELBO()."
        )
    return given
