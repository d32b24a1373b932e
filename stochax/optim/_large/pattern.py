"""Find which entries of JᵀJ or of the Hessian are not zero, for one data set, on the host."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from scipy import sparse

from stochax._conditional.derivatives import in_float64
from stochax._core.compiling.batched import Batched
from stochax._core.compiling.cache import compile_once
from stochax._core.compiling.tracing import Frozen
from stochax._core.running.execution import on_accelerator
from stochax._sparse.cholesky import Sparsity
from stochax._sparse.colouring import Colouring
from stochax._sparse.elimination import eliminate
from stochax._sparse.pattern import Products, pattern_of
from stochax.optim._large.objective import uneven
from stochax.optim._problem import Form, Inputs, wide_objective_of

_MOST_COLOURS, _MOST_WORK = 300, 1e8
_JITTER = 0.1
_NEGLIGIBLE = 1e-9
"""The least entry that counts, in a matrix with a unit diagonal."""


@dataclasses.dataclass
class _Finder:
    """The program for one function's products, and the pattern that it showed last.

    New data often have that pattern, which takes far fewer products to confirm than to find.
    """

    program: Batched | None
    last: tuple[Any, Colouring, Sparsity] | None = None


def jittered(point: np.ndarray, box: Any, rng: np.random.Generator) -> np.ndarray:
    """A point nearby and inside the bounds, at which no derivative is zero by chance."""
    room, (low, high) = _JITTER * np.where(point == 0, 1, np.abs(point)), box
    return rng.uniform(np.maximum(point - room, low), np.minimum(point + room, high))


def find_sparsity(
    function: Frozen, form: Form, inputs: Inputs, points: list[np.ndarray], start: np.ndarray
) -> Sparsity | None:
    """What holds at these points, if it is sparse enough to pay.

    Points where the derivatives are not finite are left out. If all are, ``start`` stands in.
    """
    size, varies = form.layout.size, np.less(*inputs.box)
    shared = inputs._replace(tolerance=None, noise=None)
    with in_float64():
        options: Any = {"form": form._replace(room=0), "accelerated": on_accelerator()}
        finder = compile_once(_finder, function, None, shared, **options)
        if (program := finder.program) is None:
            return None

        def products(point: np.ndarray, vectors: np.ndarray) -> np.ndarray:
            return np.where(varies, program((shared, point), vectors * varies, lambda _: None), 0)

        finite = [x for x in points if np.isfinite(products(x, np.ones((1, size)))).all()]
        matrices: list[Products] = [functools.partial(products, x) for x in finite or [start]]
        if (last := finder.last) and len(matrices) == 1 and _has_pattern(matrices[0], *last[:2]):
            return last[2]
        most = min(_MOST_COLOURS, size // 4)
        if (pattern := pattern_of(matrices, size, 100 + 4 * most)) is None:
            return None
    colouring = Colouring.of(pattern)
    if colouring.count > most or not (elimination := eliminate(pattern, _MOST_WORK)):
        return None
    sparsity = jax.device_put(Sparsity.of(pattern, colouring, elimination))
    finder.last = pattern.tocoo(), colouring, sparsity
    return sparsity


def _has_pattern(products: Products, pattern: Any, colouring: Colouring) -> bool:
    """Whether a matrix has just these entries, so that a search would find the same."""
    (rows, columns), colours = pattern.coords, colouring.colours
    images = products(1.0 * (colours == np.arange(colouring.count)[:, None]))
    values = images.ravel()[colouring.places(rows, columns)]
    matrix = sparse.coo_array((values, pattern.coords), shape=pattern.shape)
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1
    present = (rows == columns) | (np.abs(values) > _NEGLIGIBLE * scale[rows] * scale[columns])
    probe = np.random.default_rng(0).uniform(1, 2, len(scale)) / scale
    missed = np.abs(products(probe[None])[0] - matrix @ probe) / scale
    return bool(present.all() and missed.max() < _NEGLIGIBLE)


def _finder(function: Frozen, _: None, inputs: Inputs, *, form: Form, accelerated: bool) -> _Finder:
    def product(shared: Any, vector: jax.Array) -> jax.Array:
        objective, position = wide_objective_of(function, form, shared[0]), shared[1]
        if inputs.loss is None:
            return objective.bend(position, vector)
        # Uneven weights keep the terms of an entry from cancelling.
        return objective.gram(position, vector, lambda r: uneven(len(r)).astype(r.dtype))

    like = jax.ShapeDtypeStruct((form.layout.size,), float)
    try:
        return _Finder(Batched.of(product, (inputs, like), like, accelerated=accelerated))
    except (NotImplementedError, TypeError, ValueError):
        return _Finder(None)  # the dense path needs fewer kinds of derivative, and explains errors
