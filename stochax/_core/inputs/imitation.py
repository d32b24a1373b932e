"""Stand-ins for data frames and their columns, with the meaning of pandas and Polars.

Arrays give some methods another meaning: ``X.mean()`` is of all entries, and ``x.std()`` divides by
n. An `Imitation` has the frame's meaning, and notes in its `Call` how it is used.
"""

import dataclasses
import operator
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.frames import Frame, is_frame, is_name
from stochax._core.trees.arrays import AnyArray, PyTree

Path = tuple[Hashable, ...]
"""How a value came about: the number of its frame, and then each column or operation."""

_BY_COLUMN = {"all", "any", "cumprod", "cumsum", "max", "mean", "min", "prod", "std", "sum", "var"}
_ENTRYWISE = {"astype", "clip", "copy", "round"}
_ARITHMETIC = "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift"
_OTHER_OPERATORS = "lt le gt ge eq ne neg pos abs invert"


@dataclasses.dataclass(eq=False)
class Call:
    """One call of the function: which values it gets as imitations, and what it does with them.

    Attributes:
        needed: The paths that lead to a method whose meaning an array would change.
        by_name: The frames whose columns were read, or that were passed on as they are.
        as_array: The frames that were used whole.
        suspect: What JAX last looked at and did not convert. If the call fails, JAX refused it.
    """

    imitates: Callable[[Path], bool]
    needed: set[Path] = dataclasses.field(default_factory=set)
    by_name: set[Path] = dataclasses.field(default_factory=set)
    as_array: set[Path] = dataclasses.field(default_factory=set)
    suspect: Path | None = None


@dataclasses.dataclass(frozen=True)
class _Origin:
    """Where an imitation comes from. ``names`` label its last axis."""

    call: Call
    path: Path
    lineage: frozenset[Path]
    names: tuple[Hashable, ...]
    is_pandas: bool


@jax.tree_util.register_pytree_node_class
class Imitation:
    """A frame, a column, or an expression in those alone. With a JAX array it gives an array."""

    __array_ufunc__ = None  # so that NumPy leaves its operators to this class

    def __init__(self, value: Frame | AnyArray, origin: _Origin) -> None:
        self._value, self._origin = value, origin

    @classmethod
    def _of(cls, frame: Frame, call: Call, path: Path) -> "Imitation":
        names, is_pandas = frame._header.names, frame._header.library == "pandas"
        return cls(frame, _Origin(call, path, frozenset([path]), names, is_pandas))

    @property
    def _array(self) -> AnyArray:
        if not is_frame(self._value):
            return self._value
        self._origin.call.as_array.add(self._origin.path)
        return self._value._whole()

    @property
    def __jax_array__(self) -> Callable[[], jax.Array]:
        self._origin.call.suspect = self._origin.path

        def convert() -> jax.Array:
            self._origin.call.suspect = None
            return jnp.asarray(self._array)

        return convert

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self._array, dtype)

    def __len__(self) -> int:
        return len(self._value)

    def __iter__(self) -> Any:
        return iter(self._array)

    def __contains__(self, name: Any) -> bool:
        return name in self._origin.names

    def __repr__(self) -> str:
        return repr(self._value)

    def __getitem__(self, key: Any) -> Any:
        value, origin = self._value, self._origin
        several = isinstance(key, list) and bool(key) and all(map(is_name, key))
        wanted = key if several else [key]
        known = all(is_name(each) and each in origin.names for each in wanted)
        numbered = isinstance(key, int) and any(isinstance(name, int) for name in origin.names)
        if is_frame(value) and origin.names:
            if known or numbered or isinstance(wanted[0], str) or value._matrix is None:
                origin.call.by_name.add(origin.path)
                found, columns = value[key], value._header.columns
                if not several and columns[key].categories is not None:
                    return found
                return self._then(repr(key), found, tuple(key) if several else ())
        elif known:
            origin.call.needed |= origin.lineage
            found = value[..., np.array([origin.names.index(each) for each in wanted])]
            return self._then(repr(key), *((found, tuple(key)) if several else (found[..., 0], ())))
        found = self._array[plain(key)]
        return self._then("rows", found, self._kept(found)) if isinstance(key, slice) else found

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        value, names = self._value, self._origin.names
        if name in names and not hasattr(np.ndarray, name) and name not in ("at", "columns"):
            return self[name]
        if name in ("values", "to_numpy"):
            return self._array if name == "values" else lambda: self._array
        if is_frame(value) and names and name == "shape":
            return value.shape if value._matrix is None else value._matrix.shape
        if is_frame(value) and names and not hasattr(jax.Array, name):
            self._origin.call.by_name.add(self._origin.path)
            return getattr(value, name)  # `columns`, or else the frame's error
        if is_frame(value) and value._matrix is None:
            self._origin.call.as_array.add(self._origin.path)
            raise AttributeError(f"A data frame has no {name} here. {value._header.no_matrix}")
        found = getattr(self._array, name)
        if name in _BY_COLUMN:
            return lambda *given, **settings: self._reduced(name, given, settings)
        if name in _ENTRYWISE:
            return lambda *given, **settings: self._then(
                name, found(*plain(given), **settings), names
            )
        if name == "T":
            return self._then(name, found, ())
        return (lambda *x, **y: found(*plain(x), **plain(y))) if callable(found) else found

    def _reduced(self, name: str, given: tuple[Any, ...], settings: dict[str, Any]) -> Any:
        """A method of a frame, with a frame's defaults if the call is one that a frame takes."""
        array, origin, defaults = self._array, self._origin, {}
        if len(given) < 2 and settings.keys() <= {"axis", "ddof"}:
            if array.ndim == 2 and not given:
                defaults["axis"] = 0
            if name in ("std", "var") and (origin.is_pandas or not (given or settings)):
                defaults["ddof"] = 1
        if defaults.keys() - settings:
            origin.call.needed |= origin.lineage
        settings = defaults | settings
        found = getattr(array, name)(*given, **plain(settings))
        down = array.ndim == 2 and [*given, settings.get("axis")][0] == 0
        return self._then(name, found, origin.names if down else ())

    def _combined(self, name: str, function: Callable[..., Any], *others: Any) -> Any:
        """An operator. pandas would align columns by name, where arrays go by position."""
        origin, alike = self._origin, [x._origin for x in others if isinstance(x, Imitation)]
        for other in alike:
            shuffled = origin.names != other.names and set(origin.names) == set(other.names)
            if shuffled and origin.is_pandas:
                raise UnfaithfulError(
                    f"Two frames with the columns {list(origin.names)} and {list(other.names)} are "
                    "combined. Put their columns in one order."
                )
        found = function(self._array, *plain(others))
        if any(isinstance(other, jax.Array) for other in others):
            return found
        names = () if "matmul" in name else self._kept(found)
        return self._then(name, found, names, *alike)

    def _kept(self, result: AnyArray) -> tuple[Hashable, ...]:
        names = self._origin.names
        return names if np.shape(result)[-1:] == (len(names),) else ()

    def _then(self, step: str, value: Any, names: tuple[Hashable, ...], *others: _Origin) -> Any:
        """A value that is computed from this one: an imitation too, if the call wants that."""
        origin = self._origin
        if not origin.call.imitates(path := (*origin.path, step)):
            return value
        lineage = origin.lineage.union([path], *(other.lineage for other in others))
        return Imitation(
            value, dataclasses.replace(origin, path=path, lineage=lineage, names=names)
        )

    def tree_flatten(self) -> tuple[list[Any], _Origin]:
        return [self._value], self._origin

    @classmethod
    def tree_unflatten(cls, origin: _Origin, children: Any) -> "Imitation":
        return cls(children[0], origin)


def _define_operator(name: str, reflected: bool) -> None:
    function, method = getattr(operator, f"__{name}__"), f"__{'r' * reflected}{name}__"
    apply = (lambda own, other: function(other, own)) if reflected else function
    setattr(Imitation, method, lambda self, *other: self._combined(method, apply, *other))


for _name in [*_ARITHMETIC.split(), *_OTHER_OPERATORS.split()]:
    _define_operator(_name, reflected=False)
for _name in _ARITHMETIC.split():
    _define_operator(_name, reflected=True)


class UnfaithfulError(ValueError):
    """An operation on frames that arrays cannot imitate."""


def is_imitation(node: Any) -> bool:
    return isinstance(node, Imitation)


def _replaced(tree: PyTree, replace: Callable[[Imitation], Any]) -> PyTree:
    """A tree without imitations is left as it is, with its dicts in their order."""
    if not any(map(is_imitation, jax.tree.leaves(tree, is_imitation))):
        return tree
    if type(tree) is dict:
        return {name: _replaced(value, replace) for name, value in tree.items()}
    return jax.tree.map(lambda x: replace(x) if is_imitation(x) else x, tree, is_leaf=is_imitation)


def plain(tree: PyTree) -> PyTree:
    """The tree with an array for each imitation."""
    return _replaced(tree, lambda imitation: imitation._array)


def passed_on(tree: PyTree) -> PyTree:
    """The tree with its frames back, for a function that calls `with_frames` itself."""

    def frame(imitation: Imitation) -> Any:
        imitation._origin.call.by_name.add(imitation._origin.path)
        return imitation._value

    return _replaced(tree, frame)
