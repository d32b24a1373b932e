"""Where draws lie: one quantity at a time, and in pairs."""

from typing import Any

import numpy as np

from stochax._core.running.weights import systematic
from stochax.plot._canvas import ALARM, Figure, canvas
from stochax.plot._selection import Names, chain_groups, select

_MOST_POINTS, _MOST_LEVELS = 4000, 60


def marginals(result: Any, names: Names = None, *, axes: Any = None) -> Figure:
    """A histogram of each quantity, above its median and central 90% interval.

    Each chain has an outline of its own, so that one that differs stands out.

    Args:
        result: The result of `stochax.sample`, ``accept_reject``, ``importance_resample`` or
            ``tempered_smc``.
        names: As for `trace`.
        axes: As for `trace`.
    """
    shown = select(result, names, most=12)
    count = len(shown.labels)
    figure, panels = canvas(axes, count, 3 if count in (5, 6, 9) else 4, (2.6, 1.9), shown.note)
    for panel, label, draws in zip(panels, shown.labels, shown.draws, strict=True):
        edges = histogram(panel, draws, shown.weights)
        for run in chain_groups(len(draws)).values() if len(draws) > 1 else ():
            panel.stairs(density(draws[run], None, edges), edges, linewidth=0.6, alpha=0.7)
        low, middle, high = quantiles(draws, shown.weights, [0.05, 0.5, 0.95])
        spans = {"xerr": [[middle - low], [high - middle]], "clip_on": False, "zorder": 3}
        panel.errorbar(middle, 0, fmt="o", color="0.1", linewidth=3, markersize=6, **spans)
        panel.set(xlabel=label, yticks=[])
        panel.spines["left"].set_visible(False)
    return figure


def pairs(result: Any, names: Names = None, *, axes: Any = None) -> Figure:
    """Scatter plots of each pair of quantities, with divergences in red.

    Divergences that gather in one place show where the sampler cannot go. The diagonal has
    histograms. The arguments are those of `marginals`. For n quantities, ``axes`` must hold n × n
    axes. For two, a single one is enough.
    """
    shown = select(result, names, most=5)
    count, flat = len(shown.labels), shown.draws.reshape(len(shown.labels), -1)
    if count < 2:
        raise ValueError("pairs needs two quantities. Name more, or use sx.plot.marginals.")
    weights = np.ones(flat.shape[1]) if shown.weights is None else shown.weights.ravel()
    with np.errstate(divide="ignore"):
        picks = systematic(np.log(weights), min(len(weights), _MOST_POINTS), 0.5)
    diverging = np.flatnonzero(getattr(result, "stats", {}).get("diverging", []))

    def scatter(panel: Any, across: int, up: int) -> None:
        dots = {"linewidths": 0, "rasterized": True}
        panel.scatter(*flat[[across, up]][:, picks], s=5, alpha=0.3, **dots)
        if diverging.size:
            marked = flat[[across, up]][:, diverging[:: -(-diverging.size // _MOST_POINTS)]]
            panel.scatter(*marked, s=10, color=ALARM, label=f"{diverging.size:,} divergent", **dots)

    if count == 2 and (axes is None or np.size(axes) == 1):
        figure, (panel,) = canvas(axes, 1, size=(5.0, 4.0), note=shown.note)
        scatter(panel, 0, 1)
        panel.set(xlabel=shown.labels[0], ylabel=shown.labels[1])
        if diverging.size:
            panel.legend()
        return figure

    figure, panels = canvas(axes, count**2, count, (1.7, 1.7), shown.note)
    for (row, column), panel in zip(np.ndindex(count, count), panels, strict=True):
        if column > row:
            panel.set_axis_off()
            continue
        if column < row:
            scatter(panel, column, row)
            panel.sharex(panels[column * (count + 1)])
        else:
            histogram(panel, shown.draws[row], shown.weights)
            panel.set_yticks([])
        panel.tick_params(labelbottom=row == count - 1, labelleft=column == 0)
        panel.set_xlabel(shown.labels[column] if row == count - 1 else "")
        panel.set_ylabel(shown.labels[row] if column == 0 else "")
    if diverging.size:
        panels[1].legend(*panels[count].get_legend_handles_labels(), loc="center", frameon=False)
    return figure


def histogram(panel: Any, draws: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Draw a histogram without the furthest tails, and return the edges of its bins."""
    low, high = quantiles(draws, weights, [0.002, 0.998])
    edges = bin_edges(draws, low, high, draws.size)
    panel.stairs(density(draws, weights, edges), edges, fill=True, color="C0", alpha=0.35)
    return edges


def bin_edges(values: np.ndarray, low: float, high: float, count: int) -> np.ndarray:
    """Bins for a histogram of ``count`` values. For whole numbers, edges lie at the halves."""
    bins = int(np.clip(count**0.45, 8, 60))
    if not np.array_equal(values, np.round(values)):
        return np.histogram_bin_edges([], bins, (low, high))
    width = 1 if high - low < _MOST_LEVELS else np.ceil((high - low) / bins)
    return np.arange(low - 0.5, high + width, width)


def density(draws: np.ndarray, weights: np.ndarray | None, edges: np.ndarray) -> np.ndarray:
    total = draws.size if weights is None else weights.sum()
    return np.histogram(draws, edges, weights=weights)[0] / (total * np.diff(edges))


def quantiles(draws: np.ndarray, weights: np.ndarray | None, shares: list[float]) -> np.ndarray:
    finite = np.isfinite(draws)
    if not finite.any():
        return np.zeros(len(shares))
    weights = None if weights is None else weights[finite]
    return np.quantile(draws[finite], shares, weights=weights, method="inverted_cdf")
