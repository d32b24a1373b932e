"""`load`, for every kind of saved result."""

import os
from typing import Any

from stochax._results import archive
from stochax._results.paths import as_path
from stochax.mcmc._driver.result import Fit
from stochax.mcmc._saving.stored import Stored


def load(path: str | os.PathLike[str]) -> Any:
    """Read a saved result or a checkpoint, even one that a run is still writing.

    The file holds no pickles, so reading it runs no code.
    """
    records = archive.read(file := as_path("path", path))
    if archive.holds_particles(records):
        from stochax.integration import Evidence  # which is slow to import
        from stochax.variational import Approximation

        kind: Any = Evidence if "betas" in records[0][1] else Approximation
        with archive.refusing(file):
            return kind._from_record(records[0][1])
    if (stored := Stored.from_records(records, file)) is None:
        raise ValueError(f"{path} holds no run yet. Wait until its warm-up has begun.")
    return Fit(stored, stored.report)
