"""A fitted curve with its data, its confidence band and its residuals."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stochax.optim import Solution
from stochax.plot._canvas import Figure, canvas, wrong_result

_GRID = 400


def curve(
    result: Solution,
    model: Callable[..., Any],
    x: Any,
    y: Any,
    *,
    errors: Any = None,
    level: float = 0.95,
    axes: Any = None,
) -> Figure:
    """The data, the fitted curve with its confidence band, and below them the residuals.

    Args:
        result: The result of `stochax.least_squares`, or of a likelihood with ``stderr=True``.
        model: ``model(p, x)``, the curve at a vector ``x`` for the parameters ``p``.
        x, y: The data, as two vectors.
        errors: The error bar of each point, or one for all.
        level: The probability that the band contains the true curve at any one x.
        axes: Two matplotlib axes, for the curve and for the residuals.

    >>> x, y = np.arange(5.0), np.array([0.1, 0.9, 2.2, 2.9, 4.0])
    >>> fit = sx.least_squares(lambda slope: slope * x - y, 0.0)
    >>> len(sx.plot.curve(fit, lambda slope, x: slope * x, x, y).axes)
    2
    """
    if not (isinstance(result, Solution) and hasattr(result, "covariance")):
        raise wrong_result(result, "sx.least_squares, or sx.maximize with stderr=True")
    x, y = np.asarray(x, float), np.asarray(y, float)
    if x.ndim != 1 or x.shape != y.shape or np.shape(errors) not in ((), x.shape):
        raise ValueError(
            f"x, y and any errors must be vectors of one length; got shapes {x.shape}, {y.shape} "
            f"and {np.shape(errors)}."
        )
    places = np.append(x, np.linspace(np.nanmin(x), np.nanmax(x), _GRID))
    fitted = result.derive(model, args=(places,), level=level)
    if np.shape(fitted.value) != places.shape:
        raise ValueError("model(p, x) must return one number for each entry of x.")
    grid, line, low, high = (each[len(x) :] for each in (places, fitted.value, *fitted.interval))

    figure, (above, below) = canvas(axes, 2, size=(6.0, 2.4))
    if axes is None:
        above.get_gridspec().set_height_ratios([3, 1])
        below.sharex(above)
        above.tick_params(labelbottom=False)
    dots = {"yerr": errors, "fmt": "o", "markersize": 3, "color": "0.25", "elinewidth": 0.7}
    above.errorbar(x, y, label="data", **dots)
    (drawn,) = above.plot(grid, line, label="fit")
    band = {"color": drawn.get_color(), "alpha": 0.25, "linewidth": 0}
    above.fill_between(grid, low, high, label=f"{100 * level:g}% band", **band)
    above.legend(frameon=False)
    below.errorbar(x, y - fitted.value[: len(x)], **dots)
    below.fill_between(grid, low - line, high - line, **band)
    below.axhline(0, color=drawn.get_color(), linewidth=1)
    above.set(ylabel="y")
    below.set(xlabel="x", ylabel="data − fit")
    return figure
