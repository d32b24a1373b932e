"""Axes to draw on: the user's, or those of a new figure. matplotlib is imported on first use."""

from typing import Any, TypeAlias

import numpy as np

from stochax._core.reporting.extras import optional
from stochax._core.reporting.words import counted

Figure: TypeAlias = Any
"""A ``matplotlib.figure.Figure``."""

ALARM = "crimson"


def pyplot() -> Any:
    return optional("matplotlib.pyplot", "sx.plot")


def literal(label: str) -> str:
    """A label that matplotlib shows as it is, and does not read as a formula."""
    return label.replace("$", r"\$")


def canvas(
    axes: Any, count: int, columns: int = 1, size: tuple[float, float] = (6.0, 4.0), note: str = ""
) -> tuple[Figure, list[Any]]:
    """A figure and ``count`` axes, row by row. ``size`` is of each new one, in inches."""
    plt = pyplot()
    if axes is not None:
        given = list(np.ravel(np.array(axes, object)))
        if not all(isinstance(each, plt.Axes) for each in given):
            raise TypeError(f"axes must be matplotlib Axes, or an array of them; got {axes!r:.60}.")
        if len(given) < count:
            raise ValueError(
                f"This plot has {counted(count, 'panel')}, and axes has {len(given)}. Pass more "
                "axes, or fewer names."
            )
        return given[0].get_figure(root=True), given[:count]

    columns = min(columns, count)
    rows = -(-count // columns)
    inches = max(size[0] * columns, 4.0), max(size[1] * rows + 0.3, 2.4)
    figure = plt.figure(figsize=inches, layout="constrained")
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    if note:
        figure.suptitle(note, fontsize="small", color="0.35", wrap=True)
    return figure, panels


def wrong_result(result: Any, wanted: str) -> TypeError:
    return TypeError(f"This plot takes the result of {wanted}; got {type(result).__name__}.")
