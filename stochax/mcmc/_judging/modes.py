"""What a result says about its modes: their weights, any symmetry, and whether to trust them."""

from collections.abc import Iterator

import numpy as np

from stochax._conditional.mixture import Mixture
from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import listing
from stochax._geometry.wording import names
from stochax._model.space import Space
from stochax.mcmc._engine.snapshot import Snapshot

_FEW_JUMPS = 0.05
"""Jumps have failed below this share of those that independent draws would make."""


def on_modes(at: Snapshot, stats: dict[str, np.ndarray], space: Space) -> Iterator[str | Notice]:
    """Sentences and warnings, from what warm-up found and from the draws' ``stats``."""
    count, symmetry = at.warmup.modes, ""
    if at.method._jumps:
        mixture: Mixture = at.method.by_mode()  # type: ignore[attr-defined]
        labels, symmetry = stats["mode"], _symmetry(mixture, space)
        weights = np.sort(np.bincount(labels.ravel(), minlength=count))[::-1] / labels.size
        shown = listing((f"{weight:.2g}" for weight in weights), limit=6)
        yield f"The chains jump between {count} modes, with weights {shown}. {symmetry}".strip()
        expected = (labels.size - len(labels)) * (1 - mixture.shares @ mixture.shares)
        if expected > 100 and np.count_nonzero(np.diff(labels)) < _FEW_JUMPS * expected:
            yield Notice(
                "multiple_modes",
                f"The posterior has {count} modes, and jumps between them seldom succeed, so their "
                "weights are uncertain. Raise `thin`, or use sx.mcmc.ParallelTempering.",
            )
    elif count > 1:
        yield Notice(
            "multiple_modes",
            f"The posterior has {count} modes, and this method does not jump between them. Leave "
            "out `method`, so that the chains do.",
        )
    if at.warmup.modes_left:
        yield Notice(
            "multiple_modes",
            "The search for modes was still finding new ones when it stopped, or could not weigh "
            "them all. So the draws may miss some of the mass. "
            f"{symmetry or 'Narrow the priors, or start nearer the mass.'}",
        )


def _symmetry(mixture: Mixture, space: Space) -> str:
    """A sentence if some modes are the heaviest one with other labels or signs, or else none."""

    def flat(positions: np.ndarray) -> np.ndarray:
        return space.layout.join(space.forward(positions)[0])

    centres = flat(mixture.centres)
    sds = np.linalg.norm(flat(mixture.centres[0] + mixture.roots[0].T) - centres[0], axis=0)
    first, alike = centres[0], mixture.shares > 0.7 * mixture.shares[0]
    for other in centres[alike][1:]:
        (moved,) = np.nonzero(abs(other - first) > sds)
        swapped = (abs(first[moved, None] - other[moved]) < sds[moved, None] / 2).any(1)
        if swapped.sum() >= max(2, len(moved) / 2):
            own = listing(names(moved[swapped], space.layout))
            return (
                f"Some only swap the labels of {own}. To remove those, order the components, as "
                "sx.constraints.ordered does."
            )
        if moved.size and (abs(first + other) < sds / 2)[moved].all():
            return (
                f"Some only change the sign of {listing(names(moved, space.layout))}. To remove "
                "those, fix one sign, as sx.constraints.positive does."
            )
    return ""
