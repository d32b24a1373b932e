"""The precision of the effects: a sparse matrix plus a term of low rank, and its factor."""

import functools

import jax
import jax.numpy as jnp

from stochax._conditional.basis import Basis
from stochax._conditional.derivatives import Derivatives
from stochax._core.compiling.batching import factorised, vector_width
from stochax._core.trees.arrays import AnyArray
from stochax._core.trees.records import record
from stochax._sparse.cholesky import Factor, Sparsity


@record
class Structure:
    """Which entries of a position are effects, and the shape of their precision.

    Every vector has the length of a position. In a matrix, a hyperparameter has the identity's row.

    Attributes:
        effects: A flag for each entry.
        probes: As many random vectors as the rank of the dense term, which they reveal.
        basis: If it has any matrices, the sparse part is made of those, and is not measured.
    """

    effects: AnyArray
    sparsity: Sparsity
    probes: AnyArray
    basis: Basis

    @property
    def products(self) -> int:
        """How many with the Hessian a `precision` takes."""
        return (2 if self.basis.rank else self.sparsity.count) + 2 * len(self.probes)

    def precision(self, derivatives: Derivatives, x: jax.Array, damping: AnyArray) -> "Precision":
        """Minus the Hessian at x, with each diagonal entry raised by the share ``damping``."""
        sparsity, effects = self.sparsity, self.effects
        bend = derivatives.sparse_bend if len(self.probes) else derivatives.bend

        def product(x: jax.Array, vector: jax.Array) -> jax.Array:
            return jnp.where(effects, bend(x, jnp.where(effects, vector, 0)), vector)

        if self.basis.rank:
            slots = self.basis.slots(product, effects, x)
        else:
            batch = vector_width(jax.make_jaxpr(product)(x, x).jaxpr, 128)
            slots = sparsity.measured(functools.partial(product, x), x.dtype, batch)
        factor = sparsity.factor(slots, damping * abs(sparsity.diagonal(slots)))
        if not len(self.probes):
            return Precision(factor, jnp.zeros((0, len(x)), x.dtype), jnp.zeros(0, x.dtype))

        # Nyström's formula: a symmetric matrix E of this rank is EΩ·(ΩᵀEΩ)⁺·(EΩ)ᵀ.
        probes = jnp.where(effects, self.probes, 0).astype(x.dtype)
        dense = jax.vmap(lambda v: effects * (derivatives.bend(x, v) - bend(x, v)))(probes)
        white = jax.vmap(factor.whiten_gradient, (None, 0))(sparsity, dense)
        basis, upper = factorised(jnp.linalg.qr, white.T)
        inner = factorised(jnp.linalg.pinv, probes @ dense.T, hermitian=True)
        values, vectors = factorised(jnp.linalg.eigh, upper @ inner @ upper.T)
        return Precision(factor, (basis @ vectors).T, jnp.sqrt(1 + values / (1 + damping)))


@record
class Precision:
    """A matrix as (L·S)·(L·S)ᵀ, where S stretches a few orthonormal directions.

    Its methods are those of a `Factor`.
    """

    factor: Factor
    directions: AnyArray
    stretches: AnyArray

    @classmethod
    def blank(cls, structure: Structure, dtype: jnp.dtype) -> "Precision":
        links, core, probes = structure.sparsity.links, structure.sparsity.core, structure.probes
        shapes = structure.effects.shape, links.shape[::2], core.shape * 2
        factor = Factor(*(jnp.ones(shape, dtype) for shape in shapes))
        return cls(factor, jnp.zeros(probes.shape, dtype), jnp.ones(len(probes), dtype))

    @property
    def log_det(self) -> jax.Array:
        return self.factor.log_det + jnp.log(self.stretches).sum()

    def whiten_gradient(self, sparsity: Sparsity, vector: jax.Array) -> jax.Array:
        return self._stretched(self.factor.whiten_gradient(sparsity, vector), 1 / self.stretches)

    def colour(self, sparsity: Sparsity, z: jax.Array) -> jax.Array:
        return self.factor.colour(sparsity, self._stretched(z, 1 / self.stretches))

    def whiten(self, sparsity: Sparsity, vector: jax.Array) -> jax.Array:
        return self._stretched(self.factor.whiten(sparsity, vector), self.stretches)

    def _stretched(self, vector: jax.Array, factors: jax.Array) -> jax.Array:
        if not len(factors):
            return vector
        return vector + ((factors - 1) * (self.directions @ vector)) @ self.directions
