"""Run the data sets of an `Each` in vectorised groups, and tell which need the host after all."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, wait
from typing import Any

import jax
import numpy as np

from stochax._core.auditing.forgiving import forgiving
from stochax._core.compiling.cache import compile_once
from stochax._core.compiling.jaxprs import primitives
from stochax._core.inputs.each import DataSets
from stochax._core.inputs.keys import draw_key_words
from stochax._core.running.budget import Budget
from stochax._core.running.execution import on_accelerator
from stochax._core.running.machine import Threads, collecting_later, core_count
from stochax._core.trees.arrays import take
from stochax._core.trees.records import replace
from stochax.mcmc._driver.plan import Plan
from stochax.mcmc._engine.groups import Drawn, Group
from stochax.mcmc._engine.programs import Model
from stochax.mcmc._engine.starts import draw_units
from stochax.mcmc._judging.strained import Strained

_FEWEST_SETS = 48
"""On a CPU, fewer data sets do not pay for the longer compilation."""
_CHAINS, _ACCELERATED_CHAINS = 256, 2**14
"""The chains of a group. On a CPU, more would fall out of a core's cache."""
_NUMBERS, _ACCELERATED_NUMBERS = 2**23, 2**27
"""What the draws of a group may hold."""
_WORK, _ACCELERATED_WORK = 2**26, 2**33
"""A group cannot stop within its draws. So its steps, times the numbers in each, take seconds."""
_SMALLEST_GROUP, _LEAST_IN_A_STEP = 4, 64
_POLL_SECONDS = 0.1
_PATIENCE = 24
"""A group waits for its slowest member. So one gives up once a step takes more gradients than this
times the fourth root of the dimension, which is several times what a normal target needs."""


def seed_of(seed: np.random.SeedSequence, index: int) -> np.random.SeedSequence:
    """The seed of one data set."""
    entropy: Any = seed.entropy
    return np.random.SeedSequence([*np.ravel(entropy).tolist(), index])


def group_size(plan: Plan, sets: DataSets) -> int:
    """How many data sets to run at once. It is zero where vectorising them would not pay."""
    accelerated, size, lengths = on_accelerator(), plan.problem.space.free.size, plan.lengths
    jaxpr = plan.problem.logdensity.jaxpr
    if jaxpr is None or any("callback" in name for name in primitives(jaxpr.jaxpr)):
        return 0
    if plan.devices is not None or plan.execution(sets.at(0, False), True).data_devices > 1:
        return 0
    if not accelerated and (sets.count < _FEWEST_SETS or plan.costly or plan.factorises):
        return 0
    chains, numbers, work = _CHAINS, _NUMBERS, _WORK
    if accelerated:
        chains, numbers, work = _ACCELERATED_CHAINS, _ACCELERATED_NUMBERS, _ACCELERATED_WORK
    steps = max(plan.first_draws * lengths.thin, lengths.warmup.steps or 0)
    most = min(
        chains,
        numbers // (plan.first_draws * (size + 16) + plan.largest_array),
        work // (steps * max(plan.largest_array, _LEAST_IN_A_STEP)),
    )
    if (most := most // plan.chains) < _SMALLEST_GROUP:
        return 0
    return -(-sets.count // -(-sets.count // most))  # so that the groups are of one size


class Together:
    """Gives each data set's run, while the next groups are drawn in the background.

    A data set has the same start and the same keys as it would have on the host.
    """

    def __init__(
        self,
        plan: Plan,
        sets: DataSets,
        seed: np.random.SeedSequence,
        size: int,
        stop: threading.Event,
        budget: Budget,
    ) -> None:
        self._plan, self._sets, self._seed, self._size, self._stop = plan, sets, seed, size, stop
        self._budget, blank, space = budget, plan.warming(), plan.problem.space
        # The search for stranded chains is a quarter of what learning takes to compile and to run.
        self._blank = blank._replace(adaptation=replace(blank.adaptation, scattered=False))
        waits = plan.fallback is not None or not plan.kernel._traits(space).lockstep
        patience = _PATIENCE * space.free.size**0.25 if waits else np.inf
        self._course = plan.course(refine=False, vectorised=True, patience=patience)
        options: Any = {"course": self._course, "size": size, "starts": len(plan.problem.starts)}
        model = Model(space, sets.some(np.zeros(size, int)))
        with collecting_later():
            given = plan.problem.logdensity, self._blank, model, plan.code
            self._group = compile_once(Group.of, *given, varies=sets.varies, **options)
        self._ahead = 1 if on_accelerator() else core_count()
        self.threads = Threads(self._ahead)
        self._members: dict[int, Future[Drawn | None]] = {}

    def ahead_of(self, wanted: list[bool]) -> Iterator[int]:
        """The index of each data set, once the next ``wanted`` ones are under way."""
        size, groups = self._size, dict[int, Future[Drawn | None]]()
        for index in range(self._sets.count):
            number, place = divmod(index, size)
            if place == 0:
                groups.pop(number - 1, None)
                for other in range(number, number + self._ahead + 1):
                    if other not in groups and any(wanted[other * size : (other + 1) * size]):
                        groups[other] = self.threads.submit(self._draw, other)
            if wanted[index]:
                self._members[index] = groups[number]
            yield index

    def member(self, index: int) -> Drawn | None:
        """A data set's run, unless it is not wanted, failed, gave up or needs other coordinates."""
        job, place, group = self._members.pop(index, None), index % self._size, None
        while job and not (job.done() or self._stop.is_set()):
            wait([job], _POLL_SECONDS)
        with forgiving():  # alone, a data set meets any error again, and can explain it
            group = job.result() if job and job.done() else None
        if group is None or not group.run.going[place]:
            return None
        own = take(group, place)
        return None if Strained.of(own.run.now, own.trace.states, refined=False).found else own

    def _draw(self, number: int) -> Drawn | None:
        plan, problem = self._plan, self._plan.problem
        indices = np.minimum(number * self._size + np.arange(self._size), self._sets.count - 1)
        rngs = [np.random.default_rng(seed_of(self._seed, index)) for index in indices.tolist()]
        keys = np.stack([draw_key_words(rng, plan.chains) for rng in rngs])
        units = np.stack([draw_units(rng, self._course.probes, problem.space) for rng in rngs])
        units = units * plan.method._scattered(problem.space)
        starts, units = jax.tree.map(
            lambda x: x.astype(problem.space.free.dtype), (problem.starts, units)
        )
        model = Model(problem.space, self._sets.some(indices))
        began = time.perf_counter()
        drawn = self._group(self._blank, model, starts, units, keys, self._stop.is_set)
        if drawn is not None:
            evaluations = drawn.run.work[..., 1].sum() + drawn.trace.info._evaluations.sum()
            self._budget.charge(int(evaluations), time.perf_counter() - began)
        return drawn
