"""Look for mass that tempering has stepped over.

A narrow spike on a wide hill takes over all at once as β rises, as a phase of matter does. No
particle may enter it, and all groups then agree on a wrong evidence. But a climb leads into it.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from stochax._conditional.modes import weights_above
from stochax._core.compiling.batched import Batched
from stochax._core.reporting.notices import Notice
from stochax._core.running.execution import on_accelerator
from stochax._geometry.linear import MAX_DENSE
from stochax.integration._particles import Model

_SIGMAS, _HARMLESS, _FEWEST = 5, 0.1, 16


def check_top(
    model: Model,
    best: np.ndarray,
    log_evidence: float,
    stderr: float,
    tally: Callable[[int], None],
    rng: np.random.Generator,
) -> Iterator[Notice]:
    """Warn if the peak above the ``best`` particle has more mass than the whole estimate."""
    if len(best) > MAX_DENSE or not model.space.layout.continuous:
        return
    like = jax.ShapeDtypeStruct(best.shape, model.space.free.dtype)
    try:
        program = Batched.of(_with_gradient, model, like, accelerated=on_accelerator(), light=True)
    except TypeError:  # the likelihood has no gradient
        return
    weights = weights_above(lambda rows: program(model, rows, tally), best, rng)
    if weights is None or not weights.ess > _FEWEST:
        return
    found = weights.log_mean
    if found - log_evidence > _HARMLESS + _SIGMAS * np.hypot(stderr, weights.stderr):
        yield Notice(
            "missed_peak",
            f"The highest peak alone has a log evidence of {found:.1f}, which is more than this "
            "result's. It is so narrow that the particles passed it by, and the draws miss it too. "
            "Start sx.sample at the maximum of the posterior, and use that fit's evidence().",
        )


def _with_gradient(model: Model, position: jax.Array) -> Any:
    point = model.target(1.0).at(position, gradient=True)
    return point.logdensity, point.gradient
