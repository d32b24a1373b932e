"""Particles on prior·likelihoodᵝ, moved by any Markov kernel, a group at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.auditing.binding import Bound
from stochax._core.compiling.sealing import Sealed
from stochax._core.inputs.keys import draw_key_words, from_words, nth_key
from stochax._core.trees.arrays import AnyArray, PyTree, stack, take, widest_float
from stochax._core.trees.records import record
from stochax._model.space import Space
from stochax._model.target import Point
from stochax.distributions._law import Law
from stochax.mcmc import Kernel, Target
from stochax.mcmc._kernel import State, resumed
from stochax.mcmc._warmup.adaptive import Phase, Stage, Window
from stochax.mcmc._warmup.prepare import prepare
from stochax.mcmc._warmup.step_size import StepSize

_MAX_GRADIENTS = 16
_SCOUT_STEPS = 8


@record
class Model:
    likelihood: Bound
    prior: Law
    space: Space

    def log_likelihood(self, point: PyTree) -> jax.Array:
        return self.likelihood.scalar(point).astype(widest_float())

    def target(self, beta: AnyArray) -> Target:
        def density(point: PyTree) -> jax.Array:
            prior = self.prior.log_prob(point).astype(widest_float())
            return jnp.where(prior > -jnp.inf, prior + beta * self.log_likelihood(point), -jnp.inf)

        return Target._on(self.space, density, ())


@jax.jit
def log_likelihoods(model: Model, positions: AnyArray) -> jax.Array:
    return jax.vmap(lambda position: model.log_likelihood(model.space.point(position)))(positions)


@jax.jit
def _init(kernel: Sealed, model: Model, beta: AnyArray, positions: AnyArray) -> PyTree:
    return jax.vmap(lambda position: kernel.open().init(position, model.target(beta)))(positions)


@jax.jit
def _resume(kernel: Sealed, model: Model, beta: AnyArray, old: PyTree, positions: AnyArray) -> Any:
    return jax.vmap(lambda *own: kernel.open().resume_at(*own, model.target(beta)))(old, positions)


@jax.jit
def _step(kernel: Sealed, model: Model, beta: AnyArray, states: PyTree, words: AnyArray) -> Any:
    def step(index: jax.Array, state: PyTree) -> tuple[PyTree, jax.Array]:
        state, info = kernel.open().step(
            nth_key(from_words(words), index), state, model.target(beta)
        )
        return state, jnp.asarray(info._cost(), np.int32)

    states, costs = jax.vmap(step)(jnp.arange(len(states.position)), states)
    return states, costs.sum()


def _with_step_sizes(memory: PyTree, scouts: PyTree) -> PyTree:
    """Give each particle the step sizes of a scout, and leave the rest of its memory as it is."""

    def is_step_size(node: Any) -> bool:
        return isinstance(node, StepSize)

    return jax.tree.map(
        lambda own, other: other if is_step_size(own) else own, memory, scouts, is_leaf=is_step_size
    )


def _use(kernel: Kernel, model: Model, position: jax.Array) -> PyTree:
    target = model.target(1.0)
    return kernel.step(jax.random.key(0), kernel.init(position, target), target)


class Mover:
    """Tunes a kernel at each temperature, and then moves the particles with the tuning fixed.

    A kernel that adapted to the particle that it moves would not preserve the target. So the tuning
    is a short warm-up on scouts: copies of some particles, which are then thrown away.
    """

    def __init__(self, kernel: Kernel, model: Model, rng: np.random.Generator) -> None:
        self._kernel, self._model, self._rng = prepare(kernel, model.space), model, rng
        position = jax.ShapeDtypeStruct((model.space.free.size,), model.space.free.dtype)
        self._seal = Sealed.of(self._kernel, _use, model, position)
        self._scouts: PyTree = None
        self.evaluations = 0

    @property
    def stride(self) -> int:
        return self._kernel._traits(self._model.space).stride

    def _states_at(self, beta: AnyArray, positions: np.ndarray) -> PyTree:
        """Kernel states at these positions, with the memory of the scouts' states.

        A fresh memory, such as a momentum of zero, would bias the draws.
        """
        kernel, scouts = self._seal.holding(self._kernel), self._scouts
        if scouts is None or isinstance(scouts, Point | State):
            return resumed(scouts, _init(kernel, self._model, beta, positions))
        return _resume(kernel, self._model, beta, scouts, positions)

    def tune(self, beta: AnyArray, positions: np.ndarray) -> None:
        first = self._scouts is None
        self._scouts = jax.device_get(self._states_at(beta, positions))
        self.evaluations += len(positions)
        for phase in [Phase.FIT] * (4 if first else 1) + [Phase.POLISH]:
            kernel = self._kernel._entered(Stage(phase, _SCOUT_STEPS, _MAX_GRADIENTS))
            sealed, seen, states = self._seal.holding(kernel), [], self._scouts
            for words in draw_key_words(self._rng, _SCOUT_STEPS * (1 + self.stride // 8)):
                states, cost = _step(sealed, self._model, beta, states, words)
                seen.append(states)
                self.evaluations += int(cost)
            seen = seen[:: len(seen) // _SCOUT_STEPS]
            history = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), stack(seen))
            window = Window(phase, history, np.arange(min(len(positions), 128)), alone=False)
            with np.errstate(all="ignore"):
                self._kernel, self._scouts, _ = kernel._adapted(window, jax.device_get(states))

    def move(
        self, beta: AnyArray, groups: np.ndarray, steps: int, each: Callable[..., Any]
    ) -> np.ndarray:
        """The positions, with axes (group, particle), after some steps. ``each`` is a ``map``."""
        kernel = self._seal.holding(
            self._kernel._entered(Stage(Phase.SAMPLE, steps, _MAX_GRADIENTS))
        )

        def move(positions: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, int]:
            states, cost = self._states_at(beta, positions), len(positions)
            for words in draw_key_words(rng, steps):
                if isinstance(states, State):
                    scouts = take(self._scouts.memory, rng.permutation(len(positions)))
                    states = State(states.point, _with_step_sizes(states.memory, scouts))
                states, spent = _step(kernel, self._model, beta, states, words)
                cost += int(spent)
            return np.asarray(states.position), cost

        moved, costs = zip(*each(move, groups, self._rng.spawn(len(groups))), strict=True)
        self.evaluations += sum(costs)
        return np.array(moved)
