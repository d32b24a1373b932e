"""The evidence of a model."""

import dataclasses

from stochax._core.reporting.display import Shown
from stochax._core.reporting.notices import Notice
from stochax._core.reporting.table import to_precision


@dataclasses.dataclass(frozen=True, repr=False)
class MarginalLikelihood(Shown):
    """The result of ``fit.evidence()``. Print it, or pass it to `stochax.compare`.

    Attributes:
        log_evidence: The log of the density's integral.
        stderr: Its Monte Carlo error.
        warnings: The fit's warnings, and one more if the estimate is rough.
    """

    log_evidence: float
    stderr: float
    _notices: tuple[Notice, ...]

    def _headline(self) -> str:
        value, error = (to_precision(x, self.stderr) for x in (self.log_evidence, self.stderr))
        return f"The log evidence is {value} ± {error}."
