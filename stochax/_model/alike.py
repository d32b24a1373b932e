"""Apply the constraints of many similar leaves at once.

XLA's time to compile grows faster than the program, and one interval is some forty operations. So
leaves of one shape and one kind of constraint are stacked, and take those operations together.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, namespace
from stochax._core.trees.layout import Layout
from stochax._geometry.bijection import pick
from stochax._model.traced_rules import TracedRule
from stochax.constraints._base import Constraint

_FEWEST = 4
"""Fewer leaves than this are quicker one by one."""


def groups(rules: tuple[Any, ...], free: Layout, leaves: Iterable[int]) -> list[list[int]]:
    """These leaves in groups that can be stacked, in the order of each group's first member."""

    def kind(rule: Constraint) -> Hashable:
        if isinstance(rule, TracedRule):
            return rule.forward, rule.inverse, rule.parents
        return jax.tree.structure(rule), tuple(map(np.shape, jax.tree.leaves(rule)))

    alike: dict[Hashable, list[int]] = {}
    for k in leaves:
        alike.setdefault((kind(rules[k]), free.shapes[k], free.dtypes[k]), []).append(k)
    return [
        group
        for members in alike.values()
        for group in ([members] if len(members) >= _FEWEST else [[k] for k in members])
    ]


def constrain_group(
    rules: tuple[Any, ...], free: Layout, group: list[int], position: AnyArray, leaves: list[Any]
) -> AnyArray:
    """Constrain a group's ``leaves`` in place, and return the terms of their log-Jacobian."""
    axes, shape = position.shape[:-1], free.shapes[first := group[0]]
    if len(group) == 1:
        leaves[first], slopes = rules[first]._constrain(leaves[first])
        return slopes

    def stacked(*limits: AnyArray) -> AnyArray:
        padding = (1,) * (len(shape) - np.ndim(limits[0]))
        return namespace(limits).stack(limits).reshape(len(group), *padding, *np.shape(limits[0]))

    rule = jax.tree.map(stacked, *(rules[k] for k in group))
    own = pick(position, free.entries(group)).reshape(*axes, len(group), *shape)
    values, slopes = rule._constrain(own.astype(free.dtypes[first]))
    _unstack(values, len(axes), group, leaves)
    return slopes


def map_group(
    function: Callable[..., Any], group: list[int], given: list[Any], leaves: list[Any]
) -> Any:
    """Set each of a group's ``leaves`` to ``function(its value in given, given)``, under a trace.

    The function also returns a number, and the result is the sum of those.
    """
    if len(group) == 1:
        leaves[group[0]], number = function(given[group[0]], given)
        return number
    values, numbers = jax.vmap(lambda x: function(x, given))(jnp.stack([given[k] for k in group]))
    _unstack(values, 0, group, leaves)
    return numbers.sum()


def _unstack(values: AnyArray, axis: int, group: list[int], leaves: list[Any]) -> None:
    """The gradient of one split is cheaper than that of many indices."""
    for k, piece in zip(group, namespace(values).split(values, len(group), axis), strict=True):
        leaves[k] = piece.squeeze(axis)
