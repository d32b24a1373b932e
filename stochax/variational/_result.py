"""The result of `approximate`."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from stochax._conditional.weights import Weights
from stochax._core.reporting.notices import Notice
from stochax._core.reporting.table import to_precision
from stochax._core.trees.arrays import PyTree, take
from stochax._model.model import Subject
from stochax._results import archive
from stochax._results.draws import Draws
from stochax._results.evidence import MarginalLikelihood
from stochax._results.mapping import determined
from stochax._results.paths import as_path
from stochax._results.posterior import Posterior
from stochax._results.tables import as_record, from_record
from stochax.mcmc._starts import Prepared
from stochax.variational._law import FittedLaw

_FACTS = ("pareto_k", "log_evidence", "stderr", "num_gradients", "num_evaluations", "partial")
"""The first three are stored as text, since JSON has no infinity."""


class Approximation(Posterior, Prepared):
    """The result of `stochax.approximate`: draws from a fitted distribution. Print it.

    The draws are corrected by importance sampling, unless a warning says otherwise. The result can
    also be the ``init`` of `stochax.sample`, or any ``proposal``.

    Attributes:
        draws: Read-only NumPy arrays in the start's structure, with one leading axis. They are
            resampled by weight, so a point of high weight appears several times in a row.
        pareto_k: The Pareto shape of the importance weights' tail. Below 0.7 the weights can be
            trusted.
        log_evidence: The log of the density's integral, or log marginal likelihood.
        stderr: The standard error of ``log_evidence``. It is too small if the result warns that its
            draws are only an approximation.
        num_gradients: How many gradients were evaluated. A gradient on a minibatch counts as one.
        num_evaluations: How often the log-density was evaluated, with or without its gradient.
        partial: Whether Ctrl-C or a limit stopped the fit. If no proposal had been weighed by then,
            ``pareto_k``, ``log_evidence`` and ``stderr`` are NaN.
        distribution: The fitted distribution, with ``sample(key, shape)`` and ``log_prob(x)``. It
            has the heavier tails of a Student t, which make it a safer proposal.
        warnings: Records with a stable ``code`` and a ``message``. A healthy run has none.
    """

    _NO_MODEL = "A loaded or unpickled approximation has no model. Call sx.approximate again."
    _arrays: archive.Record = {}  # noqa: RUF012

    def __init__(
        self,
        table: Draws,
        notices: Sequence[Notice],
        subject: Subject,
        *,
        law: FittedLaw,
        weights: Weights,
        gradients: int,
        evaluations: int,
        partial: bool,
        account: list[str],
        constraints: PyTree,
        modes: np.ndarray,
    ) -> None:
        """``account`` has sentences on the fit, and ``modes`` a flat point for each other mode."""
        super().__init__(table.beside(determined(table, subject)), notices, subject)
        self.distribution, self.num_gradients = law, gradients
        self.num_evaluations, self.partial = evaluations, partial
        self.pareto_k, self.log_evidence = weights.pareto_k, weights.log_mean
        self.stderr = weights.stderr
        self._own, self._account = table, account
        self._constraints, self._labels, self._modes = constraints, table.layout.labels, modes

    def evidence(self) -> MarginalLikelihood:
        """``log_evidence`` and ``stderr``, in the form that `stochax.compare` ranks by."""
        return MarginalLikelihood(self.log_evidence, self.stderr, tuple(self.warnings))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, which `stochax.load` reads.

        The file keeps the log-likelihood, as that of a fit does, but not the ``distribution``.
        """
        facts = {name: getattr(self, name) for name in _FACTS}
        facts = {name: repr(float(x)) if name in _FACTS[:3] else x for name, x in facts.items()}
        record = as_record(self._shown, self.warnings, facts | {"account": self._account})
        archive.write(as_path("path", path), [self._arrays | record | self._likelihood_record()])

    @classmethod
    def _from_record(cls, record: archive.Record) -> "Approximation":
        table, notices, meta = from_record(record)
        result = cls.__new__(cls)
        Posterior.__init__(result, table, notices, None)
        vars(result).update({k: float(meta[k]) if k in _FACTS[:3] else meta[k] for k in _FACTS})
        result._account, result._labels, result._arrays = (
            meta["account"],
            table.layout.labels,
            record,
        )
        return result

    def __getattr__(self, name: str) -> Any:
        if self._arrays and name == "distribution":
            raise AttributeError("A loaded approximation has only its draws. Fit it again.")
        if self._arrays and name == "_constraints":
            raise ValueError("A loaded result has lost its constraints. Pass `constraints` again.")
        raise AttributeError(f"An Approximation has no attribute {name!r}.")

    def _saved_arrays(self) -> archive.Record:
        return self._arrays

    def _as_law(self) -> FittedLaw:
        return self.distribution

    def _points(self, count: int) -> PyTree:
        """Starts for chains. Some are in the other modes, so R-hat shows if chains cannot cross."""
        if self._shown.discrete or self._arrays:
            draws = self._shown.draws
            return take(self._shown.parameters(), np.linspace(0, len(draws) - 1, count).astype(int))
        draws, modes = self._own.draws, self._modes[: count // 2]
        spread = draws[np.linspace(0, len(draws) - 1, count - len(modes)).astype(int)]
        return dataclasses.replace(self._own, draws=np.vstack([spread, modes])).points()

    def _headline(self) -> str:
        if np.isnan(self.log_evidence):
            return "\n".join(self._account)
        value, error = (to_precision(x, self.stderr) for x in (self.log_evidence, self.stderr))
        judged = f"Pareto k is {self.pareto_k:.2f}, and the log evidence is {value} ± {error}."
        return "\n".join([*self._account, judged])

    def __getstate__(self) -> dict[str, Any]:
        """The model is left out of a pickle. A law that needs it gives way to a normal one."""
        if self._arrays:
            return vars(self)
        law = self.distribution
        law = law._normal_like(self._own.draws) if law._holds_model else law
        return vars(self) | {"_subject": None, "distribution": law}
