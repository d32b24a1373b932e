"""Interpret a jaxpr in NumPy, and track the entries that an audit rule has marked as faulty.

Only what depends on the data alone is evaluated. A faulty entry counts only if it reaches the
result. So padding that is masked, by ``jnp.where`` or by a weight of zero, raises no alarm.

NumPy stands in for the simpler operations, and compiles nothing. The others are taken to hide their
values and to spoil all their entries, unless the pass is *thorough* and has JAX run them.
"""

import dataclasses
import functools
import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal
from jax.extend.source_info_util import summarize

from stochax._core.auditing.operations import (
    ENTRYWISE,
    LOOKUPS,
    MOVES,
    by_jax,
    evaluate,
    per_lookup,
    reached,
)
from stochax._core.compiling.fingerprint import is_from_jax

_MOST_FLOATS = 2**22
"""Arithmetic on more floats than this would take long, and seldom leads to an index."""
_MOST_ITERATIONS = 8
_SUMMING = ("add", "reduce_sum", "convert_element_type")
_LONG = 20
"""One of JAX's own functions with more equations than this is entered only if it gets data."""


class Finding(NamedTuple):
    """A fault that a rule has found.

    Attributes:
        message: The rest of a sentence that begins with the function's name and ``line``.
        fatal: Whether it is certainly a mistake, and so raises an error in place of a warning.
        side: For an n × n array that should have been a vector, n. Using the array as a matrix
            clears the fault.
        only_through: The operations that pass the fault on. If it is empty, all do.
    """

    code: str
    message: str
    fatal: bool = False
    side: int = 0
    only_through: frozenset[str] = frozenset()
    line: str = ""


class Source(NamedTuple):
    """An array of data. Captured ones have no name, and are told apart by ``key``.

    The codes of a categorical have ``categories``.
    """

    name: str
    is_integer_argument: bool = False
    key: Hashable = None
    categories: tuple[str, ...] = ()


POINT = Source("the point")


@dataclasses.dataclass(frozen=True)
class Value:
    """What is known of one array in a jaxpr.

    Attributes:
        array: Its entries, if they follow from data alone.
        sources: The arrays of data that it is computed from, and `POINT` if it depends on that.
        faults: For each finding, which entries it has spoilt.
        made_by: The operation that gave it.
        expanded: The source location where it was given an axis of length one, if it was.
        term: The source location where it was computed. For a sum, that of the last term.
    """

    shape: tuple[int, ...]
    array: Any = None
    sources: frozenset[Source] = frozenset()
    faults: dict[Finding, np.ndarray] = dataclasses.field(default_factory=dict)
    made_by: str = ""
    expanded: Any = None
    term: Any = None

    @property
    def data(self) -> list[str]:
        return sorted({source.name for source in self.sources - {POINT}})

    def row(self, index: int) -> "Value":
        faults = {fault: mask[index] for fault, mask in self.faults.items() if mask[index].any()}
        array = None if self.array is None else np.asarray(self.array[index])
        return Value(self.shape[1:], array, self.sources, faults)


Rule = Callable[[Any, list[Value]], Iterable[tuple[Finding, Any]]]
"""From an equation and its operands to findings, each with the entries of the result it spoils."""


def captured(array: Any) -> Value:
    entries = on_host(array)
    key = None if entries is None else entries.flat[:16].tobytes()
    sources = {Source("a captured array", key=key)} if np.size(array) > 1 else set()
    return Value(np.shape(array), entries, frozenset(sources))


def on_host(array: Any) -> np.ndarray | None:
    """A NumPy array, or ``None`` for a tracer, a random key or an array on other processes."""
    try:
        entries = np.asarray(array)
    except (TypeError, RuntimeError):
        return None
    return entries if entries.dtype.kind in "biuf" else None


def follow(
    closed: Any, inputs: list[Value], rules: list[Rule], thorough: bool = False, line: Any = None
) -> list[Value]:
    """Interpret a jaxpr, apply the rules to each equation, and return what is known of its results.

    Inside one of JAX's own functions, ``line`` is the place where the user called it.
    """
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values.update(zip(jaxpr.constvars, map(captured, constants), strict=True))

    def read(atom: Any) -> Value:
        return captured(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        given, here = [*map(read, equation.invars)], line or equation.source_info
        results = _enter(equation, given, rules, thorough, here)
        results = results or _apply(equation, given, thorough)
        if thorough and all(result.array is None and not result.faults for result in results):
            arrays = by_jax(equation, [value.array for value in given])
            results = [
                dataclasses.replace(x, array=y) for x, y in zip(results, arrays, strict=True)
            ]
        for fault, mask in (found for rule in rules for found in rule(equation, given)):
            place = os.path.basename(summarize(here)).partition(" ")[0].rpartition(":")[0]
            faults = {fault._replace(line=place): np.broadcast_to(mask, results[0].shape)}
            array = results[0].array if fault.code == "negative_index" else None
            results[0] = dataclasses.replace(
                results[0], array=array, faults=results[0].faults | faults
            )
        if len(results) == 1:
            adds = equation.primitive.name in _SUMMING and given[-1].term
            results[0] = dataclasses.replace(results[0], term=adds or equation.source_info)
        values.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _apply(equation: Any, given: list[Value], thorough: bool) -> list[Value]:
    kind, avals = equation.primitive.name, [variable.aval for variable in equation.outvars]
    arrays: list[Any] = [None] * len(avals)
    if _is_cheap(kind, avals) and (found := evaluate(equation, [x.array for x in given])):
        with np.errstate(all="ignore"):
            arrays = [x.astype(avals[0].dtype, copy=False) for x in found]
    shapes = [getattr(aval, "shape", ()) for aval in avals]
    faults: list[dict[Finding, np.ndarray]] = [{} for _ in avals]
    for fault in dict.fromkeys(fault for value in given for fault in value.faults):
        masks = _spread(equation, given, fault, thorough)
        for own, shape, mask in zip(faults, shapes, masks, strict=False):
            if np.any(mask):
                own[fault] = np.broadcast_to(mask, shape)
    sources = frozenset[Source]().union(*(value.sources for value in given))
    expanded = equation.source_info if kind in ("broadcast_in_dim", "reshape", "iota") else None
    if kind in ENTRYWISE:
        places = [x.expanded for x in given if x.shape == shapes[0]] or [equation.source_info]
        expanded = places[0] if all(places) else None
    each = zip(shapes, arrays, faults, strict=True)
    return [Value(shape, array, sources, own, kind, expanded) for shape, array, own in each]


def _is_cheap(kind: str, avals: list[Any]) -> bool:
    letter = getattr(getattr(avals[0], "dtype", None), "kind", "?") if avals else "?"
    if letter == "f" and kind not in MOVES:
        return kind != "dot_general" and avals[0].size <= _MOST_FLOATS
    return letter in "biuf"


def _spread(equation: Any, given: list[Value], fault: Finding, thorough: bool) -> list[Any]:
    """Which entries of each result the spoilt entries of the operands spoil in turn."""
    kind, arrays = equation.primitive.name, [value.array for value in given]
    masks: list[Any] = [
        value.faults.get(fault, np.broadcast_to(False, value.shape)) for value in given
    ]
    everything = [True] * len(equation.outvars)
    counts = [True if array is None else array != 0 for array in arrays]
    if fault.only_through and not _passes(kind, given, fault):
        return []
    if kind == "select_n" and arrays[0] is not None:
        return [masks[0] | np.choose(arrays[0].astype(int), masks[1:])]
    if kind in ("mul", "and"):
        clean = [count | mask for count, mask in zip(counts, masks, strict=True)]
        return [masks[0] & clean[1] | masks[1] & clean[0]]
    if kind in ENTRYWISE:
        return [functools.reduce(np.logical_or, masks)]
    if kind in MOVES:
        return evaluate(equation, masks) or everything
    if fault.side and max(mask.size for mask in masks if mask.any()) >= fault.side**2:
        return [kind.startswith("reduce") and equation.outvars[0].aval.size == 1]
    if kind in LOOKUPS and (taken := evaluate(equation, [masks[0], *arrays[1:]])):
        if kind == "gather":
            return [taken[0] | per_lookup(masks[1].any(-1), equation.params["dimension_numbers"])]
        return [taken[0] | any(masks[1:])]
    if kind == "dot_general":
        left, right = (np.broadcast_to(c, m.shape) for c, m in zip(counts, masks, strict=True))
        ways = evaluate(equation, [masks[0], right]), evaluate(equation, [left, masks[1]])
        return [ways[0][0] | ways[1][0]] if ways[0] and ways[1] else everything
    if kind.startswith("reduce_") and "axes" in equation.params:
        return [masks[0].any(tuple(equation.params["axes"]))]
    if kind.startswith("scatter"):  # a faulty place does no harm if nothing is put there
        everything = [masks[0] | masks[2].any() | (masks[1].any() and not _may_be_zero(given[2]))]
    return (thorough and reached(equation, arrays, masks)) or everything


def _passes(kind: str, given: list[Value], fault: Finding) -> bool:
    """Whether an operation passes on a fault with ``only_through``. A factor must be positive."""
    if kind in fault.only_through or kind not in ("mul", "div"):
        return kind in fault.only_through
    others = [value.array for value in given if fault not in value.faults]
    positive = all(array is not None and (array > 0).all() for array in others)
    return positive and (kind == "mul" or fault not in given[1].faults)


def _may_be_zero(value: Value) -> bool:
    return value.made_by in ("select_n", "mul") if value.array is None else not value.array.all()


def _enter(
    equation: Any, given: list[Value], rules: list[Rule], thorough: bool, line: Any
) -> list[Value] | None:
    """The results of a call, a branch or a scan, found by following its inner jaxpr."""
    kind, settings = equation.primitive.name, equation.params
    inner = settings.get("jaxpr", settings.get("call_jaxpr"))

    def run(part: Any, inputs: list[Value]) -> list[Value]:
        return follow(part, inputs, rules, thorough, line if is_from_jax(part) else None)

    if kind == "cond":
        which, branches = given[0].array, settings["branches"]
        if which is not None:
            return run(branches[int(np.clip(which, 0, len(branches) - 1))], given[1:])
        return _any_of(equation, given, [run(branch, given[1:]) for branch in branches])
    if kind == "scan":
        runs = {row: run(inner, own) for row, own in _iterations(equation, given)}
        return _scanned(equation, given, runs)
    if inner is not None and kind.startswith(("jit", "custom_", "checkpoint", "remat", "closed")):
        idle = not any(value.data or value.faults for value in given) and is_from_jax(inner)
        return None if idle and len(inner.eqns) > _LONG else run(inner, given)
    return None


def _any_of(equation: Any, given: list[Value], runs: list[list[Value]]) -> list[Value]:
    """Results in which every entry has all the faults that any of these runs left."""
    found = (fault for run in runs for value in run for fault in value.faults)
    faults = dict.fromkeys(fault for fault in found if not fault.only_through)
    sources = frozenset[Source]().union(*(value.sources for value in given))
    return [
        Value(shape, None, sources, dict.fromkeys(faults, np.broadcast_to(True, shape)))
        for shape in (getattr(variable.aval, "shape", ()) for variable in equation.outvars)
    ]


def _scanned(equation: Any, given: list[Value], runs: dict[int, list[Value]]) -> list[Value]:
    """A scan's results, from some of its iterations.

    A faulty output spoils its own row. A faulty carry spoils all carries and all later rows.
    """
    results, rows = _any_of(equation, given, []), np.arange(equation.params["length"])
    for row, outputs in runs.items():
        stacked = [len(a.shape) > len(b.shape) for a, b in zip(results, outputs, strict=True)]
        carried = [x for x, is_row in zip(outputs, stacked, strict=True) if not is_row]
        later = rows < row if equation.params["reverse"] else rows > row
        for result, output, is_row in zip(results, outputs, stacked, strict=True):
            spoilt = [(f, later if is_row else ...) for each in carried for f in each.faults]
            for fault, place in spoilt + [(fault, row) for fault in output.faults if is_row]:
                mask = result.faults.get(fault, np.zeros(result.shape, bool))
                mask[place] |= output.faults[fault] if place is row else True
                if mask.any() and not fault.only_through:
                    result.faults[fault] = mask
    return results


def _iterations(equation: Any, given: list[Value]) -> Iterator[tuple[int, list[Value]]]:
    """The row and the inputs of a scan's body in a few iterations.

    These are the first, the last, and those in which an integer is extreme or an entry is faulty.
    """
    inner, length = equation.params["jaxpr"], equation.params["length"]
    body = getattr(inner, "jaxpr", inner)

    def count_whole(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    whole = count_whole(equation.invars, body.invars)
    fixed = whole - count_whole(equation.outvars, body.outvars)
    rows = [0, length - 1]
    for value in (value for value in given if length and value.shape[:1] == (length,)):
        integers = (
            [value.array] if value.array is not None and value.array.dtype.kind in "iu" else []
        )
        for array in (array for array in [*value.faults.values(), *integers] if array.size):
            rows += [pick(array) // (array.size // length) for pick in (np.argmax, np.argmin)]

    for row in [*dict.fromkeys(rows)][: _MOST_ITERATIONS * bool(length)]:
        done, carried = length - 1 - row if equation.params["reverse"] else row, []
        for value, before, after in zip(
            given[fixed:whole], body.invars[fixed:], body.outvars, strict=False
        ):
            step = _increment(body, before, after)
            counts = step is not None and value.array is not None
            array = np.asarray(value.array + done * step, value.array.dtype) if counts else None
            sources = value.sources if counts else value.sources | {POINT}
            carried.append(dataclasses.replace(value, array=array, sources=sources))
        yield row, [*given[:fixed], *carried, *(value.row(row) for value in given[whole:])]


def _increment(body: Any, before: Any, after: Any) -> Any:
    """What each iteration adds to this part of the carry, if it is a counter."""
    for equation in body.eqns:
        if equation.primitive.name == "add" and equation.outvars[0] is after:
            first, second = equation.invars
            if first is before and isinstance(second, Literal):
                return np.asarray(second.val).item()
    return None
