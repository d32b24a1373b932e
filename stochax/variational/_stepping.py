"""The compiled steps of ELBO ascent.

Each step uses one antithetic pair of draws. The gradient does not pass through the parameters of
the approximation's own density ("sticking the landing"), so it has no noise where the approximation
is exact (Roeder and others, arXiv 1703.09194).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.cache import compile_once, user_code
from stochax._core.compiling.executables import compile_soon
from stochax._core.inputs.keys import from_words, nth_key
from stochax._core.running.budget import current_budget
from stochax._core.running.noise import split
from stochax._core.running.progress import Pace
from stochax._core.trees.arrays import AnyArray, PyTree, select
from stochax._core.trees.records import as_pytree
from stochax._model.minibatch import estimated
from stochax._model.target import Point, Target
from stochax.mcmc._engine.programs import Model
from stochax.variational._density import Density
from stochax.variational._family import Frame, Normal


class Steering(NamedTuple):
    """What stays fixed over a stretch of steps.

    Attributes:
        first: The approximation that the steps start from.
        strides: The step size of each variational parameter, which multiplies its update.
        anchor: The target evaluated near the mean. Its log-density is subtracted from the ELBO, and
            it is the reference point of the minibatches' control variate.
        ceiling: An upper bound on the log-scales.
    """

    frame: Frame
    first: Normal
    strides: Normal
    anchor: Point
    ceiling: AnyArray


class Tally(NamedTuple):
    """Sums over steps: the parameters' change, the ELBO, its square, and the finite steps."""

    change: Normal
    elbo: AnyArray
    squares: AnyArray
    sound: AnyArray


class Stepper:
    """Takes steps with an optax optimiser. Set ``state`` to ``None`` to restart the optimiser."""

    def __init__(self, density: Density, optimizer: Any) -> None:
        self.state: Any = None
        self._density, self._optimizer = density, as_pytree(optimizer)
        self._pace, self._programs = Pace(), None

    def advance(self, steering: Steering, count: int, words: np.ndarray) -> tuple[Normal, Tally]:
        """Take ``count`` steps, and return the last approximation and the sums.

        Each compiled call is kept short, so that the progress bar and Ctrl-C respond.
        """
        density = self._density
        steering = _as_type(steering, density.space.free.dtype)
        compiling, blank = self._programs = self._programs or self._compiled(steering)
        program = current_budget().result(compiling)
        law, tally, done = steering.first, _no_steps(steering), 0
        state = blank(law) if self.state is None else self.state
        for portion in current_budget().portions(count, cost=2):
            last = done + portion
            while done < last:
                end = min(last, done + max(1, int(self._pace.work)))
                span = np.array([done, end], np.int32)
                self._pace.start()
                carry = program(density.model, steering, words, span, (law, state, tally))
                law, state, tally = jax.block_until_ready(carry)
                density.count_gradients(2 * (end - done), self._pace.stop(end - done))
                done = end
        self.state = state
        return _as_type((law, tally), np.dtype(float))

    def _compiled(self, steering: Steering) -> Any:
        density, code = self._density, user_code(self._optimizer, _exercise, steering.first)
        data, size = (density.model, steering), density.batch_size
        return compile_once(_build, density.logdensity, self._optimizer, data, code, size=size)


def _as_type(tree: PyTree, dtype: np.dtype) -> PyTree:
    return jax.tree.map(lambda x: np.asarray(x, dtype), tree)


def _no_steps(steering: Steering) -> Tally:
    zero = np.zeros_like(steering.ceiling)
    return Tally(jax.tree.map(np.zeros_like, steering.first), zero, zero, zero)


def _exercise(optimizer: Any, law: Normal) -> PyTree:
    return _updates(optimizer, law, optimizer.init(law), law, law.mean[0])


def _updates(optimizer: Any, slope: Normal, state: Any, law: Normal, loss: AnyArray) -> Any:
    import optax

    try:
        return optax.with_extra_args_support(optimizer.value).update(slope, state, law, value=loss)
    except TypeError as error:
        raise TypeError(
            f"optimizer cannot follow noisy gradients: {error}. Use one with no line search, such "
            "as optax.adam(0.01)."
        ) from error


def _build(
    logdensity: Callable[..., Any], optimizer: Any, data: PyTree, *, size: int | None
) -> tuple[Any, Any]:
    """The program that takes steps, and the one that starts the optimiser."""

    def steps(model: Model, steering: Steering, words: Any, span: Any, carry: Any) -> Any:
        def step(index: jax.Array, carry: Any) -> Any:
            law, state, tally = carry
            draw_key, rows_key = split(nth_key(from_words(words), index))
            target = model.target(logdensity)
            target = estimated(target, rows_key, size, steering.anchor) if size else target
            loss, slope = jax.value_and_grad(_loss)(law, draw_key, target, steering)
            sound = jnp.isfinite(loss) & jnp.isfinite(sum(x.sum() for x in slope))
            updates, later = _updates(optimizer, slope, state, law, loss)
            moved = jax.tree.map(lambda x, a, b: x + a * b, law, steering.strides, updates)
            moved = moved._replace(log_scale=jnp.minimum(moved.log_scale, steering.ceiling))
            law, state = select(sound, (moved, later), (law, state))
            elbo, change = (
                jnp.where(sound, -loss, 0),
                jax.tree.map(jnp.subtract, law, steering.first),
            )
            return law, state, jax.tree.map(jnp.add, tally, Tally(change, elbo, elbo**2, sound))

        return jax.lax.fori_loop(span[0], span[1], step, carry)

    (model, steering), blank = data, jax.jit(optimizer.init)
    carry = steering.first, jax.eval_shape(blank, steering.first), _no_steps(steering)
    inputs = model, steering, np.zeros(2, np.uint32), np.zeros(2, np.int32), carry
    return compile_soon(jax.jit(steps), inputs, light=False), blank


def _loss(law: Normal, key: jax.Array, target: Target, steering: Steering) -> jax.Array:
    """Minus the ELBO, from a draw and its mirror image."""
    offset, held = law.offset(key), jax.lax.stop_gradient(law)

    def log_weight(y: jax.Array) -> jax.Array:
        value = target.at(steering.frame.position(y)).logdensity
        return value - steering.anchor.logdensity - held.log_prob(y)

    return -jax.vmap(log_weight)(law.mean + jnp.stack([offset, -offset])).mean(dtype=offset.dtype)
