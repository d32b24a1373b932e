"""A target beside a proposal: what rejection and resampling both evaluate."""

import functools
from typing import Any

import jax
import numpy as np

from stochax._core.compiling.batching import batch_size, in_batches
from stochax._core.compiling.binding import Bound, scalars
from stochax._core.inputs.keys import from_words
from stochax._core.trees.arrays import Key, PyTree
from stochax.distributions._law import Law


@functools.partial(jax.jit, static_argnums=2)
def propose(proposal: Law, words: Any, count: int) -> tuple[PyTree, jax.Array]:
    """Draws of a proposal, and its log-density at each."""
    key: Key = from_words(words)
    points = proposal.sample(key, (count,))
    return points, log_probs(proposal, points)


@jax.jit
def log_probs(law: Law, points: PyTree) -> jax.Array:
    return jax.vmap(law.log_prob)(points)


class Counted:
    """A scalar function for points on the host, which counts its evaluations."""

    def __init__(self, function: Bound, example: PyTree, most: int) -> None:
        self.function, self.count = function, 0
        self.batch = batch_size(function.scalar, example, most=most)

    def __call__(self, points: PyTree) -> np.ndarray:
        total = len(jax.tree.leaves(points)[0])
        if not total:
            return np.zeros(0)
        self.count += total + -total % self.batch
        return in_batches(functools.partial(scalars, self.function), points, self.batch)
