"""Map an accelerator's draws to the user's points before they go to the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from stochax._core.compiling.cache import compile_once
from stochax._core.running.execution import Execution
from stochax._core.trees.arrays import AnyArray
from stochax._core.trees.layout import Layout
from stochax._geometry.bijection import Composed
from stochax._model.space import Space
from stochax.mcmc._engine.programs import Chunk, Compiler
from stochax.mcmc._engine.rows import Row, Trace

_WORTH_PLACING = 2**14
"""Numbers in one draw of all chains. The count of draws is no part of it, since a longer run must
round its first draws as a shorter one does."""


class Placed(NamedTuple):
    """States, their flat constrained points, and the log-Jacobian of the learned coordinates."""

    states: Any
    points: AnyArray
    log_det: AnyArray

    @classmethod
    def of(cls, states: Any, coordinates: Composed, space: Space) -> "Placed":
        """``space`` has no learned coordinates. Leading axes are kept."""
        points, log_det = coordinates.forward(states.position)
        if any(space.constraints):
            points = space.layout.join(space.forward(points)[0])
        return cls(states, points, log_det)


class Placing(NamedTuple):
    """The program ``(space, buffer) -> buffer``, from brief rows to rows of this ``layout``.

    Those are traces whose states are `Placed`.
    """

    program: Callable[..., Any]
    layout: Layout


def placing_for(
    compiler: Compiler, chunk: Chunk, space: Space, chains: int, execution: Execution
) -> Placing | None:
    """``None`` leaves the map to the host."""
    mapped = any(space.constraints) or space.learned.parts
    if not (execution.accelerated and mapped and chains * space.layout.size >= _WORTH_PLACING):
        return None
    row, built_in = chunk.row, compiler.code is None
    options: Any = {
        "row": row,
        "capacity": chunk.capacity(row.size(brief=True)),
        "built_in": built_in,
    }
    options["execution"] = execution
    return compile_once(_placing, compiler.logdensity, None, space, None, **options)


def _placing(
    _: Any, __: None, space: Space, *, row: Row, capacity: int, execution: Execution, built_in: bool
) -> Placing:
    """A ``built_in`` kernel's positions need not go to the host."""

    def needed(path: tuple[Any, ...], leaf: jax.Array) -> jax.Array | None:
        return None if built_in and getattr(path[-1], "name", "") == "position" else leaf

    def on_row(space: Space, values: jax.Array) -> Trace:
        states, info = row.unravel(values, brief=True)
        _, points, log_det = Placed.of(states, space.learned, space._plain())
        log_det = jnp.asarray(log_det, states.logdensity.dtype)
        return Trace(Placed(jax.tree.map_with_path(needed, states), points, log_det), info)

    width = row.size(brief=True)
    example = jax.ShapeDtypeStruct((width,), row.whole.dtype)
    layout = Layout.of(jax.eval_shape(on_row, space, example))

    def on_buffer(space: Space, buffer: jax.Array) -> jax.Array:
        rows = buffer[: capacity * width].reshape(capacity, width)
        return jax.vmap(lambda values: layout.ravel(on_row(space, values)))(rows).ravel()

    return Placing(execution.jit(on_buffer), layout)
