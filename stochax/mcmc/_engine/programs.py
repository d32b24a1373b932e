"""The two compiled programs behind `sample`: one starts chains, and one runs a chunk of steps.

On small models, compiling takes most of the time. So one chunk program serves all of warm-up and
sampling: the number of draws, the mass matrix and the step size are all its arguments.
"""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.cache import compile_once
from stochax._core.compiling.executables import compile_soon, is_light
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.keys import from_words, nth_key
from stochax._core.running.execution import Execution
from stochax._core.trees.arrays import PyTree
from stochax._core.trees.layout import Layout
from stochax._model.space import Space
from stochax._model.target import Target
from stochax.mcmc._engine.rows import Row, Trace
from stochax.mcmc._kernel import Kernel, StepInfo
from stochax.mcmc._scan import fill, no_steps

_BUFFER_SIZE, _VECTORISED_BUFFER_SIZE, _ACCELERATED_BUFFER_SIZE = 2**17, 2**20, 2**24
"""Numbers that one call may record on a device. The draws that a user keeps live on the host."""
_MAX_CAPACITY, _MAX_STARTS = 1024, 128
_MANY_LEAVES = 32


class Model(NamedTuple):
    """The arrays of a target, which compiled programs take as an argument: its space and data."""

    space: Space
    args: tuple[PyTree, ...]

    def target(self, logdensity: Callable[..., Any]) -> Target:
        return Target._on(self.space, logdensity, self.args)


@dataclasses.dataclass(frozen=True, eq=False)
class Start:
    """The program that evaluates new chains, which may still be compiling.

    Attributes:
        program: ``(kernel's leaves, model, positions, count) -> rows``, for the first ``count``.
        row: The layout of a state in a row.
        capacity: How many positions it takes.
        light: What `is_light` says of one evaluation.
    """

    program: Future[Any]
    row: Layout
    capacity: int
    light: bool


class Chunk(NamedTuple):
    """The program that advances a batch of chains, which may still be compiling.

    Attributes:
        program: ``((kernel's leaves, model, order), (states, keys)) -> (states, buffer)``.
            ``order`` holds the number of the first step, the count of draws, the thinning, and the
            distance between rows in the buffer.
        row: How a draw is recorded.
        room: The length of each chain's buffer, less a spare row for the garbage of `fill`.
    """

    program: Future[Any]
    row: Row
    room: int

    def capacity(self, width: int) -> int:
        """How many rows fit in the buffer, if they start ``width`` apart."""
        return 1 + (self.room - self.row.whole.size) // width


class Compiler(NamedTuple):
    """What makes the programs of one run. ``code`` is the `user_code` of its method.

    ``execution`` gives the plan for a kernel that does, or does not, keep its chains in lockstep.
    """

    logdensity: Frozen
    code: Frozen | None
    execution: Callable[[bool], Execution]

    def start(self, kernel: Kernel, model: Model) -> Start:
        return compile_once(_start, self.logdensity, kernel, model, self.code)

    def chunk(self, kernel: Kernel, model: Model, **options: Any) -> Chunk:
        """The ``options`` are those of `_chunk`."""
        options["built_in"] = self.code is None
        return compile_once(_chunk, self.logdensity, kernel, model, self.code, **options)


def _start(logdensity: Frozen, kernel: Kernel, model: Model) -> Start:
    leaves, structure = jax.tree.flatten(kernel)

    @jax.jit
    def init(leaves: list[Any], model: Model, position: jax.Array) -> Any:
        return jax.tree.unflatten(structure, leaves).init(position, model.target(logdensity))

    free = model.space.free
    traced = init.trace(leaves, model, jax.ShapeDtypeStruct((free.size,), free.dtype))
    row, light = Layout.of(traced.out_info), is_light(traced.jaxpr) or _is_long(logdensity, model)
    capacity = int(np.clip(_BUFFER_SIZE // row.size, 1, _MAX_STARTS))

    def each(leaves: list[Any], model: Model, positions: jax.Array, count: jax.Array) -> jax.Array:
        def evaluate(index: jax.Array, rows: jax.Array) -> jax.Array:
            position = jax.lax.dynamic_index_in_dim(positions, index, keepdims=False)
            values = row.ravel(init(leaves, model, position))
            return jax.lax.dynamic_update_index_in_dim(rows, values, index, 0)

        return jax.lax.fori_loop(
            np.int32(0), count, evaluate, jnp.zeros((capacity, row.size), row.dtype)
        )

    given = (leaves, model, jax.ShapeDtypeStruct((capacity, free.size), free.dtype), np.int32(0))
    return Start(compile_soon(jax.jit(each), given, light, rarely_run=True), row, capacity, light)


def _chunk(
    logdensity: Frozen,
    kernel: Kernel,
    model: Model,
    *,
    state: Layout,
    light: bool,
    execution: Execution,
    **options: bool,
) -> Chunk:
    jitted, inputs, row, room = chunk_program(
        logdensity, kernel, model, state.zeros(), execution, **options
    )
    light = (light and execution.batch == 1) or _is_long(logdensity, model)
    return Chunk(compile_soon(jitted, inputs, light), row, room)


def _is_long(logdensity: Frozen, model: Model) -> bool:
    """Whether a target is many small operations, so that compiling them is most of its cost."""
    many = len(model.space.free.shapes) >= _MANY_LEAVES
    return many and logdensity.jaxpr is not None and is_light(logdensity.jaxpr)


def chunk_program(
    logdensity: Callable[..., Any],
    kernel: Kernel,
    model: Model,
    state: Any,
    execution: Execution,
    thins: bool = True,
    built_in: bool = False,
) -> tuple[Any, PyTree, Row, int]:
    """The jitted chunk for states like ``state``, example inputs, its `Row` and its ``room``.

    Without ``thins``, the inner loop for thinning is left out, which saves a tenth of the time to
    compile.
    """
    leaves, structure = jax.tree.flatten(kernel)
    row = Row.of(Trace(state, no_steps(len(kernel._block_names()))), built_in)
    size = _BUFFER_SIZE if execution.group == 1 else _VECTORISED_BUFFER_SIZE
    size = _ACCELERATED_BUFFER_SIZE if execution.accelerated else size
    room = row.whole.size + min(size // execution.group, _MAX_CAPACITY * row.brief.size)

    def chunk(shared: PyTree, own: PyTree) -> tuple[Any, jax.Array]:
        (leaves, model, (first, count, thin, width)), (state, words) = shared, own
        kernel = jax.tree.unflatten(structure, leaves)
        target = model.target(logdensity)
        key, thin = nth_key(from_words(words), first), thin if thins else 1

        def record(rows: jax.Array, index: jax.Array, state: Any, info: StepInfo) -> jax.Array:
            values = row.ravel(Trace(state, info))
            return jax.lax.dynamic_update_slice(rows, values, [(index * width).astype("u4")])

        rows = jnp.zeros(room + row.whole.size, row.whole.dtype)
        return fill(kernel, key, state, target, count, thin, record, rows)

    def batched(leaf: np.ndarray) -> np.ndarray:
        return np.zeros((execution.batch, *leaf.shape), leaf.dtype)

    shared = (leaves, model, np.zeros(4, np.int32))
    own = execution.deal(jax.tree.map(batched, (state, np.zeros(2, np.uint32))))
    inputs = (execution.share(shared), own)
    return execution.jit(chunk), inputs, row, room
