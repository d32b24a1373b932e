"""Explain why a solve cannot begin."""

from typing import Any

import jax
import numpy as np

from stochax._core.auditing.audit import why_not_finite
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.calls import gradient_fault
from stochax._core.reporting.words import abridged, listing
from stochax._core.trees.arrays import PyTree
from stochax._core.trees.layout import describe_path
from stochax.optim._problem import Form


def start_fault(
    function: Frozen, form: Form, args: PyTree, x: PyTree, value: Any, gradient: Any = None
) -> str:
    """The error message for a start at which the value or the gradient is not finite."""
    places, value = form.layout.expressions("init"), float(value)
    if np.isfinite(value):
        gradient = np.asarray(gradient)
        leaves = np.unique(form.layout.leaf_at(np.flatnonzero(~np.isfinite(gradient))))
        return gradient_fault(gradient, listing(places[leaf] for leaf in leaves), "the value", args)
    pairs = zip(places, jax.tree.leaves(x), strict=True)
    values = listing([f"{place} = {abridged(np.asarray(leaf))}" for place, leaf in pairs], limit=6)
    subject = "f" if form.name == "f" else "The sum of squared residuals"
    which = "" if form.name == "f" else _faulty_residuals(function(x, *args))
    cause = why_not_finite(form.name, function, x, args)
    usual = "Start where it is finite, and declare each parameter's limits in `bounds`."
    return f"{subject} is {value} at the start, where {values}.{which} {cause or usual}"


def _faulty_residuals(residuals: PyTree) -> str:
    faulty = [
        f"{describe_path('residuals', path)}{index.tolist() or ''} is {np.asarray(leaf)[*index]}"
        for path, leaf in jax.tree.leaves_with_path(residuals)
        for index in np.argwhere(~np.isfinite(leaf))
    ]
    return (
        f" There {listing(faulty)}." if faulty else " Each is finite, but their squares overflow."
    )
