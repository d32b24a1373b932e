"""The result of `tempered_smc`."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from stochax._core.reporting.display import Shown, first_rows, table_for_pandas
from stochax._core.reporting.notices import Notice
from stochax._core.reporting.table import Rows, to_precision
from stochax._core.reporting.words import counted
from stochax._core.running.weights import systematic
from stochax._core.trees.arrays import Key, PyTree
from stochax._model.model import Subject
from stochax._results import archive
from stochax._results.draws import Draws
from stochax._results.evidence import MarginalLikelihood
from stochax._results.mapping import map_draws
from stochax._results.paths import as_path
from stochax._results.posterior import Posterior
from stochax._results.tables import as_record, from_record

GROUPS = 16
_FACTS = ("log_evidence", "stderr", "interval", "num_evaluations")


@dataclasses.dataclass(frozen=True, repr=False)
class Evidence(Posterior):
    """The result of `tempered_smc`: weighted particles, and the evidence. Print it.

    `summary`, `derive`, `observable`, `loo` and `to_arviz` need draws of equal weight. They use the
    particles resampled by weight, as 16 chains that follow the independent groups.

    Attributes:
        log_evidence: The log of the integral of prior·likelihood (the marginal likelihood).
        stderr: The standard error of ``log_evidence``.
        interval: ``(low, high)``, a confidence interval for ``log_evidence``.
        draws: The particles, along a leading axis.
        weights: The particles' weights, which sum to one.
        betas: The power of the likelihood at each stage, from 0 to 1.
        num_evaluations: The number of calls of the likelihood, with or without its gradient.
    """

    log_evidence: float
    stderr: float
    interval: tuple[float, float]
    draws: PyTree
    weights: np.ndarray
    betas: np.ndarray
    num_evaluations: int
    _notices: tuple[Notice, ...]
    _given: Draws | None = None
    _subject: Subject | None = None

    _NO_MODEL = "A loaded result has no model. Call loo() before you save it."

    @functools.cached_property
    def _particles(self) -> Draws:
        """A pickle of an earlier release has only ``draws``."""
        return self._given or Draws.of(self.draws)

    @functools.cached_property
    @np.errstate(divide="ignore")
    def _shown(self) -> Draws:  # type: ignore[override]
        picks = systematic(np.log(self.weights), len(self.weights), 0.5).reshape(GROUPS, -1)
        return dataclasses.replace(self._particles, draws=self._particles.draws[picks])

    @property
    def partial(self) -> bool:
        """Whether the run stopped before β reached 1. All else is then for ``betas[-1]``."""
        return bool(self.betas[-1] < 1)

    def _headline(self) -> str:
        value, error = (to_precision(x, self.stderr) for x in (self.log_evidence, self.stderr))
        where = f" at β = {self.betas[-1]:.3g}" * self.partial
        return (
            f"Tempered SMC: {len(self.weights):,} particles through "
            f"{counted(len(self.betas) - 1, 'stage')}; {self.num_evaluations:,} evaluations.\n"
            f"The log evidence{where} is {value} ± {error}."
        )

    def evidence(self) -> MarginalLikelihood:
        """``log_evidence`` and ``stderr``, as every fit gives them."""
        return MarginalLikelihood(self.log_evidence, self.stderr, self._notices)

    def map(
        self,
        function: Callable[..., Any],
        *,
        args: tuple[Any, ...] = (),
        key: Key | int | None = None,
    ) -> PyTree:
        """Apply a JAX function to every particle. The results go with ``weights``."""
        return map_draws(self._particles, function, args, key)

    def to_pandas(self) -> Any:
        """The printed table of posterior means and standard deviations, as a ``DataFrame``."""
        layout = self._particles.layout
        entries = np.arange(layout.size)
        return table_for_pandas(entries, layout.label, self._moments(entries))

    def _moments(self, entries: np.ndarray) -> dict[str, np.ndarray]:
        flat = self._particles.unwrapped()[0][:, entries]
        mean = self.weights @ flat
        return {"mean": mean, "sd": np.sqrt(self.weights @ (flat - mean) ** 2)}

    _table = Shown._table

    def _rows(self) -> Rows:
        def cells(entries: np.ndarray) -> dict[str, list[str]]:
            mean, sd = self._moments(entries).values()
            return {"mean": [*map(to_precision, mean, sd)], "sd": [*map(to_precision, sd, sd)]}

        layout = self._particles.layout
        return first_rows(np.arange(layout.size), layout.label, cells)

    def __getstate__(self) -> dict[str, Any]:
        """The model is left out of a pickle."""
        return {x.name: getattr(self, x.name) for x in dataclasses.fields(self)[:-1]}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, which `stochax.load` reads."""
        record = as_record(self._particles, self._notices, {x: getattr(self, x) for x in _FACTS})
        archive.write(
            as_path("path", path), [record | {"weights": self.weights, "betas": self.betas}]
        )

    @classmethod
    def _from_record(cls, record: archive.Record) -> "Evidence":
        table, notices, meta = from_record(record)
        if record["weights"].shape != table.draws.shape[:1]:
            raise ValueError("its particles do not match their description")
        facts: Any = {name: meta[name] for name in _FACTS} | {"interval": tuple(meta["interval"])}
        return cls(
            **facts,
            draws=table.points(),
            weights=record["weights"],
            betas=record["betas"],
            _notices=notices,
            _given=table,
        )
