"""A function of one position, compiled once and evaluated from the host at any number of them."""

import dataclasses
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.batching import vector_width
from stochax._core.compiling.executables import compile_soon, is_light
from stochax._core.reporting.notices import Notice, issue
from stochax._core.running.budget import current_budget
from stochax._core.running.execution import device_count
from stochax._core.running.machine import core_count, sharing_blas, workers
from stochax._core.trees.arrays import PyTree
from stochax._core.trees.layout import Layout

_ON_CPU, _ON_ACCELERATOR = (2**17, 128), (2**20, 1024)
"""The most numbers that one call returns, and the most positions that it takes."""
_MOST_VECTORISED = 256
_CALLS_AHEAD = 64
"""How many calls an accelerator is given before the host waits for them."""
_PATIENCE = 30.0
_SLOW = Notice(
    "slow_density",
    f"A few evaluations of the log-density have run for {_PATIENCE:.0f} seconds. If it "
    "has a loop, such as an ODE solver, bound its steps and keep its parameters in a sound range.",
)


@dataclasses.dataclass(frozen=True, eq=False)
class Batched:
    """The program for ``function(shared, position)`` at many positions. It may still be compiling.

    An accelerator takes as many positions at once as fit in modest memory. A CPU loops over them,
    which compiles faster and wastes nothing on a single position.

    Attributes:
        program: ``(shared, positions, count) -> rows``, for the first ``count`` positions.
        positions: The shape and dtype that it takes.
        row: The layout of one result in a row.
        light: Whether the function has only small arrays.
        in_turn: Whether calls must follow each other, because each uses all the devices.
        costly: Whether even a few positions are worth sharing among the cores.
    """

    program: Future[Any]
    positions: jax.ShapeDtypeStruct
    row: Layout
    light: bool
    in_turn: bool
    costly: bool

    @classmethod
    def of(
        cls,
        function: Callable[[PyTree, jax.Array], PyTree],
        shared: PyTree,
        position: jax.ShapeDtypeStruct,
        *,
        accelerated: bool,
        bulk: bool = False,
        light: bool = False,
        costly: bool = False,
    ) -> "Batched":
        """Begin to compile.

        Args:
            bulk: Whether positions come by the thousand, so that a CPU should vectorise them too.
            light: Whether to count the function as light, whatever the size of its arrays.
        """
        jitted = jax.jit(function)
        traced = jitted.trace(shared, position)
        row, light = Layout.of(traced.out_info), light or is_light(traced.jaxpr)
        numbers, most = _ON_ACCELERATOR if accelerated else _ON_CPU
        capacity, width = int(np.clip(numbers // max(row.size, position.size), 1, most)), 1
        if accelerated:
            width = vector_width(traced.jaxpr.jaxpr, capacity, accelerated)
            capacity -= capacity % width
        elif bulk:
            capacity = width = vector_width(traced.jaxpr.jaxpr, _MOST_VECTORISED)

        def one(shared: PyTree, position: jax.Array) -> jax.Array:
            return row.ravel(jitted(shared, position))

        def each(shared: PyTree, positions: jax.Array, count: jax.Array) -> jax.Array:
            def fill(index: jax.Array, rows: jax.Array) -> jax.Array:
                if width == 1:
                    own = jax.lax.dynamic_index_in_dim(positions, index, keepdims=False)
                    return jax.lax.dynamic_update_index_in_dim(rows, one(shared, own), index, 0)
                some = jax.lax.dynamic_slice_in_dim(positions, index * width, width)
                found = jax.vmap(one, (None, 0))(shared, some)
                return jax.lax.dynamic_update_slice_in_dim(rows, found, index * width, 0)

            if capacity == width > 1:
                return jax.vmap(one, (None, 0))(shared, positions)
            turns = count if width == 1 else jax.lax.div(count + (width - 1), np.int32(width))
            rows = jnp.zeros((capacity, row.size), row.dtype)
            return jax.lax.fori_loop(np.int32(0), turns, fill, rows)

        positions = jax.ShapeDtypeStruct((capacity, position.size), position.dtype)
        inputs = shared, positions, np.int32(0)
        program = compile_soon(jax.jit(each), inputs, light, rarely_run=not (bulk or costly))
        in_turn = accelerated or device_count(shared) > 1
        return cls(program, positions, row, light, in_turn, costly)

    def __call__(
        self,
        shared: PyTree,
        positions: np.ndarray,
        tally: Callable[[int], None],
        timed: bool = True,
    ) -> PyTree:
        """The results at rows of positions, along a leading axis, within the current budget.

        ``tally`` is told how many positions are evaluated, even if the budget then runs out. Unless
        the calls are ``timed``, they tell the budget nothing of what one evaluation takes.
        """
        budget, (capacity, size) = current_budget(), self.positions.shape
        budget.require(len(positions))
        program = budget.result(self.program)

        @np.errstate(over="ignore")  # a climb may try a position beyond float32
        def rows_at(some: np.ndarray) -> np.ndarray:
            parts = np.split(some, range(capacity, len(some), capacity))
            calls = []
            for part in parts:  # a vectorised call evaluates its padding, which must be harmless
                padded = np.empty((capacity, size), self.positions.dtype)
                padded[: len(part)], padded[len(part) :] = part, part[-1]
                calls.append(program(shared, padded, np.int32(len(part))))
            return np.concatenate(jax.device_get(calls))[: len(some)]

        share = capacity * (_CALLS_AHEAD if self.in_turn else 1)
        if self.costly and not self.in_turn:
            share = min(share, 1 + len(positions) // core_count())
        at_once = share * (1 if self.in_turn else core_count())
        found, patient = [np.zeros((0, self.row.size), self.row.dtype)], True
        for first in range(0, len(positions), at_once):
            some, began = positions[first : first + at_once], time.perf_counter()
            shares = np.split(some, range(share, len(some), share))
            budget.require(len(some))
            tally(len(some))
            with sharing_blas(core_count() if self.costly else len(shares)):
                jobs = [workers().submit(rows_at, each) for each in shares]
                if patient and not (patient := budget.wait(jobs, _PATIENCE)):
                    issue([_SLOW])
                found += map(budget.result, jobs)
            budget.charge(len(some), timed * (time.perf_counter() - began))
        return self.row.unravel(np.concatenate(found))
