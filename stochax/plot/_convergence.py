"""An estimate and its interval, against the work spent on it."""

from typing import Any

import numpy as np

from stochax import diagnostics
from stochax.integration import Estimate
from stochax.mcmc import Fit
from stochax.plot._canvas import Figure, canvas, literal, wrong_result
from stochax.plot._selection import Names, matching, select, too_many

_MOST_PANELS, _LENGTHS = 6, 16


def convergence(result: Any, names: Names = None, *, truth: Any = None, axes: Any = None) -> Figure:
    """An estimate with its interval, against the number of evaluations or draws.

    Args:
        result: The result of `stochax.integrate` or `stochax.expectation`, which records its value
            at each doubling from a few thousand evaluations on. For sizes of your own, pass a list
            of such results. It may also be the result of `stochax.sample`, whose means are shown
            with 95% intervals.
        names: As for `trace`.
        truth: A known value to draw as a line, or one for each panel.
        axes: As for `trace`.

    >>> estimate = sx.integrate(jnp.sin, 0, np.pi, key=0, n=10**6, method=sx.integration.Sobol())
    >>> sx.plot.convergence(estimate, truth=2).axes[0].get_xlabel()
    'evaluations'
    """
    of_chains = isinstance(result, Fit)
    labels, counts, curves, note = (_of_chains if of_chains else _of_estimates)(result, names)
    if truth is not None and np.size(truth) not in (1, len(labels)):
        raise ValueError(f"truth must be one number, or {len(labels)}: one for each of {labels}.")
    size = (6.0, 3.4) if len(labels) == 1 else (3.4, 2.4)
    figure, panels = canvas(axes, len(labels), 3, size, note)
    for index, (panel, label) in enumerate(zip(panels, labels, strict=True)):
        value, low, high = curves[:, :, index].T
        (line,) = panel.plot(counts, value, marker="o", markersize=3)
        panel.fill_between(counts, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        panel.vlines(counts, low, high, color=line.get_color(), linewidth=0.6)
        if truth is not None:
            level = np.resize(truth, len(labels))[index]
            panel.axhline(level, color="0.2", linestyle="--", linewidth=0.8)
        panel.set(xscale="log", xlabel="draws" if of_chains else "evaluations", ylabel=label)
        panel.ticklabel_format(axis="y", useOffset=False)
    return figure


def _of_chains(fit: Fit, names: Names) -> tuple[list[str], np.ndarray, np.ndarray, str]:
    """Labels, counts, curves with axes (count, value or low or high, label), and a note."""
    shown = select(fit, names, _MOST_PANELS)
    _, chains, length = shown.draws.shape
    lengths = np.unique(np.geomspace(min(10, length), length, _LENGTHS).round().astype(int))
    curves = []
    for draws in (np.moveaxis(shown.draws[:, :, :count], 0, 2) for count in lengths):
        mean, margin = draws.mean((0, 1)), 1.96 * diagnostics.mcse(draws)
        curves.append([mean, mean - margin, mean + margin])
    return [f"mean of {x}" for x in shown.labels], chains * lengths, np.array(curves), shown.note


def _of_estimates(result: Any, names: Names) -> tuple[list[str], np.ndarray, np.ndarray, str]:
    estimates = list(result) if isinstance(result, list | tuple) else [result]
    if not (estimates and all(isinstance(each, Estimate) for each in estimates)):
        raise wrong_result(result, "sx.integrate, sx.expectation or sx.sample")
    layout = estimates[0]._about.layout
    if any(np.ndim(each.ess) or each._about.layout.shapes != layout.shapes for each in estimates):
        raise ValueError("Pass single estimates of one and the same function, not a batch.")
    earlier = result._earlier if isinstance(result, Estimate) else ()
    stages = sorted([*earlier, *(each._stage() for each in estimates)], key=lambda pair: pair[0])
    labels = [estimates[0]._label(index) for index in range(layout.size)]
    found = matching(labels, names)
    note = f"{_MOST_PANELS} of {len(found):,} outputs. Choose others with names."
    chosen = found[:_MOST_PANELS] if too_many(found, names, _MOST_PANELS) else found
    counts, curves = map(np.array, zip(*stages, strict=True))
    shown = [literal(labels[k]) for k in chosen]
    return shown, counts, curves[:, :, chosen], note * (chosen != found)
