"""Check that a proposal covers every region that contributes to the integral."""

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.keys import from_words
from stochax._core.reporting.notices import Notice
from stochax._core.trees.arrays import AnyArray, PyTree
from stochax.distributions._law import Law
from stochax.distributions._unit import Unit
from stochax.integration._problem import Problem
from stochax.integration._region import Region

_PROBES = 256


def check_coverage(problem: Problem, words: AnyArray, n: int) -> tuple[int, tuple[Notice, ...]]:
    """Warn if the integrand is nonzero at draws of the target where the proposal has no mass.

    Returns the number of evaluations spent, and the warning if there is one.
    """
    target = problem.target
    drawable = isinstance(target, Region) or (isinstance(target, Law) and target.can_sample)
    if not drawable or problem.conditional is not None or n < 2 * _PROBES:
        return 0, ()
    points, outside = _probe(target, problem.source, words)
    if not np.any(outside):
        return 0, ()
    if not np.any(np.asarray(_nonzero(problem.function, points)) & np.asarray(outside)):
        return _PROBES, ()
    message = (
        "The proposal has no mass in a region where the integrand is not zero, so the estimate "
        "leaves that region out. Use a proposal that covers the whole target."
    )
    return _PROBES, (Notice("uncovered", message),)


@jax.jit
def _probe(target: Region | Law, proposal: Law, words: AnyArray) -> tuple[PyTree, jax.Array]:
    key = from_words(~words)
    if isinstance(target, Region):
        unit = Unit.draw(key, (_PROBES, target.dimension), target.low.dtype)
        points, _ = jax.vmap(target.at)(unit)
    else:
        points = target.sample(key, (_PROBES,))
    return points, jax.vmap(proposal.log_prob)(points) == -jnp.inf


@jax.jit
def _nonzero(function: PyTree, points: PyTree) -> jax.Array:
    def at(point: PyTree) -> jax.Array:
        leaves = jax.tree.leaves(function(point))
        return jnp.array([jnp.any(jnp.abs(leaf) > 0) for leaf in leaves]).any()

    return jax.lax.map(at, points)
