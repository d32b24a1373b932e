"""The results of `minimize`, `maximize` and `least_squares`."""

from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._core.reporting.display import Shown, first_rows, holds_numbers, table_for_pandas
from stochax._core.reporting.notices import Notice
from stochax._core.reporting.table import Rows, to_precision
from stochax._core.reporting.words import counted
from stochax._core.trees.arrays import AnyArray, PyTree, is_traced, namespace
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import record, static
from stochax.optim._status import Status, succeeded
from stochax.optim._verdict import judge


class About(NamedTuple):
    """The method, a point's layout, its leaves in the user's order, and the call's slips."""

    method: str
    layout: Layout
    order: tuple[int, ...]
    notices: tuple[Notice, ...] = ()


@record
class Solution(Shown):
    """Where a solve ended, and why. It is a pytree, so ``jit`` and ``vmap`` can return it.

    Attributes:
        x: The point, in the start's structure.
        value: The function there.
        num_evaluations: The calls of the function, with or without its derivatives.
        num_steps: The accepted steps of a descent, or the generations or stages of a search.
        path: With ``path=True``, the start and each iterate, along a leading axis. For a search,
            an iterate is the best point so far.
        path_values: The function at each of those.
        population: The last population or chains of a search, along a leading axis.
    """

    x: PyTree
    value: AnyArray
    num_evaluations: AnyArray
    num_steps: AnyArray
    path: PyTree
    path_values: AnyArray
    population: PyTree
    _status: AnyArray
    _findings: dict[str, Any]
    _about: About = static()

    @property
    def status(self) -> Any:
        """The cause of the end: a `Status`, or its integer code if traced or batched."""
        return Status(int(self._status)) if self._single() else self._status

    @property
    def converged(self) -> Any:
        """Whether the point is stationary, or the search has settled."""
        return succeeded(int(self._status) if self._single() else self._status)

    @property
    def _notices(self) -> tuple[Notice, ...]:
        """The reasons to doubt this result, or any result of this batch. Empty under a trace."""
        if is_traced(self):
            return ()
        status, findings = jax.tree.map(np.asarray, (self._status, self._findings))
        return (*self._about.notices, *judge(status, findings, self._about.layout))

    def _single(self) -> bool:
        return not is_traced(self._status) and np.ndim(self._status) == 0

    def _headline(self) -> str:
        if not self._single():
            total, good = np.size(self._status), np.sum(succeeded(np.asarray(self._status)))
            return f"{self._about.method}: {good:,} of {counted(total, 'solve')} converged."
        work = (
            counted(int(self.num_steps), "step"),
            counted(int(self.num_evaluations), "evaluation"),
        )
        return (
            f"{self._about.method} {'converged' if self.converged else 'did not converge'} in "
            f"{work[0]} and {work[1]}: {self.status}.\nThe value is {float(self.value):.7g}."
        )

    def _flat(self, tree: PyTree) -> np.ndarray:
        return self._about.layout.join([np.asarray(leaf) for leaf in jax.tree.leaves(tree)])

    def to_pandas(self) -> Any:
        """The printed table as a ``DataFrame``. Of a batch, it has these rows for each solve."""
        layout = self._about.layout
        columns = {
            name: self._flat(getattr(self, name)) for name in ("x", "stderr") if hasattr(self, name)
        }
        return table_for_pandas(layout.entries(list(self._about.order)), layout.label, columns)

    def _columns(self, entries: np.ndarray) -> dict[str, list[str]]:
        return {"x": [f"{value:z.7g}" for value in self._flat(self.x)[entries]]}

    def _rows(self) -> Rows:
        layout = self._about.layout
        entries = layout.entries(list(self._about.order))
        return first_rows(entries, layout.label, self._columns) if self._single() else []

    def _printable(self) -> bool:
        return holds_numbers(self) and np.asarray(self._status).dtype.kind == "i"

    __repr__ = Shown.__repr__


@record
class LeastSquaresSolution(Solution):
    """A `Solution` with the uncertainty of a fit. ``value`` is ½Σr², or the total robust loss."""

    @property
    def covariance(self) -> AnyArray:
        """σ²(JᵀJ)⁻¹, as a matrix over the entries of ``x`` in the order of ``ravel_pytree``."""
        return self._findings["covariance"]

    @property
    def stderr(self) -> PyTree:
        """Standard errors in the start's structure: infinite if not identifiable, 0 if fixed."""
        xp, layout = namespace(self.covariance), self._about.layout
        variances = xp.diagonal(xp.asarray(self.covariance), axis1=-2, axis2=-1)
        errors = xp.where(variances == 0, 0, xp.sqrt(xp.where(variances == 0, 1, variances)))
        return layout.unravel(errors)

    def _columns(self, entries: np.ndarray) -> dict[str, list[str]]:
        values, errors = self._flat(self.x)[entries], self._flat(self.stderr)[entries]
        floors = np.maximum(errors, 1e-6 * np.abs(values))
        held = np.asarray(self._findings["on_bound"])[entries]
        notes = {"note": ["on a bound" * int(flag) for flag in held]} if held.any() else {}
        return {
            "x": [to_precision(*pair) for pair in zip(values, floors, strict=True)],
            "stderr": [to_precision(error, error) for error in errors],
            **notes,
        }

    __repr__ = Shown.__repr__
