"""The result table, as aligned text, as HTML and for pandas."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import Any

from stochax._core.reporting.extras import optional

Rows = Sequence[Sequence[str]]
"""A header and the rows below it. The first cell of a row is its name."""


def as_text(rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def line(row: Sequence[str]) -> str:
        cells = [cell.rjust(width) for cell, width in zip(row, widths, strict=True)]
        return "  ".join([row[0].ljust(widths[0]), *cells[1:]]).rstrip()

    return "\n".join(map(line, rows))


def as_html(rows: Rows) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        name, *cells = map(html.escape, row)
        rest = "".join(f'<{tag} style="text-align:right">{cell}</{tag}>' for cell in cells)
        return f'<tr><th style="text-align:left">{name}</th>{rest}</tr>'

    body = "".join(line(row, "td") for row in rows[1:])
    return f"<table><thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"


def as_pandas(index: Any, columns: Mapping[str, Any]) -> Any:
    return optional("pandas", "to_pandas").DataFrame(dict(columns), index=index, copy=True)


def to_precision(value: float, uncertainty: float) -> str:
    """A value, down to the second significant digit of its uncertainty."""
    if not (math.isfinite(value) and 0 < uncertainty < math.inf):
        return f"{value:.4g}"
    last = math.floor(math.log10(uncertainty)) - 1
    if -6 <= last <= 4 or (-16 <= last < 0 and abs(value) >= 0.01):
        return f"{value:z.{max(-last, 0)}f}"
    first = math.floor(math.log10(abs(value))) if value else last
    return f"{value:.{min(max(first - last, 0), 16)}e}"
