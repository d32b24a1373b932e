"""A PyMC model, as a JAX log-density on its constrained values."""

import importlib.util
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.labels import as_coordinate
from stochax._core.reporting.extras import optional
from stochax._core.reporting.words import listing
from stochax._core.trees.labels import Labels
from stochax._model.model import Imported, Subject
from stochax.constraints import Constraint, circular, interval, positive
from stochax.constraints._custom import Custom, Dependent

_OURS = {
    "LogTransform": positive,
    "LogOddsTransform": interval(0, 1),
    "CircularTransform": circular,
}


def from_pymc(model: Any) -> Imported:
    """Convert a PyMC model into a log-density for `sample`.

    It needs no ``init`` or ``constraints``, and keeps the model's ``dims`` and ``coords``. A fit
    has the free variables, on their constrained scale, and the deterministics, under their own
    names. The observed variables give the log-likelihood. All free variables must be continuous.

    The data are read now, so later changes to them have no effect. PyTensor turns on JAX's float64,
    unless its ``floatX`` is float32.
    """
    pymc = optional("pymc", "sx.from_pymc")
    if not isinstance(model, pymc.Model):
        raise TypeError(f"model must be a pymc.Model; got {model!r:.60}.")
    if not model.free_RVs:
        raise ValueError("The model has no free variable, so there is nothing to sample.")
    if discrete := [repr(rv.name) for rv in model.free_RVs if not rv.dtype.startswith("float")]:
        raise TypeError(
            f"The free variable {listing(discrete)} is discrete, and this sampler moves real "
            "numbers. Marginalise it out, as pm.Mixture does, or write the log-density yourself "
            "and use sx.mcmc.Gibbs."
        )
    from pymc.initial_point import make_initial_point_fn
    from pymc.model.transform.conditioning import remove_value_transforms

    _supply_erfcx()
    init = make_initial_point_fn(model=model, jitter_rvs=set(), return_transformed=False)(0)
    init = {rv.name: init[rv.name] for rv in model.free_RVs}
    plain = _without_first_values(model, remove_value_transforms)
    graphs = _Graphs(plain)
    logdensity = graphs.function([plain.logp()])
    transforms = {rv.name: model.rvs_to_transforms[rv] for rv in model.free_RVs}
    constraints = {name: graphs.rule(name, each) for name, each in transforms.items() if each}

    observed = {rv.name: _value(plain.rvs_to_values[rv]) for rv in plain.observed_RVs}
    terms = plain.logp(plain.observed_RVs, sum=False) if observed else []
    determined = plain.replace_rvs_by_values(plain.deterministics)
    deterministic = graphs.by_name([x.name for x in plain.deterministics], determined)
    shapes = {k: x.shape for k, x in deterministic(init).items()} if deterministic else {}
    coords = {axis: values for axis, values in model.coords.items() if values is not None}
    dims = {name: tuple(axes) for name, axes in model.named_vars_to_dims.items()}
    subject = Subject(
        graphs.by_name(list(observed), terms),
        deterministic=deterministic,
        determined_shapes=shapes,
        labels=Labels(dims, {axis: _labels(axis, values) for axis, values in coords.items()}),
        observed=observed,
        constant={x.name: _value(x) for x in model.data_vars if x.name not in observed},
    )
    return Imported(lambda p: logdensity(p)[0], init, constraints, subject)


def _supply_erfcx() -> None:
    """Give PyTensor JAX's ``erfcx``, which truncated and censored normals need.

    PyTensor would otherwise ask for TensorFlow Probability.
    """
    from pytensor.link.jax.dispatch import jax_funcify
    from pytensor.scalar.math import Erfcx

    if not importlib.util.find_spec("tensorflow_probability"):
        jax_funcify.register(Erfcx)(lambda *_, **__: jax.scipy.special.erfcx)


def _value(graph: Any) -> np.ndarray:
    return np.array(graph.eval(mode="FAST_COMPILE"))


def _labels(axis: str, values: Any) -> np.ndarray:
    """The labels of an axis, or its indices if labels repeat, which PyMC allows."""
    values = values if len(set(values)) == len(values) else range(len(values))
    return as_coordinate(axis, values)


def _without_first_values(model: Any, convert: Callable[[Any], Any]) -> Any:
    """``convert(model)`` with each ``initval`` hidden, since PyMC refuses a model that has one."""
    given = dict(model.rvs_to_initial_values)
    model.rvs_to_initial_values.update(dict.fromkeys(given))
    try:
        return convert(model)
    finally:
        model.rvs_to_initial_values.update(given)


class _Graphs:
    """Turns the graphs of a model without transforms into JAX functions of a point."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._values = {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}

    def function(self, outputs: list[Any], *inputs: Any) -> Callable[..., Any]:
        """``function(p, *inputs)``, which gives a list."""
        flags = os.environ.get("XLA_FLAGS", "")
        from pymc.sampling.jax import get_jaxified_graph

        os.environ["XLA_FLAGS"] = flags  # the import asks for 100 devices, in child processes too
        compiled = get_jaxified_graph([*self._values.values(), *inputs], outputs)
        return lambda p, *given: compiled(*(jnp.asarray(p[name]) for name in self._values), *given)

    def by_name(self, names: list[str], outputs: list[Any]) -> Callable[..., Any] | None:
        if not names:
            return None
        function = self.function(outputs)
        return lambda p: dict(zip(names, map(jnp.asarray, function(p)), strict=True))

    def rule(self, name: str, transform: Any) -> Constraint:
        """PyMC's own transform. Its limits may read any other variable."""
        if (kind := type(transform).__name__) in _OURS:
            return _OURS[kind]
        settings, value = self._model[name].owner.inputs, self._values[name].type()
        if kind in ("Interval", "IntervalTransform"):
            return self._interval(transform.args_fn(*settings))
        free = (unconstrained := transform.forward(value, *settings)).type()
        onto = [transform.backward(free, *settings), transform.log_jac_det(free, *settings)]
        forward = self.function(self._model.replace_rvs_by_values(onto), free)
        inverse = self.function(self._model.replace_rvs_by_values([unconstrained]), value)

        def at(p: dict[str, Any]) -> Constraint:
            maps = lambda u: forward(p, u)[0], lambda x: inverse(p, x)[0]
            return Custom(*maps, lambda u: forward(p, u)[1], transform.name)

        return Dependent(at, f"PyMC's transform {transform.name}")

    def _interval(self, limits: tuple[Any, Any]) -> Constraint:
        from pytensor.graph import ancestors
        from pytensor.tensor import as_tensor

        def as_limit(limit: Any, default: float) -> Any:
            (graph,) = self._model.replace_rvs_by_values(
                [as_tensor(default if limit is None else limit)]
            )
            if not set(ancestors([graph])) & set(self._values.values()):
                return _value(graph)
            function = self.function([graph])
            return lambda p: jnp.asarray(function(p)[0])

        return interval(as_limit(limits[0], -np.inf), as_limit(limits[1], np.inf))
