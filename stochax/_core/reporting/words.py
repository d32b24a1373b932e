"""Small pieces of the sentences in messages."""

import difflib
from collections.abc import Iterable

import numpy as np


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
