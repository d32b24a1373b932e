"""Convert NumPyro's constraints to ours. NumPyro is imported only when one of them is met."""

from typing import Any

import numpy as np

from stochax._core.trees.arrays import is_traced
from stochax.constraints._base import Constraint
from stochax.constraints._bounds import _Between, interval, positive
from stochax.constraints._custom import Custom
from stochax.constraints._round import circular, unit_vector


def is_numpyros(rule: Any) -> bool:
    homes = [kind.__module__ for kind in type(rule).__mro__]
    return "numpyro.distributions.constraints" in homes


def innermost(rule: Any) -> Any:
    """The constraint without the wrappers that only group its axes."""
    while hasattr(rule, "base_constraint"):
        rule = rule.base_constraint
    return rule


def limits_of(rule: Any) -> tuple[Any, Any]:
    return getattr(rule, "lower_bound", -np.inf), getattr(rule, "upper_bound", np.inf)


def from_numpyros(where: str, rule: Any) -> Constraint | None:
    """Plain limits become ours, which have more checks. The rest keep NumPyro's own maps."""
    from numpyro.distributions import biject_to, constraints

    rule = innermost(rule)
    if rule.is_discrete:
        raise TypeError(f"{where} is discrete: {rule}. Constraints are for real numbers.")
    ours = {"real": None, "positive": positive, "circular": circular, "sphere": unit_vector}
    for name, same in ours.items():
        if type(rule) is type(getattr(constraints, name)):
            return same
    if hasattr(rule, "lower_bound") or hasattr(rule, "upper_bound"):
        limits = limits_of(rule)
        return _Between(*limits) if is_traced(limits) else interval(*limits)
    try:
        onto = biject_to(rule)
    except NotImplementedError:
        raise TypeError(
            f"NumPyro has no map onto {where}, {rule}. Write one with sx.constraints.custom."
        ) from None
    return from_transform(onto, str(rule))


def from_transform(onto: Any, name: str) -> Constraint:
    return Custom(onto, onto.inv, lambda u: onto.log_abs_det_jacobian(u, onto(u)), name)
