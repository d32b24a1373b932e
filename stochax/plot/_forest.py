"""Many quantities at a glance: an interval for each, one below the other."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stochax.plot._canvas import Figure, canvas, literal
from stochax.plot._draws import quantiles
from stochax.plot._selection import Names, select

_MOST_ROWS = 120


def forest(result: Any, names: Names = None, *, axes: Any = None) -> Figure:
    """A forest plot: the median of each quantity, with its central 50% and 90% intervals.

    Args:
        result: As for `marginals`, or a dict of such results, which are drawn side by side.
        names: As for `trace`.
        axes: One matplotlib axes. By default it makes a new figure.

    >>> fit = sx.sample(lambda x: -0.5 * x @ x, np.zeros(2), key=0, dims="side",
    ...                 coords={"side": ["left", "right"]})
    >>> [tick.get_text() for tick in sx.plot.forest(fit).axes[0].get_yticklabels()]
    ['x[left]', 'x[right]']
    """
    several = isinstance(result, Mapping) and len(result) > 0
    results = result if several else {"": result}
    shown = {title: select(each, names, _MOST_ROWS) for title, each in results.items()}
    labels = list(dict.fromkeys(label for each in shown.values() for label in each.labels))
    height = 0.6 + len(labels) * (0.1 + 0.07 * len(shown)) * (1.5 if len(labels) < 30 else 1)
    note = max((each.note for each in shown.values()), key=len)
    figure, (panel,) = canvas(axes, 1, size=(6.0, height), note=note)
    dots = []
    for rank, each in enumerate(shown.values()):
        rows = np.array([labels.index(label) for label in each.labels])
        rows, colour = rows + 0.6 * ((rank + 0.5) / len(shown) - 0.5), f"C{rank}"
        shares = [0.05, 0.25, 0.5, 0.75, 0.95]
        low, lower, middle, upper, high = np.transpose(
            [quantiles(x, each.weights, shares) for x in each.draws]
        )
        panel.hlines(rows, low, high, color=colour, linewidth=1)
        panel.hlines(rows, lower, upper, color=colour, linewidth=3)
        dots += panel.plot(middle, rows, "o", color=colour, markerfacecolor="white", markersize=4)
    panel.set_yticks(range(len(labels)), labels, fontsize="small" if len(labels) > 30 else None)
    panel.set(ylim=(len(labels) - 0.4, -0.6), xlabel="median, with 50% and 90% intervals")
    panel.grid(axis="x", color="0.9")
    panel.set_axisbelow(True)
    if several:
        titles = [literal(f" {title}") for title in shown]
        panel.legend(
            dots, titles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False
        )
    return figure
