"""The result of an integral, and its warnings."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import numpy as np

from stochax._core.reporting.display import Shown, first_rows, holds_numbers, table_for_pandas
from stochax._core.reporting.notices import Notice, for_batch
from stochax._core.reporting.table import Rows, to_precision
from stochax._core.reporting.words import counted, listing, or_float64
from stochax._core.trees.arrays import AnyArray, PyTree, is_traced
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import record, replace, static
from stochax.diagnostics._pareto import HEAVY, pareto_shape
from stochax.integration._conclusion import About, Conclusion

_FEWEST_HITS, _FEWEST_EFFECTIVE = 10, 100


@record
class Estimate(Shown):
    """An integral or an expectation, with its error.

    It is a pytree, so a function under ``jit`` or ``vmap`` can return it.

    Attributes:
        value: The estimate, in the structure of what the function returns.
        stderr: The standard error, which includes rounding error. It has no derivative.
        interval: ``(low, high)``, a confidence interval at the probability ``level``. After
            quadrature it is the value ± a bound on the error, and ``stderr`` is half of that bound.
    """

    value: PyTree
    stderr: PyTree
    interval: tuple[PyTree, PyTree]
    _findings: dict[str, AnyArray]
    _about: About = static()
    _earlier: ClassVar[tuple[tuple[int, np.ndarray], ...]] = ()
    """The estimate at earlier moments of the run, for a plot. This is not part of the pytree."""
    __repr__ = Shown.__repr__

    @classmethod
    def _of(cls, conclusion: Conclusion, tuning: Any, about: About) -> "Estimate":
        findings = dict(zip(conclusion._fields[4:], conclusion[4:], strict=True))
        findings |= {"mapped": tuning.mapped, "antithetic": tuning.antithetic}
        return cls._from(conclusion[:4], findings, about)

    @classmethod
    def _from(cls, vectors: Any, findings: dict[str, AnyArray], about: About) -> "Estimate":
        """From the value, its standard error and the ends of its interval."""
        layout = about.layout
        floats = [dtype if dtype.kind == "f" else vectors[0].dtype for dtype in layout.dtypes]
        layout = dataclasses.replace(layout, dtypes=tuple(floats))
        value, stderr, low, high = (_shaped(layout, vector) for vector in vectors)
        return cls(value, stderr, (low, high), findings, about._replace(layout=layout))

    def _after(self, evaluations: int) -> "Estimate":
        """The same estimate, with this many more evaluations in its count."""
        about = self._about
        return replace(self, _about=about._replace(evaluations=about.evaluations + evaluations))

    def _noting(self, *notices: Notice) -> "Estimate":
        """The same estimate, with these warnings too."""
        return replace(self, _about=self._about._replace(notices=self._about.notices + notices))

    @property
    def num_evaluations(self) -> Any:
        """The number of calls of the function, with any pilot run's. Of a batch, the largest."""
        ruled = self._findings.get("rule_evaluations", 0)
        return self._about.evaluations + (ruled if is_traced(ruled) else int(np.max(ruled)))

    @property
    def ess(self) -> AnyArray:
        """The effective sample size of the importance weights, (Σw)²/Σw².

        Without a proposal it is the number of points.
        """
        return self._findings["ess"]

    @property
    def pareto_k(self) -> PyTree:
        """For each output, the Pareto shape k of the largest terms in the average.

        A larger k means a heavier tail, and from 1/2 the terms have no finite variance. It is
        fitted on the host, so read it outside ``jit``. It is NaN if only quadrature was run.
        """
        if "tails" not in self._findings:
            return jax.tree.map(lambda value: value * np.nan, self.value)
        return _shaped(self._about.layout, self._tails()[0])

    def _stage(self) -> tuple[int, np.ndarray]:
        """The evaluations, and rows with the value and the two ends of its interval."""
        return self.num_evaluations, np.array([*map(self._flat, (self.value, *self.interval))])

    def _flat(self, tree: PyTree) -> np.ndarray:
        return self._about.layout.ravel(jax.tree.map(np.asarray, tree))

    def _tails(self) -> tuple[np.ndarray, np.ndarray]:
        """Each output's Pareto k, and whether its tail is heavy.

        A self-normalised estimate is also judged on the tail of its weights.
        """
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

    def _is_doubted(self) -> bool:
        return any(affected.any() for _, affected, _ in self._faults())

    def _faults(self) -> Iterator[tuple[str, np.ndarray, str]]:
        """Each possible warning of the method whose value was taken, and where it applies."""
        found, size = jax.tree.map(np.asarray, self._findings), self._about.layout.size
        ruled = np.asarray(found.get("ruled", False))[..., None]
        faults = [(*fault, ruled) for fault in _of_a_rule(found)] if "ruled" in found else []
        faults += [(*fault, ~ruled) for fault in self._of_points(found)] if "tails" in found else []
        for code, outputs, message, counts in faults:
            outputs = outputs & counts
            named = outputs.shape[-1] > 1
            indices: Any = np.flatnonzero(outputs.reshape(-1, size).any(0)) if named else []
            names = listing([*map(self._label, indices[:3]), *indices[3:]])
            yield code, outputs.any(-1), (f"For {names}: " if named else "") + message

    def _of_points(self, found: dict[str, Any]) -> Iterator[tuple[str, np.ndarray, str]]:
        """The possible warnings of random points: a code, the outputs affected and a message."""
        sound, (shapes, heavy) = (found["invalid"] == 0) & ~found["out_of_range"], self._tails()
        yield _out_of_range(found["out_of_range"], found["ess"].dtype)
        yield (
            "not_finite",
            ~sound & ~found["out_of_range"],
            f"The integrand or its weight was NaN or infinite at {found['invalid'].max():,.0f} "
            "points. Look for NaN in the data, narrow the limits, and rewrite any 0·∞ or overflow. "
            "Both are common far out on an infinite range." + _if_beyond(found["ess"].dtype),
        )
        with np.errstate(invalid="ignore"):
            tops = found["tails"][..., :-1, :]
            peers = np.nan_to_num(np.exp(tops - tops[..., -1:]).sum(-1))
        few = (found["hits"] < min(_FEWEST_HITS, self.num_evaluations)) | (
            (peers < min(_FEWEST_HITS / 2, self.num_evaluations / 20)) & ~heavy
        )
        yield (
            "few_hits",
            sound & few,
            f"The integrand matters at {peers.min():.0f} of the points, too few to judge the "
            "error by. Narrow the limits to the region where it is large, pass a proposal for that "
            "region, or use sx.integration.rare_event."
            + _if_beyond(found["ess"].dtype)
            * bool(peers.min() == 0),
        )
        yield (
            "heavy_tails",
            sound & heavy,
            f"A few terms outweigh the rest (Pareto k = {np.fmax.reduce(shapes.ravel()):.2f}), so "
            "the interval is too narrow, and the integral may not exist. Use a proposal with "
            "heavier tails, narrow the limits round a peak, remove a pole by a change of "
            "variables, or raise n.",
        )
        if self._about.method._normalizes:
            yield (
                "low_ess",
                ~(found["ess"] >= min(_FEWEST_EFFECTIVE, self.num_evaluations / 4))[..., None],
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
            work = f"up to {work}" if "ruled" in found else work
            return f"{counted(np.size(found['ess']), 'estimate')}, each from {work}."
        if found.get("ruled"):
            return f"Quadrature: {work}."
        name = type(method).__name__
        name = ("Vegas" if found["mapped"] else "Sobol") if method._chooses else name
        pairs = " in antithetic pairs" if found["antithetic"] else ""
        weights = f"; ESS {float(self.ess):,.0f}" if method._normalizes else ""
        return f"{self._about.title or name}{pairs}: {work}{weights}."

    def _rows(self) -> Rows:
        if np.ndim(self._findings["ess"]):
            return []
        level = "bounded" if self._findings.get("ruled") else f"{100 * self._about.level:g}%"
        layout = self._about.layout
        columns = {"estimate": self.value, "stderr": self.stderr}
        columns |= {f"{level} from": self.interval[0], "to": self.interval[1]}
        flat = {name: self._flat(tree) for name, tree in columns.items()}

        def cells(entries: np.ndarray) -> dict[str, list[str]]:
            errors = flat["stderr"][entries].tolist()
            return {n: [*map(to_precision, x[entries].tolist(), errors)] for n, x in flat.items()}

        return first_rows(np.arange(layout.size), self._label, cells)


def _of_a_rule(found: dict[str, Any]) -> Iterator[tuple[str, np.ndarray, str]]:
    """The possible warnings of quadrature: a code, the outputs affected and a message."""
    dtype = found["ess"].dtype
    yield _out_of_range(found["beyond"], dtype)
    yield (
        "not_finite",
        found["undefined"],
        "The integrand was NaN or infinite on part of the range. Look for NaN in the data, narrow "
        "the limits, and rewrite any 0·∞ or overflow." + _if_beyond(dtype),
    )
    yield (
        "few_hits",
        found["blank"],
        "The integrand was zero at every point. If it has a narrow peak, narrow the limits round "
        "it, or raise n." + _if_beyond(dtype),
    )
    yield (
        "inexact",
        found["unresolved"],
        "Quadrature did not converge, and the integral may not exist. Split the range at a pole, "
        "cut off an endless oscillation, raise n, or use method=sx.integration.Vegas().",
    )
    yield (
        "budget_spent",
        found["short"] & ~found["unresolved"],
        "The interval is still wider than rtol and atol allow. Raise n, or loosen them. A value "
        "near zero needs atol, and float32 allows no rtol below 1e-5.",
    )


def _out_of_range(outputs: np.ndarray, dtype: np.dtype) -> tuple[str, np.ndarray, str]:
    return (
        "low_precision",
        outputs,
        f"The integral or its terms are too small or too large for {dtype}. Multiply the integrand "
        f"by a constant, or change the units of the limits{or_float64()}.",
    )


def _if_beyond(dtype: np.dtype) -> str:
    return f" If it or its integral is beyond the range of {dtype}, rescale it{or_float64()}."


def _judge_tail(logs: np.ndarray, count: float, mapped: bool) -> tuple[float, bool]:
    """Pareto k from the logarithms of the largest terms, and whether to warn of a heavy tail.

    A high k is harmless unless a few of the terms also stand far above the rest.
    """
    if not logs[0] < logs[-1] - 1e-3:  # they differ by rounding alone
        return -np.inf, False
    shape = pareto_shape(logs, count)
    with np.errstate(invalid="ignore"):
        stands_out = np.exp(2 * (logs - logs[-1])).sum() < 20
    # A VEGAS map evens out the terms and confines a pole to one bin. The few points in that bin
    # understate k, so the threshold is lower.
    heavy = shape > HEAVY - 0.2 and logs[0] < logs[-1] - 2 if mapped else shape > HEAVY
    return shape, stands_out and heavy


def _shaped(layout: Layout, vector: AnyArray) -> PyTree:
    return layout.structure.unflatten(leaf[()] for leaf in layout.split(vector))
