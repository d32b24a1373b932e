"""Constraints that run the user's code: a map of their own, or a rule that reads the point."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.calls import call_traced, check_signature
from stochax._core.trees.arrays import AnyArray, PyTree, dot
from stochax._core.trees.records import record, static
from stochax.constraints._base import Constraint


@record
class Custom(Constraint):
    forward: Callable[..., Any] = static()
    inverse: Callable[..., Any] = static()
    log_jacobian: Callable[..., Any] | None = static()
    name: str = static()

    _needs_jax: ClassVar[bool] = True

    def _constrain(self, free: AnyArray) -> tuple[AnyArray, AnyArray]:
        value = jnp.asarray(call_traced("constrain", self.forward, free, ()))
        if self.log_jacobian is not None:
            return value, jnp.sum(call_traced("log_jacobian", self.log_jacobian, free, ()))
        slopes = jax.jacfwd(self.forward)(free).reshape(value.size, free.size)
        if value.size == free.size:
            return value, jnp.linalg.slogdet(slopes)[1]
        return value, jnp.linalg.slogdet(dot(slopes.T, slopes))[1] / 2

    def _unconstrain(self, value: AnyArray) -> AnyArray:
        return jnp.asarray(call_traced("unconstrain", self.inverse, value, ()))

    def _requirement(self) -> str:
        return "be a value that the constraint's two maps lead back to"

    def __repr__(self) -> str:
        return self.name


@record
class Dependent(Constraint):
    """A constraint that depends on other parameters. ``rule(point)`` gives it at a point."""

    rule: Callable[[PyTree], Constraint] = static()
    name: str = static()

    _needs_jax: ClassVar[bool] = True

    def _given(self, point: PyTree) -> Constraint:
        return self.rule(point)

    def _constrain(self, free: AnyArray) -> Any:
        raise TypeError(
            "A limit of one parameter depends on another, so neither can be moved alone by your "
            "own update or proposal. Give their Gibbs blocks a kernel such as sx.mcmc.NUTS()."
        )

    def _unconstrain(self, value: AnyArray) -> Any:
        return self._constrain(value)

    def _requirement(self) -> str:
        return "lie within the limits that the other parameters set"

    def __repr__(self) -> str:
        return self.name


@record
class Held(Constraint):
    """Another constraint, or none, with some entries held where their free numbers are zero.

    Attributes:
        moves: Over the leading axes of the value, which entries are not held.
    """

    rule: Constraint | None = static()
    moves: np.ndarray = static()

    _needs_jax: ClassVar[bool] = True

    def _given(self, point: PyTree) -> Constraint:
        return Held(self.rule and self.rule._given(point), self.moves)

    def _constrain(self, free: AnyArray) -> tuple[AnyArray, AnyArray]:
        whole = jnp.zeros(self.moves.shape + free.shape[1:], free.dtype).at[self.moves].set(free)
        return self.rule._constrain(whole) if self.rule else (whole, jnp.zeros(()))

    def _unconstrain(self, value: AnyArray) -> AnyArray:
        return (self.rule._unconstrain(value) if self.rule else value)[self.moves]

    def _requirement(self) -> str:
        return "lie in its support, with the masked entries as the model's own init has them"

    def __repr__(self) -> str:
        return f"{self.rule or 'real'}, with masked entries held"


def custom(
    constrain: Callable[[jax.Array], jax.Array],
    unconstrain: Callable[[jax.Array], jax.Array],
    log_jacobian: Callable[[jax.Array], jax.Array] | None = None,
) -> Constraint:
    """A constraint of your own, from a smooth one-to-one map onto its set.

    Args:
        constrain: A JAX function from unconstrained numbers u to a value x of the parameter.
        unconstrain: The inverse of ``constrain``.
        log_jacobian: log |det ∂x/∂u| as a function of u, or terms that sum to it. By default
            autodiff forms the whole Jacobian, which is slow for hundreds of entries. If u has fewer
            entries than x, the default takes your density to be per unit of surface area on the
            set.

    >>> above_one = sx.constraints.custom(lambda u: 1 + jnp.exp(u), lambda x: jnp.log(x - 1))
    >>> fit = sx.sample(lambda x: -x, 2.0, constraints=above_one, key=0)
    >>> round(float(fit.draws.mean()))
    2
    """
    check_signature("constrain", constrain, "free")
    check_signature("unconstrain", unconstrain, "value")
    if log_jacobian is not None:
        check_signature("log_jacobian", log_jacobian, "free")
    return Custom(constrain, unconstrain, log_jacobian, "custom")
