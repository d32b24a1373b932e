"""Turn the points and data that users write into pytrees of arrays."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, get_abstract_mesh

from stochax._core.inputs.frames import is_frame
from stochax._core.inputs.objects import as_pytrees
from stochax._core.inputs.tables import read_table
from stochax._core.reporting.words import X64
from stochax._core.trees.arrays import AnyArray, PyTree, is_key, is_traced, namespace, widest_float
from stochax._core.trees.labels import Schema
from stochax._core.trees.layout import describe_path

_DEEPEST = 200


def is_number_list(node: Any) -> bool:
    """Whether a node is a list of numbers, or of such lists. It then stands for one array."""
    return isinstance(node, list) and all(
        isinstance(item, numbers.Number | np.bool_) or is_number_list(item) for item in node
    )


def as_arrays(name: str, tree: PyTree) -> PyTree:
    """The tree with arrays for its lists of numbers and array-likes. Python scalars stay."""

    def convert(path: tuple[Any, ...], leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) or type(leaf) in (bool, int, float, complex):
            return leaf
        where = describe_path(name, path)
        if np.ma.is_masked(leaf):
            raise TypeError(
                f"{where} has masked entries, and JAX ignores masks. Drop or fill those entries."
            )
        try:
            array = np.asarray(leaf.toarray() if hasattr(leaf, "tocsr") else leaf)  # SciPy's sparse
        except ValueError:
            raise ValueError(
                f"{where} has rows of different lengths. Pad them, or pass a tuple of arrays."
            ) from None
        if array.dtype == object and is_frame(frame := read_table(where, leaf, lambda *_: "", {})):
            array = frame._whole()
        if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
            raise TypeError(
                f"{where} must be a number or an array of numbers; got {leaf!r:.60}. Bind anything "
                "else to the function, with a closure or functools.partial."
            )
        return array.view()  # JAX may hold an outdated 32-bit copy of the object itself

    check_depth(name, tree)
    return jax.tree.map_with_path(convert, as_pytrees(tree), is_leaf=is_number_list)


def check_depth(name: str, tree: PyTree) -> None:
    """Python would run out of stack in much of the code that walks a pytree."""
    level, children = [tree], lambda node: jax.tree.leaves(node, lambda child: child is not node)
    for _ in range(_DEEPEST):
        nested = [node for node in level if jax.tree_util.is_tree_node(type(node))]
        if not (level := [child for node in nested for child in children(node)]):
            return
    raise ValueError(
        f"{name} is nested more than {_DEEPEST} levels deep. Put its numbers in arrays, or in a "
        "flat list or dict."
    )


def as_data(name: str, tree: PyTree) -> PyTree:
    """As `as_arrays`, but a data frame with named columns becomes a `Frame`."""

    def bare(node: Any) -> Any:
        return node._whole() if is_frame(node) and not node._arrays else node

    return jax.tree.map(bare, with_tables(name, tree), is_leaf=is_frame)


def with_tables(name: str, tree: PyTree, known: dict[str, Schema] | None = None) -> PyTree:
    """As `as_arrays`, but each data frame or series becomes a `Frame`."""
    check_depth(name, tree)
    return as_arrays(name, read_tables(name, as_pytrees(tree), known))


def read_tables(name: str, tree: PyTree, known: dict[str, Schema] | None = None) -> PyTree:
    """The tree with each data frame or series as a `Frame`, read by the ``known`` schemas."""

    def convert(path: tuple[Any, ...], leaf: Any) -> Any:
        return read_table(describe_path(name, path), leaf, _misfit, known or {})

    return jax.tree.map_with_path(convert, tree, is_leaf=is_number_list)


def as_args(args: Any, known: dict[str, Schema] | None = None) -> tuple[PyTree, ...]:
    """The extra arguments of a user's function, ready to be traced.

    ``known`` has the schemas of a fit's own data, for data that come later.
    """
    if not isinstance(args, tuple):
        raise TypeError(
            f"args must be a tuple; got {type(args).__name__}. For one argument, write "
            "args=(data,) with the comma."
        )
    args = with_tables("args", args, known)
    for path, leaf in jax.tree.leaves_with_path(args):
        if not isinstance(leaf, jax.Array) and (
            fault := _misfit(describe_path("args", path), leaf)
        ):
            raise ValueError(fault)
    return jax.tree.map(_automatic, args)


def _automatic(leaf: Any) -> Any:
    """The array with XLA left to shard what is computed from it.

    ``jax.make_mesh`` gives explicit axes, which JAX can follow only under ``jax.set_mesh``.
    """
    if not isinstance(leaf, jax.Array) or is_traced(leaf) or not get_abstract_mesh().empty:
        return leaf
    if AxisType.Explicit not in jax.typeof(leaf).sharding.mesh.axis_types:
        return leaf
    sharding: Any = leaf.sharding
    mesh = Mesh(sharding.mesh.devices, sharding.mesh.axis_names)
    return jax.device_put(leaf, NamedSharding(mesh, sharding.spec))


def as_point(name: str, point: PyTree, discrete: bool | list[bool] = False) -> PyTree:
    """The point as a pytree of arrays.

    Float arrays keep their dtype, as far as JAX's x64 setting allows. Python floats and lists have
    no dtype, so they take that of the float arrays in the point. Integers are converted to that
    dtype too, unless ``discrete`` keeps them. It is one flag for all leaves, or one for each.
    """
    check_depth(name, point)
    point = as_pytrees(point)
    written = jax.tree.leaves(point, is_leaf=is_number_list)
    paths_and_leaves, structure = jax.tree.flatten_with_path(as_arrays(name, point))
    keeps = np.broadcast_to(discrete, len(written))
    own = [
        _own_dtype(describe_path(name, path), leaf, original, keep)
        for (path, leaf), original, keep in zip(paths_and_leaves, written, keeps, strict=True)
    ]
    given = [dtype for dtype in own if dtype is not None and dtype.kind == "f"]
    common = np.result_type(*given) if given else widest_float()
    with np.errstate(over="ignore"):
        leaves = [
            namespace(leaf).asarray(leaf, common if dtype is None else dtype)
            for (_, leaf), dtype in zip(paths_and_leaves, own, strict=True)
        ]
    if not any(leaf.size for leaf in leaves):
        raise ValueError(f"{name} holds no numbers. Give a starting value for each parameter.")
    return jax.tree.unflatten(structure, leaves)


def _own_dtype(where: str, leaf: AnyArray, original: Any, discrete: bool) -> np.dtype | None:
    if is_key(leaf):
        raise TypeError(f"{where} is a random key, which is no parameter. Pass it in `args`.")
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.dtype(type(leaf))
    allowed = np.dtype(jax.dtypes.canonicalize_dtype(dtype))
    if discrete and dtype.kind in "iub":
        return allowed
    if jnp.issubdtype(dtype, jnp.integer):
        return None
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"{where} must hold real numbers; got {dtype}. Convert it to floats.")
    if dtype.itemsize < 4:
        raise TypeError(f"{where} is {dtype}, which is too coarse. Convert it to float32.")
    return None if isinstance(original, list) or type(original) is float else allowed


def fits_integers(array: np.ndarray) -> bool:
    """Whether JAX can hold these integers. With x64 off, it silently wraps them to 32 bits."""
    if array.dtype.kind not in "iu" or not array.size:
        return True
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
    return limits.min <= array.min() and array.max() <= limits.max


def blur_of(array: np.ndarray) -> str:
    """A phrase on how much float32 would round these data, or "" if the rounding is harmless.

    It does harm where the data vary little about a large offset, as timestamps do.
    """
    if array.dtype != np.float64 or widest_float() == np.float64 or array.size < 2:
        return ""
    with np.errstate(all="ignore"):
        error, spread = np.abs(array.astype(np.float32) - array).max(), array.std()
    if 1e-6 * error < spread < 100 * error < np.inf:
        return f"by {error:.2g}, where its standard deviation is only {spread:.2g}"
    return ""


def _misfit(where: str, data: Any) -> str:
    """An error message if JAX's precision would spoil these data, and otherwise ""."""
    array = np.asarray(data)
    if not fits_integers(array):
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        return f"{where} holds integers too large for {dtype}. Convert them to floats, or {X64}."
    if blur := blur_of(array):
        return (
            f"float32 would round {where} {blur}. Subtract an offset, or {X64}. If the rounding "
            "does no harm, convert it to float32 yourself."
        )
    return ""
