"""A model with discrete parameters, as the chains see it.

A parameter that is summed out keeps its place in the point as an empty array. One that is moved by
Gibbs holds the numbers of its values. So the engine needs to know nothing of either, and a result
gets their values as it gets a model's deterministic ones.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.enumerated.law import Entries, Enumerated
from stochax._conditional.enumerated.reads import concrete
from stochax._conditional.enumerated.rows import summed_rows
from stochax._conditional.enumerated.unlooping import unlooped
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.calls import as_scalar, call_traced
from stochax._core.inputs.imitation import passed_on
from stochax._core.inputs.keys import from_words
from stochax._core.reporting.words import abridged, listing
from stochax._core.running.noise import Uniforms
from stochax._core.trees.arrays import Key, PyTree, is_traced, namespace, widest_float
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import replace
from stochax._model.space import Space
from stochax.constraints._custom import Dependent
from stochax.constraints._discrete import Discrete
from stochax.mcmc._kernel import Kernel
from stochax.mcmc._kernels.discrete import WithGibbs

_ROWS_AN_ENTRY, _MOST_SCORES = 10, 2**22
"""With fewer rows than the first figure for each entry, the entries count as the rows' own."""


class Reduction:
    """The log-density of the reduced point, and the way back to the user's.

    Args:
        point: The user's start.
        rules: The constraint of each of its leaves.
        varies: For each leaf of the ``args``, whether later calls may have other values there.
        steered: Whether the user's own method moves the discrete parameters.

    Attributes:
        summed, moved: The leaves that are summed out, and those that `WithGibbs` moves.
    """

    def __init__(
        self,
        logdensity: Callable[..., Any],
        point: PyTree,
        rules: list[Any],
        args: tuple[Any, ...],
        varies: tuple[bool, ...] | None,
        steered: bool,
    ) -> None:
        self.layout, self._logdensity = Layout.of(point), logdensity
        self._discrete = {k: rule for k, rule in enumerate(rules) if isinstance(rule, Discrete)}
        self._rules, data = rules, jax.tree.leaves(args)
        changing = varies or [False] * len(data)
        self._data = [None if flag else x for x, flag in zip(data, changing, strict=True)]
        self._laws: dict[Any, Enumerated | None] = {}
        self.summed: list[int] = []
        if not steered:
            self._choose(point, args)
        self.moved = [k for k in self._discrete if k not in self.summed and not steered]
        real = any(size for k, size in enumerate(self.layout.sizes) if k not in self._discrete)
        # Draws are seeded by the point, so one without real numbers gets a normal one for that.
        self._seed = None if real or not self.summed else self.summed[0]

    def _choose(self, point: PyTree, args: tuple[Any, ...]) -> None:
        """Sum out as many leaves as can be, the largest first. None may set another's limits."""
        layout, rules = self.layout, self._rules
        others = [None if k in self._discrete else rule for k, rule in enumerate(rules)]
        space = Space.of("init", point, layout.structure.unflatten(others))
        parents = {k for rule in space._traced.values() for k in rule.parents}
        finite = [k for k, rule in self._discrete.items() if rule.values and k not in parents]
        closed, best = self._traced(layout.zeros(), args), None
        for leaf in sorted(finite, key=lambda k: (-layout.sizes[k], -len(rules[k].values))):
            entries = self._entries(closed, leaves := sorted([*self.summed, leaf]))
            if layout.sizes[leaf] and (law := Enumerated.proved(entries, self._known(entries))):
                self.summed, best = leaves, law
        self._laws[_types((point, args))] = best

    def _checked(self, point: PyTree, *args: PyTree) -> jax.Array:
        value = call_traced("logdensity", self._logdensity, point, passed_on(args), True)
        return as_scalar("logdensity", value)

    def as_written(self, reduced: PyTree, *args: PyTree) -> jax.Array:
        """For the audit: the user's function at the highest values, which may index too far."""
        leaves = jax.tree.leaves(self.filled(reduced))
        for k, rule in self._discrete.items():
            if rule.values:
                leaves[k] = jnp.full(self.layout.shapes[k], rule.typed[-1], rule.typed.dtype)
        return self._checked(self.layout.structure.unflatten(leaves), *args)

    def _traced(self, point: PyTree, args: tuple[Any, ...]) -> Any:
        """A function that cannot be frozen raises here, unless it only captures a tracer."""
        closed = Frozen(self._checked, point, *args).jaxpr
        return jax.make_jaxpr(self._checked)(point, *args) if closed is None else closed

    def _entries(self, closed: Any, leaves: list[int]) -> Entries:
        program = unlooped(closed, [k in leaves for k in range(len(closed.in_avals))])
        types = [x.aval.dtype for x in program.inputs]
        values = {k: self._discrete[k].typed.astype(types[k]) for k in leaves}
        return Entries(
            program, values, [k for k in range(len(self._rules)) if k not in self._discrete]
        )

    def _known(self, entries: Entries) -> Callable[[int], Any]:
        def data(place: int) -> np.ndarray | None:
            own = self._data[place - len(self._rules)] if place >= len(self._rules) else None
            fits = own is not None and np.shape(own) == entries.program.inputs[place].aval.shape
            return concrete(own) if fits else None

        return data

    def _law(self, point: PyTree, args: tuple[Any, ...]) -> Enumerated:
        """The law for inputs of these types, which differ when float64 checks float32."""
        if (types := _types((point, args))) not in self._laws:
            like = jax.tree.map(lambda x: np.zeros(np.shape(x), jnp.result_type(x)), (point, args))
            entries = self._entries(self._traced(*like), self.summed)
            self._laws[types] = Enumerated.proved(entries, self._known(entries))
        if (law := self._laws[types]) is None:
            raise ValueError("The discrete parameters cannot be summed out for these data.")
        return law

    def __call__(self, reduced: PyTree, *args: PyTree) -> jax.Array:
        args, point, leaves = passed_on(args), self.filled(reduced), jax.tree.leaves(reduced)
        if self.summed:
            value = self._law(point, args).log_total(_arrays((point, args)))
        else:
            value = self._checked(point, *args)
        if self._seed is not None:
            value -= (leaves[self._seed][0] ** 2 + np.log(2 * np.pi)) / 2
        for k, rule in self._discrete.items():
            if k not in (*self.summed, *self.moved):
                value = jnp.where(_allows(rule, leaves[k]).all(), value, -jnp.inf)
        return value

    def filled(self, reduced: PyTree) -> PyTree:
        """The user's point, with the lowest value for each entry that is summed out."""
        leaves = jax.tree.leaves(reduced)
        for k, rule in self._discrete.items():
            if k in self.summed:
                leaves[k] = jnp.full(self.layout.shapes[k], rule.typed[0], rule.typed.dtype)
            elif k in self.moved and rule.values:
                leaves[k] = jnp.asarray(rule.typed)[leaves[k]]
        return self.layout.structure.unflatten(leaves)

    def restored(self, reduced: PyTree, *args: PyTree) -> PyTree:
        """The user's point, with an exact draw of all that is summed out.

        The reduced point seeds that draw. So it is the same whenever and wherever it is made.
        """
        args, point = passed_on(args), self.filled(reduced)
        leaves = jax.tree.leaves(point)
        if self.summed:
            drawn = self._law(point, args).drawn(_key_of(reduced), _arrays((point, args)))
            leaves = [drawn.get(k, leaf) for k, leaf in enumerate(leaves)]
        return self.layout.structure.unflatten(leaves)

    def reduced(self, points: PyTree, axes: int = 0) -> PyTree:
        """The inverse of `restored`, for a start with so many leading ``axes``."""
        leaves, places = jax.tree.leaves(points), self.layout.expressions("init")
        for k, rule in self._discrete.items():
            if not is_traced(leaves[k]) and not _allows(rule, leaves[k]).all():
                raise ValueError(
                    f"{places[k]} is {abridged(leaves[k])}, outside its constraint: each entry "
                    f"must {rule._requirement()}. Start from such values."
                )
            if k in self.summed:
                shape = (*leaves[k].shape[:axes], int(k == self._seed))
                leaves[k] = np.zeros(shape, self._real)
            elif k in self.moved and rule.values:
                leaves[k] = namespace(leaves[k]).searchsorted(rule.typed, leaves[k]).astype("i4")
            else:
                leaves[k] = leaves[k].astype(rule.typed.dtype)
        return self.layout.structure.unflatten(leaves)

    @property
    def _real(self) -> np.dtype:
        real = [x for k, x in enumerate(self.layout.dtypes) if k not in self._discrete]
        return np.result_type(*real) if real else widest_float()

    @property
    def constraints(self) -> PyTree:
        """Those that the user gave."""
        return self.layout.structure.unflatten(self._rules)

    def real_constraints(self) -> PyTree:
        """Those of the reduced point. A rule that reads the point gets the user's."""

        def adapted(rule: Any) -> Any:
            if rule is None or isinstance(rule, Discrete) or not rule._needs_jax:
                return None if isinstance(rule, Discrete) else rule
            return Dependent(lambda reduced: rule._given(self.filled(reduced)), str(rule))

        return self.layout.structure.unflatten(map(adapted, self._rules))

    def around(self, kernel: Kernel, layout: Layout) -> Kernel:
        """The kernel, with moves for whatever is not summed out."""
        if not self.moved:
            return kernel
        if kernel._has_replicas:
            return replace(kernel, kernel=self.around(kernel.kernel, layout))  # type: ignore[attr-defined]
        rules = {k: self._discrete[k] for k in self.moved}
        ranges = {k: (0, len(x.values)) if x.values else (x.lowest, 0) for k, x in rules.items()}
        return WithGibbs.of(kernel, ranges, layout)

    @property
    def shapes(self) -> dict[str, Any]:
        """Those of the leaves that `restored` changes, by name."""
        own = sorted([*self.summed, *self.moved])
        return {self.layout.names[k]: self.layout.shapes[k] for k in own}

    @property
    def remarks(self) -> list[str]:
        summed, moved = (
            listing(self.layout.names[k] for k in x) for x in (self.summed, self.moved)
        )
        return [
            *[f"The chains sum over {summed}, which each draw then gets exactly."] * bool(summed),
            *[f"Gibbs sampling moves {moved}, one entry at a time."] * bool(moved),
        ]

    def _why_nan(self, reduced: PyTree, args: tuple[Any, ...]) -> str:
        """A sentence if the log-density is NaN at some value that the sum takes in."""
        if not self.summed:
            return ""
        point = self.filled(reduced)
        for k, table in self._law(point, args).tables(_arrays((point, args)))[1].items():
            for value, entry in np.argwhere(np.isnan(table))[:1]:
                name = self.layout.label(self.layout.offsets[k] + entry)
                return (
                    f"The log-density is NaN where {name} is {self._rules[k].values[value]}. It is "
                    "summed over all values, so return -inf for an impossible one. For 0·log(0), "
                    "use jax.scipy.special.xlogy."
                )
        return ""

    def scorer(self, parts: Frozen, args: tuple[Any, ...]) -> Callable[..., PyTree] | str:
        """A function for the likelihood of each row at a draw, or why there can be none.

        ``parts`` gives a model's `Parts`. A few entries that many rows share may stay as they were
        drawn.
        """
        point, layout = self.layout.zeros(), self.layout
        result = jax.eval_shape(parts, point, *args)
        count = sum(x.size for x in jax.tree.leaves(result.loglikelihood))

        def traced(choose: Callable[[Any], Any]) -> Any:
            def function(*inputs: Any) -> Any:
                flat = jax.core.eval_jaxpr(parts.jaxpr.jaxpr, parts.jaxpr.consts, *inputs)
                return choose(jax.tree.unflatten(jax.tree.structure(result), flat))

            return jax.make_jaxpr(function)(*jax.tree.leaves((point, args)))

        def summing(own: list[int]) -> Any:
            if not own or count * max(len(self._rules[k].values) for k in own) > _MOST_SCORES:
                return None
            rest = traced(lambda x: sum(map(jnp.sum, jax.tree.leaves((x.logprior, x.potentials)))))
            prior, rows = (self._entries(x, own) for x in (rest, traced(lambda x: x.loglikelihood)))
            return summed_rows(prior, rows, self._known(rows))

        own, arrays = self.summed, [k for k in self.summed if layout.sizes[k] > 1]
        if not (scores := summing(own)):
            scores = summing(arrays) if arrays != own else None
            own = arrays if scores else []
        drawn = [k for k in self._discrete if k not in own]
        if sum(layout.sizes[k] for k in drawn) > max(count / _ROWS_AN_ENTRY, 2):
            names = listing(layout.names[k] for k in drawn)
            return (
                f"loo cannot sum each row's own entry of {names} out of its likelihood, since the "
                "entries are not independent or were not summed out. Given them, the score would "
                "be far too high. Score rows that the fit has not seen instead"
                + ("." if self.moved else ", or compare by fit.evidence().")
            )

        def likelihood(point: PyTree, *args: PyTree) -> PyTree:
            if not scores:
                return parts(point, *args).loglikelihood
            found = scores(_arrays((point, passed_on(args))))
            return jax.tree.unflatten(jax.tree.structure(result.loglikelihood), found)

        return likelihood


def _allows(rule: Discrete, value: Any) -> Any:
    if rule.values is None:
        return (value >= rule.lowest) & (value % 1 == 0)
    return namespace(value).isin(value, rule.typed)


def _arrays(tree: PyTree) -> list[jax.Array]:
    return list(map(jnp.asarray, jax.tree.leaves(tree)))


def _types(tree: PyTree) -> Any:
    return tuple((np.shape(x), jnp.result_type(x)) for x in jax.tree.leaves(tree))


def _key_of(point: PyTree) -> Key:
    """A hash of all the bits of a point."""
    bitcast = functools.partial(jax.lax.bitcast_convert_type, new_dtype=np.uint32)
    words = jnp.concatenate([bitcast(leaf).ravel() for leaf in _arrays(point) if leaf.size])
    places = np.arange(len(words), dtype=np.uint32)
    salts = (Uniforms(jnp.uint32(0), jnp.uint32(k)).bits(places) for k in (1, 2))
    return from_words(jnp.stack([Uniforms(x, x).bits(words).sum(dtype=np.uint32) for x in salts]))
