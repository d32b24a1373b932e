"""Evaluate a target and a proposal from the host, for rejection and for resampling."""

import functools
from typing import Any

import jax
import numpy as np

from stochax._core.auditing.binding import Bound, scalars
from stochax._core.auditing.logarithms import check_logarithm
from stochax._core.compiling.batching import batch_size, in_batches
from stochax._core.inputs.keys import from_words
from stochax._core.reporting.notices import Notice
from stochax._core.trees.arrays import Key, PyTree, widest_float
from stochax.distributions._law import Law
from stochax.distributions._unit import Unit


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
    """A scalar function that is called on batches of points, and counts its evaluations."""

    def __init__(self, function: Bound, example: PyTree, most: int) -> None:
        self.function, self.count, self._suspect = function, 0, False
        self.batch = batch_size(function.scalar, example, most=most)

    def __call__(self, points: PyTree) -> np.ndarray:
        total = len(jax.tree.leaves(points)[0])
        if not total:
            return np.zeros(0)
        self.count += total + -total % self.batch
        values = in_batches(functools.partial(scalars, self.function), points, self.batch)
        self._suspect |= total >= 16 and not (values < 0).any()
        return values

    def notices(self, proposal: Law) -> tuple[Notice, ...]:
        """The function's warnings, with one more if it returns a density and not its logarithm."""
        function = self.function
        if not self._suspect or proposal.dimension is None:
            return function.notices
        path = jax.device_get(_across(proposal))
        return check_logarithm(function.name, path, self(path), function.notices)


@jax.jit
def _across(law: Law) -> PyTree:
    """Points from the lowest corner of a distribution's support to the highest."""
    below = np.concatenate([[1e-30, 1e-6, 1e-3], np.linspace(0.02, 0.98, 25), np.ones(3)])
    rows = [
        np.tile(u[:, None], law.dimension or 1).astype(widest_float()) for u in (below, below[::-1])
    ]
    return jax.vmap(law.at)(Unit(*rows).interior())
