"""The results of `minimize`, `maximize` and `least_squares`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._core.reporting.display import Shown, first_rows, holds_numbers, table_for_pandas
from stochax._core.reporting.notices import Notice
from stochax._core.reporting.table import Rows, as_pandas, to_precision
from stochax._core.reporting.words import counted, listing
from stochax._core.trees.arrays import AnyArray, PyTree, is_traced, namespace
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import record, static
from stochax.optim._caption import Caption
from stochax.optim._propagation import Propagated, propagate
from stochax.optim._status import Status, succeeded
from stochax.optim._verdict import judge


class About(NamedTuple):
    """The static part of a result.

    Attributes:
        method: The method's name.
        layout: The layout of the user's point.
        order: The leaves, in the order in which the user wrote them.
        notices: The warnings that were issued before the solve began.
        free: The layout of a position, which is the unconstrained vector.
        conditions: For each entry of ``subject_to``, its name and the layout of what it returns.
    """

    method: str
    layout: Layout
    order: tuple[int, ...]
    notices: tuple[Notice, ...]
    free: Layout
    conditions: tuple[tuple[str, Layout], ...]
    caption: Caption

    @property
    def entries(self) -> np.ndarray:
        """The indices of the flat vector, in the order in which the user wrote the parameters."""
        return self.layout.entries(list(self.order))


@record
class Solution(Shown):
    """The result of `stochax.minimize` or `stochax.maximize`: where it ended, and why.

    It is a pytree, so ``jit`` and ``vmap`` can return it.

    Attributes:
        x: The point, in the start's structure.
        value: The function's value at ``x``.
        num_evaluations: How often the function was called, with or without its derivatives.
        num_steps: The accepted steps of a descent, or the generations or stages of a search.
        path: With ``path=True``, the start and each iterate, along a leading axis. For a search, an
            iterate is the best point so far, and `history` has the members.
        path_values: The function's value at each point of ``path``.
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
        """Why the solve ended: a `Status`, or its integer code if traced or batched."""
        return Status(int(self._status)) if self._single() else self._status

    @property
    def converged(self) -> Any:
        """Whether the point is stationary and meets ``subject_to``, or the search has settled."""
        return succeeded(int(self._status) if self._single() else self._status)

    @property
    def _notices(self) -> tuple[Notice, ...]:
        """The reasons to doubt this result, or any result of this batch. Empty under a trace."""
        if is_traced(self):
            return ()
        status, findings = jax.tree.map(np.asarray, (self._status, self._findings))
        about = self._about
        return (
            *about.notices,
            *judge(status, findings, about.layout, about.free, about.conditions),
        )

    @property
    def history(self) -> Any:
        """With ``path=True``, a search's members at each step, as a `stochax.search.History`."""
        return self._findings.get("history")

    @property
    def multipliers(self) -> list[PyTree]:
        """The Lagrange multipliers: one for each entry of ``subject_to``, shaped like its output.

        A multiplier is the rate at which the optimal value would worsen if the right side of its
        condition, g(x) = 0 or h(x) ≥ 0, rose above zero.
        """
        layouts = [layout for _, layout in self._about.conditions]
        flat: Any = self._findings.get("multipliers")
        flat = flat if flat is None or is_traced(flat) else np.asarray(flat)
        edges = np.cumsum([0, *(layout.size for layout in layouts)])
        return [x.unravel(flat[..., edges[k] : edges[k + 1]]) for k, x in enumerate(layouts)]

    @property
    def covariance(self) -> AnyArray:
        """The covariance matrix of the entries of ``x``, in the order of ``ravel_pytree``.

        For least squares it is σ²(JᵀJ)⁻¹. With ``stderr=True`` it is the inverse of the Hessian of
        the negative log-likelihood. After a sparse fit, or one with ``integrate_out``, it is formed
        only when it is read.
        """
        if "spread" in self._findings:
            return self._findings["spread"].covariance
        if "covariance" not in self._findings:
            raise AttributeError(
                "This result has no covariance or stderr. If the function is a log-likelihood or "
                "a negative log-likelihood, ask for them with stderr=True."
            )
        return self._findings["covariance"]

    @property
    def stderr(self) -> PyTree:
        """Standard errors in the start's structure.

        An error is infinite if the parameter is not identifiable, 0 if it is fixed, and NaN if it
        is on a limit of its constraint.
        """
        if "spread" in self._findings:
            variances = self._findings["spread"].variances
        else:
            variances = namespace(self.covariance).diagonal(self.covariance, axis1=-2, axis2=-1)
        xp, layout = namespace(variances), self._about.layout
        errors = xp.where(variances <= 0, 0, xp.sqrt(xp.where(variances <= 0, 1, variances)))
        return layout.unravel(errors)

    def labelled_covariance(self) -> Any:
        """The covariance as a ``DataFrame``, with the parameters' names on both axes."""
        names, matrix = self._named_covariance()
        return as_pandas(names, dict(zip(names, matrix, strict=True)))

    def correlations(self, above: float = 0.5) -> dict[tuple[str, str], float]:
        """The pairs of parameters whose correlation exceeds ``above`` in size, strongest first."""
        names, matrix = self._named_covariance()
        with np.errstate(all="ignore"):
            scales = np.sqrt(np.diag(matrix))
            matrix = np.triu(matrix / scales / scales[:, None], 1)
        pairs = np.argwhere((np.abs(matrix) > above) & np.isfinite(matrix))
        pairs = pairs[np.argsort(-np.abs(matrix[*pairs.T]), kind="stable")]
        return {(names[a], names[b]): float(matrix[a, b]) for a, b in pairs}

    def derive(
        self, function: Callable[..., PyTree], *, args: tuple[Any, ...] = (), level: float = 0.95
    ) -> Propagated:
        """Propagate the errors to ``function(x, *args)``, which may return any pytree of numbers.

        This is the delta method, which takes the function to be linear over the range of the
        errors. The confidence intervals have probability ``level``. They use Student's t
        distribution if the noise was estimated from the fit, and otherwise the normal.

        >>> t, y = np.arange(4.0), np.array([4.1, 1.9, 1.0, 0.6])
        >>> fit = sx.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, [1.0, 1.0])
        >>> half_life = fit.derive(lambda p: jnp.log(2) / p[1])
        >>> print(f"{half_life.value:.2f} ± {half_life.stderr:.2f}")
        0.98 ± 0.05
        """
        return propagate(self, function, args, level, self._noise_freedom())

    def _noise_freedom(self) -> AnyArray:
        return np.inf

    def _named_covariance(self) -> tuple[list[str], np.ndarray]:
        if not self._single():
            raise ValueError(
                "Named covariances and correlations need a single fit, outside jit. For a batch "
                "or under jit, read `covariance`."
            )
        entries = self._about.entries
        matrix = np.asarray(self.covariance, float)[np.ix_(entries, entries)]
        return [*map(self._about.layout.label, entries)], matrix

    def _report(self) -> list[str]:
        """Lines for the headline."""
        strong = self.correlations() if "covariance" in self._findings else {}
        pairs = [f"{a} with {b} ({value:+.3f})" for (a, b), value in strong.items()]
        return [f"Strongly correlated: {listing(pairs, limit=4)}."] if pairs else []

    def _single(self) -> bool:
        return not is_traced(self._status) and np.ndim(self._status) == 0

    def _headline(self) -> str:
        if not self._single():
            total, good = np.size(self._status), np.sum(succeeded(np.asarray(self._status)))
            return f"{self._about.method}: {good:,} of {counted(total, 'solve')} converged."
        steps = counted(int(self.num_steps), "step")
        evaluations = counted(int(self.num_evaluations), "evaluation")
        outcome = "converged" if self.converged else "did not converge"
        first = f"{self._about.method} {outcome} in {steps} and {evaluations}: {self.status}."
        return "\n".join([first, f"The value is {float(self.value):.7g}.", *self._report()])

    def _flat(self, tree: PyTree) -> np.ndarray:
        return self._about.layout.join([np.asarray(leaf) for leaf in jax.tree.leaves(tree)])

    def to_pandas(self) -> Any:
        """The printed table as a ``DataFrame``. For a batch, it has these rows for each solve."""
        columns = {
            name: self._flat(getattr(self, name)) for name in ("x", "stderr") if hasattr(self, name)
        }
        return table_for_pandas(self._about.entries, self._about.layout.label, columns)

    def _columns(self, entries: np.ndarray) -> dict[str, list[str]]:
        values = self._flat(self.x)[entries]
        words = np.full(len(entries), "", object)
        for finding, word in [("on_bound", "on a bound"), ("on_limit", "on its limit")]:
            if finding in self._findings:
                words[np.asarray(self._findings[finding])[entries]] = word
        notes = {"note": words.tolist()} if any(words) else {}
        if not hasattr(self, "stderr"):
            return {"x": [f"{value:z.7g}" for value in values], **notes}
        errors = self._flat(self.stderr)[entries]
        floors = np.maximum(errors, 1e-6 * np.abs(values))
        return {
            "x": [to_precision(*pair) for pair in zip(values, floors, strict=True)],
            "stderr": [to_precision(error, error) for error in errors],
            **notes,
        }

    def _rows(self) -> Rows:
        about = self._about
        return (
            first_rows(about.entries, about.layout.label, self._columns) if self._single() else []
        )

    def _printable(self) -> bool:
        return holds_numbers(self) and np.asarray(self._status).dtype.kind == "i"

    __repr__ = Shown.__repr__


@record
class LeastSquaresSolution(Solution):
    """The result of `stochax.least_squares`: a `Solution` with the statistics of a fit.

    ``value`` is ½Σr², or the total robust loss.
    """

    @property
    def chi_square(self) -> AnyArray:
        """Σr², divided by the square of ``noise`` if that was given."""
        return self._finding("chi_square")

    @property
    def num_residuals(self) -> AnyArray:
        """The number of residuals, without those that are masked or have a weight of zero."""
        return self._finding("count")

    @property
    def degrees_of_freedom(self) -> AnyArray:
        """The number of residuals, minus the number of parameters that they determine."""
        return self._finding("freedom")

    def _finding(self, name: str) -> AnyArray:
        found = self._findings[name]
        return found.item() if self._single() and not is_traced(found) else found

    def _noise_freedom(self) -> AnyArray:
        known, freedom = self._findings["noise_known"], self._findings["freedom"]
        return namespace(known, freedom).where(known, np.inf, freedom)

    def _report(self) -> list[str]:
        freedom, count = self.degrees_of_freedom, counted(self.num_residuals, "residual")
        degrees = counted(freedom, "degree")
        text = f"χ² is {self.chi_square:.5g}, from {count} with {degrees} of freedom"
        text += f"; reduced, it is {self.chi_square / freedom:.4g}." if freedom > 0 else "."
        return [text, *super()._report()]

    __repr__ = Shown.__repr__
