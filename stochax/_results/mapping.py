"""Apply a function to every draw, in batches that bound the memory."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from stochax._core.auditing.audit import audit
from stochax._core.compiling.batching import batch_size
from stochax._core.compiling.cache import compile_once
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.calls import call_traced, check_signature
from stochax._core.inputs.keys import draw_key_words, from_words, nth_key, seed_from
from stochax._core.inputs.values import as_args
from stochax._core.reporting.words import listing
from stochax._core.running.machine import check_memory
from stochax._core.trees.arrays import PyTree
from stochax._core.trees.settings import usual_settings
from stochax._model.model import Subject
from stochax._results.draws import Draws

_MAX_BATCH = 1024
_TOO_LARGE = "The result of function", "Have it return a summary of each."


@usual_settings()
def map_draws(
    table: Draws,
    function: Callable[..., Any],
    args: Any,
    key: Any,
    audited: bool = True,
    too_large: tuple[str, str] = _TOO_LARGE,
) -> PyTree:
    """``function(x, *args)``, or ``function(key, x, *args)``, with the draws' leading axes.

    A function that was part of the model is not ``audited`` again.
    """
    args, keyed = as_args(args, table.layout.labels.schemas), key is not None
    advice = "" if keyed else " For a function of (key, x), pass key=."
    check_signature("function", function, *["key"] * keyed, "x", args=args, advice=advice)
    chains, length, _ = table.by_chain.shape
    words = draw_key_words(np.random.default_rng(seed_from(key if keyed else 0)), chains)

    allowed = tuple(map(jax.dtypes.canonicalize_dtype, table.layout.dtypes))
    layout = dataclasses.replace(table.layout, dtypes=allowed)
    point = (*[from_words(words[0])] * keyed, layout.zeros())
    names: list[Any] = []

    def noting_order(point: PyTree, *args: PyTree) -> PyTree:
        try:
            result = function(*point, *args)
        except KeyError as error:
            if not table.abridged:
                raise
            raise ValueError(
                f"function looked up {error}, but `keep` stored only {listing(layout.names)}. "
                "Sample again with that name in `keep`, or with this function as `keep`."
            ) from error
        names[:] = result if type(result) is dict else []
        return result

    frozen = Frozen(noting_order, point, *args)
    if audited:
        audit("function", frozen, point, args)
    program, batch, result = compile_once(_build, frozen, None, args, layout=layout, keyed=keyed)
    leaves, structure = jax.tree.flatten(result)
    each = sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)
    check_memory(chains * length * each, *too_large)
    outputs = [np.empty((chains * length, *leaf.shape), leaf.dtype) for leaf in leaves]

    # Unlike `in_batches`, this writes in place, so the result is never in memory twice.
    args, total = jax.device_put(args), chains * length
    for first in range(0, total, batch):
        chain, draw = np.divmod(np.minimum(np.arange(first, first + batch), total - 1), length)
        results = program(words[chain], draw.astype(np.uint32), table.by_chain[chain, draw], args)
        for output, values in zip(outputs, jax.tree.leaves(results), strict=True):
            output[first : first + batch] = np.asarray(values)[: total - first]
    shaped = [output.reshape(*table.draws.shape[:-1], *output.shape[1:]) for output in outputs]
    mapped = jax.tree.unflatten(structure, shaped)
    return {name: mapped[name] for name in names} if names else mapped


def determined(table: Draws, subject: Subject) -> dict[str, np.ndarray] | None:
    """The values that a model adds to each of a chain's draws, if it has any."""
    if not subject.determines:
        return None
    return map_draws(table, subject.deterministic, subject.needed, None, audited=False)


def _build(
    function: Callable[..., Any], _: None, args: PyTree, *, layout: Any, keyed: bool
) -> tuple[Callable[..., Any], int, PyTree]:
    """The batched program, its batch size, and the shapes of one result.

    ``function`` takes the key, if there is one, and the draw as one tuple.
    """

    def on_draw(words: jax.Array, draw: jax.Array, row: jax.Array, args: PyTree) -> PyTree:
        key = nth_key(from_words(words), draw)

        def call(point: PyTree, *args: PyTree) -> PyTree:
            return function((*[key] * keyed, point), *args)

        return call_traced("function", call, layout.unravel(row), args)

    one = (np.zeros(2, np.uint32), np.uint32(0), np.zeros(layout.size, layout.dtype), args)
    program = jax.jit(jax.vmap(on_draw, in_axes=(0, 0, 0, None)))
    return program, batch_size(on_draw, *one, most=_MAX_BATCH), jax.eval_shape(on_draw, *one)
