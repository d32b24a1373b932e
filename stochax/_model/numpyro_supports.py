"""The constraint of each latent site of a NumPyro model, and a first value inside it."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import ComposeTransform

from stochax._core.trees.arrays import is_traced
from stochax._model.importing import Point, refuse_atoms, refuse_totals
from stochax._model.numpyro_sites import STEP, Program, Site, layers
from stochax.constraints import Constraint, interval, unit_vector
from stochax.constraints._custom import Custom, Dependent
from stochax.constraints._numpyro import from_numpyros, from_transform, innermost, limits_of

_NAME = "the support of its distribution"
_WITH_ATOMS = ("Delta", "Hurdle", "ZeroInflated", "Censored")
_BOUNDED = ("simplex", "sphere", "corr_cholesky", "corr_matrix", "l1_ball")


def first_value(site: Site) -> Any:
    """The middle of the support that a latent site declares, or its lowest value."""
    law, name = site["fn"], site["name"]
    if law.support.is_discrete:
        if innermost(law.support).event_dim:
            refuse_totals(name)
        shape = law.shape(site["kwargs"].get("sample_shape", ()))
        return jnp.broadcast_to(integer_limits(site)[0], shape).astype(int)
    kind = type(layers(law)[-1]).__name__
    if any(word in kind for word in _WITH_ATOMS):
        refuse_atoms(name, kind)
    shape = law.shape(site["kwargs"].get("sample_shape", ()))
    if _declared(name, law.support) is unit_vector:
        return jnp.ones(shape) / np.sqrt(shape[-1])
    onto = biject_to(law.support)
    return onto(jnp.zeros(onto.inverse_shape(shape)))


def integer_limits(site: Site) -> tuple[Any, Any]:
    """The lowest and the highest value of a discrete site."""
    support = innermost(site["fn"].support)
    highest = 1 if type(support) is type(constraints.boolean) else np.inf
    return getattr(support, "lower_bound", 0), getattr(support, "upper_bound", highest)


def rule_for(program: Program, site: Site, exact: bool) -> Callable[[], Constraint | None]:
    """A maker of a traced site's constraint, to call after the trace.

    Unless it is ``exact``, it is the support that the site declares.
    """
    name, support = site["name"], site["fn"].support
    if not (is_traced(support) or (exact and through_base(site["fn"]))):
        return functools.partial(_declared, name, support)
    rule = _step_by_step if STEP in site["infer"] else _at_once
    return lambda: Dependent(functools.partial(rule, program, name, exact), _NAME)


def is_unbounded(site: Site) -> bool:
    """Whether a site's entries can go to infinity, by a map whose slope reads no other site."""
    support = innermost(site["fn"].support)
    named = any(type(support) is type(getattr(constraints, name)) for name in _BOUNDED)
    return not (named or isinstance(support, constraints.interval) or through_base(site["fn"]))


def through_base(law: Any) -> Any:
    """A map onto a transformed distribution's support, if it declares a wider one. Or ``None``.

    NumPyro declares all that the last transform can reach, whatever that transform is given.
    """
    law = layers(law)[-1]
    if type(law).support is not distributions.TransformedDistribution.support:
        return None
    base, steps = law.base_dist, list(itertools.chain.from_iterable(map(_steps, law.transforms)))
    inner, given = through_base(base), [base.support, *(step.codomain for step in steps)]
    if not (inner or any(map(_is_narrower, given, (step.domain for step in steps)))):
        return None
    if innermost(base.support) is constraints.sphere:
        return None
    return ComposeTransform([inner or biject_to(base.support), *steps])


def _steps(transform: Any) -> list[Any]:
    if isinstance(transform, ComposeTransform):
        return [step for part in transform.parts for step in _steps(part)]
    return [transform]


def _is_narrower(given: Any, domain: Any) -> bool:
    """Whether a transform gets only a part of its domain. Limits that were declared are trusted."""
    given, domain = innermost(given), innermost(domain)
    if type(given) in (type(domain), type(constraints.real)) or is_traced(domain):
        return False
    if type(domain) is type(constraints.real) or is_traced(given):
        return True
    (low, high), (lowest, highest) = limits_of(given), limits_of(domain)
    return bool(np.any(np.greater(low, lowest)) or np.any(np.less(high, highest)))


def _declared(name: str, support: Any) -> Constraint | None:
    return from_numpyros(f"the support of {name!r}", support)


def _rule(site: Site, exact: bool) -> Constraint:
    if onto := exact and through_base(site["fn"]):
        return from_transform(onto, _NAME)
    return _declared(site["name"], site["fn"].support) or interval(-np.inf, np.inf)


def _at_once(program: Program, name: str, exact: bool, p: Point) -> Constraint:
    return _rule(program.at(p)[name], exact)


def _step_by_step(program: Program, name: str, exact: bool, p: Point) -> Constraint:
    """The constraint of a site in a ``scan``, where each value may set the limits of the next."""

    def walk(given: Any, forward: bool) -> Any:
        def value_of(site: Site) -> Any:
            if site["name"] != name:
                return program.by_step(site["name"], p[site["name"]])
            entry = program.by_step(name, given)[site["infer"][STEP]]
            # A scan stacks the intermediates of its steps, so they carry the results out.
            if forward:
                value, slopes = _rule(site, exact)._constrain(entry)
                site["intermediates"] = [value, jnp.sum(slopes)]
                return value
            site["intermediates"] = [_rule(site, exact)._unconstrain(entry)]
            return entry

        return program.run(value_of)[name]["intermediates"]

    forward, inverse = (functools.partial(walk, forward=x) for x in (True, False))
    return Custom(lambda u: forward(u)[0], lambda x: inverse(x)[0], lambda u: forward(u)[1], _NAME)
