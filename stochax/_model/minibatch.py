"""Estimate a `Model` from a minibatch, with a control variate (Baker and others, 2019).

The anchor is a point where the exact log-density and gradient are known. The minibatch is evaluated
there too, and its error there is subtracted from the estimate. So the noise falls to zero as a
position nears the anchor.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.cache import compile_once
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.calls import call_users
from stochax._core.trees.arrays import AnyArray, Key, PyTree, dot
from stochax._model.model import Model
from stochax._model.target import Point, Target

_OWN_ROWS = (
    "batch_size cuts the arrays in args that have a row for each observation, so each term of "
    "loglikelihood must depend on its own row alone. Pass all such data in args, with the rows "
    "first, and compute lags and averages beforehand."
)


def estimated(target: Target, key: Key, size: int, anchor: Point) -> Target:
    """A target whose log-density is an unbiased estimate, from ``size`` rows drawn at random."""
    model, count = _model_of(target, size)
    args = rows_of(target._args, count, jax.random.randint(key, (size,), 0, count))

    def scaled(p: PyTree, *args: PyTree) -> PyTree:
        return [terms * (count / size) for terms in _terms(model, p, args)]

    batch = Target._on(target._space, dataclasses.replace(model, loglikelihood=scaled), args)
    there = batch.at(anchor.position, gradient=True)

    def density(position: jax.Array) -> jax.Array:
        tilt = dot(anchor.gradient - there.gradient, position - anchor.position)
        return anchor.logdensity + (batch._density(position) - there.logdensity + tilt)

    return target._view(density)


def check_rows(target: Target, size: int, position: np.ndarray) -> None:
    """Raise unless a minibatch gives the same log-likelihood terms as its rows have in the data.

    This runs on the host. The target's function must be `Frozen`, as it is inside a verb.
    """
    _, count = _model_of(target, size)
    frozen, inputs = target._function.func, (target._space.point(position), target._args)
    both = compile_once(_both_ways, frozen, None, inputs, count=count, size=size)
    for whole, alone in zip(*jax.device_get(both(*inputs)), strict=True):
        scale = 1e-3 * np.abs(np.nan_to_num(whole, posinf=0, neginf=0)).mean()
        if not np.allclose(alone, whole, 1e-3, scale, equal_nan=True):
            raise ValueError(f"A minibatch gives other terms than the whole data. {_OWN_ROWS}")


def _both_ways(logdensity: Frozen, *_: Any, count: int, size: int) -> Callable[..., Any]:
    """A program for the terms of some rows: from the whole data, and from those rows alone."""
    model: Any = logdensity.source
    rows = np.random.default_rng(0).integers(count, size=max(size, 16))

    @jax.jit
    def both(p: PyTree, args: PyTree) -> PyTree:
        whole = [terms[rows] for terms in _terms(model, p, args)]
        return whole, _terms(model, p, rows_of(args, count, rows))

    return both


def rows_of(args: PyTree, count: int, rows: AnyArray) -> PyTree:
    """Some rows of each array that has ``count`` of them."""
    xp = np if isinstance(rows, slice) else jnp
    return jax.tree.map(lambda x: xp.asarray(x)[rows] if np.shape(x)[:1] == (count,) else x, args)


def _terms(model: Model, p: PyTree, args: PyTree) -> list[Any]:
    return jax.tree.leaves(call_users(model.loglikelihood, p, *args))


def _model_of(target: Target, size: int) -> tuple[Model, int]:
    """The target's model and its number of rows, if the shapes allow minibatches."""
    function = target._function and target._function.func
    if not isinstance(model := getattr(function, "source", function), Model):
        raise TypeError(
            "batch_size needs the likelihood of each row. Pass sx.Model(logprior, loglikelihood) "
            "with the data in args, and do not wrap ULA in another kernel."
        )

    point = target._space.layout.zeros()

    def lengths(rows: int | None = None, count: int = -1) -> set[tuple[int, ...]]:
        def terms(p: PyTree, args: PyTree) -> list[Any]:
            return _terms(model, p, rows_of(args, count, np.zeros(rows or 0, int)))

        return {x.shape[:1] for x in jax.eval_shape(terms, point, target._args)}

    if len(found := lengths()) != 1 or found == {()}:
        raise ValueError(f"loglikelihood must return arrays of one length. {_OWN_ROWS}")
    ((count,),) = found
    if size > count:
        raise ValueError(
            f"batch_size must be at most the {count:,} rows of the data; got {size:,}."
        )
    try:
        cut = lengths(size, count)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(f"loglikelihood fails on {size:,} rows. {_OWN_ROWS}") from error
    if cut != {(size,)}:
        raise ValueError(f"loglikelihood does not give one term for each row. {_OWN_ROWS}")
    return model, count
