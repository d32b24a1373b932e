"""The pictures of the README and the performance page."""

import numpy as np

from benchmarks.contenders import median
from benchmarks.harness import DOCS
from benchmarks.phases import PHASES


def draw_race(races, ratios):
    """For each posterior, our seconds by phase above the best peer's."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(races))
    ends = np.zeros(len(races))
    for phase in PHASES:
        seconds = [median(phase, ours) for ours, _, _ in races.values()]
        axes.barh(places - 0.2, seconds, 0.38, left=ends, label=phase)
        ends += seconds
    theirs = [median("seconds", runs) for _, _, runs in races.values()]
    bars = axes.barh(places + 0.2, theirs, 0.38, color="0.75", label="best peer")
    axes.bar_label(bars, [best for _, best, _ in races.values()], padding=3, fontsize=8)
    for place, end, ratio in zip(places, ends, ratios.values(), strict=True):
        axes.text(end, place - 0.2, f" {ratio:.1f}× the ESS a second", va="center", fontsize=8)
    axes.set(yticks=places, yticklabels=races, ylim=(len(races) - 0.4, -0.6))
    axes.set(
        xlabel="seconds for four chains of 1,000, in a new process", xlim=(0, 1.25 * max(theirs))
    )
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=6, frameon=False, fontsize=9)
    figure.savefig(DOCS / "images/race.png", dpi=110)


def draw_neck(runs, log_tau, density):
    """Each sampler's draws in the funnel, and beside them their spreads against the exact curve."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3), layout="constrained")
    *panels, margin = figure.subplots(1, len(runs) + 1, sharey=True)
    sideways = {"bins": np.arange(-6, 4, 0.25), "density": True, "orientation": "horizontal"}
    margin.fill_betweenx(log_tau, density, color="0.85", label="exact")
    for panel, (name, run), colour in zip(panels, runs.items(), ["C1", "C0"], strict=True):
        panel.scatter(run["theta"], run["log_tau"], s=4, alpha=0.35, color=colour, linewidths=0)
        panel.set(title=name, xlabel="effect of the first school", xlim=(-20, 35))
        margin.hist(run["log_tau"], histtype="step", color=colour, label=name, **sideways)
    ticks = {"yticks": np.log([0.01, 0.1, 1, 10]), "yticklabels": ["0.01", "0.1", "1", "10"]}
    panels[0].set(ylabel="spread of the effects, tau", ylim=(-5.5, 3.6), **ticks)
    margin.set(title="Posterior of tau", xticks=[])
    margin.legend(loc="lower right", frameon=False)
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "images/neck.png", dpi=110)
