"""Warnings: kept on the result as records, and issued once through Python's ``warnings``."""

import contextlib
import contextvars
import copy
import dataclasses
import html
import sys
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

_INSIDE = ("stochax.", "contextlib")
"""The modules whose stack frames a warning skips. ``contextlib`` is there for decorators."""
_silent = contextvars.ContextVar("silent", default=False)


class StochaxWarning(UserWarning):
    """A result may be wrong. The result's ``warnings`` say why, and what to do."""


@dataclasses.dataclass(frozen=True)
class Notice:
    """One warning about a result, as listed in the result's ``warnings``.

    Attributes:
        code: A stable name for the kind of trouble, for programs to test.
        message: The cause and the remedy, for people to read.
    """

    code: str
    message: str

    def __str__(self) -> str:
        return f"[{self.code}] {self.message}"


def issue(notices: Sequence[Notice]) -> None:
    """Warn of each notice, at the user's line that called into this library."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    for notice in notices:
        if "_issued" not in vars(notice) and not _silent.get():
            warnings.warn(str(notice), StochaxWarning, stacklevel=level)


def issue_early(notices: Iterable[Notice]) -> tuple[Notice, ...]:
    """Warn now, before any long work. The notices are marked, so `issue` will not repeat them."""
    issue(notices := tuple(notices))
    for notice in notices:
        vars(notice)["_issued"] = True
    return notices


def extended(notice: Notice, sentence: str) -> Notice:
    """A copy of a notice with a sentence added. It counts as issued if the original was."""
    longer = copy.copy(notice)
    vars(longer)["message"] += f" {sentence}"
    return longer


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Issue no warnings in this thread, where one verb calls another and checks the result itself.

    Python's filters would not do, since all threads share them.
    """
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def for_batch(faults: Iterable[tuple[str, np.ndarray, str]], members: str) -> tuple[Notice, ...]:
    """Notices from triples of a code, a mask of the affected members, and a message.

    For a batch, each message begins with how many ``members`` are affected, and which is first.
    """
    notices = []
    for code, affected, message in faults:
        if affected.any():
            first = ", ".join(map(str, np.argwhere(affected)[0]))
            share = f"In {affected.sum():,} of {affected.size:,} {members}, first at [{first}]: "
            notices.append(Notice(code, (share if affected.ndim else "") + message))
    return tuple(notices)


def notices_as_text(notices: Sequence[Notice]) -> str:
    lines = (textwrap.fill(f"Warning {notice}", 100, subsequent_indent="  ") for notice in notices)
    return "\n".join(lines)


def notices_as_html(notices: Sequence[Notice]) -> str:
    return "".join(f"<p><b>Warning</b> {html.escape(str(notice))}</p>" for notice in notices)
