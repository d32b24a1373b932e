"""The log-likelihood of every observation at every draw: from a model, or from a saved file."""

import abc
import json
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import suggest
from stochax._core.trees.arrays import PyTree, Shape
from stochax._core.trees.layout import short_name
from stochax._model.model import Subject
from stochax._results import archive
from stochax._results.draws import Draws
from stochax._results.pointwise import pointwise
from stochax._results.unscored import data_in_potentials, given_indicators, padding

MOST_SAVED = 2**23
"""A file keeps the log-likelihood if it has no more numbers than this."""
_PLACE = "model/likelihood"


def by_name(terms: PyTree) -> dict[str, Any]:
    """The arrays of a likelihood. A single one is called obs."""
    named = terms if isinstance(terms, dict) else {"obs": terms}
    return {short_name(path): x for path, x in jax.tree.leaves_with_path(named)}


class Likelihood(abc.ABC):
    """The terms of some observed variables, numbered through all of those.

    Attributes:
        observed: The values of the variables, where the model knows them.
        caveats: The warnings for whatever scores them.
    """

    shapes: dict[str, Shape]
    observed: dict[str, np.ndarray]
    caveats: Sequence[Notice]

    @abc.abstractmethod
    def blocks(self, names: list[str]) -> Iterator[np.ndarray]:
        """Arrays with axes (chain, draw, term), which hold all terms in order."""

    @abc.abstractmethod
    def masked(self, names: list[str], zero: np.ndarray) -> np.ndarray:
        """Which of the terms that are ``zero`` at every draw are no observation."""

    def chosen(self, of: Any) -> list[str]:
        if of is None:
            return list(self.shapes)
        if not (isinstance(of, str) and of in self.shapes):
            raise ValueError(
                f"of must name an observed variable; got {of!r:.60}. "
                + suggest(str(of), self.shapes)
            )
        return [of]


class OfModel(Likelihood):
    """Use it under the precision of the fit. Raises ``ValueError`` if the model has none."""

    def __init__(self, table: Draws, subject: Subject) -> None:
        if table.abridged:
            raise ValueError(
                "loo needs every parameter at every draw, and `keep` has left some out. Name them "
                "all in `keep`, or leave it out."
            )
        if isinstance(scorer := subject.scorer(), str):
            raise ValueError(scorer)
        self._table, self._subject, self._scorer = table, subject, scorer
        point = jax.tree.map(jax.numpy.asarray, table.layout.zeros())
        shapes = by_name(jax.eval_shape(scorer, point, *subject.args))
        self.shapes = {name: x.shape for name, x in shapes.items()}
        self.observed = subject.observed

    @property
    def caveats(self) -> list[Notice]:  # type: ignore[override]
        table, subject, rows = self._table, self._subject, sum(map(math.prod, self.shapes.values()))
        return [
            *subject.caveats,
            *data_in_potentials(table, subject),
            *given_indicators(table, rows),
        ]

    def terms(self, names: list[str]) -> Callable[..., list[jax.Array]]:
        """A function of a draw and the data."""
        return lambda p, *args: [*map(by_name(self._scorer(p, *args)).__getitem__, names)]

    def blocks(self, names: list[str]) -> Iterator[np.ndarray]:
        return pointwise(self._table, self.terms(names), self._subject.args)

    def masked(self, names: list[str], zero: np.ndarray) -> np.ndarray:
        return padding(self._table, self.terms(names), self._subject.args, zero)

    def record(self) -> archive.Record:
        """What `Saved` reads. It is empty if there would be too much."""
        count = sum(map(math.prod, self.shapes.values())) * self._table.by_chain[..., 0].size
        if not 0 < count <= MOST_SAVED:
            return {}
        terms = np.concatenate([*self.blocks(names := list(self.shapes))], axis=2)
        warnings = [{"code": x.code, "message": x.message} for x in self.caveats]
        facts = {"shapes": self.shapes, "observed": [*self.observed], "warnings": warnings}
        own = {"facts": archive.as_json(facts), "terms": terms}
        own["masked"] = self.masked(names, np.count_nonzero(terms, axis=(0, 1)) == 0)
        own |= {f"observed/{k}": np.asarray(x) for k, x in enumerate(self.observed.values())}
        return {f"{_PLACE}/{name}": x for name, x in own.items()}


class Saved(Likelihood):
    def __init__(self, record: archive.Record) -> None:
        facts = json.loads(record[f"{_PLACE}/facts"].tobytes())
        self.shapes = {name: tuple(shape) for name, shape in facts["shapes"].items()}
        self.observed = {
            x: record[f"{_PLACE}/observed/{k}"] for k, x in enumerate(facts["observed"])
        }
        self.caveats = [Notice(**each) for each in facts["warnings"]]
        self._terms, self._masked = record[f"{_PLACE}/terms"], record[f"{_PLACE}/masked"]

    @classmethod
    def of(cls, record: archive.Record, table: Draws) -> "Saved | None":
        """``None`` if there is none for these draws, as when the run has gone on since."""
        terms = record.get(f"{_PLACE}/terms", np.zeros(0))
        return cls(record) if terms.shape[:2] == table.by_chain.shape[:2] else None

    def _own(self, names: list[str]) -> np.ndarray:
        return np.repeat([x in names for x in self.shapes], [*map(math.prod, self.shapes.values())])

    def blocks(self, names: list[str]) -> Iterator[np.ndarray]:
        yield self._terms[..., self._own(names)]

    def masked(self, names: list[str], zero: np.ndarray) -> np.ndarray:
        return self._masked[self._own(names)]
