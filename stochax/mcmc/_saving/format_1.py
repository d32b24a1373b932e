"""Read format 1, which named its arrays by pytree path and its method by ``repr``.

Its draws, layout and report are those of format 2.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from stochax._core.trees.layout import short_name
from stochax._geometry.linear import Dense
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.snapshot import Snapshot
from stochax.mcmc._judging.report import describe
from stochax.mcmc._saving.identity import Call, check_values, digest

_RENAMED = [
    (r"^kernel/tempering/kernel/", "kernel/rungs/"),
    (r"^kernel/tempering/", "kernel/"),
    (r"/_moves/", "/blocks/"),
    (r"(/kernel)?/_length$", "/length"),
    (r"/_swapping$", "/swapping"),
    (r"/log_guess$", "/log_size"),
]


_LINEAR_WARMUP = dict.fromkeys(["learns", "spaces", "refine", "slow"], False) | {
    "strain": None,
    "looks": 0,
    "looked_at": 0.0,
    "spacing": 1,
}
"""A run of format 1 resumes as it began: warm-up tunes only the mass matrix and the step size."""


def migrate(meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Turn the contents of a file into those of format 2. Its identity stays, marked as old."""
    meta["identity"]["format"] = 1
    progress = meta["progress"]
    progress["coordinates"], progress["warmup"]["schedule"]["restarts"] = [], 0
    progress["warmup"] |= _LINEAR_WARMUP
    for old in [name for name in arrays if name.startswith("kernel/")]:
        new, array = old, arrays.pop(old)
        for pattern, replacement in _RENAMED:
            new = re.sub(pattern, replacement, new)
        arrays[new] = array
        metric, _, field = new.rpartition("/")
        if metric.endswith("/metric") and field in ("matrix", "scale"):
            centre = np.zeros_like(array[..., 0] if field == "matrix" else array)
            arrays[f"{metric}/centre"] = centre
            if field == "matrix":
                arrays[f"{metric}/inverse"] = Dense.of(centre, array).undo


def settings_of(call: Call) -> dict[str, Any]:
    """A call's arguments as format 1 wrote them."""
    space, layout = call.model.space, call.model.space.layout
    names, dtypes = list(map(short_name, layout.paths)), list(map(str, layout.dtypes))
    rules = [type(rule).__name__ for rule in space.constraints]
    method = describe(call.method).replace(", batch_size=None", "")  # which ULA has gained
    return call.settings | {
        "init": f"{names} {layout.shapes} {dtypes} {digest(call.starts)}",
        "method": f"{method} {digest(call.method)}",
        "constraints": f"{rules} {digest(space)}",
    }


def check_behaviour(
    path: Path, identity: dict[str, Any], call: Call, chains: Chains, at: Snapshot
) -> None:
    """Check that a file of format 1 is of this model, where that is possible.

    Format 1 stores some log-densities without their points, and the size of a first step. These can
    be reproduced only if the start is not jittered and the user's own code makes the step.
    """
    stored, count = identity["behaviour"], min(call.chains, 4)
    if at.steps or chains.movable.any():
        return
    check_values(path, stored[0], call.probes.logdensity[0], call.model.space.layout.narrowest)
    moved = np.abs(chains.trial_step(at).position[:count]).mean(-1, dtype=np.float64)
    check_values(path, stored[-count:], np.nan_to_num(moved), np.dtype(np.float32))
