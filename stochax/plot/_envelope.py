"""Accept-reject as a picture: the proposals under their envelope."""

from typing import Any

import jax
import numpy as np

from stochax._core.trees.settings import usual_settings
from stochax.exact import Accepted
from stochax.plot._canvas import Figure, canvas, wrong_result


@usual_settings()
def envelope(result: Accepted, *, axes: Any = None) -> Figure:
    """The target f under its envelope c·g, with the first proposals at their random heights.

    The proposals below f were accepted. The less room there is between the curves, the fewer are
    wasted. In two dimensions, the plot shows the accepted and the rejected points in the plane.

    Args:
        result: The result of `stochax.exact.accept_reject` or `stochax.exact.uniform_on`.
        axes: One matplotlib axes. By default it makes a new figure.
    """
    if not isinstance(result, Accepted):
        raise wrong_result(result, "sx.exact.accept_reject")
    darts = result._darts
    if darts is None:
        raise ValueError("This run was stopped before its first proposal. Run it again.")
    leaves = jax.tree.leaves(darts.points)
    points = np.column_stack([leaf.reshape(len(leaf), -1) for leaf in leaves])
    if points.shape[1] > 2:
        raise ValueError(
            f"An envelope can be drawn in one or two dimensions, and this result has "
            f"{points.shape[1]}. Use sx.plot.pairs."
        )
    figure, (panel,) = canvas(axes, 1)

    # Densities beyond the range of floats are drawn relative to the envelope's peak.
    shift = peak if abs(peak := darts.envelope.max()) > 30 else 0
    x = points[:, 0]
    y = points[:, 1] if points.shape[1] == 2 else np.exp(darts.level - shift)
    for label, color, which in [
        ("accepted", "C0", darts.passed),
        ("rejected", "0.7", ~darts.passed),
    ]:
        panel.scatter(x[which], y[which], s=6, color=color, linewidths=0, label=label)
    if points.shape[1] == 1:
        order = np.argsort(x)
        for label, color, logs in [("c·g", "C1", darts.envelope), ("f", "0.1", darts.target)]:
            known = order[~np.isnan(logs[order])]
            panel.plot(x[known], np.exp(logs[known] - shift), color=color, label=label)
        low, high = np.quantile(x, [0.005, 0.995])  # a heavy tail would squeeze the rest
        panel.set(xlim=(low - 0.05 * (high - low), high + 0.05 * (high - low)), ylim=(0, None))
        panel.set(xlabel="x", ylabel="relative density" if shift else "density")
    panel.set_title(f"{result.acceptance_rate:.1%} accepted")
    panel.legend(markerscale=2, loc="upper right")
    return figure
