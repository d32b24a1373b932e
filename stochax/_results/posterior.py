"""What the results of `sample` and `approximate` can do because they know their model."""

import contextlib
import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import numpy as np

from stochax._core.reporting.notices import issue
from stochax._core.trees.arrays import Key, widest_float
from stochax._core.trees.settings import usual_settings
from stochax._results import archive
from stochax._results.drawn import Derived, Drawn
from stochax._results.export import to_arviz
from stochax._results.likelihood import Likelihood, OfModel, Saved
from stochax._results.loo import Loo, cross_validate
from stochax._results.predictions import predictions

_DOUBTFUL, _MOST_MATCHED = 0.5, 200
"""Where reweighting fails for more observations than the second figure, none is mended."""


class Posterior(Drawn):
    """Draws of a model's parameters."""

    _NO_MODEL: ClassVar[str]
    """The error for a result that was loaded or unpickled, and so has lost its model."""

    @usual_settings()
    def loo(self, *, of: str | None = None, groups: Any = None, refit: bool = False) -> Loo:
        """Leave-one-out cross-validation, by Pareto-smoothed importance sampling (PSIS-LOO).

        The log-density must be a `stochax.Model`, or come from NumPyro or PyMC. Where reweighting
        the draws fails, a fit of `stochax.sample` moves them by moment matching.

        Args:
            of: The observed variable to score. The default is all.
            groups: A label for each row. Rows with the same label are left out together.
            refit: Whether to sample again, without each observation or group that still fails.

        >>> model = sx.Model(lambda mu: -0.5 * mu**2, lambda mu, y: -0.5 * (y - mu) ** 2)
        >>> fit = sx.sample(model, 0.0, args=(np.linspace(-1, 1, 20),), key=0)
        >>> round(fit.loo().elpd)
        -4
        """
        if not isinstance(refit, bool):
            raise TypeError(f"refit must be True or False; got {refit!r:.60}.")
        with self._precision():
            likelihood = self._likelihood()
            names = likelihood.chosen(of)
            if groups is not None and self._shown.discrete:
                raise ValueError(
                    "groups cannot be left out of a model with discrete parameters. Have the "
                    "likelihood return one term for each group instead."
                )
            live = isinstance(likelihood, OfModel)
            leaving = self._leaving_out(likelihood.terms(names)) if live else None  # type: ignore[attr-defined]
            if refit and not leaving:
                raise ValueError(
                    "refit needs a fit of sx.sample that still has its model, and whose chains "
                    "move only real numbers."
                )
            repair = leaving and functools.partial(_repaired, leaving, refit)
            draws = math.prod(self._shown.by_chain.shape[:2])
            scores = cross_validate(likelihood, names, groups, self._overview(), draws, repair)
        loo = Loo(scores, self.warnings, self._cure(len(scores.scored), refit, bool(leaving)))
        issue(loo._own)
        return loo

    def _cure(self, units: int, refitted: bool, can_refit: bool) -> str:
        table = self._shown
        shapes = enumerate(table.layout.shapes_by_name.items())
        own = [name for k, (name, x) in shapes if units in x[:1] and k not in table.derived]
        cause = "They strongly influence the fit: check them for errors, or use heavier tails."
        if own and units > 2:
            cause = (
                f"The cause is that each has its own entry of {own[0]}, which the others say "
                "little about. If you can, integrate that out of the likelihood."
            )
        if refitted:
            return f"{cause} Even a new fit without each of those did not settle its score."
        verb = "Pass" if can_refit else "With a fit of sx.sample, pass"
        return f"{cause} {verb} refit=True for exact scores."

    def _precision(self) -> Any:
        x64 = self._subject.x64 if self._subject else widest_float() == np.float64
        return jax.enable_x64(x64)

    def _likelihood(self) -> Likelihood:
        if self._subject is not None:
            return OfModel(self._shown, self._subject)
        if (saved := Saved.of(self._saved_arrays(), self._shown)) is None:
            raise ValueError(self._NO_MODEL)
        return saved

    def _saved_arrays(self) -> archive.Record:
        """Those of the file that this result was loaded from."""
        return {}

    def _likelihood_record(self) -> archive.Record:
        """What a file keeps of the likelihood, if the model has one."""
        with contextlib.suppress(ValueError), self._precision():
            return OfModel(self._shown, self._subject).record() if self._subject else {}
        return {}

    def _leaving_out(self, terms: Any) -> Any:
        """A function that gives a `LeavingOut` for these terms, if the result can."""
        return None

    @usual_settings()
    def predict(
        self,
        data: Mapping[str, Any] | None = None,
        *,
        key: Key | int,
        coords: Mapping[str, Any] | None = None,
        prior: bool = False,
    ) -> Derived:
        """Simulate the observed variables of a NumPyro or PyMC model, once from each draw.

        For a model in plain JAX, use `derive`.

        Args:
            data: New data, by the names of the NumPyro model's arguments or of the ``pm.Data``. If
                a variable has more entries with these, as for new groups, those are drawn from
                their prior given the draw. The result then has that variable too, and the model's
                deterministic values.
            key: An integer or a JAX key.
            coords: The labels of any axis that changes. New groups come after the fitted ones.
            prior: Whether to ignore the draws, and simulate every variable from the prior.
        """
        if self._subject is None:
            raise ValueError(self._NO_MODEL)
        with self._precision():
            table = predictions(self._shown, self._subject, data, coords, key, prior)
        table.draws.flags.writeable, table.superchains = False, self._shown.superchains
        subject = self._subject._replace(has_likelihood=False)
        subject = subject._replace(observed={}, constant={}, coords={}) if data else subject
        return Derived(table, [] if prior else self.warnings, subject, True, prior)

    def to_arviz(self, *, log_likelihood: bool = True, predicted: Derived | None = None) -> Any:
        """The draws, labels and data as an ``InferenceData``, or a ``DataTree`` under ArviZ 1.

        The draws of an approximation form one chain.

        Args:
            log_likelihood: Whether to add the log prior, and the log-likelihood of every
                observation at every draw, if the model has one and ``keep`` left out no parameter.
                With many observations that array is very large.
            predicted: Simulations of the fitted data, from `predict` or `derive`, for ArviZ's
                predictive checks. Give them the name that the data have.
        """
        groups = self._groups()
        if predicted is not None:
            if not isinstance(predicted, Derived):
                raise TypeError(
                    "predicted must be a result of fit.predict or fit.derive; got "
                    f"{type(predicted).__name__}."
                )
            groups[predicted._group] = predicted._shown
        log_likelihood = log_likelihood and not self._shown.abridged
        return to_arviz(groups, self._shown, self._subject, log_likelihood)

    def _groups(self) -> dict[str, Any]:
        """ArviZ's groups that have a value for each draw."""
        return {"posterior": self._shown}


def _repaired(
    leaving: Any, refit: bool, columns: np.ndarray, units: np.ndarray, limit: float
) -> None:
    """Leaving out a group, or an outlier, can bias a score by 0.5 before k reaches its limit."""

    def above(least: float) -> np.ndarray:
        found = np.flatnonzero((columns[1] > least) & np.isfinite(columns[0]))
        return found[np.argsort(-columns[1, found])]

    if not (doubtful := above(min(_DOUBTFUL, limit) if len(units) == columns.shape[1] else 0)).size:
        return
    leaving = leaving()
    for unit in doubtful[:_MOST_MATCHED] if len(above(limit)) <= _MOST_MATCHED else ():
        elpd, shape = leaving.by_moments(units == unit, limit) or columns[:2, unit]
        if np.isfinite(shape):
            columns[:2, unit] = elpd, shape
        elif columns[1, unit] <= limit:
            columns[1, unit] = shape
    if refit and (high := above(limit)).size:
        found = leaving.by_refits(units == high[:, None])
        columns[0, high], columns[1, high] = np.where(
            np.isnan(found), columns[:2, high], [found, 0 * found]
        )
