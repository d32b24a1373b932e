"""The exact law of some discrete inputs of a log-density, given its other inputs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.enumerated.cases import at_values
from stochax._conditional.enumerated.paths import IMPOSSIBLE, Paths, picked
from stochax._conditional.enumerated.program import Program, among
from stochax._conditional.enumerated.reads import Follower, Reads
from stochax._conditional.enumerated.steps import step_of
from stochax._conditional.enumerated.terms import Split, weighted
from stochax._core.running.noise import uniforms
from stochax._core.trees.arrays import Key, widest_float

_MOST_NUMBERS, _MOST_FOR_ONE = 2**26, 2**20
"""The numbers in all tables. A single entry is soon cheaper to move by Gibbs, which needs no
gradient of them."""
_FEWEST_STEPS = 4


class Entries(NamedTuple):
    """The discrete entries of a program, numbered through all its inputs.

    Attributes:
        values: For the place of each discrete input, the values that its entries can take.
        smooth: The places of the real parameters.
    """

    program: Program
    values: dict[int, np.ndarray]
    smooth: list[int]

    @property
    def spans(self) -> dict[int, range]:
        ends = np.cumsum([0, *(self.program.inputs[k].aval.size for k in self.values)])
        return dict(zip(self.values, map(range, ends, ends[1:]), strict=False))

    @property
    def size(self) -> int:
        return sum(map(len, self.spans.values()))

    @property
    def widths(self) -> np.ndarray:
        """How many values each entry has."""
        return np.repeat([*map(len, self.values.values())], [*map(len, self.spans.values())])

    def followed(self, data: Callable[[int], Any], stepped: int | None = None) -> Follower:
        """The steps of the ``stepped`` input are numbered after the entries."""
        inputs = self.program.inputs
        numbers = {k: np.reshape(span, inputs[k].aval.shape) for k, span in self.spans.items()}
        given = [
            Reads(numbers[k], numbers[k]) if k in numbers else None for k in range(len(inputs))
        ]

        def special(follower: Follower, equation: Any) -> Reads | None:
            if stepped is None:
                return None
            return step_of(follower, equation, inputs[stepped], self.values[stepped], self.size)

        return Follower(self.program, given, data, special)

    def evaluated(
        self, known: dict[Any, Any], wanted: list[Any], cases: np.ndarray, odd: Any = None
    ) -> list[jax.Array]:
        """Some variables in each of the ``cases``, along a leading axis.

        A case is a row with the number of the value of all entries, and another for those ``odd``.
        """
        inputs, smooth = self.program.inputs, {self.program.inputs[k] for k in self.smooth}
        marked = {inputs[k] for k in self.values}
        for equation in self.program.equations:
            for group in (smooth, marked):
                if any(among(x, group) for x in equation.invars):
                    group.update(equation.outvars)
        self.program.run(known, [x for x in self.program.sources(wanted) if x not in marked])

        def at(case: Any) -> list[Any]:
            given = {}
            for k, span in self.spans.items():
                own = jnp.asarray(self.values[k]).at[case].get(mode="clip")
                second: Any = None if odd is None else odd[span].reshape(inputs[k].aval.shape)
                given[inputs[k]] = own[0] if odd is None else jnp.where(second, own[1], own[0])
            return at_values(self.program, known, given, wanted, smooth)

        return jax.vmap(at)(cases)


class Enumerated:
    """Sums the entries out, and draws them. Make it with `proved`.

    Each term reads one entry or two. Linked entries are in turn even and odd. So setting all even
    ones to one value, and all odd ones to another, fills a cell in the table of every term.
    """

    def __init__(self, entries: Entries, follower: Follower, stepped: int | None) -> None:
        self.entries, self._split, self._stepped = entries, Split(follower), stepped
        self._kinds: dict[str, list[tuple[int, Reads]]] = {"single": [], "pair": [], "step": []}
        for index, term in enumerate(self._split.terms):
            reads = follower.of(term)
            steps = reads.high >= entries.size
            if steps.any() and (steps | (reads.degree == 0)).all() and reads.degree.max() == 1:
                self._kinds["step"].append((index, reads))
                continue
            if stepped is not None:  # a step then counts as the entry that it is of
                entry, some = entries.spans[stepped][0], reads.degree > 0
                ends = [np.where(some & (x >= entries.size), entry, x) for x in reads]
                reads = Reads(*np.where(some, np.sort(ends, axis=0), ends))
            self._kinds["pair" if reads.degree.max(initial=0) > 1 else "single"].append(
                (index, reads)
            )
        self.paths: Paths | None = None
        self._linked: list[int] = []
        self._traces: dict[str, Program] = {}

    @classmethod
    def proved(cls, entries: Entries, data: Callable[[int], Any]) -> "Enumerated | None":
        """The law, or ``None`` unless it is proved to be simple and its tables are small enough.

        ``data`` gives the value of the input at a place, or ``None`` if that may change.
        """
        spans, values = entries.spans, entries.values
        alone = [k for k in values if len(spans[k]) == 1 and len(values[k]) >= _FEWEST_STEPS]
        for stepped in [*sorted(alone, key=lambda k: -len(values[k]))[:1], None]:
            law = cls(entries, entries.followed(data, stepped), stepped)
            if law._finds_paths() and law._is_small():
                return law
        return None

    def _finds_paths(self) -> bool:
        if not (pairs := [reads for _, reads in self._kinds["pair"]]):
            return True
        if any(reads.degree.max() > 2 for reads in pairs):
            return False
        links = np.vstack([np.stack(reads, -1)[reads.degree == 2] for reads in pairs])
        read = np.concatenate([x[reads.degree > 0] for reads in pairs for x in reads])
        self._linked = [k for k, span in self.entries.spans.items() if np.isin(read, span).any()]
        self._members = np.concatenate([self.entries.spans[k] for k in self._linked])
        self.paths = Paths.of(len(self._members), np.searchsorted(self._members, links))
        return self.paths is not None

    def _is_small(self) -> bool:
        kinds, entries = self._kinds.items(), self.entries
        numbers = sum(len(self._cases(kind, x)) * x.low.size for kind, own in kinds for _, x in own)
        few = entries.size <= 2 and entries.widths.prod() > 64
        return numbers + entries.widths.sum() <= (_MOST_FOR_ONE if few else _MOST_NUMBERS)

    def _cases(self, kind: str, reads: Reads) -> np.ndarray:
        sizes = self.entries.widths
        if kind == "pair":
            return np.indices([sizes[self._members].max()] * 2).reshape(2, -1).T
        most = sizes[reads.high[reads.high >= 0]].max(initial=1) if kind == "single" else 0
        return np.repeat(np.arange(most) if most else [0, sizes.max() - 1], 2).reshape(-1, 2)

    def tables(self, inputs: list[Any]) -> tuple[jax.Array, dict[int, jax.Array], Any]:
        """The constant, each input's log-densities by (value, entry), and those of any pairs."""
        entries, dtype = self.entries, widest_float()
        known, spans = entries.program.given(inputs), entries.spans
        constant, weights = self._split.weights(known, dtype)
        singles = {k: jnp.zeros((len(x), len(spans[k])), dtype) for k, x in entries.values.items()}
        pairs: Any = 0
        for kind, reads, table in self._terms(known, weights):
            constant += table[0][reads.degree == 0].sum()
            if kind == "step":
                assert self._stepped is not None
                size = len(entries.values[self._stepped])
                before, after = collected(table, reads.high - entries.size, size)
                later = jnp.append(jnp.cumsum(before[:0:-1])[::-1], 0)
                singles[self._stepped] += (later + jnp.cumsum(after))[:, None]
                continue
            if kind == "pair":
                table, own = self._of_pairs(table, reads)
                pairs += own
            owners = np.where(reads.degree == 1, reads.high, -1)
            for k, span in spans.items():
                if len(table) >= len(singles[k]):
                    singles[k] += collected(table[: len(singles[k])], owners - span[0], len(span))
        return constant, singles, pairs

    def _terms(self, known: dict[Any, Any], weights: list[jax.Array]) -> Any:
        """Each array of terms with axes (case, term). Those that read the same are added up."""
        groups: dict[tuple[str, int], list[tuple[int, Reads]]] = {}
        for kind, members in self._kinds.items():
            for index, reads in members:
                groups.setdefault((kind, len(self._cases(kind, reads))), []).append((index, reads))
        for (kind, _), members in groups.items():
            wanted = [self._split.terms[index] for index, _ in members]
            odd = self._depths % 2 == 1 if kind == "pair" else None
            found = self.entries.evaluated(known, wanted, self._cases(kind, members[0][1]), odd)
            for (index, reads), values in zip(members, found, strict=True):
                table = jnp.maximum(weighted(weights[index], values), IMPOSSIBLE)
                for axis in reversed(range(reads.low.ndim)):
                    if reads.low.size and not any(np.ptp(x, axis=axis).any() for x in reads):
                        table = table.sum(axis + 1)
                        reads = Reads(*(x.take(0, axis) for x in reads))
                yield kind, reads.map(np.ravel), table.reshape(len(table), reads.low.size)

    @functools.cached_property
    def _depths(self) -> np.ndarray:
        assert self.paths is not None
        depths = np.zeros(self.entries.size, int)
        depths[self._members] = self.paths.depths
        return depths

    def _of_pairs(self, table: jax.Array, reads: Reads) -> tuple[jax.Array, jax.Array]:
        """The table as if each term read one entry, and the sums of those that read two."""
        size = round(len(table) ** 0.5)
        table, low, high = table.reshape(size, size, -1), reads.low * (reads.degree > 0), reads.high
        later = np.where(self._depths[low] > self._depths[high], low, high)
        ordered = jnp.where(self._depths[later] % 2 == 1, table, table.swapaxes(0, 1))
        owners = np.where(reads.degree == 2, np.searchsorted(self._members, later), -1)
        return ordered[0], collected(ordered, owners, len(self._members))

    def _of_paths(self, singles: dict[int, jax.Array], size: int) -> jax.Array:
        own = (singles[k] for k in self._linked)
        return jnp.hstack([padded(table, size) for table in own])

    def log_total(self, inputs: list[Any]) -> jax.Array:
        """The logarithm of the density's sum over all values of the entries."""
        return self._replayed(self._log_total, inputs)[0]

    def drawn(self, key: Key, inputs: list[Any]) -> dict[int, jax.Array]:
        """A draw of each discrete input."""
        luck = uniforms(key, self.entries.size)
        return dict(
            zip(self.entries.values, self._replayed(self._drawn, luck, inputs), strict=True)
        )

    def _replayed(self, method: Callable[..., Any], *given: Any) -> list[Any]:
        """A verb traces its function several times, and a replay is far quicker than the method."""
        if (name := method.__name__) not in self._traces:
            self._traces[name] = Program(jax.make_jaxpr(method)(*given))
        program = self._traces[name]
        return program.run(program.given(jax.tree.leaves(given)), program.outputs)

    def _log_total(self, inputs: list[Any]) -> jax.Array:
        total, singles, pairs = self.tables(inputs)
        total += sum(
            jax.nn.logsumexp(x, 0).sum() for k, x in singles.items() if k not in self._linked
        )
        if self.paths:
            total += self.paths.total(self._of_paths(singles, len(pairs)), pairs)
        return jnp.where(total < IMPOSSIBLE / 2, -jnp.inf, total)

    def _drawn(self, luck: jax.Array, inputs: list[Any]) -> dict[int, jax.Array]:
        entries, (_, singles, pairs) = self.entries, self.tables(inputs)
        spans = entries.spans
        picks = {k: picked(singles[k], luck[span[0] : span.stop]) for k, span in spans.items()}
        if self.paths:
            linked = self.paths.drawn(
                self._of_paths(singles, len(pairs)), pairs, luck[self._members]
            )
            ends = np.cumsum([len(spans[k]) for k in self._linked])
            picks |= zip(self._linked, jnp.split(linked, ends[:-1]), strict=True)
        shapes = [x.aval.shape for x in entries.program.inputs]
        return {k: jnp.asarray(entries.values[k])[x].reshape(shapes[k]) for k, x in picks.items()}


def padded(table: jax.Array, size: int) -> jax.Array:
    """A table of log-densities by (value, entry), with impossible values up to ``size``."""
    return jnp.pad(table, [(0, size - len(table)), (0, 0)], constant_values=IMPOSSIBLE)


def collected(table: jax.Array, owners: np.ndarray, count: int) -> jax.Array:
    """Add up the terms along the last axis by their owners. Those out of range are dropped."""
    (own,) = np.nonzero((owners >= 0) & (owners < count))
    if not own.size:
        return jnp.zeros((*table.shape[:-1], count), table.dtype)
    if (np.diff(own) == 1).all() and (np.diff(owners[own]) == 1).all():  # a scatter is far slower
        margins = [(0, 0)] * (table.ndim - 1) + [(owners[own[0]], count - 1 - owners[own[-1]])]
        return jnp.pad(table[..., own[0] : own[-1] + 1], margins)
    places = np.where((owners >= 0) & (owners < count), owners, count)
    return jnp.moveaxis(jax.ops.segment_sum(jnp.moveaxis(table, -1, 0), places, count), 0, -1)
