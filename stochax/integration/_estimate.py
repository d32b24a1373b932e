"""The result of an integral, and its warnings."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import numpy as np

from stochax._core.reporting.display import Shown, first_rows, holds_numbers, table_for_pandas
from stochax._core.reporting.notices import Notice, for_batch
from stochax._core.reporting.table import Rows, to_precision
from stochax._core.reporting.words import counted, listing
from stochax._core.trees.arrays import AnyArray, PyTree, is_traced
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import record, static
from stochax.diagnostics._pareto import HEAVY, pareto_shape
from stochax.integration._conclusion import About, Conclusion

_FEWEST_HITS, _FEWEST_EFFECTIVE = 10, 100


@record
class Estimate(Shown):
    """A value with its error. It is a pytree, so ``jit`` and ``vmap`` can return it.

    Attributes:
        value: In the structure of what the function returns.
        stderr: Its standard error, which allows for rounding. It has no derivative.
        interval: ``(low, high)``, which hold the truth with the probability ``level``.
    """

    value: PyTree
    stderr: PyTree
    interval: tuple[PyTree, PyTree]
    _findings: dict[str, AnyArray]
    _about: About = static()
    _earlier: ClassVar[tuple[tuple[int, np.ndarray], ...]] = ()
    """The stages that a run passed through, for a plot. They are no part of the pytree."""
    __repr__ = Shown.__repr__

    @classmethod
    def _of(cls, conclusion: Conclusion, tuning: Any, about: About) -> "Estimate":
        layout = about.layout
        floats = [dtype if dtype.kind == "f" else conclusion.value.dtype for dtype in layout.dtypes]
        layout = dataclasses.replace(layout, dtypes=tuple(floats))
        value, stderr, low, high = (_shaped(layout, vector) for vector in conclusion[:4])
        findings = dict(zip(conclusion._fields[4:], conclusion[4:], strict=True))
        findings |= {"mapped": tuning.mapped, "antithetic": tuning.antithetic}
        return cls(value, stderr, (low, high), findings, about._replace(layout=layout))

    @property
    def num_evaluations(self) -> int:
        """The calls of the function, those of any pilot included."""
        return self._about.evaluations

    @property
    def ess(self) -> AnyArray:
        """The effective number of a proposal's weights, (Σw)²/Σw². Without one, of the points."""
        return self._findings["ess"]

    @property
    def pareto_k(self) -> PyTree:
        """For each output, how heavy the tail of what is averaged is. From 1/2 it has no variance.

        It is fitted on the host, so read it outside ``jit``.
        """
        return _shaped(self._about.layout, self._tails()[0])

    def _stage(self) -> tuple[int, np.ndarray]:
        """The evaluations, and rows with the value and the two ends of its interval."""
        return self.num_evaluations, np.array([*map(self._flat, (self.value, *self.interval))])

    def _flat(self, tree: PyTree) -> np.ndarray:
        return self._about.layout.ravel(jax.tree.map(np.asarray, tree))

    def _tails(self) -> tuple[np.ndarray, np.ndarray]:
        """Each output's k, and whether it is heavy. A ratio is judged on its denominator too."""
        tails, hits, mapped = (np.asarray(self._findings[n]) for n in ("tails", "hits", "mapped"))
        judge = np.vectorize(_judge_tail, [float, bool], signature="(m),(),()->(),()")
        shapes, heavy = judge(tails[..., :-1, :], hits, mapped[..., None])
        if not self._about.method._normalizes:
            return shapes, heavy
        below = judge(tails[..., -1:, :], self.num_evaluations, False)
        return np.fmax(shapes, below[0]), heavy | below[1]

    @property
    def _notices(self) -> tuple[Notice, ...]:
        """The reasons to doubt this estimate, or any of this batch. Empty under a trace."""
        if is_traced(self):
            return ()
        return (*self._about.notices, *for_batch(self._faults(), "estimates"))

    def _faults(self) -> Iterator[tuple[str, np.ndarray, str]]:
        found, layout = jax.tree.map(np.asarray, self._findings), self._about.layout

        def fault(code: str, outputs: np.ndarray, message: str) -> tuple[str, Any, str]:
            indices = np.flatnonzero(outputs.reshape(-1, layout.size).any(0))
            names = listing([*map(self._label, indices[:3]), *indices[3:]])
            return code, outputs.any(-1), (f"For {names}: " if layout.size > 1 else "") + message

        sound, (shapes, heavy) = found["invalid"] == 0, self._tails()
        yield fault(
            "not_finite",
            ~sound,
            f"The integrand or its weight was NaN or infinite at {found['invalid'].max():,.0f} "
            "points. Look for NaN in the data, narrow the limits, and rewrite any 0·∞ or overflow, "
            "which an infinite range meets far out.",
        )
        with np.errstate(invalid="ignore"):
            tops = found["tails"][..., :-1, :]
            peers = np.nan_to_num(np.exp(tops - tops[..., -1:]).sum(-1))
        few = (found["hits"] < min(_FEWEST_HITS, self.num_evaluations)) | (
            (peers < min(_FEWEST_HITS / 2, self.num_evaluations / 20)) & ~heavy
        )
        yield fault(
            "few_hits",
            sound & few,
            f"The integrand matters at only {peers.min():.0f} of the points, too few to judge the "
            "error by. Narrow the limits round where it lives, pass a proposal there, or use "
            "sx.integration.rare_event.",
        )
        yield fault(
            "heavy_tails",
            sound & heavy,
            f"A few terms outweigh the rest (Pareto k = {np.fmax.reduce(shapes.ravel()):.2f}), so "
            "the interval is too narrow, and the integral may not exist. Use a proposal with "
            "heavier tails, narrow the limits round a peak, substitute a pole away, or raise n.",
        )
        if self._about.method._normalizes:
            yield (
                "low_ess",
                ~(found["ess"] >= min(_FEWEST_EFFECTIVE, self.num_evaluations / 4)),
                f"The weights are worth only {np.nan_to_num(found['ess']).min():.0f} draws. Bring "
                "the proposal closer to the target, or raise n.",
            )

    def to_pandas(self) -> Any:
        """The printed table as a ``DataFrame``. Of a batch, it has these rows for each integral."""
        trees = self.value, self.stderr, *self.interval
        columns = dict(zip(["value", "stderr", "low", "high"], map(self._flat, trees), strict=True))
        return table_for_pandas(np.arange(self._about.layout.size), self._label, columns)

    def _label(self, index: int) -> str:
        layout = self._about.layout
        path, label = layout.paths[0], layout.label(index)
        unnamed = not path or isinstance(path[0], jax.tree_util.SequenceKey)
        return "value" + label[1:] if unnamed else label

    def _printable(self) -> bool:
        return holds_numbers(self)

    def _headline(self) -> str:
        method, found = self._about.method, self._findings
        work = counted(self.num_evaluations, "evaluation")
        if np.ndim(found["ess"]):
            return f"{counted(np.size(found['ess']), 'estimate')}, each from {work}."
        name = type(method).__name__
        name = ("Vegas" if found["mapped"] else "Sobol") if method._chooses else name
        pairs = " in antithetic pairs" if found["antithetic"] else ""
        weights = f"; ESS {float(self.ess):,.0f}" if method._normalizes else ""
        return f"{self._about.title or name}{pairs}: {work}{weights}."

    def _rows(self) -> Rows:
        if np.ndim(self._findings["ess"]):
            return []
        level, layout = f"{100 * self._about.level:g}%", self._about.layout
        columns = {"estimate": self.value, "stderr": self.stderr}
        columns |= {f"{level} from": self.interval[0], "to": self.interval[1]}
        flat = {name: self._flat(tree) for name, tree in columns.items()}

        def cells(entries: np.ndarray) -> dict[str, list[str]]:
            errors = flat["stderr"][entries].tolist()
            return {n: [*map(to_precision, x[entries].tolist(), errors)] for n, x in flat.items()}

        return first_rows(np.arange(layout.size), self._label, cells)


def _judge_tail(logs: np.ndarray, count: float, mapped: bool) -> tuple[float, bool]:
    """k from the largest terms' logarithms, and whether it is high and the largest stands out."""
    if not logs[0] < logs[-1] - 1e-3:  # they differ by rounding alone
        return -np.inf, False
    shape = pareto_shape(logs, count)
    with np.errstate(invalid="ignore"):
        stands_out = np.exp(2 * (logs - logs[-1])).sum() < 20
    # A map levels the terms, and leaves a pole in one bin, whose few points understate its k.
    heavy = shape > HEAVY - 0.2 and logs[0] < logs[-1] - 2 if mapped else shape > HEAVY
    return shape, stands_out and heavy


def _shaped(layout: Layout, vector: AnyArray) -> PyTree:
    return layout.structure.unflatten(leaf[()] for leaf in layout.split(vector))
