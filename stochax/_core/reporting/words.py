"""Small pieces of the sentences in messages."""

import difflib
from collections.abc import Iterable

import numpy as np

from stochax._core.trees.arrays import widest_float

X64 = 'call jax.config.update("jax_enable_x64", True) first'


def or_float64() -> str:
    """A clause that ends a list of remedies by suggesting float64. It is empty if x64 is on."""
    return f", or {X64}" if widest_float() == np.float32 else ""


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


def abridged(value: np.ndarray) -> str:
    """An array on one short line."""
    return " ".join(np.array2string(value, threshold=6, precision=4, separator=", ").split())


def counted(count: int, noun: str) -> str:
    """``1 chain`` or ``1,000 draws``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """``0.25%``, ``37%`` or ``100%``."""
    return f"{float(f'{100 * share:.2g}'):g}%"
