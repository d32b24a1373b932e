"""Run a method in compiled code.

Under the user's ``jit``, ``vmap`` or ``grad``, the whole solve is one loop. Otherwise it runs in
short chunks, between which the host shows progress and can act on Ctrl-C.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.batching import in_groups
from stochax._core.compiling.executables import compile_soon, is_light
from stochax._core.compiling.jaxprs import hoisted
from stochax._core.compiling.tracing import Frozen
from stochax._core.running.machine import uninterrupted
from stochax._core.running.progress import Pace, Progress
from stochax._core.trees.arrays import AnyArray, PyTree
from stochax.optim._errors import closing_findings
from stochax.optim._implicit import differentiable
from stochax.optim._kkt import System
from stochax.optim._optimiser import NO_PAUSE, Effort, Optimiser, Tally, Task
from stochax.optim._problem import Form, Inputs, point_at, task_of
from stochax.optim._status import Status, first_of, succeeded

_BEGIN, _GO_ON, _STOP = range(3)


class Outcome(NamedTuple):
    """All that a result is made of. Values have the user's sign, except in the tally's trail."""

    x: PyTree
    value: AnyArray
    tally: Tally
    findings: dict[str, Any]


def whole_run(function: Frozen, form: Form, method: Optimiser, inputs: Inputs) -> tuple[Any, ...]:
    """The position and value at the end of a run with no pause, its tally and its findings."""
    task = task_of(function, method, form, inputs)
    state = method._run(task, method._start(task), NO_PAUSE)
    return state.here.position, state.here.value, state.tally, method._findings(task, state)


class Solver:
    """The compiled programs for one function and kind of method, passed as its pytree leaves."""

    def __init__(
        self, function: Frozen, method: Optimiser, inputs: Inputs, *, form: Form, traced: bool
    ) -> None:
        """``traced`` selects the program: `whole` if it is true, and otherwise `in_chunks`."""
        self._function, self._form = function, form
        self._structure = jax.tree.structure(method)
        self._pace = Pace()
        self.whole = jax.jit(self._whole)
        if not traced:
            self._compile(jax.tree.leaves(method), inputs)

    def _whole(self, leaves: list[Any], inputs: Inputs) -> Outcome:
        def solve(leaves: list[Any], inputs: Inputs) -> tuple[Any, ...]:
            method = jax.tree.unflatten(self._structure, leaves)
            return whole_run(self._function, self._form, method, inputs)

        frozen = jax.lax.stop_gradient((hoisted(solve, leaves, inputs), leaves, inputs))
        position, value, tally, findings = in_groups(lambda solve, *rest: solve(*rest))(*frozen)
        method, task = self._unpack(leaves, inputs)
        empty = ~jnp.all(task.objective.box.low <= task.objective.box.high)
        tally = tally._replace(status=first_of((empty, Status.NOT_FINITE), otherwise=tally.status))
        if task.conditions is None:
            position, value = differentiable(task, position, value, tally.status)
        else:
            system = System(task.objective, task.conditions)
            position, findings["multipliers"] = system.differentiable(
                position, findings["multipliers"], succeeded(tally.status)
            )
            value = task.objective.value(position)
        return self._outcome(method, task, inputs, position, value, tally, findings)

    def _advance(self, leaves: list[Any], inputs: Inputs, state: Any, order: jax.Array) -> Any:
        method, task = self._unpack(leaves, inputs)
        state = jax.lax.cond(order[0] == _BEGIN, lambda: method._start(task), lambda: state)
        state = method._run(task, state, Effort(*order[1:]))
        here, tally = state.here, state.tally
        stopped = (order[0] == _STOP) & (tally.status < 0)
        tally = tally._replace(
            status=jnp.where(stopped, np.int32(Status.INTERRUPTED), tally.status)
        )
        findings = method._findings(task, state)
        return state, self._outcome(
            method, task, inputs, here.position, here.value, tally, findings
        )

    def _unpack(self, leaves: list[Any], inputs: Inputs) -> tuple[Optimiser, Task]:
        method = jax.tree.unflatten(self._structure, leaves)
        return method, task_of(self._function, method, self._form, inputs)

    def _outcome(
        self,
        method: Optimiser,
        task: Task,
        inputs: Inputs,
        position: Any,
        value: Any,
        tally: Tally,
        findings: Any,
    ) -> Outcome:
        form, objective, layout = self._form, task.objective, self._form.layout
        signed = (form.sign * value).astype(objective.output.dtype)
        if inputs.sparsity is not None:  # whose driver does the closing evaluations
            rounded = position.astype(layout.dtype)
            with jax.enable_x64(bool(form.x64)):
                x = point_at(layout, inputs.space, rounded)
            return Outcome(x, signed, tally, findings | {"position": position})
        if form.closing:
            anew = functools.partial(task_of, self._function, method, form)
            fit = anew, task, form, inputs, (position, value, tally.status), findings
            findings = findings | _if_ended(tally, closing_findings, *fit)
            spent = form.closing * jnp.int32(tally.status >= 0)
            tally = tally._replace(evaluations=tally.evaluations + spent)
        return Outcome(point_at(layout, inputs.space, position), signed, tally, findings)

    def in_chunks(
        self, leaves: list[Any], inputs: Inputs, progress: Progress
    ) -> tuple[Outcome, np.ndarray]:
        """Run to the end, and return the outcome and all iterates. Ctrl-C returns those so far."""
        advance, room = functools.partial(self._chunk, leaves, inputs), self._form.room
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self._shapes)
        stage = _Stage(blank, None, np.zeros(3, np.int64), [])

        def next_stage(stage: _Stage, order: int, work: float) -> _Stage:
            _, evaluations, steps = stage.counts
            pause = np.minimum([evaluations + work, steps + room - 1 if room else np.inf], NO_PAUSE)
            state, outcome = advance(stage.state, np.array([order, *pause], np.int32))
            counts = np.array(outcome.tally[:3], np.int64)
            rows = np.arange(steps, counts[2] + 1) % max(room, 1)
            trail = [*stage.trail, np.asarray(outcome.tally.trail)[rows]] if room else []
            return _Stage(state, outcome, counts, trail)

        # Start well below the chunk size of the last call, since new data may be much slower.
        work = max(self._pace.work / 16, 16)
        progress.start("optimising", int(inputs.budget.evaluations), "evaluations")
        try:
            while stage.outcome is None or stage.counts[0] < 0:
                before = stage.counts[1]
                self._pace.start()
                stage = next_stage(stage, _BEGIN if stage.outcome is None else _GO_ON, work)
                self._pace.stop(stage.counts[1] - before)
                work = max(self._pace.work, 1)
                progress.advance(int(stage.counts[1] - before), f"value {stage.outcome.value:.6g}")
        except KeyboardInterrupt:
            if stage.outcome is None:
                raise
            with uninterrupted():
                stage = next_stage(stage, _STOP, 0)
        # Each piece begins with the iterate on which the one before ended.
        pieces = [piece[:-1] for piece in stage.trail[:-1]] + stage.trail[-1:]
        trail = np.concatenate(pieces) if room else np.asarray(stage.outcome.tally.trail)
        return stage.outcome, trail

    def _compile(self, leaves: list[Any], inputs: Inputs) -> None:
        def start(leaves: list[Any], inputs: Inputs) -> Any:
            method, task = self._unpack(leaves, inputs)
            return method._start(task)

        shapes = jax.eval_shape(start, leaves, inputs)
        self._shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes)
        chunk, given = jax.jit(self._advance), (leaves, inputs, self._shapes, np.zeros(3, np.int32))
        # A sparse factor's time goes to scattered updates, which no option speeds up.
        light = inputs.sparsity is not None or is_light(chunk.trace(*given).jaxpr)
        self._chunk = compile_soon(chunk, given, light).result()


class _Stage(NamedTuple):
    """A run between two chunks. One assignment replaces it, so Ctrl-C leaves it consistent."""

    state: Any
    outcome: Any
    counts: np.ndarray
    trail: list[np.ndarray]


def _if_ended(tally: Tally, function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)`` after the last chunk, and zeros before."""
    call = hoisted(lambda: function(*arguments))
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(call))
    return jax.lax.cond(tally.status >= 0, call, lambda: zeros)
