"""The closing evaluations of a sparse solve: what `_errors` finds, with no dense matrix."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.precision import Precision
from stochax._core.trees.arrays import AnyArray, positive_or_one
from stochax._sparse.cholesky import Factor, Sparsity
from stochax._sparse.entries import multiplied
from stochax.optim._covariance import noise_variance
from stochax.optim._large.objective import SparseObjective, uneven
from stochax.optim._squares import Squares

_UNRESOLVED = 1e-13
"""An eigenvalue of JᵀJ, scaled to a unit diagonal, that the rounding of float64 could explain."""
_MISSED = 1e-7
"""An entry of that size, in the same units, must be in the pattern."""
_SWEEPS, _INVOLVED = 4, 1e-4
"""The steps of inverse iteration, and what they leave of an entry that is in the null space."""


def factored_findings(
    objective: SparseObjective, position: jax.Array, held: jax.Array, noise: AnyArray
) -> dict[str, Any]:
    """The findings about the covariance, with the parts of a `Spread`.

    ``complete`` says whether the pattern holds every entry here. If not, the rest means nothing.

    Args:
        held: Which entries are on a limit of their constraint.
    """
    box, sparsity = objective.box, objective.sparsity
    squares, on_bound = isinstance(objective.narrow, Squares), box.on_bound(position)
    varies = box.varies & ~held
    if squares:
        product = functools.partial(objective.gram, position, weights=jnp.ones_like)
        free, floor = varies, _UNRESOLVED
    else:
        product = functools.partial(objective.bend, position)
        free, floor = varies & ~on_bound, max(_UNRESOLVED, 4 * objective.eps)

    # A slope can be infinite, as on a bound where the model has a square root.
    singular = free & ~jnp.isfinite(product(jnp.where(free, uneven(len(free)), 0)))
    free &= ~singular
    slots = objective.measured(product, free)
    diagonal = sparsity.diagonal(slots)
    lengths = jnp.sqrt(positive_or_one(diagonal))
    probe = jnp.where(free, uneven(len(free)) / lengths, 0)
    missed = jnp.where(free, product(probe) - multiplied(sparsity, slots, probe), 0) / lengths

    factor, loose, nullity = _inverted(sparsity, slots, lengths, diagonal > 0, floor)
    loose = free & (loose | ~(diagonal > 0))
    undefined = singular if squares else singular | on_bound
    found = {
        "complete": ~(jnp.abs(missed) > _MISSED).any(),
        "precision": Precision(factor, jnp.zeros((0, len(free))), jnp.zeros(0)),
        "scales": jnp.where(free, 1.0, 0),
        "unknown": jnp.where(loose, jnp.inf, jnp.where(undefined, jnp.nan, 0)),
        "on_bound": on_bound,
    }
    if not squares:
        return found | {"undetermined": loose}
    rank = (diagonal > 0).sum() - nullity
    statistics, variance = _statistics(objective, position, probe, rank, noise)
    found["scales"] *= jnp.sqrt(variance)
    return found | statistics | {"confounded": loose}


def _inverted(
    sparsity: Sparsity, slots: jax.Array, lengths: jax.Array, curved: jax.Array, floor: float
) -> tuple[Factor, jax.Array, jax.Array]:
    """A factor, which entries take part in the null space, and the dimension of that space.

    Under a small shift of the diagonal, inverse iteration leaves only the null space. Doubling the
    shift doubles the determinant once for each of its dimensions.
    """

    def shifted(share: jax.Array) -> Factor:
        return sparsity.factor(slots, jnp.where(curved, share * lengths**2, 1))

    factors = jax.lax.map(shifted, jnp.array([0, floor, 2 * floor]))
    plain, once, twice = (jax.tree.map(lambda x, k=k: x[k], factors) for k in range(3))

    def sweep(_: jax.Array, vector: jax.Array) -> jax.Array:
        return floor * lengths * once.solve(sparsity, lengths * vector)

    start = jnp.where(curved, uneven(len(curved)), 0)
    loose = ~(jnp.abs(jax.lax.fori_loop(0, _SWEEPS, sweep, start)) <= _INVOLVED)
    nullity = jnp.round(2 * (twice.log_det - once.log_det) / np.log(2))
    factor = jax.tree.map(functools.partial(jnp.where, loose.any()), once, plain)
    return factor, loose, jnp.where(loose.any(), jnp.nan_to_num(nullity), 0)


def _statistics(
    objective: SparseObjective, position: jax.Array, probe: jax.Array, rank: Any, noise: AnyArray
) -> tuple[dict[str, jax.Array], jax.Array]:
    """The statistics of a least-squares fit, and the variance of its noise."""
    loss = objective.narrow.loss
    residuals, image = objective.widened(
        lambda x, v: jax.jvp(objective.function, [x], [v]), position, probe
    )
    counts = (residuals != 0) | (image != 0)  # leaves out masked residuals
    reach = jnp.inf if loss.name == "linear" else loss.scale
    found = {
        "outlying": (jnp.abs(residuals) > reach).mean(where=counts),
        "chi_square": jnp.sum(residuals**2) / (1 if noise is None else noise**2),
        "count": counts.sum(dtype=np.int32),
        "freedom": (counts.sum() - rank).astype(np.int32),
        "noise_known": jnp.array(noise is not None),
    }
    found["chi_square"] = found["chi_square"].astype(objective.narrow.dtype)
    return found, noise_variance(loss, residuals, counts, rank, noise)
