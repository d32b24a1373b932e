"""A NumPyro model, as a log-density on its constrained values."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.frames import read_table
from stochax._core.reporting.extras import optional
from stochax._core.trees.arrays import is_traced
from stochax._core.trees.labels import Labels
from stochax._model.model import Imported, Subject, argument_names
from stochax.constraints import Constraint, interval, unit_vector
from stochax.constraints._custom import Dependent
from stochax.constraints._numpyro import from_numpyros

Site = dict[str, Any]


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Imported:
    """Convert a NumPyro model and its arguments into a log-density for `sample`.

    It needs no ``init`` or ``constraints``. A fit has the latent sites, on their constrained scale,
    and the deterministic sites, under their own names. Plates name the axes, and the observed sites
    give the log-likelihood. All latent sites must be continuous.

    >>> import numpyro, numpyro.distributions as dist
    >>> def model(counts):
    ...     rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    ...     numpyro.sample("counts", dist.Poisson(rate), obs=counts)
    >>> fit = sx.sample(sx.from_numpyro(model, np.array([3, 7, 4, 6])), key=0)
    >>> round(float(fit.draws["rate"].mean()))
    4
    """
    handlers = optional("numpyro.handlers", "sx.from_numpyro")
    if not callable(model):
        raise TypeError(f"model must be a function with NumPyro's statements; got {model!r:.60}.")
    args, kwargs = tuple(map(_as_given, args)), {k: _as_given(x) for k, x in kwargs.items()}

    def traced(value_of: Callable[[Site], Any]) -> dict[str, Site]:
        seeded = handlers.seed(model, 0)
        return handlers.trace(handlers.substitute(seeded, substitute_fn=value_of)).get_trace(
            *args, **kwargs
        )

    def sites_at(p: dict[str, Any]) -> dict[str, Site]:
        return traced(lambda site: p.get(site["name"]) if _is_latent(site) else None)

    def logdensity(p: dict[str, Any]) -> Any:
        return sum(
            jnp.sum(_log_prob(site)) for site in sites_at(p).values() if site["type"] == "sample"
        )

    def loglikelihood(p: dict[str, Any]) -> dict[str, jax.Array]:
        return {name: _log_prob(site) for name, site in sites_at(p).items() if name in observed}

    def deterministic(p: dict[str, Any]) -> dict[str, jax.Array]:
        return {
            name: jnp.asarray(site["value"]) for name, site in sites_at(p).items() if name in shapes
        }

    def rule_at(name: str, p: dict[str, Any]) -> Constraint:
        return _rule(sites_at(p)[name]) or interval(-np.inf, np.inf)

    sites = traced(_first_value)
    init = {name: np.asarray(site["value"]) for name, site in sites.items() if _is_latent(site)}
    if not init:
        raise ValueError("The model has no latent site, so there is nothing to sample.")
    observed = {name: np.asarray(site["value"]) for name, site in sites.items() if _is_data(site)}
    shapes = {
        name: np.shape(site["value"])
        for name, site in sites.items()
        if site["type"] == "deterministic" and _is_array(site["value"])
    }
    constraints = {name: _rule(sites[name]) for name in init}

    def find_moving(p: dict[str, Any]) -> None:
        for name, site in sites_at(p).items():
            if name in init and is_traced(site["fn"].support):
                rule = functools.partial(rule_at, name)
                constraints[name] = Dependent(rule, "the support of its distribution")

    jax.eval_shape(find_moving, init)
    given = dict(zip(argument_names(model, len(args), 0), args, strict=True)) | kwargs
    subject = Subject(
        loglikelihood if observed else None,
        deterministic=deterministic if shapes else None,
        determined_shapes=shapes,
        labels=Labels({name: _axes(sites[name]) for name in [*init, *shapes, *observed]}),
        observed=observed,
        constant={k: x for k, x in given.items() if _is_array(x) and np.ndim(x) and k not in sites},
    )
    return Imported(logdensity, init, constraints, subject)


def _as_given(argument: Any) -> Any:
    """Turn a series into an array. Other arguments stay as they are, since they may set shapes."""
    is_series = getattr(argument, "ndim", len(getattr(argument, "shape", ()))) == 1
    return read_table("A series", argument, lambda *_: "") if is_series else argument


def _is_array(value: Any) -> bool:
    return (
        isinstance(value, int | float | np.ndarray | jax.Array)
        and np.asarray(value).dtype.kind in "biuf"
    )


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _is_data(site: Site) -> bool:
    """A ``factor`` counts as observed in NumPyro, but is no observation."""
    return (
        site["type"] == "sample" and site["is_observed"] and not site["infer"].get("is_auxiliary")
    )


def _log_prob(site: Site) -> jax.Array:
    terms = site["fn"].log_prob(site["value"])
    return terms if site["scale"] is None else site["scale"] * terms


def _rule(site: Site) -> Constraint | None:
    return from_numpyros(f"the support of {site['name']!r}", site["fn"].support)


def _first_value(site: Site) -> Any:
    """The middle of a latent site's support."""
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(
            f"The plate {site['name']!r} takes a subsample, which would make the density random. "
            "Leave `subsample_size` out."
        )
    if not _is_latent(site):
        return None
    if site["fn"].support.is_discrete:
        raise TypeError(
            f"The latent site {site['name']!r} is discrete, and this sampler moves real numbers. "
            "If it is data, pass its `obs`. Otherwise marginalise it out, as "
            "dist.MixtureSameFamily does, or write the log-density yourself and use sx.mcmc.Gibbs."
        )
    from numpyro.distributions import biject_to

    shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
    if _rule(site) is unit_vector:
        return jnp.ones(shape) / np.sqrt(shape[-1])
    onto = biject_to(site["fn"].support)
    return onto(jnp.zeros(onto.inverse_shape(shape)))


def _axes(site: Site) -> tuple[str | None, ...]:
    """The plate along each axis of a site's value."""
    shape = np.shape(site["value"])
    batch = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    plates = {batch + frame.dim: frame for frame in site.get("cond_indep_stack", ())}
    return tuple(
        plates[k].name if k in plates and plates[k].size == size else None
        for k, size in enumerate(shape)
    )
