"""Simulate a NumPyro model forward, with some of its sites at a fit's values."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger

from stochax._core.trees.labels import Labels
from stochax._model.model import argument_names
from stochax._model.numpyro_sites import STEP, Program, Site, axes_of, is_data, is_latent
from stochax._model.predicting import Request, Simulator


class _Forward(Messenger):  # type: ignore[misc]
    """Forgets the observations. ``value_of`` may give a latent site a value."""

    def __init__(self, function: Callable[..., Any], value_of: Callable[[Site], Any]) -> None:
        super().__init__(function)
        self._value_of = value_of

    def process_message(self, site: Site) -> None:
        if site["type"] == "control_flow":
            site["args"] = tuple(
                _Forward(x, self._value_of) if callable(x) else x for x in site["args"]
            )
        elif site["type"] == "sample" and site.get("_control_flow_done"):
            return
        elif is_data(site):
            law, shape = site["fn"], jnp.shape(site["value"])
            rows = shape[: len(shape) - law.event_dim]
            if all(
                a == b or 1 in (a, b)
                for a, b in zip(rows[::-1], law.batch_shape[::-1], strict=False)
            ):
                site["fn"] = law.expand(np.broadcast_shapes(rows, law.batch_shape))
            site.update(value=None, is_observed=False)
        elif is_latent(site) and site["value"] is None:
            site["value"] = self._value_of(site)


def simulator(program: Program, like: dict[str, Any], request: Request) -> Simulator:
    names = argument_names(program.model, len(program.args), 0)
    request.check([*argument_names(program.model, 64, 0), *program.kwargs])
    args = [request.data.get(name, x) for name, x in zip(names, program.args, strict=True)]
    kwargs = program.kwargs | {name: x for name, x in request.data.items() if name not in names}
    dims: dict[str, Any] = {}

    def one(key: jax.Array, p: dict[str, Any]) -> dict[str, Any]:
        keys, steps = list(jax.random.split(key, 1 + len(like))), dict[str, Any]()

        def value_of(site: Site) -> Any:
            if (name := site["name"]) not in request.given:
                return None
            old, shape = jnp.asarray(p[name]), site["fn"].shape(site["kwargs"]["sample_shape"])
            own = keys[1 + [*like].index(name)]
            if STEP in site["infer"] or len(old.shape) > len(shape):
                steps[name] = program.by_step(name, old)
                return None
            if request.is_kept(name, shape):
                return old
            drawn = site["fn"].sample(own, site["kwargs"]["sample_shape"])
            return drawn.at[tuple(map(slice, old.shape))].set(old)

        def sites(looped: dict[str, Any]) -> dict[str, Site]:
            model = handlers.seed(
                _Forward(lambda: program.model(*args, **kwargs), value_of), keys[0]
            )
            return handlers.trace(handlers.substitute(model, looped)).get_trace()

        found = sites({})
        found = sites(dict(steps)) if steps else found  # a scan takes a value for each step
        shown = {}
        for name, site in found.items():
            determined = site["type"] == "deterministic" and bool(request.data or not request.given)
            drawn = site["type"] == "sample" and not site["is_observed"]
            if determined or (drawn and request.given.get(name) != jnp.shape(site["value"])):
                shown[name], dims[name] = jnp.asarray(site["value"]), axes_of(site)
        return shown

    try:
        jax.eval_shape(one, jax.random.key(0), like)
    except (TypeError, ValueError) as error:
        error.add_note(
            "In `data`, give every argument whose length changes, even the observed one."
        )
        raise
    return Simulator(Labels(dims), one=one)
