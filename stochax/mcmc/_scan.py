"""The loop that takes a kernel from one kept draw to the next, and the public scan over it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.batching import largest, presumed
from stochax._core.compiling.cache import is_ours
from stochax._core.inputs.checks import check_count
from stochax._core.inputs.keys import as_key, nth_key
from stochax._core.trees.arrays import AnyArray, Key, PyTree, select, widest_float
from stochax._core.trees.records import replace
from stochax._core.trees.settings import usual_settings
from stochax._model.target import Target
from stochax.mcmc._counting import with_counts
from stochax.mcmc._kernel import Kernel, StepInfo, check_kernel
from stochax.mcmc._pausing import Pause


@usual_settings()
def scan(
    kernel: Kernel, key: Key | int, state: Any, target: Target, draws: int, *, thin: int = 1
) -> tuple[Any, PyTree, StepInfo]:
    """Run one chain, as a pure function that works under ``jit`` and ``vmap``.

    Unlike `stochax.sample`, it has no warm-up and no diagnostics.

    Args:
        kernel: A kernel with all its settings given.
        key: A JAX key, or an integer.
        state: From ``kernel.init``, or from an earlier scan.
        target: The distribution to sample.
        draws: How many draws to keep.
        thin: How many steps to take for each draw that is kept.

    Returns:
        The last state, the draws as constrained points, and each draw's `StepInfo`.

    >>> target = sx.mcmc.Target(lambda x: -0.5 * x @ x, jnp.zeros(3))
    >>> kernel = sx.mcmc.MALA(step_size=0.5)
    >>> state = kernel.init(target.flatten(jnp.zeros(3)), target)
    >>> state, draws, info = sx.mcmc.scan(kernel, jax.random.key(0), state, target, 100)
    >>> draws.shape, info.acceptance.shape
    ((100, 3), (100,))
    """
    check_kernel("kernel", kernel)
    draws, thin = check_count("draws", draws), check_count("thin", thin)
    if not hasattr(state, "logdensity"):
        raise TypeError("state must come from kernel.init(target.flatten(point), target).")
    (key,) = jax.random.split(as_key(key), 1)

    def kept(state: Any, info: StepInfo) -> tuple[PyTree, StepInfo]:
        return target.unflatten(state.position), info

    def record(rows: PyTree, index: jax.Array, state: Any, info: StepInfo) -> PyTree:
        return jax.tree.map(
            lambda x, new: x.at[index].set(new, mode="drop"), rows, kept(state, info)
        )

    row = jax.eval_shape(kept, state, no_steps(len(kernel._block_names())))
    rows = jax.tree.map(lambda x: jnp.zeros((draws, *x.shape), x.dtype), row)
    state, rows = fill(kernel, key, state, target, draws, thin, record, rows)
    return state, *rows


def fill(
    kernel: Kernel,
    key: Key,
    state: Any,
    target: Target,
    count: AnyArray,
    thin: AnyArray,
    record: Callable[[PyTree, jax.Array, Any, StepInfo], PyTree],
    buffers: PyTree,
) -> tuple[Any, PyTree]:
    """Make ``count`` draws of ``thin`` steps each, and return the last state and the buffers.

    Step n has the key ``nth_key(key, n)``. Both numbers may be traced and may differ between the
    members of a ``vmap``, and ``count`` may be zero.

    ``record(buffers, index, state, info)`` stores a draw. So that the buffers need no mask under
    ``vmap``, it is also called for draws that are not real:

    - It may be called several times with one index. The last call is the real one, and the index
      never falls. So it must overwrite a row, and not add to a sum.
    - The index may be ``count`` or more. Those rows are garbage, and such a call must not spoil an
      earlier row: ``.at[index].set(row, mode="drop")`` is safe, and a clamped index is not.
    """
    if (pause := pause_of(kernel, state)) is None:

        def draw(index: jax.Array, carry: tuple[Any, PyTree]) -> tuple[Any, PyTree]:
            state, buffers = carry
            moved, info = advance(kernel, nth_key(key, index * thin), state, target, thin)
            state = select(presumed(index < count), moved, state)
            return state, record(buffers, index, moved, info)

        most = np.int32(count) if isinstance(count, int) else largest(jnp.asarray(count, jnp.int32))
        return jax.lax.fori_loop(np.int32(0), most, draw, (state, buffers))

    nothing = jax.tree.map(jnp.asarray, no_steps(len(kernel._block_names())))

    def go_on(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        index, steps, total, pause, state, buffers = carry
        step_key = nth_key(key, index * thin + steps)
        moved, info, pause = part_of_step(kernel, step_key, state, target, pause)
        sums = merge(total, info, weight=1 / jnp.asarray(thin, widest_float()))
        drawn = steps + 1 >= thin
        ahead = (
            index + drawn.astype(np.int32),
            *select(drawn, (0 * steps, nothing), (steps + 1, sums)),
            moved,
        )
        ended = presumed(pause.done) & presumed(index < count)
        *counters, state = select(ended, ahead, (index, steps, total, state))
        return *counters, pause, state, record(buffers, index, moved, sums)

    first = jnp.int32(0), jnp.int32(0), nothing, pause, state, buffers
    return jax.lax.while_loop(lambda carry: largest(carry[0] < count), go_on, first)[-2:]


def pause_of(kernel: Kernel, state: Any) -> Pause | None:
    """`Kernel._pause`, but none for a user's subclass, whose ``step`` may be its own."""
    return kernel._pause(state) if is_ours(type(kernel)) else None


def part_of_step(
    kernel: Kernel, key: Key, state: Any, target: Target, pause: Pause | None
) -> tuple[Any, StepInfo, Any]:
    """`Kernel._go_on`, or without a pause `checked_step`."""
    if pause is None:
        return *checked_step(kernel, key, state, target), None
    return kernel._go_on(key, state, target, pause)


def advance(
    kernel: Kernel, key: Key, state: Any, target: Target, steps: AnyArray
) -> tuple[Any, StepInfo]:
    """Take ``steps`` steps, with the keys that follow ``key``, and merge what happened."""

    def step(index: AnyArray, carry: tuple[Any, StepInfo]) -> tuple[Any, StepInfo]:
        state, total = carry
        state, info = checked_step(kernel, nth_key(key, index), state, target)
        return state, merge(total, info, weight=1 / jnp.asarray(steps, widest_float()))

    start = state, no_steps(len(kernel._block_names()))
    if isinstance(steps, int) and steps == 1:
        return step(0, start)
    return jax.lax.fori_loop(0, steps, step, start)


def checked_step(kernel: Kernel, key: Key, state: Any, target: Target) -> tuple[Any, StepInfo]:
    """One step. That of a user's kernel is charged the evaluations that it really makes."""
    if is_ours(type(kernel)):
        return _explained_step(kernel, key, state, target)
    step = functools.partial(_explained_step, kernel, key, state)
    (state, info), (evaluations, gradients) = with_counts(step, target, type(kernel).__qualname__)
    gradients = jnp.maximum(info.num_gradients, gradients)
    evaluations = jnp.maximum(evaluations, gradients)
    return state, replace(info, num_gradients=gradients, _evaluations=evaluations)


def _explained_step(kernel: Kernel, key: Key, state: Any, target: Target) -> tuple[Any, StepInfo]:
    try:
        result = kernel.step(key, state, target)
    except (AttributeError, TypeError, ValueError) as error:
        if "None" in str(error) and not hasattr(error, "__notes__"):
            error.add_note(
                "A kernel that reads gradients must set uses_gradient = True in its class, and "
                "evaluate its proposal with target.at(position, gradient=True). Only sx.sample "
                "tunes a step_size that is None."
            )
        raise
    if not (type(result) is tuple and isinstance(result[-1], StepInfo)):
        raise TypeError(
            f"{type(kernel).__name__}.step must return a state and a StepInfo, as "
            "sx.mcmc.metropolis does."
        )
    return result


def no_steps(blocks: int = 0) -> StepInfo:
    """The information of zero steps, from which `merge` starts."""
    real = widest_float().type
    return StepInfo(
        real(0), np.False_, np.False_, np.int32(0), real("nan"), _blocks=(real(0),) * blocks
    )


def merged(steps: StepInfo) -> StepInfo:
    """`merge` over the steps along a last axis, in NumPy."""
    counts = (x.sum(-1, dtype=x.dtype) for x in (steps.num_gradients, steps._evaluations))
    flags = steps.diverging.any(-1), steps.at_limit.any(-1)
    acceptance, *blocks = (x.mean(-1) for x in (steps.acceptance, *steps._blocks))
    gradients, evaluations = counts
    return StepInfo(
        acceptance, *flags, gradients, steps.energy[..., -1], evaluations, tuple(blocks)
    )


def merge(total: StepInfo, info: StepInfo, weight: AnyArray) -> StepInfo:
    """Add a step to a total. ``weight`` is its share in the mean acceptance."""
    info = replace(info, _evaluations=info._cost(), _blocks=info._blocks[: len(total._blocks)])
    info = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), info, total)
    return StepInfo(
        acceptance=total.acceptance + weight * info.acceptance,
        diverging=total.diverging | info.diverging,
        at_limit=total.at_limit | info.at_limit,
        num_gradients=total.num_gradients + info.num_gradients,
        energy=info.energy,
        _evaluations=total._evaluations + info._evaluations,
        _blocks=jax.tree.map(lambda old, new: old + weight * new, total._blocks, info._blocks),
    )
