"""Importance weights, with Pareto smoothing (arXiv 1507.02646). Their mean estimates a mass."""

from typing import NamedTuple

import numpy as np

from stochax._core.running.weights import effective_size, normalized
from stochax.diagnostics._pareto import smoothed_tails, tail_length


class Weights(NamedTuple):
    """Log-weights, of which the largest are smoothed, and the Pareto k of their tail."""

    logs: np.ndarray
    pareto_k: float

    @classmethod
    def of(cls, logs: np.ndarray) -> "Weights":
        if not len(logs):
            return cls(logs, np.nan)
        logs = np.where(logs < np.inf, logs, -np.inf)
        top = np.argsort(logs)[-1 - tail_length(len(logs)) :]
        if not np.isfinite(logs[top]).all():
            return cls(logs, np.inf)
        logs[top[1:]], shape = smoothed_tails(logs[top])
        return cls(logs, float(shape))

    @property
    def ess(self) -> float:
        return float(effective_size(self.logs)) if np.isfinite(self.logs).any() else 0.0

    @property
    def efficiency(self) -> float:
        return self.ess / len(self.logs)

    @property
    def log_mean(self) -> float:
        count = len(self.logs)
        return float(np.logaddexp.reduce(self.logs) - np.log(count)) if count else np.nan

    @property
    def stderr(self) -> float:
        """The standard error of ``log_mean``."""
        count = len(self.logs)
        return float(np.std(normalized(self.logs), ddof=1) * np.sqrt(count)) if count else np.nan

    @property
    def merit(self) -> float:
        """How good their law is. One that is too narrow can look efficient, but finds less mass."""
        return self.log_mean + np.log(self.efficiency + 1e-300) / 4
