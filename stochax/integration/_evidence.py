"""The result of `tempered_smc`."""

import dataclasses
from typing import Any

import numpy as np

from stochax._core.reporting.display import Shown, first_rows, table_for_pandas
from stochax._core.reporting.notices import Notice
from stochax._core.reporting.table import Rows, to_precision
from stochax._core.reporting.words import counted
from stochax._core.trees.arrays import PyTree, take
from stochax._core.trees.layout import Layout


@dataclasses.dataclass(frozen=True, repr=False)
class Evidence(Shown):
    """The result of `tempered_smc`.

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

    def to_pandas(self) -> Any:
        """The printed table of posterior means and standard deviations, as a ``DataFrame``."""
        layout = Layout.of(take(self.draws, 0))
        entries = np.arange(layout.size)
        return table_for_pandas(entries, layout.label, self._moments(layout, entries))

    def _moments(self, layout: Layout, entries: np.ndarray) -> dict[str, np.ndarray]:
        flat = layout.ravel(self.draws)[:, entries]
        mean = self.weights @ flat
        return {"mean": mean, "sd": np.sqrt(self.weights @ (flat - mean) ** 2)}

    def _rows(self) -> Rows:
        layout = Layout.of(take(self.draws, 0))

        def cells(entries: np.ndarray) -> dict[str, list[str]]:
            mean, sd = self._moments(layout, entries).values()
            return {"mean": [*map(to_precision, mean, sd)], "sd": [*map(to_precision, sd, sd)]}

        return first_rows(np.arange(layout.size), layout.label, cells)
