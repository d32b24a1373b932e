"""Inspect kernels that hold the user's own code: proposals, Gibbs updates, or a whole class."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.cache import is_ours
from stochax._core.inputs.values import as_point
from stochax._core.trees.arrays import AnyArray, PyTree
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import replace
from stochax._model.proposals import stay_integers
from stochax._model.space import Space
from stochax._model.target import Target
from stochax.mcmc._kernel import Kernel, unset_guesses
from stochax.mcmc._kernels.gibbs import Gibbs, conditional_of
from stochax.mcmc._kernels.hastings import Hastings
from stochax.mcmc._kernels.langevin import ULA
from stochax.mcmc._kernels.random_walk import RandomWalk
from stochax.mcmc._kernels.tempering import ParallelTempering


def integer_leaves(kernel: Kernel, point: PyTree, args: tuple[Any, ...]) -> list[bool]:
    """For each leaf of a start, whether it stays an integer or Boolean if it is one."""
    values = jax.tree.leaves(point)
    if isinstance(kernel, ParallelTempering):
        return integer_leaves(kernel.kernel, point, args)
    if isinstance(kernel, Hastings):
        return stay_integers(kernel._propose, point, count=len(values))
    if not isinstance(kernel, Gibbs):
        return [False] * len(values)

    # A leaf stays discrete if all its blocks keep it so, even once others have become real.
    blocks, keeps = kernel._leaves(Layout.of(point)), np.ones(len(values), bool)
    for index, inner in kernel._kernels():
        own = jax.tree.map(values.__getitem__, blocks[index])
        keeps[jax.tree.leaves(blocks[index])] &= integer_leaves(inner, own, args)
    pairs = zip(kernel._moves, blocks, strict=True)
    for update, block in 2 * [pair for pair in pairs if not isinstance(pair[0], Kernel)]:
        leaves, start = jax.tree.leaves(block), as_point("init", point, keeps.tolist())
        if any(keeps[leaf] and values[leaf].dtype.kind != "f" for leaf in leaves):
            keeps[leaves] &= stay_integers(update, start, *args, count=len(leaves))
    return keeps.tolist()


def jittered(kernel: Kernel, space: Space) -> np.ndarray:
    """Which coordinates of a start may be jittered: those that no user's proposal moves."""
    if isinstance(kernel, ParallelTempering):
        return jittered(kernel.kernel, space)
    allowed = np.full(space.free.size, not isinstance(kernel, Hastings))
    if isinstance(kernel, Gibbs):
        for move, leaves in zip(kernel._moves, kernel._leaves(space.layout), strict=True):
            own = isinstance(move, Kernel) and jittered(move, space.part(leaves))
            allowed[space.free.entries(jax.tree.leaves(leaves))] &= own
    return allowed


def needs_density(kernel: Kernel) -> bool:
    return not isinstance(kernel, Gibbs) or any(kernel._kernels())


def exercise(kernel: Kernel, position: AnyArray, target: Target) -> PyTree:
    """Run each piece of the user's code in a kernel once, with as little of stochax as possible.

    The trace of this function decides whether a compiled program can be reused, and its values
    decide whether a checkpoint is of the same run.
    """
    key = jax.random.key(0)
    if not is_ours(type(kernel)):
        guesses = unset_guesses(kernel, len(position))
        kernel = replace(kernel, **jax.tree.map(position.dtype.type, guesses))
        state = kernel.resume_at(kernel.init(position, target), position, target)
        return kernel.step(key, state, target)
    if isinstance(kernel, Gibbs):
        return [
            exercise(move, *conditional_of(target, leaves, position))
            if isinstance(move, Kernel)
            else kernel._update(index, key, position, target)[1]
            for index, (move, leaves) in enumerate(
                zip(kernel._moves, kernel._leaves(target._space.layout), strict=True)
            )
        ]
    if isinstance(kernel, Hastings):
        proposal = kernel._propose(key, point := target.unflatten(position))
        return proposal, kernel._log_proposal(proposal, point)
    if isinstance(kernel, RandomWalk) and callable(kernel.noise):
        return kernel.noise(key, position.shape)
    if isinstance(kernel, ULA) and callable(kernel.step_size):
        return [kernel.step_size(jnp.int32(count)) for count in (0, 1000)]
    inner = getattr(kernel, "kernel", None)
    return None if inner is None else exercise(inner, position, target)
