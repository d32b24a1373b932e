"""Hand draws to ArviZ, in either of its major versions."""

from typing import Any

import jax
import numpy as np

from stochax._core.reporting.extras import optional
from stochax._core.trees.labels import Labels
from stochax._core.trees.layout import distinct
from stochax._model.model import Subject
from stochax._results.draws import Draws
from stochax._results.likelihood import by_name
from stochax._results.mapping import map_draws

_ARVIZ_NAMES = {
    "logdensity": "lp",
    "acceptance": "acceptance_rate",
    "num_gradients": "n_steps",
    "at_limit": "reached_max_treedepth",
}
_SAMPLE_AXES = ["chain", "draw"]


def to_arviz(
    drawn: dict[str, Any], table: Draws, subject: Subject | None, log_likelihood: bool
) -> Any:
    """Build ArviZ's groups: those in ``drawn``, and the model's log-likelihood and data.

    Each value of ``drawn`` is a table of draws or a dict of statistics.
    """
    arviz, subject = optional("arviz", "to_arviz"), subject or Subject()
    tree, labels = not arviz.__version__.startswith("0."), _labels(table.layout.labels, subject)
    groups = {name: _dataset(_named(x), _SAMPLE_AXES, labels, tree) for name, x in drawn.items()}
    for name, terms in _log_terms(table, subject).items() if log_likelihood else ():
        predicted = [
            x for x in _named(drawn.get("posterior_predictive", {})) if x in subject.data()
        ]
        if [*terms] == ["obs"] and len(predicted) == 1:  # ArviZ pairs them by name
            terms = {predicted[0]: terms["obs"]}
        groups[name] = _dataset(terms, _SAMPLE_AXES, labels, tree)
    for name, data in [("observed_data", subject.data()), ("constant_data", subject.constant)]:
        whole = {k: np.array(x) for k, x in data.items() if _can_export(x)}
        groups |= {name: _dataset(whole, [], labels, tree)} if whole else {}
    if tree:
        return optional("xarray", "to_arviz").DataTree.from_dict(groups)
    return arviz.InferenceData(**groups)


def _labels(labels: Labels, subject: Subject) -> Labels:
    """With an imported model's own labels. PyMC draws a variable anew if it does not find them."""
    own = {k: x for k, x in subject.coords.items() if labels.coords[k] is subject.labels.coords[k]}
    return Labels(labels.dims, labels.coords | own)


def _can_export(array: Any) -> bool:
    is_key = jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)
    return getattr(array, "is_fully_addressable", True) and not is_key


def _named(group: Draws | dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if isinstance(group, dict):
        return {_ARVIZ_NAMES.get(name, name): values for name, values in group.items()}
    leaves = group.layout.split(group.unwrapped())
    return {group.layout.names[leaf]: leaves[leaf] for leaf in group.order}


def _log_terms(table: Draws, subject: Subject) -> dict[str, dict[str, np.ndarray]]:
    """The groups of the likelihood and the prior, where the model tells them apart."""
    too_large = "The log-likelihood", "Pass log_likelihood=False. fit.loo() needs little memory."

    def both(p: Any, *args: Any) -> Any:
        prior = {} if subject.reduction else subject.at(p, *args).logprior
        prior = prior if isinstance(prior, dict) else {"prior": prior}
        return {"log_likelihood": by_name(scorer(p, *args)), "log_prior": prior}  # type: ignore[operator]

    with jax.enable_x64(subject.x64):
        if isinstance(scorer := subject.scorer(), str):
            return {}
        found = map_draws(table, both, subject.args, None, False, too_large)
    found = found if table.draws.ndim == 3 else jax.tree.map(lambda x: x[None], found)
    return {name: terms for name, terms in found.items() if terms}


def _dataset(arrays: dict[str, np.ndarray], leading: list[str], labels: Labels, tree: bool) -> Any:
    """An xarray ``Dataset``. ArviZ's own converters would warn of more chains than draws."""
    shapes = {name: array.shape[len(leading) :] for name, array in arrays.items()}
    # A variable may not share its name with an axis, nor hold a "/" in a DataTree.
    taken = {f"{name}_dim_{k}" for name, shape in shapes.items() for k in range(len(shape))}
    taken |= {axis for name in arrays for axis in labels.dims.get(name, ()) if axis}
    names = distinct([x.replace("/", ".") if tree else x for x in arrays], {*_SAMPLE_AXES, *taken})
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {}
    for name, (own, array) in zip(names, arrays.items(), strict=True):
        given = enumerate(labels.axes(own, shapes[own]))
        axes = distinct([*leading, *(axis or f"{name}_dim_{k}" for k, axis in given)])
        variables[name] = (axes, array)
        for axis, size in zip(axes, array.shape, strict=True):
            values = labels.coords.get(axis, labels.coords.get(axis.rstrip("_"), ()))
            coordinates[axis] = values if len(values) == size > 0 else np.arange(size)
    dataset = optional("xarray", "to_arviz").Dataset
    return dataset(variables, coordinates, attrs={"inference_library": "stochax"})
