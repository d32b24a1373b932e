"""A table of draws, whether they come from chains or not."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from stochax._core.trees.arrays import AnyArray, PyTree, namespace
from stochax._core.trees.labels import Labels
from stochax._core.trees.layout import Layout
from stochax._results.summarising import summarise
from stochax._results.summary import Summary

_BULKY = 30


@dataclasses.dataclass
class Draws:
    """Constrained points, flat, with the names of their entries.

    Attributes:
        layout: Gives the entries their names and their structure.
        order: The leaves in the order in which the user wrote them, which JAX does not keep.
        varying: Which entries no constraint holds constant.
        draws: With axes (chain, draw, entry), or (draw, entry).
        angles: The leaves that lie on a circle.
        superchains: For nested R-hat, how many groups of consecutive chains each share a start; or
            zero.
        derived: The leaves that are computed from the parameters. Such a value may rightly be the
            same at every draw, as data are.
        discrete: The leaves whose summary gives the probability of each value.
        bulky: The deterministic values that are too long for a result's first view.
        abridged: Whether ``keep`` has left out some parameters.
    """

    layout: Layout
    order: list[int]
    varying: np.ndarray
    draws: np.ndarray
    angles: tuple[int, ...] = dataclasses.field(default=(), kw_only=True)
    superchains: int = dataclasses.field(default=0, kw_only=True)
    derived: tuple[int, ...] = dataclasses.field(default=(), kw_only=True)
    discrete: tuple[int, ...] = dataclasses.field(default=(), kw_only=True)
    bulky: tuple[int, ...] = dataclasses.field(default=(), kw_only=True)
    abridged: bool = dataclasses.field(default=False, kw_only=True)

    @classmethod
    def of(cls, points: PyTree, axes: int = 1) -> "Draws":
        """The table of points whose leaves have ``axes`` leading axes."""
        layout = Layout.of(jax.tree.map(lambda x: np.empty(x.shape[axes:], x.dtype), points))
        if not layout.continuous:  # float32 would round large counts
            layout = dataclasses.replace(layout, dtype=np.dtype(float))
        return cls(
            layout, layout.order_in(points), np.ones(layout.size, bool), layout.ravel(points)
        )

    def labelled(self, labels: Labels) -> "Draws":
        return dataclasses.replace(self, layout=dataclasses.replace(self.layout, labels=labels))

    def beside(self, more: dict[str, np.ndarray] | None) -> "Draws":
        """This table with ``more`` arrays, which `with_values` adds."""
        if not more:
            return self
        points = with_values(self.points(), self.layout, more)
        table = Draws.of(points, self.draws.ndim - 1).labelled(self.layout.labels)
        own = [k for k, name in enumerate(self.layout.names) if name not in more]
        places = [table.layout.names.index(name) for name in self.layout.names]
        if own:
            varying = self.varying[self.layout.entries(own)]
            table.varying[table.layout.entries([places[k] for k in own])] = varying
        table.angles, table.superchains = tuple(places[k] for k in self.angles), self.superchains
        table.derived = tuple(k for k, name in enumerate(table.layout.names) if name in more)
        table.discrete = tuple(k for k in places if k in table.derived)
        table.bulky = tuple(
            k for k in table.derived if k not in places and table.layout.sizes[k] > _BULKY
        )
        table.draws.flags.writeable = False
        return table

    def summary(
        self, level: float = 0.9, places: Any = None, median: bool = False, shortest: bool = False
    ) -> Summary:
        """``places`` chooses among the ``rows``. The last two are as for a result's summary."""
        draws, rows, entries = self.unwrapped(), self.rows, self.rows
        if places is not None:
            entries, rows = entries[places], np.arange(len(places))
            draws = draws[..., entries]
        labels, leaves = [*map(self.layout.label, entries)], self.layout.leaf_at(entries)
        summary = summarise(draws, rows, labels, level, self.superchains)
        count = math.prod(draws.shape[:2])
        if self.derived and count > 1:
            first = draws[0, 0]
            same = (draws == first).all((0, 1)) & namespace(draws).isfinite(first)
            constant = same[rows] & np.isin(leaves, self.derived)
            summary = summary._with_constants(constant, first[rows], count)
        for place in np.flatnonzero(np.isin(leaves, self.discrete)):
            own = draws[..., rows[place]].astype(self.layout.dtypes[leaves[place]])
            values, counts = np.unique(own, return_counts=True)
            shares = zip(values.tolist(), (counts / count).tolist(), strict=True)
            summary.probabilities[labels[place]] = dict(shares)
        if count and (median or shortest):
            return summary._with(draws[..., rows].reshape(count, len(rows)), median, shortest)
        return summary

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """The entries that vary, in the user's order."""
        entries = self.layout.entries(self.order)
        return entries[self.varying[entries]]

    @property
    def labels(self) -> list[str]:
        """The name of each row."""
        return [self.layout.label(index) for index in self.rows]

    @property
    def by_chain(self) -> np.ndarray:
        """The draws with axes (chain, draw, entry). Those without chains count as one."""
        return self.draws if self.draws.ndim == 3 else self.draws[None]

    def unwrapped(self) -> AnyArray:
        """`by_chain`, with each angle within π of its mean direction, as statistics need it."""
        if not (self.angles and self.draws.size):
            return self.by_chain
        xp = namespace(self.draws)
        pieces = xp.split(self.by_chain, self.layout.offsets[1:-1], axis=-1)
        for leaf in self.angles:
            angle = pieces[leaf]
            centre = xp.arctan2(xp.sin(angle).mean((0, 1)), xp.cos(angle).mean((0, 1)))
            pieces[leaf] = centre + (angle - centre + np.pi) % (2 * np.pi) - np.pi
        return xp.concatenate(pieces, axis=-1)

    def parameters(self) -> PyTree:
        """`points` without the values that were added `beside` a model's parameters."""
        points, added = self.points(), {*self.derived} - {*self.discrete}
        names = {self.layout.names[leaf] for leaf in added}
        return {name: x for name, x in points.items() if name not in names} if names else points

    def points(self) -> PyTree:
        """The draws in the structure of the start."""
        points = self.layout.unravel(self.draws)
        if type(points) is dict:
            names = [self.layout.paths[leaf][0].key for leaf in self.order]
            return {name: points[name] for name in [*names, *points]}
        return points


def with_values(points: PyTree, layout: Layout, more: dict[str, AnyArray]) -> PyTree:
    """The points with more arrays. One replaces the leaf of its name, or else joins the dict."""
    leaves = zip(layout.names, jax.tree.leaves(points), strict=True)
    new = layout.structure.unflatten(more.get(name, leaf) for name, leaf in leaves)
    if type(points) is not dict:
        return new
    return {name: new[name] for name in points} | {
        name: x for name, x in more.items() if name not in layout.names
    }
