"""Take a PyMC model apart: its density, its constraints, and what in it is data."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pymc as pm
from pymc.data import MinibatchOp
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.transforms import _default_transform
from pymc.distributions.truncated import TruncatedRV
from pymc.initial_point import make_initial_point_fn
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.graph import ancestors
from pytensor.tensor import as_tensor, broadcast_to, maximum, minimum
from pytensor.tensor.random.op import RandomVariable

from stochax._core.inputs.labels import as_coordinate
from stochax._core.trees.labels import Labels
from stochax._model.dependence import dependence
from stochax._model.importing import (
    Point,
    partly_observed,
    refuse_atoms,
    refuse_totals,
    sound_start,
    whole_numbers,
)
from stochax._model.model import Imported, Parts, Subject
from stochax._model.pymc_graphs import to_jax
from stochax._model.pymc_predicting import simulator
from stochax.constraints import Constraint, circular, interval, positive
from stochax.constraints._custom import Custom, Dependent

_OURS = {
    "LogTransform": positive,
    "LogOddsTransform": interval(0, 1),
    "CircularTransform": circular,
}
_ENDS = {"LogTransform": (0, None), "LogOddsTransform": (0, 1)}
_WITH_ATOMS = ("Censored", "Hurdle", "DiracDelta")


def imported(model: Any) -> Imported:
    _check(model)
    with np.errstate(all="ignore"):
        usual = make_initial_point_fn(model=model, jitter_rvs=set(), return_transformed=False)(0)
    usual = {rv.name: usual[rv.name] for rv in model.free_RVs}
    plain = _without_first_values(model, remove_value_transforms)
    graphs = _Graphs(plain, usual, model.check_bounds)
    imputed = {rv.name: rows for rv in plain.observed_RVs if (rows := _imputed(rv)) is not None}
    parts, shapes = graphs.parts({name: np.asarray(rows.any(1)) for name, rows in imputed.items()})
    total = graphs.function([plain.logp()])
    transforms = {rv.name: model.rvs_to_transforms[rv] for rv in model.free_RVs}
    declared = {name: graphs.rule(name, each) for name, each in transforms.items() if each}
    narrower = {name: graphs.narrower(name, each) for name, each in transforms.items()}
    constraints = declared | {name: rule for name, rule in narrower.items() if rule}
    constraints |= {rv.name: graphs.discrete(rv) for rv in plain.free_RVs if _is_discrete(rv)}

    def logdensity(p: Point) -> jax.Array:
        return total(p)[0]

    observed = {rv.name: _value(plain.rvs_to_values[rv]) for rv in plain.observed_RVs}
    given = {axis: values for axis, values in model.coords.items() if values is not None}
    coords = {axis: _labels(axis, values) for axis, values in given.items()}
    dims = {name: tuple(axes) for name, axes in model.named_vars_to_dims.items()}
    partly = {name: int(np.sum(x.any(1) & ~x.all(1))) for name, x in imputed.items()}
    draw_prior = functools.partial(_draw_prior, plain)
    subject = Subject(
        parts,
        has_likelihood=bool(observed),
        determined_shapes=shapes,
        labels=Labels(dims, coords),
        coords={
            axis: pd.Index(list(values), tupleize_cols=False).array
            for axis, values in given.items()
            if coords[axis].dtype.kind == "M" or coords[axis].tolist() != list(values)
        },
        observed=observed,
        constant={x.name: _value(x) for x in model.data_vars if x.name not in observed},
        draw_prior=draw_prior,
        simulator=functools.partial(simulator, plain),
        caveats=tuple(partly_observed(name, count) for name, count in partly.items() if count),
    )
    init = sound_start(logdensity, usual, constraints, draw_prior)
    return Imported(logdensity, init, constraints, subject, (usual, declared))


def _check(model: Any) -> None:
    for rv in model.free_RVs:
        op = rv.owner.op
        kind = type(rv.owner.inputs[0].owner.op if isinstance(op, PartialObservedRV) else op)
        for word in (word for word in _WITH_ATOMS if word in kind.__name__):
            if not _is_discrete(rv):
                refuse_atoms(rv.name, word)
        if "Multinomial" in kind.__name__:
            refuse_totals(rv.name)
    for rv in [*model.observed_RVs, *model.potentials, *model.deterministics]:
        inputs = ancestors([rv, model.rvs_to_values.get(rv, rv)])
        if any(x.owner and isinstance(x.owner.op, MinibatchOp) for x in inputs):
            raise ValueError(
                f"{rv.name!r} reads a pm.Minibatch, which would make the density random. Give it "
                "the whole data, and leave `total_size` out."
            )


def _imputed(rv: Any) -> np.ndarray | None:
    """For vectors with missing entries: a row for each term, which says what in it is imputed."""
    if not isinstance(op := rv.owner.op, PartialObservedRV) or not op.ndim_supp:
        return None
    mask = _value(rv.owner.inputs[1])
    return mask.reshape(-1, np.prod(mask.shape[-op.ndim_supp :]))


def _limits(op: Any, rv: Any, transform: Any = None) -> tuple[Any, Any]:
    """The ends of a scalar distribution's support, with ``None`` where none is known."""
    if isinstance(op, PartialObservedRV):
        whole, mask = rv.owner.inputs[:2]
        ends = (None, None) if op.ndim_supp else _limits(whole.owner.op, whole)
        low, high = (x if x is None else broadcast_to(x, mask.shape)[mask] for x in ends)
        return low, high
    transform = transform or _default_transform(op, rv)
    if not hasattr(transform, "args_fn"):
        return (0, 1) if _is_logit_normal(op) else _ENDS.get(type(transform).__name__, (None, None))
    low, high = transform.args_fn(*rv.owner.inputs)
    if isinstance(op, TruncatedRV):
        base = type(_default_transform(op.base_rv_op, rv)).__name__
        lowest, highest = _ENDS.get(base, (None, None))
        low = low if lowest is None else lowest if low is None else maximum(low, lowest)
        high = high if highest is None else highest if high is None else minimum(high, highest)
    return low, high


def _is_discrete(rv: Any) -> bool:
    return not rv.dtype.startswith("float")


def _integer_limits(rv: Any) -> tuple[Any, Any]:
    """The ends of a discrete variable's support, with ``None`` where none is known."""
    node = rv.owner.inputs[0].owner if isinstance(rv.owner.op, PartialObservedRV) else rv.owner
    kind = type(node.op).__name__.removesuffix("RV").removeprefix("Scipy")
    settings = node.op.dist_params(node) if isinstance(node.op, RandomVariable) else node.inputs[2:]
    if isinstance(node.op, TruncatedRV):
        counts = type(node.op.base_rv_op).__name__.startswith(("Poisson", "Neg", "Geom", "Binom"))
        return maximum(node.inputs[-2], 0 if counts else -np.inf), node.inputs[-1]
    match kind:
        case "Bernoulli":
            return 0, 1
        case "Categorical":
            return 0, settings[0].shape[-1] - 1
        case "Binomial" | "BetaBinomial":
            return 0, settings[0]
        case "HyperGeometric":
            return 0, settings[2]
        case "DiscreteUniform":
            return settings[0], settings[1]
    return None, None


def _is_logit_normal(op: Any) -> bool:
    return "LogitNormal" in type(op).__name__


def _draw_prior(model: Any, seed: int, count: int) -> Point:
    for rv in model.free_RVs:
        if "Flat" in type(rv.owner.op).__name__:
            raise NotImplementedError(f"The prior of {rv.name!r} is improper.")
    drawn = pm.draw(model.free_RVs, count, random_seed=seed, mode="FAST_COMPILE")
    pairs = zip(model.free_RVs, drawn, strict=True)
    return {rv.name: x if count > 1 else np.asarray(x)[None] for rv, x in pairs}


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

    def __init__(self, model: Any, like: Point, checked: bool) -> None:
        self._model, self._like, self._checked = model, like, checked
        self._values = {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}

    def function(self, outputs: list[Any], *inputs: Any) -> Callable[..., Any]:
        """``function(p, *inputs)``, which gives a tuple."""
        shapes = {x: np.shape(self._like[name]) for name, x in self._values.items()}
        compiled = to_jax(shapes | {x: x.type.shape for x in inputs}, outputs, self._checked)
        return lambda p, *given: compiled(*(jnp.asarray(p[name]) for name in self._values), *given)

    def parts(self, unscored: dict[str, np.ndarray]) -> tuple[Any, dict[str, Any]]:
        """A function from a point to `Parts`, and the shapes of the deterministic values."""
        model = self._model
        groups = model.observed_RVs, model.free_RVs, model.potentials, model.deterministics
        random = [x for group in groups[:3] for x in group]
        graphs = [*model.logp(random, sum=False), *model.replace_rvs_by_values(groups[3])]
        names = [x.name for group in groups for x in group]

        def converted(graphs: list[Any]) -> tuple[Callable[..., Any], Any]:
            return (function := self.function(graphs)), jax.eval_shape(function, self._like)

        try:
            function, results = converted(graphs)
        except Exception:
            for name, graph in zip(names, graphs, strict=True):
                try:
                    converted([graph])
                except Exception as error:
                    raise TypeError(
                        f"{name!r} cannot be converted to JAX: {str(error).splitlines()[0]}\n"
                        "Write it with other operations, or use PyMC's own sampler."
                    ) from error
            raise

        def parts(p: Point) -> Parts:
            found = dict(zip(names, map(jnp.asarray, function(p)), strict=True))
            found |= {name: jnp.where(rows, 0, found[name]) for name, rows in unscored.items()}
            return Parts(*({x.name: found[x.name] for x in group} for group in groups))

        return parts, {x.name: results[names.index(x.name)].shape for x in groups[3]}

    def rule(self, name: str, transform: Any) -> Constraint:
        """PyMC's own transform. Its limits may read any other variable."""
        if (kind := type(transform).__name__) in _OURS:
            return _OURS[kind]
        settings, value = self._model[name].owner.inputs, self._values[name].type()
        if kind in ("Interval", "IntervalTransform") and hasattr(transform, "args_fn"):
            return self._interval(transform.args_fn(*settings))
        free = (unconstrained := transform.forward(value, *settings)).type()
        onto = [transform.backward(free, *settings), transform.log_jac_det(free, *settings)]
        forward = self.function(self._model.replace_rvs_by_values(onto), free)
        inverse = self.function(self._model.replace_rvs_by_values([unconstrained]), value)

        def at(p: Point) -> Constraint:
            maps = lambda u: forward(p, u)[0], lambda x: inverse(p, x)[0]
            return Custom(*maps, lambda u: forward(p, u)[1], transform.name)

        return Dependent(at, f"PyMC's transform {transform.name}")

    def narrower(self, name: str, transform: Any) -> Constraint | None:
        """The support of a variable, where PyMC's transform is known to reach beyond it."""
        rv = self._model[name]
        is_plain = transform is None or hasattr(transform, "args_fn")
        if is_plain and isinstance(rv.owner.op, TruncatedRV):
            return self._interval(_limits(rv.owner.op, rv, transform))
        is_bare = isinstance(rv.owner.op, PartialObservedRV) or _is_logit_normal(rv.owner.op)
        limits = _limits(rv.owner.op, rv) if is_bare and transform is None else (None, None)
        return None if all(x is None for x in limits) else self._interval(limits)

    def discrete(self, rv: Any) -> Constraint:
        def fixed(limit: Any) -> Any:
            if limit is None:
                return None
            function = self.function(self._model.replace_rvs_by_values([as_tensor(limit)]))
            moves = dependence(lambda p: {"limit": function(p)[0]}, self._like)["limit"].entries
            return None if moves else np.asarray(function(self._like)[0])

        return whole_numbers(*map(fixed, _integer_limits(rv)))

    def _interval(self, limits: tuple[Any, Any]) -> Constraint:
        def as_limit(limit: Any, default: float) -> Any:
            (graph,) = self._model.replace_rvs_by_values(
                [as_tensor(default if limit is None else limit)]
            )
            if not set(ancestors([graph])) & set(self._values.values()):
                return _value(graph)
            function = self.function([graph])
            return lambda p: jnp.asarray(function(p)[0])

        return interval(as_limit(limits[0], -np.inf), as_limit(limits[1], np.inf))
