"""What the results of `sample` and `approximate` can do because they know their model."""

from typing import Any, ClassVar

from stochax._results.drawn import Drawn
from stochax._results.export import to_arviz
from stochax._results.loo import Loo, cross_validate


class Posterior(Drawn):
    """Draws of a model's parameters."""

    _NO_MODEL: ClassVar[str]
    """The error for a result that was loaded or unpickled, and so has lost its model."""

    def loo(self) -> Loo:
        """Leave-one-out cross-validation, by Pareto-smoothed importance sampling (PSIS-LOO).

        The log-density must be a `stochax.Model`, or come from NumPyro or PyMC.

        >>> model = sx.Model(lambda mu: -0.5 * mu**2, lambda mu, y: -0.5 * (y - mu) ** 2)
        >>> fit = sx.sample(model, 0.0, args=(np.linspace(-1, 1, 20),), key=0)
        >>> round(fit.loo().elpd)
        -4
        """
        if self._subject is None:
            raise ValueError(self._NO_MODEL)
        if self._shown.abridged:
            raise ValueError(
                "loo needs every parameter at every draw, and `keep` has left some out. Name them "
                "all in `keep`, or leave it out."
            )
        return cross_validate(self._shown, self._subject, self.summary(), self.warnings)

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """The draws, labels and data as an ``InferenceData``, or a ``DataTree`` under ArviZ 1.

        The draws of an approximation form one chain.

        Args:
            log_likelihood: Whether to add the log-likelihood of every observation at every draw,
                if the model has one and ``keep`` left out no parameter. With many observations that
                array is very large.
        """
        log_likelihood = log_likelihood and not self._shown.abridged
        return to_arviz(self._groups(), self._shown, self._subject, log_likelihood)

    def _groups(self) -> dict[str, Any]:
        """ArviZ's groups that have a value for each draw."""
        return {"posterior": self._shown}
