"""An optimiser's iterates, on the contours of its function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.auditing.binding import bind
from stochax._core.compiling.batching import batch_size
from stochax._core.trees.settings import usual_settings
from stochax.optim import LeastSquaresSolution, Solution
from stochax.plot._canvas import Figure, canvas, literal, wrong_result
from stochax.plot._selection import Names, matching

_GRID, _LEVELS = 160, 16


@usual_settings()
def path(
    result: Solution,
    f: Callable[..., Any] | None = None,
    *,
    names: Names = None,
    args: tuple[Any, ...] = (),
    axes: Any = None,
) -> Figure:
    """An optimiser's iterates, from a circle at the start to a star at the end.

    Args:
        result: The result of `stochax.minimize`, `stochax.maximize` or `stochax.least_squares`,
            called with ``path=True``.
        f: The function that was optimised, to draw its contours. For residuals r, the contours are
            those of ½Σr². They also cover whatever is already on the axes, so with several paths,
            pass ``f`` with the last one.
        names: The two entries to show, by default the first two. For the contours, all other
            entries are held at the solution. A single entry is plotted against the function's
            value.
        args: The function's data.
        axes: One matplotlib axes. By default it makes a new figure.

    >>> def bowl(x):
    ...     return x[0] ** 2 + 9 * x[1] ** 2
    >>> sx.plot.path(sx.minimize(bowl, [9, 1], path=True), bowl).axes[0].get_ylabel()
    'x[1]'
    """
    if not isinstance(result, Solution):
        raise wrong_result(result, "sx.minimize, sx.maximize or sx.least_squares")
    if result.path is None or not result._single():
        raise ValueError("This plot needs one solve with its iterates. Repeat it with path=True.")
    layout = result._about.layout
    entries = layout.entries(list(result._about.order))
    named = entries[matching(list(map(layout.label, entries)), names)]
    if names is not None and len(named) > 2:
        raise ValueError(f"names matches {len(named)} entries. Name one or two, as in 'x[0]'.")
    shown = named[:2]
    track = result._flat(result.path)[:, shown].T.astype(float)
    function = None if f is None else bind("f", f, result.x, args)
    note = f"{len(shown)} of {layout.size:,} parameters. The others are held at the solution."
    figure, (panel,) = canvas(axes, 1, size=(5.5, 4.2), note=note * (len(shown) < layout.size))
    drawn = panel.dataLim.get_points().T
    grids = np.meshgrid(*(_covering(np.append(*pair)) for pair in zip(track, drawn, strict=False)))
    values = None if function is None else _values(result, function, shown, grids)
    if len(shown) == 1:
        track = np.array([track[0], result.path_values])
    if values is not None and len(shown) == 1:
        panel.plot(grids[0], values, color="0.6")
    elif values is not None and np.isfinite(values).any():
        # Equal shares of the area would leave no contour near the optimum.
        shares = np.linspace(0.04, 0.98, _LEVELS) ** 2
        rising = result.path_values[-1] > result.path_values[0]
        levels = np.quantile(values[np.isfinite(values)], 1 - shares if rising else shares)
        style = {"colors": "0.8", "linewidths": 0.7, "linestyles": "-", "zorder": 1}
        panel.contour(*grids, values, np.unique(levels), **style)
    (line,) = panel.plot(*track, marker=".", linewidth=1, label=_label(result, panel))
    panel.plot(*track[:, 0], "o", color=line.get_color(), markerfacecolor="white")
    panel.plot(*track[:, -1], "*", color=line.get_color(), markersize=13)
    labels = [*(literal(layout.label(entry)) for entry in shown), "value"]
    panel.set(xlabel=labels[0], ylabel=labels[1])
    panel.legend()
    return figure


def _label(result: Solution, panel: Any) -> str:
    """The method with its settings, and a number if the panel has that label already."""
    name, settings = result._about.method, result._about.caption.text
    label = literal(f"{name}({settings})" if settings else name)
    taken = panel.get_legend_handles_labels()[1]
    numbered = (f"{label} #{number}" for number in range(2, len(taken) + 2))
    return next(each for each in (label, *numbered) if each not in taken)


def _covering(values: np.ndarray) -> np.ndarray:
    values = values[np.isfinite(values)]
    margin = 0.25 * (np.ptp(values) or abs(values[0]) or 1)
    return np.linspace(values.min() - margin, values.max() + margin, _GRID)


def _values(result: Solution, function: Any, shown: np.ndarray, grids: Any) -> np.ndarray:
    """The function on a grid through the solution."""
    layout, centre = result._about.layout, result._flat(result.x)

    def value(place: jax.Array) -> Any:
        point = layout.unravel(jnp.asarray(centre).at[shown].set(place))
        if isinstance(result, LeastSquaresSolution):
            return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(function(point))) / 2
        return function.scalar(point)

    places = np.stack(grids, axis=-1).reshape(-1, len(shown)).astype(centre.dtype)
    batch = batch_size(value, places[0], most=1024)
    values = jax.jit(lambda places: jax.lax.map(value, places, batch_size=batch))(places)
    return np.asarray(values, float).reshape(grids[0].shape)
