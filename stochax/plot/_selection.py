"""Which of a result's numbers to show, when there are too many for one figure."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from stochax._results.drawn import Drawn
from stochax._results.draws import Draws
from stochax._results.summary import matching
from stochax.exact import Accepted, Resampled
from stochax.integration import Evidence
from stochax.plot._canvas import literal, wrong_result

Names: TypeAlias = str | Sequence[str] | None

MOST_CHAINS, _MOST_NAMED = 8, 64


def too_many(chosen: list[int], names: Names, most: int) -> bool:
    """Whether to cut the selection to ``most``. The limit is far higher if the user gave names."""
    return len(chosen) > (most if names is None else max(most, _MOST_NAMED))


class Selection(NamedTuple):
    """Some scalar quantities of a result.

    Attributes:
        draws: With axes (quantity, chain, draw).
        weights: With axes (chain, draw), or ``None`` if they are equal.
        note: Says what was left out.
    """

    labels: list[str]
    draws: np.ndarray
    weights: np.ndarray | None
    note: str


def select_chains(fit: Any, names: Names, most: int) -> Selection:
    if not isinstance(fit, Drawn) or isinstance(fit, Evidence):
        raise wrong_result(fit, "sx.sample")
    return select(fit, names, most)


def select(result: Any, names: Names, most: int) -> Selection:
    """The quantities that are named.

    If they are too many, it keeps the first entries of each array and those that mix worst.
    """
    weights = result.weights[None] if isinstance(result, Evidence) else None
    if isinstance(result, Drawn):
        table: Draws = result._particles if isinstance(result, Evidence) else result._shown
    elif isinstance(result, Accepted | Resampled):
        table = Draws.of(result.draws)
    else:
        raise wrong_result(result, "sx.sample, accept_reject, importance_resample or tempered_smc")
    draws, entries, labels = table.unwrapped(), table.rows, table.labels
    if draws.shape[1] == 0:
        raise ValueError("This result has no draws to plot. Its warnings say why.")

    chosen, note = matching(labels, names), ""
    if too_many(chosen, names, most):
        note = f"{most} of {len(chosen):,} parameters. Choose others with names."
        worst = []
        if isinstance(result, Drawn):
            chosen = [k for k in chosen if result.summary()["mcse"][k] != 0] or chosen
            worst = sorted(chosen, key=result.summary()["ess_bulk"].__getitem__)[: most // 3]
        chosen = sorted(list(dict.fromkeys([*worst, *_interleaved(labels, chosen)]))[:most])
    values = np.moveaxis(draws[:, :, entries[chosen]], 2, 0).astype(float)
    return Selection([literal(labels[k]) for k in chosen], values, weights, note)


def _interleaved(labels: list[str], chosen: list[int]) -> list[int]:
    """The first entry of each array, then the second of each, and so on."""
    firsts: dict[str, int] = {}
    return sorted(chosen, key=lambda k: k - firsts.setdefault(labels[k].partition("[")[0], k))


def chain_groups(count: int) -> dict[str, np.ndarray]:
    """Each chain under its name. Many chains are pooled into a few groups of consecutive ones."""
    runs = np.array_split(np.arange(count), min(count, MOST_CHAINS))
    return {
        f"chain {run[0]}" if len(run) == 1 else f"chains {run[0]}–{run[-1]}": run for run in runs
    }
