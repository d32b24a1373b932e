"""The effects' precision as a weighted sum of a few fixed matrices (a reduced basis).

In a mixed model it is the data's matrix plus one for each scale, and only their weights depend on
the hyperparameters. One product with the Hessian then tells the weights, where measuring the whole
matrix takes one for each colour. That is exact while the effects are held at an origin. A second
product weighs a few more matrices, for how the Hessian drifts as the effects leave it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray
from stochax._core.trees.records import record
from stochax._sparse.cholesky import Sparsity

Products = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From a position and rows of vectors to their products with the matrix there."""

_MOST_RANK, _SPARE = 24, 6
_ROUNDING, _GAP = 1e-12, 1e4
"""A rank counts if the singular values fall by ``_GAP`` at once. A gradual fall, as with the length
of a Gaussian process, would hold only near the points that were tried."""
_FAINT, _RIDGE = 1e-4, 1e-3
"""The least drift that counts, and the penalty on the weights of drifts of length 1."""


@record
class Basis:
    """With no matrices, it stands for none.

    Attributes:
        origin: A position.
        reader: Turns the products with ``probe``, with the effects at the origin and where they
            are, into the weights.
        matrices: The slots of each. Like ``reader``, it is the sum along a first axis of two, so
            that float32 can store it to 14 digits.
    """

    origin: AnyArray
    probe: AnyArray
    reader: AnyArray
    matrices: AnyArray

    @classmethod
    def none(cls) -> "Basis":
        return cls(*[np.zeros((2, 0), np.float32)] * 4)

    @property
    def rank(self) -> int:
        return self.matrices.shape[1]

    def slots(
        self, product: Callable[..., jax.Array], effects: AnyArray, x: jax.Array
    ) -> jax.Array:
        """Those of the matrix at x, which ``product(x, vector)`` multiplies by."""
        both, probe = jnp.stack([jnp.where(effects, self.origin, x), x]), self.probe.astype(x.dtype)
        images = jax.lax.map(lambda point: product(point, probe), both)
        weights = self.reader.astype(x.dtype).sum(0) @ images.ravel()
        return (weights @ self.matrices.astype(x.dtype)).sum(0)


@np.errstate(all="ignore")
def find_basis(
    products: Products, sparsity: Sparsity, reach: np.ndarray, modes: np.ndarray
) -> Basis | None:
    """The basis, if a few matrices make one.

    Args:
        reach: How far each hyperparameter may be moved. It is zero for an effect.
        modes: The origin, and then positions at which the Hessian is to be right too.
    """
    from scipy import linalg

    rng, (origin, *others), size = np.random.default_rng(0), modes, modes.shape[1]
    scale = np.linalg.norm(products(origin, rng.normal(size=(4, size))), axis=0) ** -0.5
    probe = (scale * rng.uniform(1, 2, size) * rng.choice([-1, 1], size)).astype(origin.dtype)
    colours = np.equal.outer(np.arange(sparsity.count), sparsity.colours).astype(float)

    def image(point: np.ndarray) -> np.ndarray:
        return scale * products(point, probe[None].astype(float))[0]

    def slots(point: np.ndarray) -> np.ndarray:
        return np.append(products(point, colours), 0)[sparsity.sources]

    points = origin + reach * rng.uniform(-1, 1, (_MOST_RANK + _SPARE, size))
    if not np.isfinite(images := np.array([*map(image, points)])).all():
        return None
    axes, upper, order = linalg.qr(images.T, mode="economic", pivoting=True)
    heights = np.abs(upper.diagonal() / upper[0, 0])
    rank = np.count_nonzero(heights > _ROUNDING)
    if rank > min(_MOST_RANK, size // 2) or heights[rank - 1] < _GAP * heights[rank]:
        return None
    reader, snapshots = axes.T[:rank], [*map(slots, points[order[:rank]])]
    matrices = linalg.solve_triangular(upper[:rank, :rank], snapshots, trans="T")

    changes, drifts = np.zeros((len(others), size)), np.zeros((len(others), matrices.shape[1]))
    for k, mode in enumerate(others):
        held = image(np.where(reach > 0, mode, origin))
        if (length := np.linalg.norm(change := image(mode) - held)) > _FAINT:
            changes[k], drifts[k] = (
                change / length,
                (slots(mode) - reader @ held @ matrices) / length,
            )
    second = np.linalg.solve(changes @ changes.T + _RIDGE * np.eye(len(others)), changes)
    reader = np.block([[reader, 0 * reader], [-second, second]]) * np.tile(scale, 2)
    parts = reader, np.vstack([matrices, drifts])
    return Basis(origin, probe, *(_in_two(part, origin.dtype) for part in parts))


def _in_two(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.array([values, values - values.astype(dtype)], dtype)
