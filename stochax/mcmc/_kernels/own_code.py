"""Trace the user's own code in a kernel: proposals, Gibbs updates, or a whole class."""

import jax

from stochax._core.compiling.cache import is_ours
from stochax._core.trees.arrays import AnyArray, PyTree
from stochax._core.trees.records import replace
from stochax._model.target import Target
from stochax.mcmc._kernel import Kernel, unset_guesses


def exercise(kernel: Kernel, position: AnyArray, target: Target) -> PyTree:
    """Run each piece of the user's code in a kernel once, with as little of stochax as possible.

    The trace of this function decides whether a compiled program can be reused, and its values
    decide whether a checkpoint is of the same run.
    """
    key = jax.random.key(0)
    if is_ours(type(kernel)):
        return kernel._own_code(key, position, target)
    guesses = unset_guesses(kernel, len(position))
    kernel = replace(kernel, **jax.tree.map(position.dtype.type, guesses))
    state = kernel.resume_at(kernel.init(position, target), position, target)
    return kernel.step(key, state, target)
