"""The two compiled programs behind `sample`: one starts chains, and one runs a chunk of steps.

On small models, compiling takes most of the time. So one chunk program serves all of warm-up and
sampling: the number of draws, the mass matrix and the step size are all its arguments.
"""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.batched import Batched
from stochax._core.compiling.cache import compile_once
from stochax._core.compiling.executables import compile_soon, is_light
from stochax._core.compiling.jaxprs import operations
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.keys import from_words, nth_key
from stochax._core.running.execution import Execution, on_accelerator
from stochax._core.trees.arrays import PyTree
from stochax._core.trees.layout import Layout
from stochax._model.space import Space
from stochax._model.target import Target
from stochax.mcmc._engine.rows import Row, Trace
from stochax.mcmc._kernel import Kernel, StepInfo
from stochax.mcmc._scan import fill, no_steps

_BUFFER_SIZE, _VECTORISED_BUFFER_SIZE, _ACCELERATED_BUFFER_SIZE = 2**17, 2**20, 2**24
"""Numbers that one call may record on a device. The draws that a user keeps live on the host."""
_MAX_CAPACITY, _FEWEST_FACTORISED = 1024, 8
_MANY_LEAVES = 32
_QUICK, _FOR_EACH_ENTRY = 250_000, 20
"""The `operations` of a quick density with those of a kernel, which has so many for each entry."""


class Model(NamedTuple):
    """The arrays of a target, which compiled programs take as an argument: its space and data."""

    space: Space
    args: tuple[PyTree, ...]

    @property
    def position(self) -> jax.ShapeDtypeStruct:
        """The shape and dtype of a position."""
        return jax.ShapeDtypeStruct((self.space.free.size,), self.space.free.dtype)

    def target(self, logdensity: Callable[..., Any]) -> Target:
        return Target._on(self.space, logdensity, self.args)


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
    code: Frozen | None = None
    execution: Callable[[bool], Execution] = lambda _: Execution((), 1, 1)

    def start(self, kernel: Kernel, model: Model) -> Batched:
        """The program for ``kernel.init``. Its positions share the kernel's leaves and a model."""
        given = self.logdensity, kernel, model, self.code
        return compile_once(_start, *given, accelerated=on_accelerator())

    def chunk(self, kernel: Kernel, model: Model, **options: Any) -> Chunk:
        """The ``options`` are those of `_chunk`."""
        options["built_in"] = self.code is None
        return compile_once(_chunk, self.logdensity, kernel, model, self.code, **options)


def point_program(logdensity: Frozen, model: Model, gradient: bool) -> Batched:
    """The program for a target's `Point`, or without ``gradient`` for its log-density alone.

    It takes the same inputs as the start of a kernel that has no leaves.
    """
    options = {"gradient": gradient, "accelerated": on_accelerator()}
    return compile_once(_points, logdensity, None, model, None, **options)


def _points(
    logdensity: Frozen, _: None, model: Model, *, gradient: bool, accelerated: bool
) -> Batched:
    def at(shared: PyTree, position: jax.Array) -> Any:
        point = shared[1].target(logdensity).at(position, gradient=gradient)
        return point if gradient else point.logdensity

    options = {"accelerated": accelerated, "light": _is_long(logdensity, model)}
    return Batched.of(at, ([], model), model.position, bulk=not gradient, **options)


def _start(logdensity: Frozen, kernel: Kernel, model: Model, *, accelerated: bool) -> Batched:
    leaves, structure = jax.tree.flatten(kernel)

    def init(shared: PyTree, position: jax.Array) -> Any:
        leaves, model = shared
        return jax.tree.unflatten(structure, leaves).init(position, model.target(logdensity))

    light = _is_quick(logdensity, model) or _is_long(logdensity, model)
    return Batched.of(init, (leaves, model), model.position, accelerated=accelerated, light=light)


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
    factorises = kernel._factorises
    with jax.enable_x64(jax.enable_x64.value or factorises):
        return Chunk(compile_soon(jitted, inputs, light or factorises), row, room)


def _is_quick(logdensity: Frozen, model: Model) -> bool:
    """Whether the best code for a target would save less time than it takes to compile."""
    own = _FOR_EACH_ENTRY * model.space.free.size
    return logdensity.jaxpr is not None and own + operations(logdensity.jaxpr.jaxpr) < _QUICK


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
    if kernel._factorises:  # each chunk begins with one law more
        size = max(size, _FEWEST_FACTORISED * row.whole.size * execution.group)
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
