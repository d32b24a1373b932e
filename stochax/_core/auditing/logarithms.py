"""Tell a density from its logarithm by its values, where its operations do not show it."""

from collections.abc import Sequence

import jax
import numpy as np

from stochax._core.reporting.notices import Notice, issue_early
from stochax._core.trees.arrays import PyTree

CODE = "not_a_logarithm"
_FAINT, _FAR = 1e-3, 1e3


def check_logarithm(
    name: str, path: PyTree, values: np.ndarray, known: Sequence[Notice]
) -> tuple[Notice, ...]:
    """Add a warning to ``known`` if the function is never negative and falls to 0 at its limits.

    Args:
        path: Points along a leading axis, from the lowest corner of the range to the highest.
        values: The function at each.
        known: The function's notices so far.
    """
    seen = ~np.isnan(values)  # far out, a density meets 0·∞
    sizes = np.hstack([np.abs(x).reshape(len(values), -1) for x in jax.tree.leaves(path)])
    values, sizes = values[seen], sizes.max(1)[seen]
    if CODE in [notice.code for notice in known] or not (values.any() and (values >= 0).all()):
        return tuple(known)
    # A log-density that levels off at infinity is improper, so one such end is proof enough.
    faint = values[[0, -1]] <= _FAINT * np.quantile(values[values > 0], 0.9, method="higher")
    endless = sizes[[0, -1]] > _FAR * (1 + sizes[values.argmax()])
    if not (faint.all() or (faint & endless).any()):
        return tuple(known)
    message = (
        f"{name} is never negative, and falls to 0 at its limits, as a density does. It must "
        "return the logarithm of the density: use logpdf, or jnp.log. If it already is a "
        "log-density, subtract 1 from it to silence this warning. That changes no draw."
    )
    return (*known, *issue_early([Notice(CODE, message)]))
