"""The two compiled programs behind `sample`: start a chain, and run a chunk of it.

Compiling is most of the wait on small models. So one chunk program serves all of warm-up and
sampling: how many draws, the thinning, the metric and the step size are all its arguments.
"""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.arrays import PyTree
from stochax._core.compiling import compile_soon, is_light
from stochax._core.keys import nth_key
from stochax._core.layout import Layout
from stochax.mcmc._kernel import Kernel, StepInfo
from stochax.mcmc._scan import advance, no_steps
from stochax.mcmc._space import Space
from stochax.mcmc._target import Target

_BUFFER_SIZE = 2**17
"""Numbers that one call may record. The draws that a user keeps live on the host."""
_MAX_CAPACITY = 1024


class Model(NamedTuple):
    """All of a target but its function."""

    space: Space
    args: tuple[PyTree, ...]


class Trace(NamedTuple):
    """What is recorded for each draw."""

    states: Any
    info: StepInfo


class Programs(NamedTuple):
    """The programs, which may still be compiling.

    Attributes:
        init: ``(kernel, model, position) -> state``.
        chunk: ``(kernel, model, state, order) -> (state, rows)``, where ``order`` holds two words
            of a key, the number of the first step, the count of draws and the thinning.
        row: The layout of a `Trace` in a row.
        capacity: How many rows a chunk has.
    """

    init: Future[Any]
    chunk: Future[Any]
    row: Layout
    capacity: int


def build_programs(
    logdensity: Callable[..., Any], kernel: Kernel, model: Model, *, brief: bool
) -> Programs:
    """Trace both programs, and leave them to compile. ``brief`` says that the run is short."""

    def init(kernel: Kernel, model: Model, position: jax.Array) -> Any:
        return kernel.init(position, Target._on(model.space, logdensity, model.args))

    def chunk(kernel: Kernel, model: Model, state: Any, order: jax.Array) -> tuple[Any, jax.Array]:
        target = Target._on(model.space, logdensity, model.args)
        key = jax.random.wrap_key_data(order[:2], impl="threefry2x32")
        first, count, thin = order[2], order[3], order[4]

        def draw(index: jax.Array, carry: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
            state, rows = carry
            steps = thin.astype(jnp.int32)
            state, info = advance(kernel, nth_key(key, first + index * thin), state, target, steps)
            values = row.join(jax.tree.leaves(Trace(state, info)))
            return state, jax.lax.dynamic_update_index_in_dim(rows, values, index, 0)

        rows = jnp.zeros((capacity, row.size), row.dtype)
        return jax.lax.fori_loop(jnp.uint32(0), count, draw, (state, rows))

    free = model.space.free
    traced = jax.jit(init).trace(kernel, model, jax.ShapeDtypeStruct((free.size,), free.dtype))
    quick = brief and is_light(traced.jaxpr)
    compiled_init = compile_soon(traced.lower(), quick)

    state = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), traced.out_info)
    row = Layout.of(Trace(state, no_steps()))
    capacity = int(np.clip(_BUFFER_SIZE // row.size, 1, _MAX_CAPACITY))
    order = np.zeros(5, np.uint32)
    compiled_chunk = compile_soon(jax.jit(chunk).lower(kernel, model, state, order), quick)
    return Programs(compiled_init, compiled_chunk, row, capacity)
