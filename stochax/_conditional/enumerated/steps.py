"""Comparisons of a single discrete parameter with data, as in ``year < change``.

Each has one value before some place among the parameter's values, and another from there on. So a
term that sees the parameter only through one of them needs two evaluations, however many values
there are. Such a comparison is followed as an entry of its own.
"""

from typing import Any

import numpy as np
from jax.core import eval_context

from stochax._conditional.enumerated.program import among, variables
from stochax._conditional.enumerated.reads import ELEMENTWISE, Follower, Reads

_SIDES: dict[str, Any] = {"lt": "left", "ge": "left", "le": "right", "gt": "right"}
_MIRRORED = {"lt": "gt", "gt": "lt", "le": "ge", "ge": "le"}
_SPREADING = ("broadcast_in_dim", "reshape", "squeeze")


def step_of(
    follower: Follower, equation: Any, parameter: Any, values: np.ndarray, first: int
) -> Reads | None:
    """If the equation is such a comparison, it reads ``first`` plus the place of each step."""
    name, (own, *others) = equation.primitive.name, equation.invars
    if name not in _SIDES:
        return None
    if not among(own, follower.reads):
        name, own, others = _MIRRORED[name], others[0], [own]
    levels = _levels(follower, own, parameter, values)
    if levels is None or (data := follower.value(others[0])) is None:
        return None
    if not (levels[1:] >= levels[:-1]).all():
        return None
    places = np.searchsorted(levels, data.astype(levels.dtype), _SIDES[name])
    inside = (places > 0) & (places < len(levels))
    return Reads(*(np.where(inside, first + places, end) for end in Reads.none()))


def _levels(follower: Follower, atom: Any, parameter: Any, values: np.ndarray) -> Any:
    """At each of the parameter's values, the one number that fills a variable. Or ``None``."""
    if not among(atom, follower.reads):
        known: Any = follower.value(atom)
        alike = known is not None and known.size == 1
        return np.full(len(values), np.ravel(known)[0], atom.aval.dtype) if alike else None
    if (maker := follower.program.makers.get(atom)) is None:
        return values if atom is parameter else None
    if maker.primitive.name in _SPREADING:
        return _levels(follower, variables(maker.invars)[0], parameter, values)
    if maker.primitive.name not in ELEMENTWISE:
        return None
    inputs = [_levels(follower, x, parameter, values) for x in maker.invars]
    if any(x is None for x in inputs):
        return None
    with eval_context():
        return np.asarray(maker.primitive.bind(*inputs, **maker.params))
