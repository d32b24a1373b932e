"""How a result shows itself: a headline, a table and its warnings."""

import copy
import html
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from stochax._core.reporting.extras import optional
from stochax._core.reporting.notices import Notice, notices_as_html, notices_as_text
from stochax._core.reporting.table import Rows, as_html, as_pandas, as_text
from stochax._core.trees.arrays import is_numeric, is_traced

MAX_ROWS = 20


class Shown:
    """A base class that prints a result as text or HTML.

    A subclass has ``_notices``. If it is a dataclass it must set ``__repr__ = Shown.__repr__``, or
    the generated method replaces this one.
    """

    @property
    def warnings(self) -> list[Notice]:
        """The reasons to doubt this result, each with a stable ``code`` and a ``message``."""
        return list(self._notices)  # type: ignore[attr-defined]

    def _headline(self) -> str:
        raise NotImplementedError

    def _rows(self) -> Rows:
        return []

    def _table(self, as_markup: bool) -> str:
        return (as_html if as_markup else as_text)(rows) if (rows := self._rows()) else ""

    def _printable(self) -> bool:
        return True

    def __copy__(self) -> Self:
        """A copy keeps all, such as the model, even where a pickle does not."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """What a user can edit is copied. The model and other private parts are shared."""
        twin = memo[id(self)] = copy.copy(self)
        public = {name: value for name, value in vars(self).items() if name[0] != "_"}
        vars(twin).update(copy.deepcopy(public, memo))
        return twin

    def __repr__(self) -> str:
        if not self._printable():
            public = [f"{name}={value}" for name, value in vars(self).items() if name[0] != "_"]
            return f"{type(self).__name__}({', '.join(public[:2])})"
        table = self._table(as_markup=False)
        return "\n\n".join(filter(None, [self._headline(), table, notices_as_text(self.warnings)]))

    def _repr_html_(self) -> str | None:
        if not self._printable():
            return None
        headline = "".join(f"<p>{html.escape(line)}</p>" for line in self._headline().splitlines())
        return headline + self._table(as_markup=True) + notices_as_html(self.warnings)


def holds_numbers(result: Any) -> bool:
    """Whether a result's leaves are concrete numbers. JAX may have put any objects there."""
    return is_numeric(result) and not is_traced(result)


def table_for_pandas(
    entries: np.ndarray, label: Callable[[int], str], columns: dict[str, np.ndarray]
) -> Any:
    """A ``DataFrame`` of these ``entries`` of each column's last axis.

    Any leading axes, as of a batch, become levels of the index.
    """
    index, batch = list(map(label, entries)), next(iter(columns.values())).shape[:-1]
    if batch:
        index = optional("pandas", "to_pandas").MultiIndex.from_product([*map(range, batch), index])
    return as_pandas(index, {name: x[..., entries].ravel() for name, x in columns.items()})


def first_rows(
    entries: np.ndarray, label: Callable[[int], str], cells: Callable[[Any], dict[str, list[str]]]
) -> Rows:
    """A table of the first few entries, for which ``cells`` gives the columns."""
    columns = cells(entries[:MAX_ROWS])
    rows = zip(map(label, entries[:MAX_ROWS]), *columns.values(), strict=True)
    more = [f"and {len(entries) - MAX_ROWS:,} more", *[""] * len(columns)]
    return [["", *columns], *map(list, rows), *[more] * (len(entries) > MAX_ROWS)]
