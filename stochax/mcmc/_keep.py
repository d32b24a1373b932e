"""Read `sample`'s ``keep`` as a function from one point to the values that are stored."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.auditing.audit import audit
from stochax._core.compiling.batching import batch_size, in_batches
from stochax._core.compiling.cache import compile_once
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.calls import call_traced, check_signature
from stochax._core.inputs.imitation import passed_on
from stochax._core.reporting.words import suggest
from stochax._core.trees.arrays import PyTree
from stochax._core.trees.labels import Labels
from stochax._core.trees.layout import Layout
from stochax._model.model import Subject
from stochax._results.draws import with_values

_MAX_BATCH = 256


@dataclasses.dataclass(frozen=True, eq=False)
class Keep:
    """What is stored of each draw.

    Attributes:
        function: A pure JAX function from one point to the kept pytree.
        layout: The layout of that pytree.
        order: Its leaves in the order in which the user wrote them.
        sources: For each of its leaves, the leaf of the point that it copies, or ``None``.
        whole: The layout of a point.
        needed: The data that ``function`` takes after the point, to draw discrete parameters.
    """

    function: Frozen
    layout: Layout
    order: list[int]
    sources: tuple[int | None, ...]
    whole: Layout
    needed: tuple[Any, ...] = ()

    @classmethod
    def of(cls, keep: Any, whole: Layout, subject: Subject) -> "Keep | None":
        """``None`` says that whole points are stored."""
        if keep is None:
            return None
        if callable(keep):
            check_signature("keep", keep, "x", advice=" It gets one point, and no data.")
            function = functools.partial(_derived, keep, whole, subject)
        else:
            names = _matched(keep, [*whole.names, *subject.determined_shapes])
            if len(names) == len(whole.names) + len(subject.determined_shapes):
                return None
            function = functools.partial(_named, names, whole, subject)
        written: list[Any] = []

        def checked(point: PyTree, *needed: PyTree) -> PyTree:
            kept = call_traced("keep", function, point, passed_on(needed))
            written[:] = [dict.fromkeys(kept) if type(kept) is dict else None]
            return _as_numbers(kept)

        frozen = Frozen(checked, point := whole.zeros(), *subject.needed)
        layout = Layout.of(jax.eval_shape(frozen, point, *subject.needed))
        if callable(keep):
            audit("keep", frozen, point, subject.needed)
        copied = [] if callable(keep) else enumerate(whole.names)
        places = {name: k for k, name in copied if name not in subject.restored_shapes}
        sources = tuple(map(places.get, layout.names))
        return cls(frozen, layout, layout.order_in(written[0]), sources, whole, subject.needed)

    def given(self, args: tuple[Any, ...]) -> "Keep":
        """The same for another data set."""
        return dataclasses.replace(self, needed=args) if self.needed else self

    def labelled(self, labels: Labels, restored: dict[str, Any]) -> "Keep":
        """A value with a parameter's name but another shape does not get that parameter's axes."""
        own, usual = self.layout.shapes_by_name, self.whole.shapes_by_name | restored
        other = {name for name, shape in own.items() if usual.get(name, shape) != shape}
        dims = {name: axes for name, axes in labels.dims.items() if name not in other}
        layout = dataclasses.replace(self.layout, labels=dataclasses.replace(labels, dims=dims))
        return dataclasses.replace(self, layout=layout)

    @functools.cached_property
    def entries(self) -> np.ndarray:
        """For each kept entry, the entry of the flat point that it copies, or −1."""
        pairs = zip(self.sources, self.layout.sizes, strict=True)
        parts = [np.full(size, -1) if k is None else self.whole.entries([k]) for k, size in pairs]
        return np.concatenate(parts)

    def of_draws(self, draws: np.ndarray) -> np.ndarray:
        """The flat kept values of flat points on the host. Leading axes are kept."""
        if None not in self.sources:
            return draws[..., self.entries]
        program, batch = compile_once(_batched, self.function, None, self.needed, whole=self.whole)
        program = functools.partial(program, self.needed)
        leaves = jax.tree.leaves(in_batches(program, draws.reshape(-1, draws.shape[-1]), batch))
        return np.concatenate([leaf.reshape(*draws.shape[:-1], -1) for leaf in leaves], axis=-1)


def _batched(function: Frozen, _: None, needed: Any, *, whole: Layout) -> tuple[Any, int]:
    def on_row(needed: Any, row: jax.Array) -> PyTree:
        return function(whole.unravel(row), *needed)

    example = np.zeros(whole.size, whole.dtype)
    return jax.jit(jax.vmap(on_row, (None, 0))), batch_size(
        on_row, needed, example, most=_MAX_BATCH
    )


def _matched(keep: Any, known: list[str]) -> list[str]:
    """The leaves that have the given names, or that lie below them."""
    given = [keep] if isinstance(keep, str) else keep
    if not (isinstance(given, list | tuple) and all(isinstance(name, str) for name in given)):
        raise TypeError(
            f'keep must be a list of names, such as ["sigma"], or a function of one point; got '
            f"{keep!r:.60}."
        )
    if not given:
        raise ValueError("keep is empty. Name at least one value, or leave `keep` out.")
    names = []
    for name in given:
        if not (found := [each for each in known if f"{each}.".startswith(f"{name}.")]):
            remedy = suggest(name, known)
            if "[" in name:
                remedy = "To keep single entries, pass a function that returns them."
            raise ValueError(f"keep names {name!r}, which matches nothing. {remedy}")
        names += found
    return list(dict.fromkeys(names))


def _named(
    names: list[str], whole: Layout, subject: Subject, point: PyTree, *needed: PyTree
) -> dict[Any, Any]:
    """Dicts keep their nesting. A leaf of any other container gets its whole name as a key."""
    leaves = dict(zip(whole.names, jax.tree.leaves(point), strict=True))
    paths = dict(zip(whole.names, whole.paths, strict=True))
    if not leaves.keys() - subject.restored_shapes >= {*names}:
        leaves |= subject.deterministic(point, *needed)
    nested = all(type(key) is jax.tree_util.DictKey for path in whole.paths for key in path)
    kept: dict[Any, Any] = {}
    for name in names:
        *above, own = [key.key for key in paths[name]] if nested and name in paths else [name]
        functools.reduce(lambda node, key: node.setdefault(key, {}), above, kept)[own] = leaves[
            name
        ]
    return kept


def _derived(
    keep: Callable[[PyTree], PyTree],
    whole: Layout,
    subject: Subject,
    point: PyTree,
    *needed: PyTree,
) -> PyTree:
    return keep(with_values(point, whole, subject.deterministic(point, *needed)))


def _as_numbers(kept: PyTree) -> PyTree:
    leaves = jax.tree.leaves(kept)
    numeric = all(isinstance(leaf, int | float) or hasattr(leaf, "dtype") for leaf in leaves)
    real = numeric and all(getattr(jnp.result_type(x), "kind", "V") in "biuf" for x in leaves)
    if not (real and leaves and all(map(np.size, leaves))):
        raise TypeError(
            "keep must return real numbers or arrays of them, none of them empty, such as "
            f'{{"mean": x.mean()}}; got {kept!r:.60}.'
        )
    return jax.tree.map(jnp.asarray, kept)
