"""The checked arguments of `sample`, and the run that they make of one data set."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from stochax._core.auditing.audit import audit
from stochax._core.auditing.binding import Bound
from stochax._core.compiling.cache import user_code
from stochax._core.compiling.executables import is_light
from stochax._core.compiling.jaxprs import largest_factor
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.checks import check_count
from stochax._core.inputs.keys import draw_key_words
from stochax._core.inputs.labels import read_labels
from stochax._core.running.execution import Execution
from stochax._core.running.machine import check_memory, collecting_later
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import AnyArray, PyTree
from stochax._core.trees.labels import Labels
from stochax._model.minibatch import check_rows
from stochax._model.model import Subject
from stochax._model.space import Space
from stochax._model.target import Target, checked_logdensity
from stochax.mcmc._driver.job import Job
from stochax.mcmc._driver.result import Fit
from stochax.mcmc._driver.run import Run
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.programs import Compiler, Model
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._engine.starts import count_superchains, place_at_mode, place_chains
from stochax.mcmc._engine.warmup import Adaptation
from stochax.mcmc._judging.limits import check_scale
from stochax.mcmc._judging.until import Until
from stochax.mcmc._kernel import Kernel, check_kernel
from stochax.mcmc._kernels.langevin import ULA
from stochax.mcmc._kernels.microcanonical import Microcanonical
from stochax.mcmc._kernels.nuts import NUTS
from stochax.mcmc._kernels.own_code import exercise, jittered, needs_density
from stochax.mcmc._saving.checkpoint import Checkpoint
from stochax.mcmc._saving.identity import Call
from stochax.mcmc._starts import Approximated, PerChain, read_starts
from stochax.mcmc._warmup.default import default_kernel
from stochax.mcmc._warmup.prepare import prepare
from stochax.mcmc._warmup.schedule import Warmup

DEFAULT_CHAINS = 4


@dataclasses.dataclass(frozen=True)
class Lengths:
    """How long a run is. ``thinned`` says whether the user chose ``thin``."""

    warmup: Warmup
    draws: int | Until
    thin: int
    thinned: bool


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that depends only on the shapes of the data.

    Attributes:
        subject: What else is known of the model.
        init: As the user wrote it.
        starts: A position for each point that it gives.
        provisional: Whether the method is a default that warm-up may replace by NUTS.
        code: What the user's code in the method traces to, if there is any.
        costly: Whether a gradient takes long.
    """

    logdensity: Frozen
    subject: Subject
    init: PyTree
    space: Space
    starts: np.ndarray
    chains: int
    method: Kernel
    provisional: bool
    code: Frozen | None
    costly: bool
    lengths: Lengths
    devices: Any

    @classmethod
    def of(
        cls,
        logdensity: Callable[..., Any] | None,
        init: PyTree,
        args: tuple[Any, ...],
        *,
        method: Kernel | None,
        constraints: PyTree,
        labels: tuple[Any, Any, Labels | None],
        chains: int | None,
        lengths: Lengths,
        devices: Any,
        repeated: bool,
    ) -> "Plan":
        """``labels`` are ``dims``, ``coords`` and the start's own. It is ``repeated`` by `Each`."""
        if method is not None:
            check_kernel("method", method)
        if logdensity is None and (method is None or needs_density(method)):
            raise TypeError("logdensity may be None only for Gibbs with an update for every block.")
        logdensity = checked_logdensity(logdensity, args)
        space, starts = read_starts(init, constraints, method or NUTS(), args)
        subject = Subject.of(logdensity, args)
        shapes = subject.shapes() | space.layout.shapes_by_name
        dims, coords, known = labels
        space = space.labelled(read_labels(dims, coords, shapes, known or subject.labels))
        frozen = Frozen(logdensity, space.layout.zeros(), *args)
        count = _count_chains(chains, len(starts) if isinstance(init, PerChain) else None)
        costly = frozen.jaxpr is not None and not is_light(frozen.jaxpr)
        chosen = method or default_kernel(
            space.free.size, count, costly or repeated, lengths.warmup
        )
        provisional = method is None and isinstance(chosen, Microcanonical)
        use = functools.partial(_exercise, frozen)
        code = user_code(chosen, use, starts[0], Model(space, args))
        return cls(
            frozen,
            subject,
            init,
            space,
            starts,
            count,
            chosen,
            provisional,
            code,
            costly,
            lengths,
            devices,
        )

    @property
    def exact(self) -> bool:
        """Whether the user placed each chain."""
        return isinstance(self.init, PerChain)

    def storage(self) -> Samples:
        """Room for the draws, or an error if they cannot fit in memory."""
        scattered, draws = bool(jittered(self.method, self.space).all()), self.lengths.draws
        superchains = count_superchains(self.starts, self.exact, self.chains, scattered)
        written = self.init.positions if self.exact else self.init
        samples = Samples.empty(self.space, written, self.chains, superchains)
        samples.reserve(length := 10 if isinstance(draws, Until) else draws)
        check_memory(
            self.chains * length * 4 * samples.draws.itemsize * self.subject.determined_size,
            "The model's deterministic values",
            "Keep fewer draws, or compute the large ones afterwards with fit.derive.",
        )
        return samples

    def execution(self, args: tuple[Any, ...], lockstep: bool) -> Execution:
        matrix = largest_factor(self.logdensity.jaxpr.jaxpr) if self.costly else 0
        return Execution.plan(self.chains, lockstep, self.devices, args, matrix)

    def new_chains(self, args: tuple[Any, ...], rng: np.random.Generator) -> Chains:
        """Chains with no states yet, whose programs have begun to compile."""
        compiler = Compiler(self.logdensity, self.code, functools.partial(self.execution, args))
        kernel, model = prepare(self.method, self.space), Model(self.space, args)
        keys = draw_key_words(rng, self.chains)
        with collecting_later():
            return Chains(compiler, self.method, kernel, model, keys, self.lengths.thin)

    def run(
        self, args: tuple[Any, ...], seed: np.random.SeedSequence, path: Path | None, bar: Progress
    ) -> Fit:
        """Audit the data, warm up, draw and judge, with a checkpoint at ``path``."""
        slips = audit("logdensity", self.logdensity, self.space.layout.zeros(), args)
        function = Bound("logdensity", self.logdensity, args, slips)
        shared = self.execution(args, False).spans_processes
        file = None if path is None else Checkpoint(path, shared)
        with file.opened() if file else contextlib.nullcontext():
            plan = self
            if self.provisional and file and file.stored and not file.stored.is_provisional:
                # Earlier releases had NUTS as the default here, and their runs go on with it.
                plan = dataclasses.replace(self, method=NUTS(), provisional=False)
            job = plan._job(function, seed, file)
            return Fit(job, *job.advance(self.lengths.draws, 0, bar))

    def _job(self, function: Bound, seed: np.random.SeedSequence, file: Checkpoint | None) -> Job:
        lengths, samples, rng = self.lengths, self.storage(), np.random.default_rng(seed)
        model, method = Model(self.space, function.args), None if self.provisional else self.method
        settings = self.starts, seed.entropy, self.chains, lengths.warmup, lengths.thin
        call = Call(self.logdensity, model, method, self.code, *settings)
        if file and file.stored:
            file.stored.check_settings(file.path, call)

        chains = self.new_chains(function.args, rng)
        call.probes = place_chains(chains, self.starts, self.exact, samples.superchains, rng)
        slips = check_scale(chains, function, call.probes)
        if isinstance(self.method, ULA) and self.method.batch_size:
            target = Target._on(self.space, self.logdensity, function.args)
            check_rows(target, self.method.batch_size, call.probes.position[0])
        movable = not self.exact or isinstance(self.init, Approximated)
        warmup = Adaptation.begin(
            chains, lengths.warmup, call.probes, movable, lengths.thinned, self.provisional
        )
        if self.costly and warmup.movable and warmup.learns and lengths.warmup.steps is None:
            warmup.schedule.informed = place_at_mode(chains, rng)
            warmup.levels = chains.state.logdensity
        chains.wait()
        if file:  # any earlier save is now complete, in all processes
            file.refresh()
        return Job(
            Run(chains, warmup, samples, lengths.thin, slips),
            call,
            file,
            self.subject._replace(args=function.args),
        )


def _exercise(logdensity: Frozen, method: Kernel, position: AnyArray, model: Model) -> PyTree:
    return exercise(method, position, Target._on(model.space, logdensity, model.args))


def _count_chains(chains: int | None, starts: int | None) -> int:
    if chains is None:
        return starts or DEFAULT_CHAINS
    chains = check_count("chains", chains)
    if starts not in (None, chains):
        raise ValueError(
            f"chains={chains}, but PerChain holds {starts} starts. Leave `chains` out, or give "
            "each chain one start along the leading axis."
        )
    return chains
