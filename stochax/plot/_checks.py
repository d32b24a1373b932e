"""How well a model predicts: simulated data beside the real, and cross-validation."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from stochax._core.inputs.values import as_data
from stochax._core.trees.layout import short_name
from stochax._results.comparison import Comparison
from stochax._results.drawn import Derived
from stochax._results.loo import Loo
from stochax.plot._canvas import ALARM, Figure, canvas, literal, wrong_result
from stochax.plot._draws import bin_edges, density, histogram, quantiles

_REPLICATES, _MOST_POINTS = 400, 20_000


def predictive(
    result: Any,
    observed: Any = None,
    *,
    statistic: Callable[[np.ndarray], Any] | None = None,
    axes: Any = None,
) -> Figure:
    """A predictive check: the histogram of the data, over bands for histograms of simulated data.

    Where the data leave the bands, the model does not describe them.

    Args:
        result: Data simulated by ``fit.derive`` or ``fit.map``. Each array gets a panel.
        observed: The real data, shaped like one simulation. With several arrays, pass a dict or a
            data frame that has their names. Leave it out for a prior predictive check.
        statistic: A NumPy function of one data set, such as ``np.std``. The plot then shows a
            histogram of its simulated values, with a line at the observed value.
        axes: As for `trace`.

    >>> fit = sx.sample(lambda mean: -0.5 * mean**2, 0.0, key=0)
    >>> simulated = fit.derive(lambda key, mean: mean + jax.random.normal(key, (50,)), key=1)
    >>> len(sx.plot.predictive(simulated, np.linspace(-2, 2, 50)).axes)
    1
    """
    if isinstance(result, Derived):
        result = result._shown.layout.unravel(result._shown.by_chain)
    leaves = jax.tree.leaves_with_path(result)
    if not (leaves and all(np.ndim(leaf) >= 2 and np.size(leaf) for _, leaf in leaves)):
        raise wrong_result(result, "fit.derive or fit.map, with a key")
    if not (statistic is None or callable(statistic)):
        raise TypeError(f"statistic must be a function, such as np.std; got {statistic!r:.60}.")
    arrays = {short_name(path) if path else "": np.asarray(leaf) for path, leaf in leaves}
    data = {name: _observed(observed, name, x.shape[2:]) for name, x in arrays.items()}
    figure, panels = canvas(axes, len(arrays), 2, (6.0, 3.6))
    for panel, (name, array) in zip(panels, arrays.items(), strict=True):
        simulated = array.reshape(-1, *array.shape[2:]).astype(float)
        if statistic is None and simulated[0].size > 1:
            _bands(panel, simulated.reshape(len(simulated), -1), data[name])
        else:
            _statistic(panel, simulated, data[name], statistic or np.sum)
        what = getattr(statistic, "__name__", "statistic").replace("<lambda>", "statistic")
        panel.set(
            xlabel=literal(f"{what} of {name or 'the data'}" if statistic else name), yticks=[]
        )
        panel.spines["left"].set_visible(False)
        panel.legend(frameon=False, fontsize="small")
    return figure


def _observed(observed: Any, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
    if observed is None:
        return None
    data = as_data("observed", observed)
    if not hasattr(data, "dtype") and hasattr(data, "__contains__"):
        if name not in data:
            raise ValueError(f"observed has no {name!r}. Pass the array that was simulated.")
        data = data[name]
    if np.shape(data) != shape:
        raise ValueError(
            f"observed has shape {np.shape(data)}, and each simulation {shape}. Simulate one value "
            "for each observation."
        )
    return np.asarray(data, float)


def _bands(panel: Any, simulated: np.ndarray, data: np.ndarray | None) -> None:
    simulated = simulated[:: -(-len(simulated) // _REPLICATES)]
    ends = [
        *quantiles(simulated, None, [0.002, 0.998]),
        *([] if data is None else quantiles(data, None, [0, 1])),
    ]
    edges = bin_edges(simulated, min(ends), max(ends), simulated.shape[1])
    heights = np.array([density(each, None, edges) for each in simulated])
    for share, alpha in [(90, 0.25), (50, 0.45)]:
        low, high = np.percentile(heights, [50 - share / 2, 50 + share / 2], axis=0)
        style = {"fill": True, "color": "C0", "alpha": alpha, "linewidth": 0}
        panel.stairs(high, edges, baseline=low, label=f"{share}% of simulations", **style)
    if data is not None:
        panel.stairs(
            density(data, None, edges), edges, color="0.1", linewidth=1.5, label="observed"
        )
    panel.set_ylim(bottom=0)


def _statistic(panel: Any, simulated: np.ndarray, data: Any, statistic: Callable[..., Any]) -> None:
    values = np.array([statistic(each) for each in simulated], float)
    if values.ndim != 1:
        raise ValueError(f"statistic must return one number; got shape {values.shape[1:]}.")
    histogram(panel, values, None)
    panel.patches[-1].set_label("simulated")
    if data is not None:
        seen = float(statistic(data))
        label = f"observed; {np.mean(values >= seen):.0%} of simulations reach it"
        panel.axvline(seen, color="0.1", label=label)
        panel.margins(y=0.25)


def loo(result: Any, *, axes: Any = None) -> Figure:
    """Plot leave-one-out cross-validation: each observation's Pareto k, or each model's elpd.

    Args:
        result: The result of ``fit.loo()``, or of `stochax.compare`.
        axes: One matplotlib axes. By default it makes a new figure.
    """
    if isinstance(result, Comparison):
        return _ranking(result, axes)
    if not isinstance(result, Loo):
        raise wrong_result(result, "fit.loo() or sx.compare")
    figure, (panel,) = canvas(axes, 1, size=(6.0, 3.2))
    shapes = np.clip(result.pareto_k, -1, 3)
    high = np.flatnonzero(shapes > result._limit)
    some = np.arange(0, len(shapes), -(-len(shapes) // _MOST_POINTS))
    panel.plot(some, shapes[some], ".", markersize=4, alpha=0.6, rasterized=True)
    panel.plot(high, shapes[high], ".", color=ALARM, rasterized=True)
    panel.axhline(result._limit, color=ALARM, linestyle="--", linewidth=0.8)
    for row in high[np.argsort(-shapes[high])][:5]:
        panel.annotate(
            str(row), (row, shapes[row]), (4, 0), textcoords="offset points", size="small"
        )
    panel.set(xlabel="observation", ylabel="Pareto k")
    return figure


def _ranking(result: Comparison, axes: Any) -> Figure:
    rows = np.arange(len(result.names))
    figure, (panel,) = canvas(axes, 1, size=(6.0, 1.2 + 0.5 * len(rows)))
    elpd, gap_errors = result["elpd"], result["difference_stderr"][1:]
    panel.axvline(elpd[0], color="0.7", linestyle="--", linewidth=0.8)
    panel.errorbar(elpd, rows, xerr=result["stderr"], fmt="o", label="± its standard error")
    label = "± that of the difference"
    panel.errorbar(elpd[1:], rows[1:] + 0.2, xerr=gap_errors, fmt="^", color="C1", label=label)
    panel.set_yticks(rows, list(map(literal, result.names)))
    panel.set(ylim=(len(rows) - 0.4, -0.6), xlabel="elpd (higher is better)")
    panel.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small"
    )
    return figure
