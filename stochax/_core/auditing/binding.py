"""A user's function with its data: frozen, audited, and a pytree that ``jax.jit`` can take."""

from typing import Any

import jax

from stochax._core.auditing.audit import audit, why_not_finite
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.calls import ONE_PYTREE, as_scalar, call_traced, check_signature
from stochax._core.inputs.values import as_args
from stochax._core.reporting.notices import Notice
from stochax._core.trees.arrays import PyTree, copy_of
from stochax._core.trees.records import record, static

_SCALAR = ("logdensity", "loglikelihood", "distribution", "logpmf", "cdf", "score", "squeeze")


@record
class Bound:
    """``function(x, *args)`` as a function of x. New ``args`` compile nothing.

    Attributes:
        notices: The warnings from auditing the function, for the result to keep.
    """

    name: str = static()
    function: Any = static()
    args: tuple[Any, ...]
    notices: tuple[Notice, ...] = static(default=())

    def __call__(self, point: PyTree) -> PyTree:
        return call_traced(self.name, self.function, point, self.args)

    def scalar(self, point: PyTree) -> jax.Array:
        return as_scalar(self.name, self(point))

    def why_not_finite(self, point: PyTree) -> str:
        return why_not_finite(self.name, self.function, point, self.args)


def bind(name: str, function: Any, like: PyTree, args: Any = (), parameter: str = "x") -> Bound:
    """Freeze a function at a point like ``like``, and audit it with its data."""
    args = copy_of(as_args(args))  # a distribution goes on using them
    check_signature(name, function, parameter, args=args, advice=ONE_PYTREE)
    frozen = Frozen(function, like, *args, scalar=name in _SCALAR)
    return Bound(name, frozen, args, audit(name, frozen, like, args))


@jax.jit
def scalars(function: Bound, points: PyTree) -> jax.Array:
    """A scalar function at points along a leading axis."""
    return jax.vmap(function.scalar)(points)
