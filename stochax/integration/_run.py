"""Run the streams of points, and turn their tallies into an estimate.

Inside the user's trace the run is one program. Otherwise it goes in chunks, over cores or devices.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.running.execution import Execution
from stochax._core.running.machine import Threads
from stochax._core.running.progress import Pace, Progress
from stochax._core.trees.arrays import AnyArray, concatenate, take
from stochax._core.trees.records import replace
from stochax.integration._budget import Division
from stochax.integration._conclusion import About, Conclusion, conclude
from stochax.integration._estimate import Estimate
from stochax.integration._methods import Method
from stochax.integration._pilot import Tuning, pilot
from stochax.integration._problem import Problem
from stochax.integration._stream import Setup, Tally, advance

_INTERRUPTED = Notice(
    "interrupted",
    "The run was interrupted. The estimate and its error are those of the points so far.",
)


class Plan(NamedTuple):
    """The static settings of a run. ``blocks`` is the number of blocks in each stream."""

    about: About
    division: Division
    blocks: int
    execution: Execution
    eps: float

    def tuning(self, problem: Problem, words: AnyArray) -> Tuning:
        method = self.about.method
        if not self.division.round:
            return Tuning(antithetic=np.bool_(method.antithetic))
        return pilot(problem, ~words, method, self.division)

    def tallies(self, problem: Problem, count: int) -> Tally:
        empty = Tally.empty(problem, self.about.method, self.division, self.about.layout.size)
        return jax.tree.map(lambda leaf: np.repeat(leaf[None], count, axis=0), empty)

    def concluded(self, problem: Problem, tallies: Tally, blocks: int) -> Conclusion:
        tallies, about = take(tallies, slice(self.division.streams)), self.about
        with np.errstate(all="ignore"):
            return conclude(tallies, problem, about, self.points(blocks), self.eps)

    def points(self, blocks: int) -> int:
        return blocks * self.division.block * self.division.streams

    def stages(self, problem: Problem, tuning: Tuning, tallies: Tally, blocks: int) -> list[Any]:
        """The estimate so far, to be kept for `stochax.plot.convergence`.

        After the first block there are also estimates from only a few streams, so that the plot
        begins at a smaller number of evaluations.
        """
        counts = (4,) if self.about.method._quasi else (2, 4)
        fewer = [
            n for n in counts if blocks == 1 and n < self.division.streams <= self.division.block
        ]
        plans = [self._replace(division=self.division._replace(streams=n)) for n in fewer]
        return [
            plan.estimate(plan.concluded(problem, tallies, blocks), tuning, blocks)._stage()
            for plan in [*plans, self]
        ]

    def estimate(self, end: Conclusion, tuning: Tuning, blocks: int, *notices: Notice) -> Estimate:
        about = self.about
        spent = about.evaluations + self.division.pilot(about.method) + self.points(blocks)
        return Estimate._of(
            end, tuning, about._replace(evaluations=spent, notices=about.notices + notices)
        )


@functools.partial(jax.jit, static_argnums=0)
def whole(plan: Plan, problem: Problem, words: AnyArray) -> Estimate:
    """The run as a single program, for use under a trace."""
    devices = max(len(plan.execution.devices), 1)
    setup = Setup(problem, plan.tuning(problem, words), words)
    execution = dataclasses.replace(plan.execution, group=-(-plan.division.streams // devices))

    def stream(setup: Setup, own: tuple[AnyArray, Tally]) -> Tally:
        return advance(plan.about.method, plan.division, setup, *own, 0, plan.blocks)

    own = np.arange(execution.batch, dtype=np.uint32), plan.tallies(problem, execution.batch)
    end = plan.concluded(problem, execution.jit(stream)(setup, own), plan.blocks)
    return plan.estimate(end, setup.tuning, plan.blocks)


@functools.lru_cache(maxsize=32)
def _chunk(method: Method, division: Division, execution: Execution) -> Any:
    return execution.jit(lambda setup, own: advance(method, division, setup, *own))


def in_chunks(
    plan: Plan,
    problem: Problem,
    words: AnyArray,
    tolerance: tuple[float, float] | None,
    bar: Progress,
) -> Estimate:
    """Double the points until the budget is spent, or all intervals meet ``(rtol, atol)``."""
    execution, streams = plan.execution, plan.division.streams
    pace = Pace(fixed=execution.spans_processes)
    program = _chunk(plan.about.method, plan.division, execution)
    numbers = np.arange(streams + -streams % execution.batch, dtype=np.uint32)
    batches = numbers.reshape(-1, execution.batch)

    def placed(tuning: Tuning) -> Setup:
        return execution.share(jax.device_put(Setup(problem, tuning, words)))

    def one(setup: Setup, tallies: Tally, first: int, count: int, rows: np.ndarray) -> Tally:
        counts = np.where(rows < streams, count, 0).astype(np.int32)
        own = rows, take(tallies, rows), np.full_like(counts, first), counts
        return jax.device_get(program(setup, execution.deal(own)))

    def advanced(*work: Any) -> Tally:
        return concatenate([*threads.map(functools.partial(one, setup, *work), batches)])

    notices: list[Notice] = []
    done, tallies = 0, plan.tallies(problem, len(numbers))
    goal, stages, on_host = 1, [], jax.device_get(problem)
    bar.start("integrating", None if tolerance else plan.points(plan.blocks), "evaluations")
    with bar, Threads(execution.threads) as threads:
        # A chunk of no blocks compiles the program, while the pilot compiles and runs.
        shapes = jax.eval_shape(plan.tuning, problem, words)
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        tuning = threads.submit(plan.tuning, problem, words)
        one(placed(blank), tallies, 0, 0, batches[0])
        tuned = jax.device_get(tuning.result())
        setup = placed(tuned)
        try:
            while True:
                count = int(np.clip(pace.work, 1, goal - done))
                pace.start()
                tallies, done = advanced(tallies, done, count), done + count
                pace.stop(count)
                bar.advance(plan.points(count))
                if done < goal:
                    continue
                stages += plan.stages(on_host, tuned, tallies, done)
                unmet = unmet_tolerance(stages[-1][1], *tolerance) if tolerance else ()
                if tolerance and (not unmet or tallies.invalid.any()):  # more points cannot help
                    break
                if done == plan.blocks:
                    notices += unmet
                    break
                goal = min(2 * goal, plan.blocks)
        except KeyboardInterrupt:
            if not done:
                raise
            notices.append(_INTERRUPTED)
    estimate = plan.estimate(plan.concluded(on_host, tallies, done), tuned, done, *notices)
    earlier = [stage for stage in stages if stage[0] < estimate.num_evaluations]
    return replace(estimate, _earlier=tuple(earlier))


def unmet_tolerance(rows: np.ndarray, rtol: float, atol: float) -> tuple[Notice, ...]:
    """A warning if any interval is too wide. ``rows`` has the values and the intervals' ends."""
    value, low, high = rows
    if np.all(np.maximum(high - value, value - low) <= np.maximum(atol, rtol * np.abs(value))):
        return ()
    message = (
        f"The interval is still wider than rtol={rtol:g} and atol={atol:g} allow. Raise n, or "
        "loosen them. A value near zero needs atol, and float32 allows no rtol below 1e-6."
    )
    return (Notice("budget_spent", message),)
