"""Plots of how chains mixed: their traces, ranks and autocorrelations."""

from typing import Any

import numpy as np

from stochax import diagnostics
from stochax._core.inputs.checks import check_count
from stochax.mcmc import Fit
from stochax.plot._canvas import ALARM, Figure, canvas
from stochax.plot._selection import MOST_CHAINS, Names, chain_groups, select_chains

_MOST_POINTS, _BINS = 5000, 20


def trace(result: Fit, names: Names = None, *, axes: Any = None) -> Figure:
    """A trace plot: each chain against the number of its draw, with a red tick at each divergence.

    Healthy chains overlap and look like noise. If there are more than eight chains, it shows eight,
    including those with the lowest and the highest mean.

    Args:
        result: The result of `stochax.sample`.
        names: A parameter such as ``"beta"``, an entry such as ``"beta[2]"``, or a list of them.
            The default is all entries. If those are too many, it shows the first entries of each
            array and the entries that mix worst.
        axes: matplotlib axes, one for each entry. By default it makes a new figure.

    >>> fit = sx.sample(lambda x: -0.5 * x @ x, np.zeros(2), key=0)
    >>> len(sx.plot.trace(fit, "x[0]").axes)
    1
    """
    shown = select_chains(result, names, most=8)
    count, chains, length = shown.draws.shape
    note = shown.note + f" {MOST_CHAINS} of {chains:,} chains." * (chains > MOST_CHAINS)
    figure, panels = canvas(axes, count, 1 + (count > 3), (7.0 if count < 4 else 5.0, 1.5), note)
    diverging = result.stats["diverging"] if isinstance(result, Fit) else np.zeros((chains, 0))
    steps = np.arange(0, length, -(-length // _MOST_POINTS))
    for panel, label, draws in zip(panels, shown.labels, shown.draws, strict=True):
        which = np.arange(chains)
        if chains > MOST_CHAINS:
            which = np.argsort(draws.mean(1))[np.linspace(0, chains - 1, MOST_CHAINS, dtype=int)]
        marker = "." if length < 30 else ""
        panel.plot(steps, draws[which][:, steps].T, linewidth=0.6, alpha=0.75, marker=marker)
        if (ticks := np.flatnonzero(diverging[which].any(0))).size:
            floor = panel.get_xaxis_transform()
            panel.plot(ticks, 0.03 + 0 * ticks, "|", color=ALARM, transform=floor)
        panel.set_ylabel(label)
    for panel in panels[-1 - (count > 3) :]:
        panel.set_xlabel("draw")
    return figure


def ranks(result: Fit, names: Names = None, *, axes: Any = None) -> Figure:
    """A rank plot: for each chain, a histogram of its draws' ranks among the draws of all chains.

    Chains that agree give flat histograms, level with the dashed lines. More than eight chains are
    pooled into eight groups. The arguments are those of `trace`.
    """
    from scipy.stats import rankdata

    shown = select_chains(result, names, most=9)
    groups = chain_groups(shown.draws.shape[1])
    size = 3.0, 0.9 + 0.25 * len(groups)
    figure, panels = canvas(axes, len(shown.labels), 3, size, shown.note)
    edges = np.linspace(0, 1, _BINS + 1)
    for panel, label, draws in zip(panels, shown.labels, shown.draws, strict=True):
        # Ties are broken at random, so that a discrete parameter can be flat too.
        order = np.random.default_rng(0).permutation(draws.size)
        shares = np.empty(draws.size)
        shares[order] = (rankdata(draws.ravel()[order], "ordinal") - 0.5) / draws.size
        pieces = [shares.reshape(draws.shape)[run] for run in groups.values()]
        heights = np.array([np.histogram(piece, edges)[0] / piece.size for piece in pieces])
        scale = 0.9 / max(heights.max(), 1.5 / _BINS)
        for row, height in enumerate(scale * heights):
            panel.stairs(row + height, edges, baseline=row, fill=True, alpha=0.75)
            panel.axhline(row + scale / _BINS, color="0.2", linestyle="--", linewidth=0.6)
        ticks = [name.partition(" ")[2] for name in groups]
        panel.set(title=label, xlabel="rank", ylabel="chain", xticks=[], xlim=(0, 1))
        panel.set_yticks(np.arange(len(groups)) + 0.3, ticks)
    return figure


def autocorrelation(
    result: Fit, names: Names = None, *, lags: int = 40, axes: Any = None
) -> Figure:
    """The correlation of draws that lie up to ``lags`` apart, for each chain and on average.

    The sooner it falls to zero, the more each draw is worth. The other arguments are those of
    `trace`.
    """
    lags, shown = check_count("lags", lags), select_chains(result, names, most=9)
    figure, panels = canvas(axes, len(shown.labels), 3, (3.0, 2.0), shown.note)
    for panel, label, draws in zip(panels, shown.labels, shown.draws, strict=True):
        # A chain that never moved has no variance. Its autocorrelation is drawn as 1.
        each = np.nan_to_num(diagnostics.autocorrelation(draws)[:, : lags + 1], nan=1)
        panel.axhline(0, color="0.5", linewidth=0.6)
        panel.plot(each[:MOST_CHAINS].T, linewidth=0.7, alpha=0.6)
        panel.plot(each.mean(0), color="0.1", label="mean of the chains")
        panel.set(title=label, xlabel="lag", ylim=(min(each.mean(0).min(), 0) - 0.15, 1.05))
    panels[0].set_ylabel("autocorrelation")
    return figure
