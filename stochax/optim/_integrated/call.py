"""The arguments of a call with ``integrate_out``: their checks and their defaults."""

from typing import Any

import numpy as np

from stochax._core.reporting.words import suggest
from stochax._core.trees.arrays import is_transforming
from stochax._model.space import Space
from stochax.optim._box import Box
from stochax.optim._descent import Descent
from stochax.optim._methods.newton import Newton
from stochax.optim._steps import Wolfe

DEFAULT_METHOD = Newton(step=Wolfe(decrease=0.2))
"""The marginal is flat where a variance is near zero. A step must gain much of what its slope
promises, or it could leap over the maximum onto that plain."""


def default_budget(effects: np.ndarray) -> int:
    return 500 + 50 * int(np.sum(~effects))


def check_call(method: Any, subject_to: Any) -> None:
    """Refuse what cannot be combined with ``integrate_out``."""
    if is_transforming():
        raise TypeError(
            "integrate_out finds the sparsity from the values of the data, so it cannot run under "
            "jit, vmap or grad. Call it outside them, in a Python loop if need be: new data of the "
            "same shapes and pattern compile nothing."
        )
    if subject_to:
        raise TypeError(
            "integrate_out cannot be combined with subject_to. Use `constraints` or `bounds`, or "
            "write the condition into the parameters."
        )
    if not isinstance(method, Descent):
        raise TypeError(
            f"integrate_out needs a local method, and {type(method).__name__} is a search. Leave "
            "`method` out, and try several starts if the likelihood may have several maxima."
        )


def effects_of(names: Any, space: Space, box: Box) -> np.ndarray:
    """Flags for the entries of a position that belong to the named leaves, or lie below them."""
    given, known = [names] if isinstance(names, str) else names, space.layout.names
    if not (isinstance(given, list | tuple) and all(isinstance(name, str) for name in given)):
        raise TypeError(
            f'integrate_out must be a name or a list of names, such as ["effects"]; got '
            f"{names!r:.60}."
        )
    chosen = np.zeros(len(known), bool)
    for name in given:
        if not any(own := [f"{each}.".startswith(f"{name}.") for each in known]):
            remedy = "Make those entries a leaf of init." if "[" in name else suggest(name, known)
            raise ValueError(f"integrate_out names {name!r}, which is not in init. {remedy}")
        chosen |= own
    effects = np.repeat(chosen, space.free.sizes)
    if not effects.any():
        raise ValueError("integrate_out names no numbers. Name some, or leave integrate_out out.")
    for leaf in space.free.leaf_at(np.flatnonzero(effects & np.isfinite(box).any(0))[:1]):
        raise ValueError(
            f"{known[leaf]} is in integrate_out, and has bounds, which Laplace's method cannot "
            "obey. Put its limits in `constraints`, and name only the others in `bounds`."
        )
    for leaf, rule in enumerate(space.constraints):
        if rule and chosen[leaf] and rule._has_radius:
            raise ValueError(
                f"{known[leaf]} is in integrate_out, and lies on a circle or a sphere, where "
                "Laplace's method does not apply. Leave it out of integrate_out, or use sx.sample."
            )
    for leaf, rule in space._traced.items():
        if not chosen[leaf] and any(chosen[parent] for parent in rule.parents):
            raise ValueError(
                f"The constraint of {known[leaf]} depends on a leaf in integrate_out. Name "
                f"{known[leaf]} there too, or take that leaf out."
            )
    return effects
