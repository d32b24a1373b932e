"""The settings that a user gave a method, as text for the legend of a plot."""

import dataclasses
from typing import Any

from stochax.optim._steps import Fixed


@dataclasses.dataclass(frozen=True)
class Caption:
    """The text takes no part in comparisons, so that results with different ones still stack."""

    text: str = dataclasses.field(compare=False)

    @classmethod
    def of(cls, method: Any) -> "Caption":
        return cls(_settings(method) if dataclasses.is_dataclass(method) else "")


def _settings(record: Any) -> str:
    given = [(x, getattr(record, x.name)) for x in dataclasses.fields(record) if x.init and x.repr]
    return ", ".join(
        f"{field.name}={_short(value)}"
        for field, value in given
        if not (isinstance(value, int | float | str | None) and value == field.default)
    )


def _short(value: Any) -> str:
    if isinstance(value, Fixed):
        return _short(value.size)
    if callable(value):
        return getattr(getattr(value, "value", value), "__name__", "…").replace("<lambda>", "…")
    if dataclasses.is_dataclass(value):
        return f"{type(value).__name__}({_settings(value)})"
    if isinstance(value, float):
        return f"{value:.4g}"
    return str(value) if isinstance(value, int | str) else "…"
