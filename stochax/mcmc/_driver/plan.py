"""The checked arguments of `sample`, and what follows from them alone."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from stochax._core.compiling.cache import user_code
from stochax._core.compiling.derivatives import is_black_box
from stochax._core.compiling.executables import is_light
from stochax._core.compiling.jaxprs import largest_array, largest_factor, largest_factorised
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.checks import check_count
from stochax._core.inputs.keys import draw_key_words
from stochax._core.running.execution import Execution
from stochax._core.running.machine import check_memory
from stochax._core.trees.arrays import AnyArray, PyTree
from stochax._core.trees.records import replace
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.kept import Kept
from stochax.mcmc._engine.programs import Compiler, Model
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._engine.starts import count_superchains
from stochax.mcmc._engine.whole import Course
from stochax.mcmc._judging.until import Until
from stochax.mcmc._kernel import Kernel
from stochax.mcmc._kernels.own_code import exercise
from stochax.mcmc._kernels.random_walk import RandomWalk
from stochax.mcmc._problem import Problem
from stochax.mcmc._starts import Approximated
from stochax.mcmc._warmup.adaptive import Adaptive
from stochax.mcmc._warmup.default import default_kernel
from stochax.mcmc._warmup.prepare import prepare
from stochax.mcmc._warmup.schedule import Warmup
from stochax.mcmc._warmup.transition import Warming, first_adaptation

DEFAULT_CHAINS = 4
_TRIFLING_MATRIX = 9
"""The entries of a matrix so small that LAPACK takes even a batch of them on one thread."""


@dataclasses.dataclass(frozen=True)
class Lengths:
    """How long a run is. ``thinned`` says whether the user chose ``thin``."""

    warmup: Warmup
    draws: int | Until
    thin: int
    thinned: bool


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything about a run that depends only on the shapes of the data.

    Attributes:
        fallback: The kernel that replaces a default method, if the target proves hard.
        code: What the user's code in the method traces to, if there is any.
        costly: Whether a gradient takes long to evaluate.
        is_default: Whether the user gave no method.
    """

    problem: Problem
    chains: int
    method: Kernel
    fallback: Kernel | None
    code: Frozen | None
    costly: bool
    lengths: Lengths
    devices: Any
    is_default: bool

    @classmethod
    def of(
        cls,
        problem: Problem,
        args: tuple[Any, ...],
        *,
        method: Kernel | None,
        chains: int | None,
        lengths: Lengths,
        devices: Any,
        repeated: bool,
    ) -> "Plan":
        """``repeated`` says that `Each` will run the plan on many data sets."""
        frozen, space, starts = problem.logdensity, problem.space, problem.starts
        count = _count_chains(chains, len(starts) if problem.exact else None)
        costly = frozen.jaxpr is not None and not is_light(frozen.jaxpr)
        usual = default_kernel(space.free.size, count, costly or repeated, lengths.warmup)
        if method is None and is_black_box(frozen, space.layout.zeros(), args):
            usual = RandomWalk(), None
        chosen, fallback = usual if method is None else (method, None)
        if (reduction := problem.subject.reduction) and reduction.moved:
            chosen, fallback = reduction.around(fallback or chosen, space.layout), None
        use = functools.partial(_exercise, frozen)
        code = user_code(chosen, use, starts[0], Model(space, args))
        return cls(problem, count, chosen, fallback, code, costly, lengths, devices, method is None)

    @functools.cached_property
    def blank(self) -> Samples:
        """Storage for whole draws, with no room."""
        problem, scattered = self.problem, bool(self.method._scattered(self.problem.space).all())
        superchains = count_superchains(problem.starts, problem.exact, self.chains, scattered)
        return Samples.empty(problem.space, problem.written, self.chains, superchains)

    @functools.cached_property
    def kernel(self) -> Adaptive:
        """The method as warm-up first runs it."""
        return prepare(self.method, self.problem.space)

    @property
    def spacing(self) -> int:
        """The steps between draws, until warm-up changes that. A random walk needs many."""
        walks = self.is_default and self.method._walks and not self.lengths.thinned
        return self.kernel._traits(self.problem.space).stride if walks else 1

    @property
    def probes(self) -> int:
        """How many states to scatter about the start."""
        return 4 if self.problem.exact else max(4, self.blank.superchains or self.chains)

    @property
    def first_draws(self) -> int:
        """The draws of each chain. For an `Until`, as many as would do if all were independent."""
        if not isinstance(goal := self.lengths.draws, Until):
            return goal
        return min(max(math.ceil(goal.ess / self.chains), 50), goal.max_draws, 10_000)

    @property
    def largest_array(self) -> int:
        """The most numbers in any array that the log-density computes."""
        jaxpr = self.problem.logdensity.jaxpr
        return 0 if jaxpr is None else largest_array(jaxpr.jaxpr, inputs=False)

    @functools.cached_property
    def factorises(self) -> bool:
        """Whether the log-density has LAPACK do more than a trifle. See `factorised`."""
        jaxpr = self.problem.logdensity.jaxpr
        return jaxpr is not None and largest_factorised(jaxpr.jaxpr) > _TRIFLING_MATRIX

    def storage(self, args: tuple[Any, ...] | None = None) -> Samples:
        """Room for the draws, or an error if they cannot fit in memory."""
        problem, draws = self.problem, self.lengths.draws
        keep = problem.keep.given(args) if problem.keep and args else problem.keep
        samples = Kept.instead_of(dataclasses.replace(self.blank, stats={}), keep)
        determined = 0 if problem.keep else problem.subject.determined_size
        samples.reserve(length := 10 if isinstance(draws, Until) else draws)
        check_memory(
            self.chains * length * 4 * samples.draws.itemsize * determined,
            "The model's deterministic values",
            "Name the values that you need in `keep`, or take fewer draws.",
        )
        return samples

    def execution(self, args: tuple[Any, ...], lockstep: bool) -> Execution:
        matrix = largest_factor(self.problem.logdensity.jaxpr.jaxpr) if self.costly else 0
        return Execution.plan(
            self.chains, lockstep and not self.factorises, self.devices, args, matrix
        )

    def new_chains(self, args: tuple[Any, ...], rng: np.random.Generator) -> Chains:
        logdensity, space = self.problem.logdensity, self.problem.space
        compiler = Compiler(logdensity, self.code, functools.partial(self.execution, args))
        kernels, keys = (self.method, self.fallback, self.kernel), draw_key_words(rng, self.chains)
        model, thin = Model(space, args), self.lengths.thin
        return Chains(compiler, *kernels, model, keys, thin, self.is_default)

    def warming(self, states: Any = None) -> Warming:
        """The state of a warm-up that has not begun."""
        problem, lengths = self.problem, self.lengths
        adaptation = first_adaptation(
            *(self.kernel, problem.space, lengths.warmup, lengths.thinned),
            movable=not problem.exact or isinstance(problem.init, Approximated),
            local=not self.method._has_replicas,
            scattered=bool(self.method._scattered(problem.space).all()),
        )
        return Warming(self.kernel, states, replace(adaptation, spacing=self.spacing))

    def course(self, *, refine: bool, vectorised: bool, patience: float | None) -> Course:
        """The run as compiled code drives it."""
        starts = self.chains, self.blank.superchains, self.probes, self.problem.exact
        lengths = self.first_draws, self.lengths.thin
        return Course(*starts, *lengths, refine, vectorised, patience, built_in=self.code is None)


def _exercise(logdensity: Frozen, method: Kernel, position: AnyArray, model: Model) -> PyTree:
    return exercise(method, position, model.target(logdensity))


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
