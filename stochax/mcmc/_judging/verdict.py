"""Convergence diagnostics. Each gives a warning that names the parameter or chain, and a remedy."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import counted, listing
from stochax._results.summary import Summary
from stochax.diagnostics import bfmi
from stochax.diagnostics._blocks import map_chains
from stochax.diagnostics._series import FEWEST_CHAINS, MIN_DRAWS, stillness_is_suspect
from stochax.diagnostics._starts import chi_square
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._engine.warmup import Adaptation
from stochax.mcmc._judging.advice import Advice
from stochax.mcmc._judging.forgetting import Past
from stochax.mcmc._judging.places import FEWEST_FOR_A_PATTERN, gathering_place, ties_to_density
from stochax.mcmc._warmup.stranded import surely_stranded

_RHAT_LIMIT = 1.01
_ESS_PER_CHAIN, _ENOUGH_ESS = 100, 400
_BFMI_LIMIT = 0.3
_AT_LIMIT_SHARE = 0.01
_STILL = 0.05
"""A chain is stuck if it makes under this share of a typical chain's moves."""
_STRANDED_DRAWS = 2**14
_NEGLIGIBLE_SHARE = 2e-5
"""One divergence is reported in any run of under 50,000 draws. Larger ones may have a few."""


def judge(
    samples: Samples,
    summary: Summary,
    warmup: Adaptation,
    wanted: float,
    certain: np.ndarray,
    advice: Advice,
) -> list[Notice]:
    """The warnings that the draws and their statistics call for, with causes before symptoms.

    Args:
        wanted: The ESS that the user asked for.
        certain: The rows that are right never to change.
    """
    with np.errstate(all="ignore"):
        past = Past.of(samples, warmup.earlier)
        mixing = list(_disagreement(samples, summary, past, advice))
        mixing += _too_few(samples, summary, past, wanted, certain)
        apart = mixing or (summary["rhat"] > _RHAT_LIMIT).any()
        doubtful = mixing or samples.filled < MIN_DRAWS  # too few to show a drift
        funnel = list(_low_energy_mixing(samples, summary))
        return [
            *_not_finite(summary),
            *(() if certain.all() else _stuck(samples, advice)),
            *(_stranded(samples, advice) if apart and not funnel else ()),
            *_divergences(samples, summary, advice),
            *_at_limit(samples, summary, advice),
            *funnel,
            *([_unsettled(advice)] if doubtful and not warmup.converged else _drift(summary, past)),
            *mixing,
        ]


def _unsettled(advice: Advice) -> Notice:
    return Notice(
        "unsettled_warmup",
        "Warm-up ended while the log-density was still rising or the chains were still spreading "
        "out. Start nearer the bulk of the distribution, or give `warmup` more steps. If warm-up "
        f"never settles, the density may be improper: {advice.improper}.",
    )


def _not_finite(summary: Summary) -> Iterator[Notice]:
    if (rows := np.flatnonzero(~np.isfinite(summary["mean"]))).size:
        yield Notice(
            "not_finite",
            f"Some draws of {listing(summary.names[row] for row in rows)} are NaN or infinite. The "
            "density may be improper: give every parameter a proper prior.",
        )


def _stuck(samples: Samples, advice: Advice) -> Iterator[Notice]:
    draws = samples.draws
    if draws.shape[1] < 10:
        return

    def share_of_moves(draws: np.ndarray) -> np.ndarray:
        return map_chains(lambda some: (some[:, 1:] != some[:, :-1]).any(2).mean(1), draws)

    # Most chains have made enough moves within an eighth of their draws.
    if draws.shape[1] >= 200 and share_of_moves(draws[:, : draws.shape[1] // 8]).min() > 9 * _STILL:
        return
    moves = share_of_moves(draws)
    stuck = (moves == 0) | (moves < _STILL * np.median(moves))
    if stuck.any() and stillness_is_suspect(moves, samples.filled):
        yield Notice(
            "stuck_chain",
            f"{_chains(stuck)} {'hardly ever' if moves[stuck].any() else 'never'} moved. "
            f"{advice.tuning}{advice.own_moves}Look for a spike or a discontinuity in the density "
            "at that chain's draws.",
        )


def _stranded(samples: Samples, advice: Advice) -> Iterator[Notice]:
    kept = np.clip(_STRANDED_DRAWS // len(samples.draws), 20, 100)
    every = slice(None, None, -(-samples.filled // kept))
    if samples.filled < 10 or not samples.space.layout.continuous:
        return
    positions = samples.positions(slice(None), every)
    stranded = surely_stranded(positions, samples.stats["logdensity"][:, every])
    stranded &= samples.stats["acceptance"].mean(1) > 0.1  # a stuck chain shows no mode's width
    if stranded.any():
        cure = ", or pass one start for all so that warm-up may move a chain" * advice.placed
        yield Notice(
            "stranded_chain",
            f"{_chains(stranded)} stayed in a mode with a negligible share of the mass, which "
            f"distorts every estimate. Start nearer the other chains{cure}.",
        )


def _divergences(samples: Samples, summary: Summary, advice: Advice) -> Iterator[Notice]:
    diverging = samples.stats["diverging"]
    if diverging.mean() <= _NEGLIGIBLE_SHARE:
        return
    share = f"{diverging.sum():,} of {counted(diverging.size, 'draw')}"
    place = gathering_place(samples, summary, diverging)
    where = place and f", mostly where {place}"
    if "energy" not in samples.stats:
        met = f"For {share}, a move met a NaN or an infinity{where}, and was rejected."
        yield Notice("invalid_density", f"{met} {advice.invalid}".strip())
        return
    if place:
        cure = "Otherwise reparameterise the model there"
        cure += ": a non-centred form cures a funnel." if samples.space.free.size > 1 else "."
    elif diverging.sum() < FEWEST_FOR_A_PATTERN:
        cure = "So few do not show where the trouble lies: take more draws to find out."
    else:
        cure = "They gather in no one tail, so look for a jump, a steep wall or a varying scale."
    yield Notice(
        "divergences",
        f"{share} diverged{where}. The chains may be missing a region. {advice.tuning}"
        f"{advice.own_moves}If the density ends at a hard limit, {advice.limits}. {cure} Shorter "
        "steps can hide this warning and leave the bias.",
    )


def _at_limit(samples: Samples, summary: Summary, advice: Advice) -> Iterator[Notice]:
    if not (share := samples.stats["at_limit"].mean()) > _AT_LIMIT_SHARE:
        return
    slowest = summary.names[np.argmin(summary["ess_bulk"])]
    code, bound = "loop_limit", "a loop of the method hit its bound"
    if "energy" in samples.stats:
        code, bound = "depth_limit", "a trajectory hit the limit on its length"
    yield Notice(
        code,
        f"For {share:.0%} of the draws {bound}, and {slowest} mixes slowest. "
        f"{advice.tuning}Check that the density is proper in that parameter; then "
        f"reparameterise, or {advice.longer_loops}.",
    )


def _low_energy_mixing(samples: Samples, summary: Summary) -> Iterator[Notice]:
    if "energy" not in samples.stats or samples.filled < 100:
        return
    fractions = bfmi(samples.stats["energy"])
    if (low := fractions < _BFMI_LIMIT).mean() < 0.25:
        return

    closest = np.argmax(ties_to_density(samples))
    yield Notice(
        "low_bfmi",
        f"{_chains(low)} changed energy slowly (E-BFMI down to {np.nanmin(fractions):.2f}), so "
        f"the tails may be unexplored. The energy follows {summary.names[closest]}. If that "
        "parameter sets the scale of others, they form a funnel: write the others in non-centred "
        "form.",
    )


def _disagreement(
    samples: Samples, summary: Summary, past: Past, advice: Advice
) -> Iterator[Notice]:
    count, superchains = len(summary.names), samples.superchains
    ess = np.minimum(summary["ess_bulk"], summary["ess_tail"])
    # In a healthy run the variance between chains is a multiple of a χ² variable. The usual limit
    # of 1.01 widens, so that many parameters raise no more false alarms than one.
    freedom = 2 * len(samples.draws) - 1
    widening = chi_square(freedom, 0.01 / count) / chi_square(freedom, 0.01)
    # Among very many short chains a low ESS has its own warning, and is no sign of modes.
    excused = past.forgotten & ((ess >= _ENOUGH_ESS) | bool(superchains))
    limits: dict[str, Any] = {"rhat": np.where(excused, np.inf, 1 + (_RHAT_LIMIT - 1) * widening)}
    if superchains:
        chance = superchains * (1 / np.fmax(ess, len(samples.draws)) + summary._thinning_variance)
        limits["nested_rhat"] = np.sqrt(1.01 + chance * chi_square(superchains - 1, 1e-3 / count))
    cure = "draws"
    if past.remembered.any():
        cure = "warm-up steps, since the chains have not forgotten where they were"
    for column, limit in reversed(limits.items()):
        rhat = summary[column]
        if (rows := np.flatnonzero(rhat > limit)).size:
            worst = rows[np.argsort(-rhat[rows])]
            values = listing(f"{rhat[row]:.3f} for {summary.names[row]}" for row in worst)
            name, cure = ("R-hat", cure) if column == "rhat" else ("nested R-hat", "warm-up steps")
            finding = f": {name} is {values}"
            break
    else:
        if samples.filled >= MIN_DRAWS or not past.remembered.any():
            return
        finding = f" on {_named(summary, past.remembered)}"
    yield Notice(
        "high_rhat",
        f"The chains disagree{finding}. Take more {cure}. If that fails, the target is improper, "
        f"or has several modes and needs {advice.modes}.",
    )


def _drift(summary: Summary, past: Past) -> Iterator[Notice]:
    if past.drifting.any():
        yield Notice(
            "unsettled_warmup",
            "The chains were still on their way when warm-up ended: from the first half of their "
            f"draws to the second, they drift in {_named(summary, past.drifting)}. That biases "
            "the estimates. Give `warmup` more steps.",
        )


def _named(summary: Summary, flags: np.ndarray) -> str:
    return listing(np.array([*summary.names, "the log-density"], object)[flags])


def smallest_ess(summary: Summary, exempt: np.ndarray) -> np.ndarray:
    """The smaller of each row's bulk and tail ESS, and infinity for those that are exempt."""
    return np.where(exempt, np.inf, np.minimum(summary["ess_bulk"], summary["ess_tail"]))


def _too_few(
    samples: Samples, summary: Summary, past: Past, wanted: float, certain: np.ndarray
) -> Iterator[Notice]:
    needed = min(_ENOUGH_ESS, _ESS_PER_CHAIN * len(samples.draws), wanted)
    ess = smallest_ess(summary, certain)
    judged = len(samples.draws) >= FEWEST_CHAINS and (samples.superchains or past.known.any())
    if samples.filled < MIN_DRAWS and not judged:
        yield Notice(
            "low_ess",
            f"With under {MIN_DRAWS} draws a chain, convergence cannot be judged. Raise `draws`.",
        )
    elif (rows := np.flatnonzero(ess < needed)).size:
        worst = rows[np.argsort(ess[rows])]
        values = listing(f"{ess[row]:.0f} for {summary.names[row]}" for row in worst)
        names = listing(summary.names[row] for row in worst if summary["sd"][row] == 0)
        constant = names and f" No chain changed {names}: check that the method can move it."
        yield Notice(
            "low_ess",
            f"The effective sample size is only {values}; estimates and their errors need "
            f"{needed}. Raise `draws` or `thin`, or reparameterise.{constant}",
        )


def _chains(which: np.ndarray) -> str:
    return f"Chain{'s' * (int(which.sum()) > 1)} {listing(np.flatnonzero(which), limit=6)}"
