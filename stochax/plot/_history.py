"""The course of a global search."""

from typing import Any

import numpy as np

from stochax.optim import Solution
from stochax.plot._canvas import Figure, canvas, literal, wrong_result
from stochax.plot._selection import Names, matching

_MOST_POINTS, _MOST_SHOWN, _BINS = 20_000, 2, 60


def history(result: Solution, names: Names = None, *, axes: Any = None) -> Figure:
    """A search, step by step: its members' values and places, its temperature and its acceptance.

    A black line follows the best point so far. A panel with no numbers is left out.

    Args:
        result: The result of a method from `stochax.search`, called with ``path=True``.
        names: The entries whose places to show, by default the first two.
        axes: matplotlib axes, one for each panel. By default it makes a new figure.

    >>> annealing = sx.search.SimulatedAnnealing()
    >>> result = sx.minimize(lambda x: x**2, 8.0, method=annealing, key=0, path=True)
    >>> [panel.get_ylabel() for panel in sx.plot.history(result).axes]
    ['value', 'x', 'temperature', 'acceptance']
    """
    if not isinstance(result, Solution):
        raise wrong_result(result, "sx.minimize or sx.maximize")
    if (past := result.history) is None or not result._single():
        raise ValueError(
            "This plot needs one solve by a method from sx.search, with path=True. For a descent, "
            "use sx.plot.path."
        )
    layout, entries = result._about.layout, result._about.entries
    shown = entries[matching(list(map(layout.label, entries)), names)]
    shown = shown[:_MOST_SHOWN] if names is None else shown
    taken = np.asarray(past.steps) > 0
    steps, states, best = (
        np.asarray(past.steps)[taken],
        *map(result._flat, (past.states, result.path)),
    )
    clouds = [("value", np.asarray(past.values), np.asarray(result.path_values))]
    clouds += [(literal(layout.label(k)), states[..., k], best[:, k]) for k in shown]
    curves = {
        name: np.asarray(getattr(past, name))[taken] for name in ("temperature", "acceptance")
    }
    curves = {name: x for name, x in curves.items() if np.isfinite(x).any()}

    figure, panels = canvas(axes, len(clouds) + len(curves), size=(7.0, 1.5))
    for panel, (label, members, track) in zip(panels, clouds, strict=False):
        members = members[taken][:, : max(1, _MOST_POINTS // len(steps))]
        style = {"marker": ".", "markersize": 2, "color": "C0", "rasterized": True}
        if members.shape[1] > 1:
            style |= {"linestyle": "none", "alpha": 0.4}
        panel.plot(steps, members, linewidth=0.5, **style)
        panel.plot(steps, track[steps], color="0.1", linewidth=1, drawstyle="steps-post")
        panel.set_ylabel(label)
    for panel, (name, values) in zip(panels[len(clouds) :], curves.items(), strict=True):
        where = steps
        if name == "acceptance" and len(steps) > 2 * _BINS:  # that of one step is mostly noise
            known = np.isfinite(values)
            where, values = (_binned(x[known]) for x in (steps, values))
        panel.plot(where, values, color="C1", linewidth=0.8)
        panel.set(
            ylabel=name, **{"yscale": "log"} if name == "temperature" else {"ylim": (0, 1.05)}
        )
    for panel in panels:
        panel.set_xlim(0, steps[-1] + 1)
    panels[-1].set_xlabel("stage" if "temperature" in curves else "generation")
    return figure


def _binned(values: np.ndarray) -> np.ndarray:
    return np.array([part.mean() for part in np.array_split(values, min(_BINS, len(values)))])
