"""The covariance of fitted parameters, and which of the parameters are not identifiable."""

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, dot, positive_or_one, value_and_slope
from stochax.optim._objective import Objective
from stochax.optim._squares import Loss, Squares, triangle

_SHORTFALL = 0.2
"""A fit is unfinished if the Gauss-Newton step that remains is this many standard errors long."""


def uncertainty(
    objective: Squares,
    position: jax.Array,
    start: jax.Array,
    residuals: jax.Array,
    rows: jax.Array,
    noise: AnyArray,
    normals: AnyArray,
) -> dict[str, jax.Array]:
    """The covariance σ²(JᵀJ)⁻¹ of a least-squares solution, and the diagnostics for its warnings.

    A parameter that takes part in the null space of J is confounded, and has infinite variance. The
    variances of the others come from the pseudo-inverse. A fixed parameter has zero variance.

    Args:
        rows: Jᵀ.
        noise: σ if it is known, and otherwise ``None``.
        normals: The gradients of the active conditions of ``subject_to``, or ``None``. The variance
            along them is zero.
    """
    varies, on_bound = objective.box.varies, objective.box.on_bound(position)
    rows = jnp.where(varies[:, None], rows, 0)
    singular = ~jnp.isfinite(rows).all(1)  # as on a bound where the model has a square root
    rows = jnp.where(singular[:, None], 0, rows)

    model = jnp.abs(rows).max(1) * jnp.maximum(jnp.abs(position), jnp.abs(start))
    largest, least = jnp.abs(residuals).max(), (jnp.finfo(rows.dtype).tiny / objective.eps) ** 0.5
    lengths = positive_or_one(jax.lax.stop_gradient(jnp.linalg.norm(rows, axis=1)))
    root, loose, rank = _inverse_on(
        rows / lengths[:, None], lengths, varies, normals, objective.eps
    )
    confounded = varies & ~singular & loose
    counts = (residuals != 0) | (rows != 0).any(0)  # leaves out masked residuals
    variance = noise_variance(objective.loss, residuals, counts, rank, noise)

    deviation = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))

    # If J is so ill-conditioned that rounding hides the curvature, the fit may have stopped a good
    # part of a standard error from the minimum.
    pull = dot(rows, residuals * objective.loss.weights(residuals)) / lengths
    exact = jnp.linalg.norm(residuals) < 100 * objective.eps * jnp.linalg.norm(lengths * position)
    hidden = (jnp.sum(root**2) * objective.eps > 0.1) & ~exact & ~on_bound.any()
    reach = jnp.inf if objective.loss.name == "linear" else objective.loss.scale
    return _spread(objective, deviation * root / lengths[:, None], confounded, singular) | {
        "confounded": confounded,
        "underflows": (largest > 0) & (jnp.maximum(largest, model.max()) < least),
        "overflows": jnp.isinf(lengths).any(),
        "outlying": (jnp.abs(residuals) > reach).mean(where=counts),
        "on_bound": on_bound,
        "unfinished": hidden & (jnp.sum(dot(pull, root) ** 2) > _SHORTFALL**2 * variance),
        "chi_square": jnp.sum(residuals**2) / (1 if noise is None else noise**2),
        "count": counts.sum(dtype=np.int32),
        "freedom": (counts.sum(dtype=rank.dtype) - rank).astype(np.int32),
        "noise_known": jnp.array(noise is not None),
    }


def from_curvature(
    objective: Objective, position: jax.Array, hessian: jax.Array, normals: AnyArray
) -> dict[str, jax.Array]:
    """The covariance as the inverse Hessian of a negative log-likelihood. It is NaN on a bound."""
    varies, on_bound, eps = objective.box.varies, objective.box.on_bound(position), objective.eps
    free = varies & ~on_bound
    hessian = jnp.where(free & free[:, None], hessian, 0)
    lengths = positive_or_one(jax.lax.stop_gradient(jnp.sqrt(jnp.abs(jnp.diag(hessian)))))
    allowed = _projector(lengths, free, normals)
    values, vectors = jnp.linalg.eigh(
        dot(dot(allowed, hessian / lengths / lengths[:, None]), allowed)
    )
    rows = vectors * jnp.sqrt(jnp.where(values > 32 * eps * values.max(), values, 0))
    root, loose, _ = _inverse_on(rows, lengths, free, normals, eps)
    found = _spread(objective, root / lengths[:, None], free & loose, on_bound)
    return found | {"on_bound": on_bound, "undetermined": free & loose}


def _projector(lengths: jax.Array, varies: jax.Array, normals: AnyArray) -> jax.Array:
    """The projector onto the moves that keep the active conditions, in units of 1/``lengths``."""
    identity = jnp.eye(len(lengths), dtype=lengths.dtype)
    if normals is None:
        return identity
    normals = jnp.where(varies, normals / lengths, 0)
    normals /= positive_or_one(jax.lax.stop_gradient(jnp.abs(normals).max(1, keepdims=True)))
    return identity - dot(jnp.linalg.pinv(normals), normals)


def _inverse_on(
    rows: jax.Array, lengths: jax.Array, varies: jax.Array, normals: AnyArray, eps: float
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Invert rows·rowsᵀ on the moves that keep the active conditions.

    Returns a root R of the pseudo-inverse R·Rᵀ, which parameters take part in the null space, and
    the rank.
    """
    if normals is None:
        root, null = _inverse_gram(rows, eps)
        return root, jnp.diag(null) > eps**0.5, len(rows) - jnp.round(jnp.trace(null))
    allowed = _projector(lengths, varies, normals)
    barred = jnp.eye(len(rows), dtype=rows.dtype) - allowed
    root, loose, rank = _inverse_on(
        jnp.hstack([dot(allowed, rows), barred]), lengths, varies, None, eps
    )
    return dot(allowed, root), loose, rank - jnp.round(jnp.trace(barred))


def _spread(
    objective: Objective, root: jax.Array, infinite: jax.Array, undefined: jax.Array
) -> dict[str, jax.Array]:
    """A covariance and its root, with zeros for fixed parameters.

    The root is kept because errors that nearly cancel, as those of an intercept and a slope far
    from the origin do, lose twice as many digits through the covariance.
    """
    varies = objective.box.varies
    unknown = jnp.where(infinite, jnp.inf, jnp.where(undefined, jnp.nan, 0)).astype(root.dtype)
    root = jnp.where(varies[:, None], root, 0)
    covariance = jnp.where(varies & varies[:, None], marked(dot(root, root.T), unknown), 0)
    return {"covariance": covariance.astype(objective.layout.dtype), "root": root}


def marked(covariance: jax.Array, unknown: jax.Array) -> jax.Array:
    """The covariance, with the variances that are NaN or ∞ in ``unknown``, and NaN beside them."""
    lost = ~jnp.isfinite(unknown)
    covariance = jnp.where(lost | lost[:, None], jnp.nan, covariance)
    return jnp.where(jnp.diag(lost), unknown, covariance)


def _inverse_gram(rows: jax.Array, eps: float) -> tuple[jax.Array, jax.Array]:
    """A root of the pseudo-inverse of rows·rowsᵀ for unit rows, and its null space's projector."""

    @jax.custom_jvp
    def invert(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        factor = triangle(rows, jnp.zeros_like(rows[0]))[:, :-1]
        _, values, vectors = jnp.linalg.svd(jnp.nan_to_num(factor))
        kept = values > eps**0.75
        root = vectors.T * jnp.where(kept, 1 / values, 0)
        return root, dot(vectors.T, jnp.where(kept[:, None], 0, vectors))

    @invert.defjvp
    def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[AnyArray, AnyArray]:
        # The derivative of an SVD fails where two singular values are equal. This is that of
        # another root, which serves as well since only R·Rᵀ is ever used.
        root, null = invert(*primals)
        change = dot(dot(root.T, primals[0]), dot(root.T, tangents[0]).T)
        return (root, null), (-dot(root, change + change.T) / 2, jnp.zeros_like(null))

    return invert(rows)


def noise_variance(
    loss: Loss, residuals: jax.Array, counts: jax.Array, rank: jax.Array, noise: AnyArray
) -> jax.Array:
    """σ². For a robust loss it is Huber's (1981, section 7.6) first estimate, with ψ = ρ′."""
    if noise is not None:
        return jnp.asarray(noise, residuals.dtype) ** 2

    def influence(residuals: jax.Array) -> jax.Array:
        return residuals * loss.weights(residuals)

    count, slopes = counts.sum(dtype=rank.dtype), value_and_slope(influence, residuals)[1]
    slope = slopes.mean(where=counts)
    correction = 1 + rank / count * slopes.var(where=counts) / slope**2
    freedom = jnp.where(count > rank, count - rank, jnp.nan)
    return (correction / slope) ** 2 * jnp.sum(influence(residuals) ** 2) / freedom
