"""Run a NumPyro model, and read its sites."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions, handlers
from numpyro.primitives import Messenger

from stochax._core.trees.arrays import is_traced

Site = dict[str, Any]
STEP = "_scan_current_index"
"""The key under which a site in a ``scan`` has the number of its step."""

_WRAPPERS = (
    distributions.ExpandedDistribution,
    distributions.Independent,
    distributions.MaskedDistribution,
)


class Program:
    """A model with its arguments.

    Attributes:
        backward: The latent sites of a reversed ``scan``. NumPyro takes their values in the order
            of the steps, but reports them in the order of the data, as our points have them.
        unset: The ``param`` sites that no handler gives a value.
    """

    def __init__(self, model: Callable[..., Any], args: Any, kwargs: Any) -> None:
        self.model, self.args, self.kwargs = model, args, kwargs
        self._call = lambda: model(*args, **kwargs)
        self.backward: set[str] = set()
        self.unset: set[str] = set()

    def run(self, value_of: Callable[[Site], Any], key: Any = 0) -> dict[str, Site]:
        """The sites. A latent one has the value ``value_of(site)``, or if that is None, a draw."""
        given = handlers.substitute(
            handlers.seed(_Watch(self._call, self.unset), key),
            substitute_fn=lambda site: value_of(site) if is_latent(site) else None,
        )
        return handlers.trace(given).get_trace()

    def at(self, p: dict[str, Any]) -> dict[str, Site]:
        return self.run(lambda site: self.by_step(site["name"], p.get(site["name"])))

    def by_step(self, name: str, value: Any) -> Any:
        return value[::-1] if name in self.backward else value


class _Watch(Messenger):  # type: ignore[misc]
    """Sees the plates and parameters, even those that ``scan`` and ``cond`` hide from handlers."""

    def __init__(self, function: Callable[..., Any], unset: set[str]) -> None:
        super().__init__(function)
        self._unset = unset

    def process_message(self, site: Site) -> None:
        if site["type"] == "control_flow":
            site["args"] = tuple(_Watch(x, self._unset) if callable(x) else x for x in site["args"])
        elif site["type"] == "param" and site["value"] is None:
            self._unset.add(site["name"])
        elif site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"The plate {site['name']!r} takes a subsample, which would make the density "
                "random. Leave `subsample_size` out."
            )


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_data(site: Site) -> bool:
    """A ``factor`` counts as observed in NumPyro, but is no observation."""
    return (
        site["type"] == "sample" and site["is_observed"] and not site["infer"].get("is_auxiliary")
    )


def unweighted(site: Site) -> jax.Array:
    """NumPyro checks NumPy data by NumPy, which fails if a latent count limits them."""
    law, value = site["fn"], site["value"]
    return law.log_prob(jnp.asarray(value) if is_traced(law.support) else value)


def log_prob(site: Site) -> jax.Array:
    """A site's terms in the density, which ``handlers.scale`` weighs."""
    terms = unweighted(site)
    if is_latent(site) and site["fn"].support.is_discrete:  # each value is tried on every entry
        terms = jnp.where(site["fn"].support(site["value"]), terms, -np.inf)
    return terms if site["scale"] is None else site["scale"] * terms


def layers(law: Any) -> list[Any]:
    """A distribution, and those within it, as long as it only reshapes or masks them."""
    return [law, *layers(law.base_dist)] if isinstance(law, _WRAPPERS) else [law]


def masked(site: Site) -> Any:
    """Over the leading axes of a site's value, which entries a mask takes out. Or ``None``."""
    laws = layers(site["fn"])
    if not (masks := [x for x in laws if isinstance(x, distributions.MaskedDistribution)]):
        return None
    shape = jnp.shape(site["value"])
    kept = jnp.ones(shape[: len(shape) - laws[-1].event_dim], bool)
    for law in masks:
        kept &= jnp.asarray(law._mask)[(..., *[None] * (law.event_dim - laws[-1].event_dim))]
    return ~kept


def axes_of(site: Site) -> tuple[str | None, ...]:
    """The plate along each axis of a site's value."""
    shape = np.shape(site["value"])
    batch = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    plates = {batch + frame.dim: frame for frame in site.get("cond_indep_stack", ())}
    return tuple(
        plates[k].name if k in plates and plates[k].size == size else None
        for k, size in enumerate(shape)
    )
