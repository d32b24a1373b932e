"""Diagnose an importance sample: whether it can correct an approximation, and what to warn of."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stochax._conditional.weights import Weights
from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import listing, percent
from stochax._core.running.weights import normalized, systematic
from stochax._core.trees.layout import Layout
from stochax.mcmc._judging.advice import Advice
from stochax.variational._density import Density
from stochax.variational._modes import Mode
from stochax.variational._pool import Pool, block_lengths
from stochax.variational._tails import Bends, missed_tail

HIGHEST_K, _FEWEST = 0.7, 400
_NO_VARIANCE, _WASTEFUL = 0.5, 0.1
"""From a Pareto k of ``_NO_VARIANCE`` the weights have infinite variance. If the effective sample
size per proposal is also under ``_WASTEFUL``, the neck of a funnel may be missing."""
_HARMLESS = 10.0
"""If no weight is this many times the mean weight, a high Pareto k does no harm."""
_ABSURD = 1e15
_PROPOSALS, _MOST_PROPOSALS = 16_000, 64_000
_EXACT = 0.15
"""A costly model's approximation needs no correction if its `Pool.misfit` is below this, and
its `Bends` are slight."""
_EDGE, _BEYOND_EDGE = 8.0, 0.15
"""Proposals are rare beyond ``_EDGE`` standard deviations, so at most the share ``_BEYOND_EDGE`` of
a coordinate's variance may come from there."""


class Verdict(NamedTuple):
    """How to get draws from a pool, and whether they can be trusted.

    Attributes:
        doubt: Why they are only an approximation, if they are.
    """

    resampled: bool
    doubt: str = ""

    def noise(self, pool: Pool, draws: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """The standard noise of the final draws, in blocks.

        Copies of one proposal stay side by side, so that the summary's ESS counts them once.
        """
        if self.resampled:
            return pool.noise(systematic(pool.weights.logs, draws, rng.random()))
        if not pool.law.pulls and len(pool):  # each new draw would take a factorisation
            return pool.noise(np.arange(draws) * len(pool) // draws)
        return (
            rng.standard_normal((count, pool.size)) for count in block_lengths(draws, pool.size)
        )


def is_hopeless(pool: Pool) -> bool:
    """Whether a few weights dominate so much that no affordable number of proposals would help."""
    return pool.weights.ess < 5 and not pool.misfit < 4


def judge(density: Density, pool: Pool, modes: list[Mode], draws: int) -> Verdict:
    """Add proposals until their weights can be trusted, or plainly cannot."""
    missed = not all(mode.distinct for mode in modes)
    bends = functools.cache(lambda: Bends.of(density, pool))
    if density.costly and pool.law.pulls and pool.misfit < _EXACT and not missed and bends().slight:
        return Verdict(resampled=False)
    count = max(draws, _PROPOSALS // 8) if density.costly else max(4 * draws, _PROPOSALS)
    most = max(4 * draws, _MOST_PROPOSALS // (8 if density.costly else 1))
    while not is_hopeless(pool) and len(pool) < most:
        pool.grow(min(max(count, 2 * len(pool)), most))
        weights = pool.weights
        hopeful = weights.pareto_k < 1 and weights.efficiency * most > _FEWEST / 2
        if not hopeful or (not doubt_of(weights) and weights.ess > draws / 2):
            break
    doubt = doubt_of(pool.weights) or _open_tails(pool, density.space.free)
    doubt = doubt or missed_tail(density, pool, bends())
    doubt = doubt or "another start led to mass that the proposals miss" * missed
    return Verdict(not doubt or pool.weights.ess > _FEWEST / 2, doubt)


def doubt_of(weights: Weights) -> str:
    """Why these weights cannot be trusted, or an empty string."""
    if weights.log_mean > _ABSURD:
        return "the density rises without limit (check its sign, and that every prior is proper)"
    harmless = weights.logs.max() - weights.log_mean < np.log(_HARMLESS)
    if not (weights.pareto_k < HIGHEST_K or harmless):
        return f"Pareto k is {weights.pareto_k:.2f}, above {HIGHEST_K}"
    if weights.ess < _FEWEST or (
        weights.pareto_k > _NO_VARIANCE and weights.efficiency < _WASTEFUL
    ):
        return f"{len(weights.logs):,} proposals are worth only {weights.ess:,.0f} draws"
    return ""


def _open_tails(pool: Pool, layout: Layout) -> str:
    """Name the coordinates whose tails reach beyond the proposals, or return an empty string.

    Pareto k can miss a very heavy tail, since the weights look fine as far as the proposals go.
    """
    shares, first = normalized(pool.weights.logs), 0
    variance, beyond = np.zeros((2, pool.size))
    for z in pool.noise(np.arange(len(pool))):
        own, squares, first = shares[first : first + len(z)], z * z, first + len(z)
        variance, beyond = variance + own @ squares, beyond + own @ (squares * (squares > _EDGE**2))
    entries = np.setdiff1d(np.flatnonzero(beyond > _BEYOND_EDGE * variance), pool.followed)
    if not entries.size:
        return ""
    return f"the tails of {listing(map(layout.label, entries.tolist()))} reach beyond the proposals"


def notices(density: Density, pool: Pool, verdict: Verdict, modes: list[Mode]) -> Iterator[Notice]:
    advice = Advice.of(density)
    if (share := pool.invalid_share) > 0.01:
        yield Notice(
            "invalid_density",
            f"The log-density was NaN or +inf at {share:.0%} of the proposals, which were "
            f"dropped. {advice.zero_density}",
        )
    if modes := [mode for mode in modes if mode.distinct]:
        names = listing(dict.fromkeys(density.space.free.label(mode.entry) for mode in modes))
        total = np.logaddexp.reduce([mode.log_mass for mode in modes])
        yield Notice(
            "multiple_modes",
            f"The starts led to {len(modes) + 1} modes, which differ most in {names}. The draws "
            f"and the evidence leave out about {percent(1 / (1 + np.exp(-total)))} of the mass "
            f"that was found. Remove any symmetry, as {advice.symmetry}, or run sx.sample, which "
            "jumps between modes.",
        )
    if verdict.doubt:
        yield Notice(
            "approximate_only",
            f"These draws are only an approximation: {verdict.doubt}, so importance sampling "
            "cannot be trusted to correct them. Means and spreads may be far off, and the "
            "evidence too low. Run sx.sample instead, with this result as its `init`.",
        )
