"""On which discrete entries each number in a jaxpr depends. This is a proof, and runs on the host.

An operation without a rule of its own makes all its results depend on all that it is given. So an
answer may list too much, but never too little.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.core import eval_context

from stochax._conditional.enumerated.program import Program, among, on_host
from stochax._conditional.enumerated.unlooping import CALLS, called
from stochax._core.auditing.operations import ENTRYWISE, LOOKUPS, MOVES, per_lookup
from stochax._core.compiling.jaxprs import LAPACK

_BEYOND, _MANY = 2**62, -2
ELEMENTWISE = {*ENTRYWISE, "add_any", "xor", "polygamma", "zeta", "regularized_incomplete_beta"}
PLACING = {"pad": (0, 1), "dynamic_update_slice": (0, 1), "scatter": (0, 2)}
"""Operations that put entries in places, with the operands that hold those entries."""


class Reads(NamedTuple):
    """For each number of an array, the lowest and the highest of the entries that it reads.

    With none, ``high`` is −1. With three or more, ``low`` is −2.
    """

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def none(cls, shape: Any = ()) -> "Reads":
        return cls(np.broadcast_to(_BEYOND, shape), np.broadcast_to(-1, shape))

    @property
    def degree(self) -> np.ndarray:
        """How many entries each number reads, up to three."""
        return np.where(self.low == _MANY, 3, (self.high >= 0) * (1 + (self.low != self.high)))

    def map(self, function: Callable[[np.ndarray], Any]) -> "Reads":
        return Reads(function(self.low), function(self.high))

    def spread(self, shape: Any) -> "Reads":
        return self.map(lambda x: np.broadcast_to(x, shape))

    def along(self, axes: Any = None) -> "Reads":
        """What the numbers along some axes read between them. Those axes keep a length of one."""
        low = np.min(self.low, axes, keepdims=True, initial=_BEYOND)
        high = np.max(self.high, axes, keepdims=True, initial=-1)
        third = np.any([(low < x) & (x < high) for x in self], axis=0).any(axes, keepdims=True)
        return Reads(np.where(third, _MANY, low), high)


def union(parts: list[Reads], shape: Any) -> Reads:
    stacked = zip(*(each.spread(shape) for each in parts), strict=True)
    return Reads(*map(np.stack, stacked)).along(0).map(lambda x: x[0])


class Follower:
    """Follows the entries through a program.

    Args:
        given: The `Reads` of each input, or ``None`` if it holds no such entry.
        data: Gives the value of the input at a place, if that is known.
        special: May give the `Reads` of an equation's result, in place of the usual rule.
    """

    def __init__(
        self,
        program: Program,
        given: list[Reads | None],
        data: Callable[[int], Any],
        special: Callable[["Follower", Any], Reads | None] = lambda *_: None,
    ) -> None:
        self.program, self._data, self._values = program, data, dict[Any, Any]()
        self.reads = {x: each for x, each in zip(program.inputs, given, strict=True) if each}
        for equation in program.equations:
            if any(among(x, self.reads) for x in equation.invars):
                own = special(self, equation)
                results = [own] if own else self._results(equation)
                for x, result in zip(equation.outvars, results, strict=True):
                    self.reads[x] = result.spread(x.aval.shape)

    def of(self, atom: Any) -> Reads:
        return self.reads[atom] if among(atom, self.reads) else Reads.none(atom.aval.shape)

    def value(self, atom: Any) -> np.ndarray | None:
        """The value of a variable that is computed from known data alone."""
        program, sources = self.program, self.program.sources([atom])
        given = {x: self._data(k) for k, x in enumerate(program.inputs) if x in sources}
        given |= {x: concrete(each) for x, each in program.captured.items() if x in sources}
        if among(atom, self.reads) or any(each is None for each in given.values()):
            return None
        self._values |= given
        (found,) = program.run(self._values, [atom], on_host)
        return None if found is None else np.asarray(found)

    def _results(self, equation: Any) -> list[Reads]:
        name, settings = equation.primitive.name, equation.params
        given, shape = list(map(self.of, equation.invars)), equation.outvars[0].aval.shape
        count = len(equation.outvars)
        if name in ELEMENTWISE:
            return [union(given, shape)]
        if name in MOVES:
            low, high = (MOVES[name](*each, **settings) for each in zip(*given, strict=True))
            return list(map(Reads, low, high)) if isinstance(low, list) else [Reads(low, high)]
        if name.startswith(("reduce_", "arg")) and "axes" in settings:
            return [given[0].along(tuple(settings["axes"])).map(lambda x: x.reshape(shape))]
        if name.startswith("cum") or name == "sort":
            return [
                union(given, shape).along(settings.get("axis", settings.get("dimension")))
            ] * count
        if name == "dot_general":
            return [_of_product(given, shape, *settings["dimension_numbers"])]
        if name == "triangular_solve":
            solved = given[1].along(-2 if settings["left_side"] else -1)
            return [union([given[0].along((-2, -1)), solved], shape)]
        if name in LAPACK and len(given) == 1:
            batch, each = given[0].low.shape[:-2], given[0].along((-2, -1))
            ranks = (x.aval.ndim - len(batch) for x in equation.outvars)
            return [each.map(lambda x, rank=rank: x.reshape(*batch, *[1] * rank)) for rank in ranks]  # type: ignore[misc]
        if name in (*CALLS, "custom_jvp_call", "custom_vjp_call"):
            return self._inside(called(equation), equation.invars)
        if name == "cond":
            ways = [self._inside(branch, equation.invars[1:]) for branch in settings["branches"]]
            pairs = zip(equation.outvars, zip(*ways, strict=True), strict=True)
            return [union([given[0], *own], x.aval.shape) for x, own in pairs]
        rule = {"gather": self._gathered, "dynamic_slice": self._sliced}.get(name, self._placed)
        whole = union([each.along().map(lambda x: x.reshape(())) for each in given], ())
        return [rule(equation, given) or whole] * count

    def _inside(self, closed: Any, atoms: list[Any]) -> list[Reads]:
        given = [self.reads[x] if among(x, self.reads) else None for x in atoms]
        inner = Follower(Program(closed), given, lambda k: self.value(atoms[k]))
        return list(map(inner.of, inner.program.outputs))

    def _gathered(self, equation: Any, given: list[Reads]) -> Reads | None:
        """An index that is not known may pick any entry along its axis."""
        (source, indices), numbers = equation.invars, equation.params["dimension_numbers"]
        parts = [given[1].along(-1).map(lambda x: per_lookup(x[..., 0], numbers))]
        if among(source, self.reads) and source.aval.size:
            columns = self._columns(indices)
            pairs = zip(numbers.start_index_map, columns, strict=True)
            table = (
                given[0].along(tuple(k for k, x in pairs if x is None)).spread(source.aval.shape)
            )
            blank = np.zeros(indices.aval.shape[:-1], int)
            places = np.stack([blank if x is None else x for x in columns], -1)
            parts.append(table.map(lambda x: LOOKUPS["gather"](x, places, **equation.params)))
        return union(parts, equation.outvars[0].aval.shape)

    def _columns(self, indices: Any) -> list[Any]:
        """Each coordinate of a gather's indices, where it is known."""
        if (whole := self.value(indices)) is not None:
            return list(np.moveaxis(whole, -1, 0))
        maker: Any = self.program.makers.get(indices)
        joins = maker and maker.primitive.name == "concatenate"
        if joins and maker.params["dimension"] == indices.aval.ndim - 1:
            return [column for part in maker.invars for column in self._columns(part)]
        return [None] * indices.aval.shape[-1]

    def _sliced(self, equation: Any, given: list[Reads]) -> Reads | None:
        starts, shape = list(map(self.value, equation.invars[1:])), equation.invars[0].aval.shape
        table = given[0].along(tuple(k for k, x in enumerate(starts) if x is None)).spread(shape)
        known = [np.zeros((), int) if x is None else x for x in starts]
        picked = table.map(lambda x: LOOKUPS["dynamic_slice"](x, *known, **equation.params))
        return union([picked, *given[1:]], picked.low.shape)

    def _placed(self, equation: Any, given: list[Reads]) -> Reads | None:
        """JAX itself places the numbers of the entries. It may not if two go to one place."""
        if (held := PLACING.get(equation.primitive.name)) is None:
            return None
        inputs = [None if k in held else self.value(x) for k, x in enumerate(equation.invars)]
        if sum(x is None for x in inputs) > len(held):
            return None
        table = Reads(*(np.concatenate([given[k][end].ravel() for k in held]) for end in (0, 1)))
        first = 0
        for k in held:
            aval = equation.invars[k].aval
            inputs[k] = np.arange(first, first := first + aval.size, dtype="i4").reshape(aval.shape)
        with eval_context():
            sources = np.asarray(equation.primitive.bind(*inputs, **equation.params))
        lost = np.count_nonzero(sources >= first - aval.size) < aval.size
        if lost and equation.primitive.name == "scatter":
            return None
        return table.map(lambda x: x[sources])


def concrete(array: Any) -> np.ndarray | None:
    """An array on the host, unless it is traced or holds keys."""
    try:
        return np.asarray(array)
    except TypeError:
        return None


def _of_product(given: list[Reads], shape: Any, summed: Any, batched: Any) -> Reads:
    """The result has the batch axes, then the other axes of each factor."""
    parts, first = [], len(batched[0])
    for side, inner, batch in zip(given, summed, batched, strict=True):
        own = [k for k in range(side.low.ndim) if k not in (*inner, *batch)]
        kept = [*range(len(batch)), *range(first, first := first + len(own))]
        sizes = [size if k in kept else 1 for k, size in enumerate(shape)]
        order = [*batch, *own, *inner]
        parts.append(Reads(*(x.transpose(order).reshape(sizes) for x in side.along(tuple(inner)))))
    return union(parts, shape)
