"""Particles on prior·likelihoodᵝ, moved by any Markov kernel, a group at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.binding import Bound, Sealed
from stochax._core.inputs.keys import draw_key_words, from_words, nth_key
from stochax._core.trees.arrays import AnyArray, PyTree, stack, take, widest_float
from stochax._core.trees.records import record
from stochax._model.space import Space
from stochax.distributions._law import Law
from stochax.mcmc import Kernel, Target
from stochax.mcmc._kernel import Phase, Stage, State, Window, point_of, resumed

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
def _step(kernel: Sealed, model: Model, beta: AnyArray, states: PyTree, words: AnyArray) -> Any:
    def step(index: jax.Array, state: PyTree) -> tuple[PyTree, jax.Array]:
        state, info = kernel.open().step(
            nth_key(from_words(words), index), state, model.target(beta)
        )
        return state, jnp.asarray(info._cost(), np.int32)

    states, costs = jax.vmap(step)(jnp.arange(len(states.position)), states)
    return states, costs.sum()


class Mover:
    """Tunes a kernel on scouts, and moves the particles with it frozen.

    A kernel that adapted to the particle it moves would not keep the target. So scouts, which are
    copies, take the steps of a short warm-up at each temperature, and are then thrown away.
    """

    def __init__(self, kernel: Kernel, model: Model, rng: np.random.Generator) -> None:
        self._kernel, self._model, self._rng = kernel._prepare(model.space), model, rng
        self._scouts: PyTree = None
        self.evaluations = 0

    @property
    def stride(self) -> int:
        return self._kernel._stride(self._model.space)

    def tune(self, beta: AnyArray, positions: np.ndarray) -> None:
        first = self._scouts is None
        fresh = jax.device_get(_init(Sealed.of(self._kernel), self._model, beta, positions))
        self._scouts = fresh if first else resumed(self._scouts, fresh)
        self.evaluations += len(positions)
        for phase in [Phase.FIT] * (4 if first else 1) + [Phase.POLISH]:
            kernel = self._kernel._enter(Stage(phase, _SCOUT_STEPS, _MAX_GRADIENTS))
            sealed, seen, states = Sealed.of(kernel), [], self._scouts
            for words in draw_key_words(self._rng, _SCOUT_STEPS * (1 + self.stride // 8)):
                states, cost = _step(sealed, self._model, beta, states, words)
                seen.append(states)
                self.evaluations += int(cost)
            seen = seen[:: len(seen) // _SCOUT_STEPS]
            history = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), stack(seen))
            window = Window(phase, history, np.arange(min(len(positions), 128)), alone=False)
            with np.errstate(all="ignore"):
                self._kernel, self._scouts, _ = kernel._adapt(window, jax.device_get(states))

    def move(
        self, beta: AnyArray, groups: np.ndarray, steps: int, each: Callable[..., Any]
    ) -> np.ndarray:
        """The positions, with axes (group, particle), after some steps. ``each`` is a ``map``."""
        kernel = Sealed.of(self._kernel._enter(Stage(Phase.SAMPLE, steps, _MAX_GRADIENTS)))

        def move(positions: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, int]:
            states, cost = _init(kernel, self._model, beta, positions), len(positions)
            for words in draw_key_words(rng, steps):
                if isinstance(
                    states, State
                ):  # each takes the step size of a scout picked at random
                    memory = take(self._scouts.memory, rng.permutation(len(positions)))
                    states = State(point_of(states), memory)
                states, spent = _step(kernel, self._model, beta, states, words)
                cost += int(spent)
            return np.asarray(states.position), cost

        moved, costs = zip(*each(move, groups, self._rng.spawn(len(groups))), strict=True)
        self.evaluations += sum(costs)
        return np.array(moved)
