"""Warnings: kept on the result as records, and issued once through Python's ``warnings``."""

import dataclasses
import html
import sys
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any


class StochaxWarning(UserWarning):
    """A result may be wrong. The result's ``warnings`` say why, and what to do."""


@dataclasses.dataclass(frozen=True)
class Notice:
    """One reason to doubt a result.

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
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("stochax."):
        frame, level = frame.f_back, level + 1
    for notice in notices:
        warnings.warn(str(notice), StochaxWarning, stacklevel=level)


def notices_as_text(notices: Sequence[Notice]) -> str:
    lines = (textwrap.fill(f"Warning {notice}", 100, subsequent_indent="  ") for notice in notices)
    return "\n".join(lines)


def notices_as_html(notices: Sequence[Notice]) -> str:
    return "".join(f"<p><b>Warning</b> {html.escape(str(notice))}</p>" for notice in notices)
