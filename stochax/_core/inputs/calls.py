"""Call a user's function, and explain what is wrong with it or with what it returns."""

import inspect
from collections.abc import Callable, Container, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.frames import ColumnKey
from stochax._core.inputs.objects import as_pytrees
from stochax._core.inputs.passing import with_frames
from stochax._core.reporting.words import listing
from stochax._core.trees.arrays import PyTree, plain_data
from stochax._core.trees.layout import describe_path

T = TypeVar("T")

ONE_PYTREE = " Take all parameters as one pytree x, such as a dict, and pass data as args=(...)."


def check_signature(
    name: str, function: Any, *parameters: str, args: tuple[Any, ...] = (), advice: str = ""
) -> None:
    """Require a function that can be called with these parameters, and then ``args``."""
    call = f"({', '.join([*parameters, *(f'args[{k}]' for k in range(len(args)))])})"
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of {call}; got {type(function).__name__}. Pass the "
            "function itself, without calling it."
        )
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # a built-in with no signature to check
        return
    try:
        signature.bind(*parameters, *args)
    except TypeError as error:
        raise TypeError(
            f"{name} is called with {call}, which does not fit its signature {signature}: "
            f"{error}.{advice}"
        ) from None


def call_users(function: Callable[..., T], *arguments: PyTree, scalar: bool = False) -> T:
    """Call a user's function, which may take data frames and return plain dataclasses."""
    return as_pytrees(with_frames(function, *arguments, scalar=scalar))


def call_traced(
    name: str,
    function: Callable[..., T],
    point: PyTree,
    args: tuple[Any, ...],
    scalar: bool = False,
) -> T:
    """Call a user's function, and explain the usual errors in the terms of this library."""
    try:
        return call_users(function, point, *args, scalar=scalar)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace {name}: {str(error).splitlines()[0]}\nThe point and args are "
            "abstract while it compiles. Use jax.numpy and jax.scipy in place of NumPy, SciPy and "
            "math, and jnp.where in place of `if` and Boolean masks. Bind sizes with a closure or "
            "functools.partial, not through args. To index a NumPy array, wrap it in jnp.asarray. "
            "The traceback above shows the line.\nIf the code cannot be written in JAX, call it as "
            "jax.pure_callback(simulate, jax.ShapeDtypeStruct(shape, x.dtype), x, "
            'vmap_method="sequential"), where shape is that of its result. stochax then does '
            "without the gradient."
        ) from error
    except TypeError as error:
        if "Indexer must have integer" in str(error):
            error.add_note(
                "Continuous methods turn an integer start into floats. To sample a discrete "
                "parameter, declare it with sx.constraints.one_of, or give it a block in "
                "sx.mcmc.Gibbs. To optimise it, use sx.search.Genetic(genes=...) or your own moves."
            )
        if "string indexing" in str(error):
            error.add_note(f"{name} gets the point first, and then args. Are the two swapped?")
        raise
    except IndexError as error:
        shapes = jax.tree.map(np.shape, point)
        error.add_note(f"{name} gets a point of shape {shapes}, as the start or the limits have.")
        raise
    except KeyError as error:
        if not isinstance(point, dict):
            raise
        raise ValueError(
            f"{name} looked up {error}, which is missing. The start has the names {list(point)}: "
            "add it there, or correct the name."
        ) from error


def as_scalar(name: str, value: Any) -> jax.Array:
    """What the function ``name`` returned, if it is one real number."""
    if not (isinstance(value, int | float) or hasattr(value, "dtype")):
        remedy = "Is a `return` missing?" if value is None else "Return that number alone."
        raise TypeError(f"{name} must return a number; got {type(value).__name__}. {remedy}")
    value = jnp.asarray(value)
    if value.shape:
        raise ValueError(
            f"{name} must return a scalar, but it returned shape {value.shape}. Add up the "
            "terms with .sum()."
        )
    if value.dtype == bool or jnp.iscomplexobj(value):
        raise TypeError(
            f"{name} must return a real number; got {value.dtype}. To keep to a region, return "
            "an infinite value outside it, with jnp.where."
        )
    return value


def no_derivative(name: str, failure: Exception, alternative: str) -> str:
    """The message for a function that JAX can trace but not differentiate."""
    return (
        f"JAX cannot differentiate {name}: {str(failure).splitlines()[0]}\nGive each callback "
        f"a jax.custom_jvp, or use a method that needs no gradient, such as {alternative}."
    )


def gradient_fault(gradient: np.ndarray, where: str, name: str, args: PyTree) -> str:
    """The message for a start at which ``name`` is finite, but its gradient in ``where`` is not."""
    return (
        f"The gradient is {'NaN' if np.isnan(gradient).any() else 'infinite'} for {where}, though "
        f"{name} is finite.{faulty_data(args)} A common cause is a NaN or inf in the unused "
        "branch of jnp.where: replace it in the data before the call. Another is a start where "
        "the function is not differentiable, such as a square root at zero: move the start. The "
        "data can have the same effect, as when a zero is raised to a power: drop those rows."
    )


def faulty_data(args: Iterable[PyTree], used: Container[str] | None = None) -> str:
    """A sentence that names the data with NaN or inf in them, if there are any.

    For a data frame it names the rows too, and leaves out the columns that are not ``used``.
    """
    faulty = []
    for path, leaf in jax.tree.leaves_with_path(args):
        where, rows = describe_path("args", path), np.flatnonzero(~np.isfinite(plain_data(leaf)))
        if rows.size and (not isinstance(path[-1], ColumnKey) or path[-1].alone):
            faulty.append(where)
        elif rows.size and path[-1].name is not None:
            wanted = used is None or where in used or describe_path("args", path[:-1]) in used
            faulty += [f"{where} (row {listing(rows)})"] * wanted
    return f" There is NaN or inf in {listing(faulty)}." if faulty else ""
