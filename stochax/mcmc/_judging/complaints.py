"""The failed tests of `Mixing` as warnings. Each names the parameter or chain, and a remedy."""

from collections.abc import Iterator

import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import counted, listing
from stochax._results.summary import Summary
from stochax.diagnostics._series import MIN_DRAWS
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._judging.advice import Advice
from stochax.mcmc._judging.mixing import (
    RHAT_LIMIT,
    Mixing,
    energy_fractions,
    share_of_moves,
    smallest_ess,
)
from stochax.mcmc._judging.places import FEWEST_FOR_A_PATTERN, gathering_place, ties_to_density
from stochax.mcmc._warmup.stranded import surely_stranded

_STRANDED_DRAWS = 2**14


def complaints(
    mixing: Mixing, samples: Samples, summary: Summary, advice: Advice
) -> Iterator[Notice]:
    """The warnings, with causes before symptoms. The arrays are on the host."""
    if mixing.not_finite.any():
        yield _not_finite(mixing.not_finite, summary)
    if mixing.stuck.any():
        yield _stuck(mixing.stuck, samples, advice)
    if (mixing.poor or (summary["rhat"] > RHAT_LIMIT).any()) and not mixing.low_bfmi.any():
        yield from _stranded(samples, advice)
    if mixing.diverged:
        yield _divergences(samples, summary, advice)
    if mixing.at_limit:
        yield _at_limit(samples, summary, advice)
    if mixing.low_bfmi.any():
        yield _low_energy_mixing(mixing.low_bfmi, samples, summary)
    if mixing.unsettled:
        yield _unsettled(advice)
    elif mixing.drifting.any():
        yield _drift(mixing.drifting, summary)
    if mixing.unforgotten or (mixing.high_rhat | mixing.high_nested_rhat).any():
        yield _disagreement(mixing, summary, advice)
    if mixing.too_short or mixing.low_ess.any():
        yield _too_few(mixing, summary)


def _unsettled(advice: Advice) -> Notice:
    return Notice(
        "unsettled_warmup",
        "Warm-up ended while the log-density was still rising or the chains were still spreading "
        "out. Start nearer the bulk of the distribution, or give `warmup` more steps. If warm-up "
        f"never settles, the density may be improper: {advice.improper}.",
    )


def _not_finite(rows: np.ndarray, summary: Summary) -> Notice:
    return Notice(
        "not_finite",
        f"Some draws of {_named(summary, rows)} are NaN or infinite. The density may be improper: "
        "give every parameter a proper prior.",
    )


def _stuck(stuck: np.ndarray, samples: Samples, advice: Advice) -> Notice:
    how_often = "hardly ever" if share_of_moves(samples.draws)[stuck].any() else "never"
    return Notice(
        "stuck_chain",
        f"{_chains(stuck)} {how_often} moved. {advice.tuning}{advice.own_moves}Look for a spike or "
        "a discontinuity in the density at that chain's draws.",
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


def _divergences(samples: Samples, summary: Summary, advice: Advice) -> Notice:
    diverging = samples.all_stats["diverging"]
    share = f"{diverging.sum():,} of {counted(diverging.size, 'draw')}"
    place = gathering_place(samples, summary, samples.stats["diverging"])
    where = place and f", mostly where {place}"
    if "energy" not in samples.stats:
        met = f"For {share}, a move met a NaN or an infinity{where}, and was rejected."
        return Notice("invalid_density", f"{met} {advice.invalid}".strip())
    if place:
        cure = "Otherwise reparameterise the model there"
        cure += ": a non-centred form cures a funnel." if samples.space.free.size > 1 else "."
    elif diverging.sum() < FEWEST_FOR_A_PATTERN:
        cure = "So few do not show where the trouble lies: take more draws to find out."
    elif samples.every > 1:
        cure = "Leave out `keep`, to find where they gather."
    else:
        cure = "They gather in no one tail, so look for a jump, a steep wall or a varying scale."
    return Notice(
        "divergences",
        f"{share} diverged{where}. The chains may be missing a region. {advice.tuning}"
        f"{advice.own_moves}If the density ends at a hard limit, {advice.limits}. {cure} Shorter "
        "steps can hide this warning and leave the bias.",
    )


def _at_limit(samples: Samples, summary: Summary, advice: Advice) -> Notice:
    share = samples.all_stats["at_limit"].mean()
    slowest = summary.names[np.argmin(summary["ess_bulk"])]
    code, bound = "loop_limit", "a loop of the method hit its bound"
    if "energy" in samples.stats:
        code, bound = "depth_limit", "a trajectory hit the limit on its length"
    return Notice(
        code,
        f"For {share:.0%} of the draws {bound}, and {slowest} mixes slowest. "
        f"{advice.tuning}Check that the density is proper in that parameter; then "
        f"reparameterise, or {advice.longer_loops}.",
    )


def _low_energy_mixing(low: np.ndarray, samples: Samples, summary: Summary) -> Notice:
    fractions, closest = energy_fractions(samples), np.argmax(ties_to_density(samples))
    return Notice(
        "low_bfmi",
        f"{_chains(low)} changed energy slowly (E-BFMI down to {np.nanmin(fractions):.2f}), so "
        f"the tails may be unexplored. The energy follows {summary.names[closest]}. If that "
        "parameter sets the scale of others, they form a funnel: write the others in non-centred "
        "form.",
    )


def _disagreement(mixing: Mixing, summary: Summary, advice: Advice) -> Notice:
    cure, name, column, high = "draws", "R-hat", "rhat", mixing.high_rhat
    if mixing.remembered.any():
        cure = "warm-up steps, since the chains have not forgotten where they were"
    if mixing.high_nested_rhat.any():
        cure, name, column = "warm-up steps", "nested R-hat", "nested_rhat"
        high = mixing.high_nested_rhat
    rhat, rows = summary[column], np.flatnonzero(high)
    worst = rows[np.argsort(-rhat[rows])]
    values = listing(f"{rhat[row]:.3f} for {summary.names[row]}" for row in worst)
    finding = f": {name} is {values}" if rows.size else f" on {_named(summary, mixing.remembered)}"
    return Notice(
        "high_rhat",
        f"The chains disagree{finding}. Take more {cure}. If that fails, the target is improper, "
        f"or has several modes and needs {advice.modes}.",
    )


def _drift(drifting: np.ndarray, summary: Summary) -> Notice:
    return Notice(
        "unsettled_warmup",
        "The chains were still on their way when warm-up ended: from the first half of their "
        f"draws to the second, they drift in {_named(summary, drifting)}. That biases the "
        "estimates. Give `warmup` more steps.",
    )


def _too_few(mixing: Mixing, summary: Summary) -> Notice:
    if mixing.too_short:
        return Notice(
            "low_ess",
            f"With under {MIN_DRAWS} draws a chain, convergence cannot be judged. Raise `draws`.",
        )
    ess, rows = smallest_ess(summary, False), np.flatnonzero(mixing.low_ess)
    worst = rows[np.argsort(ess[rows])]
    values = listing(f"{ess[row]:.0f} for {summary.names[row]}" for row in worst)
    names = listing(summary.names[row] for row in worst if summary["sd"][row] == 0)
    constant = names and f" No chain changed {names}: check that the method can move it."
    return Notice(
        "low_ess",
        f"The effective sample size is only {values}; estimates and their errors need "
        f"{mixing.needed:g}. Raise `draws` or `thin`, or reparameterise.{constant}",
    )


def _named(summary: Summary, flags: np.ndarray) -> str:
    names = [*summary.names, "the log-density"]
    return listing(names[row] for row in np.flatnonzero(flags))


def _chains(which: np.ndarray) -> str:
    return f"Chain{'s' * (int(which.sum()) > 1)} {listing(np.flatnonzero(which), limit=6)}"
