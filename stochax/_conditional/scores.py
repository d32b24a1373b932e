"""A `Laplace` law as a bijection: from hyperparameters and standard scores, to a position.

It is no `Coordinates`, since a gradient through it would differentiate a factorisation.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from stochax._conditional.arms import Arms
from stochax._conditional.derivatives import Derivatives, Tracing
from stochax._conditional.laplace import Laplace
from stochax._conditional.programs import Programs
from stochax._core.trees.arrays import widest_float
from stochax._core.trees.records import record, static
from stochax._geometry.bijection import Bijection
from stochax._model.target import Target

_REMEMBERED, _AT_ONCE = 2**25, 16


@dataclasses.dataclass(frozen=True)
class Scores(Bijection):
    """The map on the host. It remembers its first results, since draws are asked for again.

    Attributes:
        arms: Where else the hyperparameters lie, for whoever proposes them.
    """

    programs: Programs
    laplace: Laplace
    arms: Arms
    _known: dict[int, tuple[Any, ...]] = dataclasses.field(default_factory=dict)

    def forward(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        positions, log_dets, _ = self.weighed(z.reshape(-1, z.shape[-1]))
        return positions.reshape(z.shape), log_dets.reshape(z.shape[:-1])

    def weighed(self, rows: np.ndarray) -> list[np.ndarray]:
        """The positions, the log-determinants, and the target's log-densities."""
        keys = [hash(row.astype(np.float32).tobytes()) for row in rows]
        new = {key: index for index, key in enumerate(keys) if key not in self._known}
        found = self.programs.weigh(self.laplace, rows[[*new.values()]])
        each = zip(found.position, found.log_det, found.logdensity, strict=True)
        fresh = dict(zip(new, each, strict=True))
        if len(self._known) * rows.shape[1] < _REMEMBERED:
            self._known.update(fresh)
        return [*map(np.array, zip(*(fresh.get(x) or self._known[x] for x in keys), strict=True))]

    def inverse(self, x: np.ndarray) -> np.ndarray:
        return self.programs.weigh(self.laplace, x.reshape(-1, x.shape[-1])).scores.reshape(x.shape)


@record
class TracedScores(Bijection):
    """The map under a trace, where it is computed in the precision that JAX has."""

    laplace: Laplace
    target: Target
    tracing: Tracing = static()

    def forward(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._each(lambda law, z: (self.laplace.position(law, z), -law.precision.log_det), z)

    def inverse(self, x: jax.Array) -> jax.Array:
        effects = self.laplace.structure.effects
        return self._each(
            lambda law, x: jax.numpy.where(effects, self.laplace.scores(law, x), x), x
        )

    def _each(self, function: Callable[..., Any], rows: jax.Array) -> Any:
        derivatives = Derivatives.of(self.target, self.tracing)

        def one(row: jax.Array) -> Any:
            return function(self.laplace.given(derivatives, row[self.laplace.held]), row)

        flat = rows.reshape(-1, rows.shape[-1]).astype(widest_float())
        found = jax.lax.map(one, flat, batch_size=_AT_ONCE if len(flat) > _AT_ONCE else None)
        return jax.tree.map(
            lambda x: x.reshape(rows.shape[:-1] + x.shape[1:]).astype(rows.dtype), found
        )
