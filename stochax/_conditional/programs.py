"""The two programs by which the host sees the effects' precision and their law, in float64."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._conditional.derivatives import Derivatives, Tracing, in_float64
from stochax._conditional.laplace import Laplace
from stochax._conditional.structure import FEW_EFFECTS
from stochax._core.compiling.batched import Batched
from stochax._core.compiling.cache import compile_once
from stochax._core.compiling.executables import is_light
from stochax._core.compiling.jaxprs import operations
from stochax._core.compiling.tracing import Frozen
from stochax._core.running.budget import current_budget
from stochax._core.running.execution import on_accelerator
from stochax._core.trees.arrays import AnyArray, PyTree, widest_float
from stochax._model.space import Space
from stochax._model.target import Target

_TRIFLE = 50_000
"""With so few numbers in its density and its Hessian, a law takes far less than its compiling."""


class Weighed(NamedTuple):
    """What a `Laplace` says of a row that holds hyperparameters, and other numbers for the effects.

    Attributes:
        position: The position whose standard scores are those numbers.
        logdensity: The target's log-density there, less any gain from rounding.
        log_det: The log-determinant of the map from the scores.
        scores: The row that has this one as its position.
        log_mass: The approximation to the marginal log-density of the hyperparameters.
        mode, found, gradients: As in a `Normal`.
    """

    position: AnyArray
    logdensity: AnyArray
    log_det: AnyArray
    scores: AnyArray
    log_mass: AnyArray
    mode: AnyArray
    found: AnyArray
    gradients: AnyArray


class Programs:
    """Those of one target and one choice of its effects.

    Args:
        model: The space and the data.
        tally: Is told of each number of gradients that is evaluated.
    """

    def __init__(
        self,
        logdensity: Frozen,
        model: tuple[Space, PyTree],
        effects: np.ndarray,
        tally: Callable[[int], None],
    ) -> None:
        self._logdensity, self._model, self._tally = logdensity, model, tally
        self._options: dict[str, Any] = {
            "tracing": Tracing.of(model[0], effects),
            "accelerated": on_accelerator(),
        }

    def bends(self, point: np.ndarray, vectors: np.ndarray) -> Any:
        """The `Bends` of the target."""
        with in_float64():
            program = compile_once(_bends, self._logdensity, None, self._model, **self._options)
            return program((self._model, point.astype(float)), vectors, self._tally)

    def weighing(self, laplace: Laplace) -> Batched:
        """The program of `weigh`, which begins to compile when it is first asked for."""
        with in_float64():
            return compile_once(_weigh, self._logdensity, laplace, self._model, **self._options)

    def weigh(self, laplace: Laplace, rows: np.ndarray) -> Weighed:
        current_budget().require(len(rows) * (laplace.structure.products + 3))  # at least
        with in_float64():
            current_budget().wait([(program := self.weighing(laplace)).program])
            began = time.perf_counter()
            found = program((laplace, self._model), rows, self._tally, timed=False)
        self._tally(more := int(found.gradients.sum()))
        current_budget().charge(more, time.perf_counter() - began)
        return found


def _position(space: Space) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((space.free.size,), widest_float())


def _bends(
    logdensity: Frozen, _: None, model: Any, *, tracing: Tracing, accelerated: bool
) -> Batched:
    def bends(shared: PyTree, vector: jax.Array) -> Any:
        (space, args), x = shared
        derivatives = Derivatives.of(Target._on(space, logdensity, args), tracing)
        whole = derivatives.bend(x, vector)
        return whole, derivatives.sparse_bend(x, vector) if len(x) > FEW_EFFECTS else whole

    like = _position(model[0])
    costly = not is_light(logdensity.jaxpr)
    return Batched.of(
        bends, (model, like), like, accelerated=accelerated, light=True, costly=costly
    )


def _weigh(
    logdensity: Frozen, laplace: Laplace, model: Any, *, tracing: Tracing, accelerated: bool
) -> Batched:
    def weigh(shared: PyTree, row: jax.Array) -> Weighed:
        laplace, (space, args) = shared
        derivatives = Derivatives.of(Target._on(space, logdensity, args), tracing)
        law = laplace.given(derivatives, h := row[laplace.held])
        position, scores = laplace.position(law, row), laplace.scores(law, row)
        value = derivatives.value_and_gradient(position)[0] + laplace.rounding(law, row, position)
        return Weighed(
            *(position, value, -law.precision.log_det),
            *(scores.at[laplace.held].set(h), laplace.log_mass(law)),
            *(law.mode, law.found, law.gradients),
        )

    sparsity = laplace.structure.sparsity
    numbers = sparsity.count * len(laplace.anchor) + sparsity.updates.size
    costly = numbers + operations(logdensity.jaxpr.jaxpr) > _TRIFLE
    options = {"accelerated": accelerated, "costly": costly, "light": True}
    return Batched.of(weigh, (laplace, model), _position(model[0]), **options)
