"""Particles on prior·likelihoodᵝ, moved by any Markov kernel, a group at a time."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.auditing.binding import Bound
from stochax._core.compiling.batching import vector_width
from stochax._core.compiling.sealing import Sealed
from stochax._core.inputs.keys import draw_key_words, from_words, nth_key
from stochax._core.running.budget import Budget
from stochax._core.running.execution import on_accelerator
from stochax._core.running.machine import Threads, core_count
from stochax._core.trees.arrays import AnyArray, PyTree, map_nodes, stack, take, widest_float
from stochax._core.trees.records import record, replace, static
from stochax._model.space import Space
from stochax._model.target import Point
from stochax.distributions._law import Law
from stochax.mcmc import Kernel, Target
from stochax.mcmc._kernel import State, resumed
from stochax.mcmc._warmup.adaptive import Phase, Stage, Window
from stochax.mcmc._warmup.prepare import prepare
from stochax.mcmc._warmup.step_size import StepSize

_MAX_GRADIENTS = 16
_SCOUT_STEPS, _TRUSTED_SCOUTS = 8, 128


@record
class Model:
    """The target at every temperature. ``width`` particles at once fit in modest memory."""

    likelihood: Bound
    prior: Law
    space: Space
    width: int = static(default=1)

    @classmethod
    def of(cls, likelihood: Bound, prior: Law, space: Space) -> "Model":
        model, point = cls(likelihood, prior, space), space.layout.zeros()
        jaxpr = jax.make_jaxpr(cls.log_likelihood)(model, point).jaxpr
        return replace(model, width=vector_width(jaxpr, 2**30, on_accelerator()))

    def map(self, function: Callable[..., PyTree], *particles: PyTree) -> PyTree:
        """A ``vmap`` over the particles, in batches if the data are large."""
        if len(jax.tree.leaves(particles)[0]) <= self.width:
            return jax.vmap(function)(*particles)
        return jax.lax.map(lambda own: function(*own), particles, batch_size=self.width)

    def log_likelihood(self, point: PyTree) -> jax.Array:
        return self.likelihood.scalar(point).astype(widest_float())

    def target(self, beta: AnyArray) -> Target:
        def density(point: PyTree) -> jax.Array:
            prior = self.prior.log_prob(point).astype(widest_float())
            return jnp.where(prior > -jnp.inf, prior + beta * self.log_likelihood(point), -jnp.inf)

        return Target._on(self.space, density, ())


@jax.jit
def _log_likelihoods(model: Model, positions: AnyArray) -> jax.Array:
    return model.map(lambda position: model.log_likelihood(model.space.point(position)), positions)


@jax.jit
def _init(kernel: Sealed, model: Model, beta: AnyArray, positions: AnyArray) -> PyTree:
    return model.map(lambda position: kernel.open().init(position, model.target(beta)), positions)


@jax.jit
def _resume(kernel: Sealed, model: Model, beta: AnyArray, old: PyTree, positions: AnyArray) -> Any:
    return model.map(lambda *own: kernel.open().resume_at(*own, model.target(beta)), old, positions)


@jax.jit
def _step(kernel: Sealed, model: Model, beta: AnyArray, states: PyTree, words: AnyArray) -> Any:
    def step(index: jax.Array, state: PyTree) -> tuple[PyTree, jax.Array]:
        state, info = kernel.open().step(
            nth_key(from_words(words), index), state, model.target(beta)
        )
        return state, jnp.asarray(info._cost(), np.int32)

    states, costs = model.map(step, jnp.arange(len(states.position)), states)
    return states, costs.sum()


def _with_step_sizes(memory: PyTree, scouts: PyTree) -> PyTree:
    """Give each particle the step sizes of a scout, and leave the rest of its memory as it is."""
    return map_nodes(StepSize, lambda _, other: other, memory, scouts)


def _use(kernel: Kernel, model: Model, position: jax.Array) -> PyTree:
    target = model.target(1.0)
    return kernel.step(jax.random.key(0), kernel.init(position, target), target)


class Mover:
    """Tunes a kernel at each temperature, and then moves the particles with the tuning fixed.

    A kernel that adapted to the particle that it moves would not preserve the target. So the tuning
    is a short warm-up on scouts: copies of some particles, which are then thrown away.

    Attributes:
        evaluations: How often the likelihood has been evaluated.
    """

    def __init__(
        self, kernel: Kernel, model: Model, rng: Any, threads: Threads, budget: Budget
    ) -> None:
        self._threads, self._budget = threads, budget
        self._untuned, self._model, self._rng = prepare(kernel, model.space), model, rng
        position = jax.ShapeDtypeStruct((model.space.free.size,), model.space.free.dtype)
        self._seal = Sealed.of(self._untuned, _use, model, position)
        self.evaluations = 0
        self.restart()

    def restart(self) -> None:
        """Forget the tuning, for new draws of the prior."""
        self._kernel = self._untuned
        self._scouts: PyTree = None

    @property
    def stride(self) -> int:
        return self._kernel._traits(self._model.space).stride

    def log_likelihoods(self, groups: np.ndarray) -> np.ndarray:
        """The log-likelihoods at positions with axes (group, particle)."""

        def at(positions: np.ndarray) -> tuple[jax.Array, int]:
            return _log_likelihoods(self._model, positions), len(positions)

        self._budget.require(groups[..., 0].size)
        first = [] if self.evaluations else self._each(at, groups[:1])  # one thread compiles
        return np.array(jax.device_get([*first, *self._each(at, groups[len(first) :])]), float)

    def tune(self, beta: AnyArray, positions: np.ndarray) -> None:
        first = self._scouts is None
        (self._scouts,) = jax.device_get(self._states_at(beta, positions[None]))
        for phase in [Phase.FIT] * (4 if first else 1) + [Phase.POLISH]:
            kernel = self._kernel._entered(Stage(phase, _SCOUT_STEPS, _MAX_GRADIENTS))
            words = draw_key_words(self._rng, _SCOUT_STEPS * (1 + self.stride // 8))
            (last,), seen = jax.device_get(self._walk(kernel, beta, [self._scouts], [words]))
            history = stack(seen[:: len(seen) // _SCOUT_STEPS])
            history = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), history)
            trusted = np.arange(len(positions)) < _TRUSTED_SCOUTS
            window = Window(phase, history, history.logdensity.shape[1], trusted, alone=False)
            with np.errstate(all="ignore"):
                self._kernel, self._scouts, _ = kernel._adapted(window, last)

    def move(self, beta: AnyArray, groups: np.ndarray, steps: int) -> np.ndarray:
        """The positions, with axes (group, particle), after some steps."""
        kernel = self._kernel._entered(Stage(Phase.SAMPLE, steps, _MAX_GRADIENTS))
        rngs = self._rng.spawn(len(groups))
        words = [draw_key_words(rng, steps) for rng in rngs]
        moved, _ = self._walk(kernel, beta, self._states_at(beta, groups), words, rngs)
        return np.array(jax.device_get([states.position for states in moved]))

    def _states_at(self, beta: AnyArray, groups: np.ndarray) -> list[PyTree]:
        """Each group's kernel states, with the memory of the scouts' states.

        A fresh memory, such as a momentum of zero, would bias the draws.
        """
        kernel, scouts = self._seal.holding(self._kernel), self._scouts

        def at(positions: np.ndarray) -> tuple[PyTree, int]:
            if scouts is None or isinstance(scouts, Point | State):
                return resumed(scouts, _init(kernel, self._model, beta, positions)), len(positions)
            return _resume(kernel, self._model, beta, scouts, positions), len(positions)

        self._budget.require(groups[..., 0].size)
        return self._each(at, groups)

    def _walk(
        self, kernel: Any, beta: AnyArray, groups: list[PyTree], words: Any, rngs: Any = None
    ) -> tuple[list[PyTree], list[PyTree]]:
        """Each group's last states after a step for each of its keys, and the scouts' on the way.

        With ``rngs`` the groups are particles, and each takes the step size of a random scout.
        """
        sealed, seen, done = self._seal.holding(kernel), list[PyTree](), 0

        def walk(states: PyTree, words: np.ndarray, rng: Any) -> tuple[PyTree, list[jax.Array]]:
            costs = []
            for own in words:
                if rng and isinstance(states, State):
                    scouts = take(self._scouts.memory, rng.permutation(len(states.position)))
                    states = State(states.point, _with_step_sizes(states.memory, scouts))
                states, cost = _step(sealed, self._model, beta, states, own)
                costs.append(cost)
                seen.extend([] if rng else [states])
            return states, costs

        most = kernel._traits(self._model.space).max_evaluations
        most *= len(groups) * len(groups[0].position)
        for count in self._budget.portions(len(words[0]), most):
            some, done = [own[done : done + count] for own in words], done + count
            groups = self._each(walk, groups, some, rngs or [None])
        return groups, seen

    def _each(self, function: Callable[..., Any], *groups: Iterable[Any]) -> list[Any]:
        """Run a function on each group, on the threads, and charge the costs that it returns.

        The host waits only here: once for a group, however many steps it takes.
        """

        def timed(*own: Any) -> tuple[Any, int, float]:
            began = time.perf_counter()
            result, costs = jax.block_until_ready(function(*own))
            return result, int(np.sum(jax.device_get(costs))), time.perf_counter() - began

        jobs, results = [self._threads.submit(timed, *own) for own in zip(*groups, strict=True)], []
        for result, cost, seconds in map(self._budget.result, jobs):
            results.append(result)
            self.evaluations += cost
            self._budget.charge(cost, seconds / min(len(jobs), core_count()))
        return results
