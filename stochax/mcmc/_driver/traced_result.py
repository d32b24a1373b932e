"""The result of `sample` under ``jit`` or ``vmap``: arrays, which become a fit on the host."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from stochax._core.reporting.display import Shown, holds_numbers
from stochax._core.reporting.notices import Notice
from stochax._core.trees.arrays import AnyArray, PyTree, is_traced, take
from stochax._core.trees.labels import Labels
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import record, replace, static
from stochax._model.space import Space
from stochax._results.summarising import COLUMNS
from stochax._results.summary import Summary
from stochax.mcmc._driver.fits import Fits
from stochax.mcmc._driver.result import Fit
from stochax.mcmc._engine.kept import Kept, Reservoir
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._judging.advice import Advice
from stochax.mcmc._judging.causes import by_cause
from stochax.mcmc._judging.report import Report
from stochax.mcmc._judging.strained import Strained
from stochax.mcmc._judging.verdict import Findings, worded
from stochax.mcmc._keep import Keep
from stochax.mcmc._saving.stored import Stored
from stochax.mcmc._starts import Learned, spread_over
from stochax.mcmc._warmup.adaptive import Adaptive

_CHOOSE_ONE = "This is a batch of fits from vmap. Choose one, as in fit[0]."
_NO_MEMBERS = "Only a batch of fits from vmap has members. Read this one's `draws` instead."
_FAILED = Notice(
    "failed",
    "The log-density or its gradient is not finite at the start, so there are no draws. Look for a "
    "NaN in the data. To be told the cause, call sx.sample on these data outside jit and vmap.",
)


def derived_rows(kept: Samples) -> np.ndarray:
    """The rows of the kept values that are no copy of a parameter."""
    return np.flatnonzero(np.isin(kept.layout.leaf_at(kept.rows), kept.derived))


def spacing(draws: int) -> int:
    """With ``keep``, how far apart the whole draws lie from which the warnings are worded."""
    return 1 << (draws // 128).bit_length()


@dataclasses.dataclass(frozen=True)
class Facts:
    """What is known of a run before it begins.

    Attributes:
        method: The kernel's ``repr``.
        slips: The warnings from the audit of the log-density.
        shown: All that decides which values the result has, for comparing two of these.
        blank: Empty storage for whole draws, which lacks its space.
        determined: Gives the model's deterministic values at a point, if it has any.
        reduction: As in `Subject`.

    The flags are those of `Advice`.
    """

    method: str
    slips: tuple[Notice, ...]
    imported: bool
    full_warmup: bool
    placed: bool
    shown: tuple[Any, ...]
    blank: Samples = dataclasses.field(compare=False)
    keep: Keep | None = dataclasses.field(compare=False)
    determined: Callable[..., PyTree] | None = dataclasses.field(compare=False)
    reduction: Any = dataclasses.field(compare=False)


class Checks(NamedTuple):
    """The verdict as arrays, with what it takes to word it.

    Attributes:
        started: Whether the density was finite at the start.
        doubted: Whether the kernel has doubts of its own.
        columns: The summary of every parameter.
    """

    started: AnyArray
    findings: Findings
    strained: Strained
    doubted: AnyArray
    kernel: Adaptive
    columns: dict[str, AnyArray]


@record
class TracedFit(Fit):
    """A `Fit` that is a pytree. Under ``vmap`` it has leading axes, and ``fit[i]`` is one member.

    Whatever needs more than its arrays is passed on to an ordinary fit, which is made when needed.

    Attributes:
        _work: Each chain's gradients and evaluations, along a last axis.
        _some: With ``keep``, a few evenly spaced whole draws. With discrete parameters, all
            the chains' own.
    """

    draws: PyTree
    stats: dict[str, AnyArray]
    method: Any
    num_warmup: AnyArray
    _work: AnyArray
    _checks: Checks
    _some: AnyArray
    _space: Space
    _facts: Facts = static()

    partial: ClassVar[bool] = False  # type: ignore[misc]
    _NO_MODEL = (
        "A fit from jit or vmap does not keep its model. Call sx.sample outside for this; the fit "
        "may be its start."
    )
    __repr__ = Shown.__repr__

    @property
    def converged(self) -> AnyArray:
        checks = self._checks if is_traced(self) else self._on_host._checks
        return checks.started & checks.findings.passed & ~checks.strained.found & ~checks.doubted

    @property
    def num_gradients(self) -> AnyArray:  # type: ignore[override]
        return self._total(0)

    @property
    def num_evaluations(self) -> AnyArray:  # type: ignore[override]
        return self._total(1)

    def summary(self, level: float = 0.9, **options: Any) -> Summary:
        """For a batch, the rows of each member follow one another."""
        if not self._batch:
            return self._fit.summary(level, **options)
        tables = {index: self[index].summary(level, **options) for index in np.ndindex(self._batch)}
        names = [f"{list(index)} {name}" for index, own in tables.items() for name in own.names]
        joined: Any = {
            k: np.ravel([own[k] for own in tables.values()])
            for k in next(iter(tables.values()), self._columns)
        }
        return replace(Summary(names, joined, level), _shortest=bool(options.get("hdi")))

    def __getitem__(self, index: Any) -> "TracedFit":
        if len(np.index_exp[index]) > len(self._batch):
            raise TypeError(_NO_MEMBERS)
        return take(self if is_traced(self) else self._on_host, index)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in self.__dataclass_fields__:  # type: ignore[attr-defined]
            raise AttributeError(name)
        if name in ("_shown", "_source", "_subject") and self._batch:
            raise ValueError(_CHOOSE_ONE)
        return getattr(self._fit, name)

    def __reduce__(self) -> tuple[Any, ...]:
        """It is pickled as an ordinary fit, or as those of a batch."""
        return copy.copy, (self._fit,)

    def __len__(self) -> int:
        if not self._batch:
            raise TypeError(_NO_MEMBERS)
        return self._batch[0]

    def __bool__(self) -> bool:
        return True

    def _points(self, count: int) -> PyTree:
        if self._batch:
            raise ValueError(_CHOOSE_ONE)
        if self._facts.reduction and self._facts.keep:
            raise ValueError("This fit has no whole draws to start from. Pass a point as `init`.")
        if self._facts.reduction:
            added = (self._parts()[1] or {}).keys() - self._space.layout.names
            own = {k: x for k, x in self.draws.items() if k not in added} if added else self.draws
            return spread_over(own, count)
        if self._some is not None:
            return spread_over(self._space.layout.unravel(self._some), count)
        return spread_over(self._parts()[0], count)

    @property
    def _constraints(self) -> PyTree:
        if self._facts.reduction:
            return self._facts.reduction.constraints
        return self._space.layout.structure.unflatten(self._space.constraints)

    @property
    def _labels(self) -> Labels:
        return self._space.layout.labels

    def _learned(self) -> Learned:
        return Learned()

    def _parts(self) -> tuple[PyTree, dict[str, AnyArray] | None]:
        """The draws apart from the model's deterministic values, and those."""
        if self._facts.keep is not None or self._facts.determined is None:
            return self.draws, None
        if reduction := self._facts.reduction:
            named = zip(Layout.of(self.draws).names, jax.tree.leaves(self.draws), strict=True)
            real = set(self._space.layout.names) - set(reduction.shapes)
            more = {name: x for name, x in named if name not in real}
            return self._space.layout.unravel(self._some), more
        own = {path[0].key: self.draws[path[0].key] for path in self._space.layout.paths}
        return own, {name: x for name, x in self.draws.items() if name not in own}

    def _headline(self) -> str:
        return self._fit._headline()

    def _table(self, as_markup: bool) -> str:
        return self._fit._table(as_markup)

    def _printable(self) -> bool:
        return holds_numbers(self)

    def _total(self, column: int) -> AnyArray:
        if is_traced(self):
            return self._work[..., column].sum(-1, dtype=float)  # which cannot overflow
        return self._on_host._work[..., column].sum(-1, dtype=np.int64)

    @property
    def _columns(self) -> list[str]:
        return sorted(self._checks.columns, key=COLUMNS.index)

    @property
    def _batch(self) -> tuple[int, ...]:
        return np.shape(self._checks.started)

    @functools.cached_property
    def _on_host(self) -> "TracedFit":
        if is_traced(self):
            raise TypeError(
                "Inside jit or vmap, a fit has only arrays, such as draws, stats and converged. "
                "Return the fit, and read the rest outside."
            )
        return jax.tree.map(np.asarray, self)

    @functools.cached_property
    def _fit(self) -> Any:
        """An ordinary `Fit` with no model, or for a batch the `Fits`."""
        if self._batch:
            fits = Fits(int(np.prod(self._batch)), reduces=False)
            for number, index in enumerate(np.ndindex(self._batch)):
                fits._add(number, self[index]._fit)
            return fits
        return self._on_host._as_fit()

    def _as_fit(self) -> Fit:
        facts, checks, length = self._facts, self._checks, self.stats["logdensity"].shape[1]
        samples = Kept.instead_of(replace(facts.blank, space=self._space), facts.keep)
        draws, more = self._parts()
        stats = {"energy": np.full_like(self.stats["acceptance"], np.nan)} | self.stats
        filled: Any = {"draws": samples.layout.ravel(draws), "stats": stats, "filled": length}
        samples = dataclasses.replace(samples, **filled)
        if isinstance(samples, Kept):
            some = Reservoir(self._some.shape[-1], (*self._some.swapaxes(0, 1),), spacing(length))
            samples = replace(samples, reservoir=some)
        stored, samples = samples, samples.first(length)

        said = checks.kernel._remarks(samples.stats, self._space) if checks.started else []
        notices = [*facts.slips, *(each for each in said if isinstance(each, Notice))]
        report = Report(
            draws=length,
            requested=length,
            partial=False,
            method=facts.method,
            execution="compiled whole",
            num_warmup=int(self.num_warmup),
            num_gradients=int(self.num_gradients),
            num_evaluations=int(self.num_evaluations),
            remarks=[each for each in said if isinstance(each, str)],
            warnings=self._worded(samples, notices) if checks.started else [_FAILED],
        )
        return Fit(Stored(stored, report, {}, {}, {}, more), report)

    def _worded(self, samples: Samples, notices: list[Notice]) -> list[Notice]:
        facts, checks, whole = self._facts, self._checks, samples.whole()
        names = [
            *whole.labels,
            *(samples.layout.label(samples.rows[k]) for k in derived_rows(samples)),
        ]
        summary = Summary(names, {name: checks.columns[name] for name in self._columns}, 0.9)
        advice = Advice(self.method, facts.imported, facts.full_warmup, facts.placed)
        found = [checks.strained.notice(self._space.free)] * bool(checks.strained.found)
        found += worded(checks.findings, whole, summary, advice)
        return by_cause([*notices, *found], whole, proved=False)
