"""Checks on plain settings. Each error names the argument and the remedy."""

import contextlib
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from stochax._core.inputs.values import as_arrays
from stochax._core.trees.arrays import is_traced, is_transforming


def check_count(name: str, value: Any, minimum: int = 1, maximum: int = 2**31 - 1) -> int:
    """``value`` as an ``int``, if it is a whole number within the limits."""
    if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0 and not is_traced(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        whole = isinstance(value, float) and value.is_integer()
        remedy = f" Write {name}={int(value)}." if whole else ""
        raise TypeError(f"{name} must be an integer; got {value!r}.{remedy}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}.")
    if int(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}; got {int(value):,}.")
    return int(value)


def as_shape(shape: Any) -> tuple[int, ...]:
    """A shape, from a count or a sequence of them."""
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(check_count("shape", size, minimum=0) for size in sizes)


def check_positive(name: str, value: Any) -> Any:
    """A pytree of positive, finite numbers, with arrays for its lists. Tracers are not checked."""
    for leaf in jax.tree.leaves(value):
        if is_traced(leaf):
            continue
        array = np.asarray(leaf)
        if array.dtype.kind not in "fiu":
            raise TypeError(f"{name} must be a positive number; got {value!r}.")
        if not np.all((array > 0) & np.isfinite(array)):
            raise ValueError(f"{name} must be positive and finite; got {value!r}.")
    return as_arrays(name, value)


def check_number(
    name: str, value: Any, low: float = 0, high: float = np.inf, closed: bool = False
) -> Any:
    """``value`` as a float strictly between the limits. With ``closed`` it may equal ``low``.

    The range of a traced value is not checked.
    """
    if np.shape(value) != () or not (is_traced(value) or np.asarray(value).dtype.kind in "fiu"):
        raise TypeError(f"{name} must be one number; got {value!r:.60}.")
    if is_traced(value):
        return value
    if not (low < float(value) < high or (closed and float(value) == low)):
        lower = "at least" if closed else "above"
        within = f"be {lower} {low:g} and {'finite' if high == np.inf else f'below {high:g}'}"
        if high < np.inf and not closed:
            within = f"lie strictly between {low:g} and {high:g}"
        raise ValueError(f"{name} must {within}; got {value}.")
    return float(value)


def check_instance(name: str, value: Any) -> None:
    """Refuse a class in place of an instance, as when the user writes LBFGS for LBFGS()."""
    if isinstance(value, type):
        raise TypeError(f"{name} must be an instance: write {value.__name__}() with the brackets.")


def require_concrete(verb: str, alternative: str) -> None:
    """Refuse a trace, for a verb whose work is steered from the host."""
    if is_transforming():
        raise TypeError(
            f"{verb} decides as it goes how much work to do, so it cannot run under jit, vmap or "
            f"grad. Call it outside, or use {alternative}."
        )


@contextlib.contextmanager
def reading_values(name: str) -> Iterator[None]:
    """Explain the error of a function that reads its data, if it is called under a trace."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        if not is_transforming():
            raise
        raise TypeError(
            f"{name} reads the model's data, so it cannot run under jit or vmap. Call it outside. "
            "For data that vary there, write the log-density as a function of them."
        ) from error
