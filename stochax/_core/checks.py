"""Checks on plain settings. Each error names the argument and the remedy."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from stochax._core.arrays import is_traced
from stochax._core.inputs import as_arrays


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


def check_positive(name: str, value: Any) -> Any:
    """A pytree of positive, finite numbers, with arrays for its lists. Traced ones pass unseen."""
    for leaf in jax.tree.leaves(value):
        if is_traced(leaf):
            continue
        array = np.asarray(leaf)
        if array.dtype.kind not in "fiu":
            raise TypeError(f"{name} must be a positive number; got {value!r}.")
        if not np.all((array > 0) & np.isfinite(array)):
            raise ValueError(f"{name} must be positive and finite; got {value!r}.")
    return as_arrays(name, value)


def check_probability(name: str, value: Any) -> None:
    """Require one number strictly between 0 and 1. A traced number passes unseen."""
    if is_traced(value):
        return
    if np.ndim(value) > 0 or np.asarray(value).dtype.kind not in "fiu":
        raise TypeError(f"{name} must be one number between 0 and 1; got {value!r}.")
    if not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, such as 0.9; got {value}.")


def suggest(wrong: str, names: Iterable[str]) -> str:
    """A sentence that offers the name closest to a wrong one, or else the names to choose from."""
    names = list(names)
    if close := difflib.get_close_matches(wrong, names, n=1):
        return f"Did you mean {close[0]}?"
    return f"Choose from {listing(names, limit=8)}."


def listing(items: Iterable[object], limit: int = 3) -> str:
    """``a, b and c``, or ``a, b, c and 7 more``."""
    words = [str(item) for item in items]
    if len(words) > limit:
        words = [*words[:limit], f"{len(words) - limit:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: int, noun: str) -> str:
    """``1 chain`` or ``1,000 draws``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
