"""Propagate a covariance through a function, to first order (the delta method)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.auditing.binding import Bound, bind
from stochax._core.inputs.checks import check_number
from stochax._core.inputs.values import as_args
from stochax._core.reporting.display import Shown, first_rows, holds_numbers, table_for_pandas
from stochax._core.reporting.notices import Notice
from stochax._core.reporting.table import Rows, to_precision
from stochax._core.trees.arrays import AnyArray, PyTree, dot, is_traced
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import record, static


def carried(jacobian: jax.Array, root: jax.Array, covariance: jax.Array) -> tuple[Any, Any]:
    """A root of J·C·Jᵀ, from one of C. Also the ∞ or NaN variance that an output inherits, or 0."""
    variances = jnp.diag(covariance)
    known = jnp.isfinite(variances)
    inherited = jnp.where((jacobian != 0) & ~known, jax.lax.stop_gradient(variances), 0).sum(1)
    return dot(jacobian, jnp.where(known[:, None], root, 0)), inherited


@record
class Propagated(Shown):
    """A function of fitted parameters with its uncertainty, as `Solution.derive` returns it.

    It prints as a table, and it is a pytree.

    Attributes:
        value: The function at the solution, in the structure that it returns.
        stderr: The standard error of each number, by the delta method.
        warnings: The warnings of the fit, and any about the function.
    """

    value: PyTree
    stderr: PyTree
    _freedom: AnyArray
    _level: float = static()
    _notices: tuple[Notice, ...] = static()

    @property
    def interval(self) -> tuple[PyTree, PyTree]:
        """The confidence interval ``(low, high)`` of each number. Read it outside ``jit``.

        For the values along a curve, this is a pointwise confidence band.
        """
        from scipy.special import stdtrit

        reach = np.asarray(stdtrit(self._freedom, (1 + self._level) / 2))

        def end(sign: int) -> PyTree:
            def one(value: AnyArray, error: AnyArray) -> AnyArray:
                factor = reach.reshape(reach.shape + (1,) * (np.ndim(value) - reach.ndim))
                return value + sign * factor.astype(value.dtype) * error

            return jax.tree.map(one, self.value, self.stderr)

        return end(-1), end(1)

    def _columns(self) -> tuple[Layout, dict[str, np.ndarray]]:
        trees, layout = (self.value, self.stderr, *self.interval), Layout.of(self.value)
        flat = [layout.ravel(jax.tree.map(np.asarray, tree)) for tree in trees]
        return layout, dict(zip(["value", "stderr", "low", "high"], flat, strict=True))

    def to_pandas(self) -> Any:
        """The printed table as a ``DataFrame``."""
        layout, columns = self._columns()
        return table_for_pandas(np.arange(layout.size), layout.label, columns)

    def _headline(self) -> str:
        return f"Derived from a fit, with {100 * self._level:g}% intervals."

    def _rows(self) -> Rows:
        layout, columns = self._columns()

        def cells(entries: np.ndarray) -> dict[str, list[str]]:
            errors = columns["stderr"][entries].tolist()
            return {
                n: [*map(to_precision, x[entries].tolist(), errors)] for n, x in columns.items()
            }

        return first_rows(np.arange(layout.size), layout.label, cells)

    def _printable(self) -> bool:
        return holds_numbers(self)

    __repr__ = Shown.__repr__


def propagate(
    solution: Any, function: Callable[..., PyTree], args: Any, level: float, freedom: AnyArray
) -> Propagated:
    """``freedom`` is the degrees of freedom of the estimated noise, or ∞ if none was estimated."""
    if np.ndim(solution._status):
        raise ValueError("This is a batch of fits. Call derive inside the function that vmap maps.")
    level, spread = check_number("level", level, 0, 1), solution._findings.get("spread")
    covariance = None if spread else solution.covariance
    args = as_args(args, solution._about.layout.labels.schemas)
    bound = bind("function", function, solution.x, args)
    if spread:
        value, output = _checked(jax.tree.map(jnp.asarray, bound(solution.x)))
        found = value, output.unravel(np.sqrt(spread.variances_of(bound, np.arange(output.size))))
    else:
        found = _linearised(bound, solution.x, solution._findings["root"], covariance)
    found = found if is_traced(found) else jax.tree.map(lambda x: np.asarray(x)[()], found)
    return Propagated(found[0], found[1], freedom, level, (*solution._notices, *bound.notices))


def _checked(value: PyTree) -> tuple[PyTree, Layout]:
    leaves = jax.tree.leaves(value)
    if not leaves or any(jnp.result_type(leaf).kind != "f" for leaf in leaves):
        raise TypeError("function must return real numbers, or a pytree of them.")
    return value, Layout.of(value)


@jax.jit
def _linearised(
    function: Bound, x: PyTree, root: jax.Array, covariance: jax.Array
) -> tuple[PyTree, PyTree]:
    (value, output), layout = _checked(function(x)), Layout.of(x)
    jacobian = jax.jacfwd(lambda z: output.ravel(function(layout.unravel(z))))(layout.ravel(x))
    root, inherited = carried(jacobian, root, covariance)
    return value, output.unravel(jnp.sqrt(jnp.sum(root**2, axis=1) + inherited))
