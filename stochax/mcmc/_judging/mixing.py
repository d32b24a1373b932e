"""Tests of convergence that need only the draws and their statistics, on the host or traced."""

from typing import Any, NamedTuple

import numpy as np

from stochax._core.trees.arrays import AnyArray, namespace
from stochax._results.summary import Summary
from stochax.diagnostics._blocks import map_blocks, map_chains
from stochax.diagnostics._ranks import quantiles
from stochax.diagnostics._series import FEWEST_CHAINS, MIN_DRAWS, Series, stillness_is_suspect
from stochax.diagnostics._starts import chi_square
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._judging.forgetting import Past

RHAT_LIMIT = 1.01
_ESS_PER_CHAIN, _ENOUGH_ESS = 100, 400
_BFMI_LIMIT = 0.3
_AT_LIMIT_SHARE = 0.01
_STILL = 0.05
"""A chain is stuck if it makes under this share of a typical chain's moves."""
_NEGLIGIBLE_SHARE = 2e-5
"""One divergence is reported in any run of under 50,000 draws. Larger ones may have a few."""


class Mixing(NamedTuple):
    """Which tests failed. A flag is for the run, unless it is said to be for rows or chains.

    Attributes:
        not_finite: The rows with a NaN or an infinity.
        stuck: The chains that hardly ever moved.
        diverged: Whether more than a negligible share of the draws diverged.
        at_limit: Whether a loop of the kernel often hit its bound.
        low_bfmi: The chains that changed energy slowly, if those are many.
        unsettled: Whether warm-up had not settled, and the draws do not show that to be harmless.
        drifting: The rows, and then the log-density, in which all chains move on together.
        high_rhat: The rows in which the chains disagree.
        high_nested_rhat: The rows in which the superchains disagree.
        unforgotten: Whether chains that are too short for R-hat remember their past.
        too_short: Whether there are too few draws to judge at all.
        low_ess: The rows whose ESS is below ``needed``.
        remembered: That of `Past`. Alone it is no failure.
    """

    not_finite: AnyArray
    stuck: AnyArray
    diverged: AnyArray
    at_limit: AnyArray
    low_bfmi: AnyArray
    unsettled: AnyArray
    drifting: AnyArray
    high_rhat: AnyArray
    high_nested_rhat: AnyArray
    unforgotten: AnyArray
    too_short: AnyArray
    low_ess: AnyArray
    remembered: AnyArray
    needed: AnyArray

    @classmethod
    def of(
        cls, samples: Samples, summary: Summary, warmup: Any, wanted: float, certain: AnyArray
    ) -> "Mixing":
        """The arguments are those of `examine`."""
        xp, chains = namespace(samples.draws, warmup.converged), len(samples.draws)
        past = Past.of(samples, summary, warmup.earlier).widened(len(summary.names))
        brief = samples.filled < MIN_DRAWS
        high_rhat, high_nested_rhat = _disagreement(samples, summary, past)
        needed = min(enough_ess(chains), wanted)
        low_ess = smallest_ess(summary, certain) < needed
        judged = (chains >= FEWEST_CHAINS) & (bool(samples.superchains) | past.known.any())
        doubtful = brief | (high_rhat | high_nested_rhat | low_ess).any()  # too brief for a drift
        return cls(
            not_finite=~xp.isfinite(summary["mean"]),
            stuck=_stuck(samples) & ~certain.all(),
            diverged=samples.all_stats["diverging"].mean() > _NEGLIGIBLE_SHARE,
            at_limit=samples.all_stats["at_limit"].mean() > _AT_LIMIT_SHARE,
            low_bfmi=_low_bfmi(samples),
            unsettled=doubtful & xp.logical_not(warmup.converged),
            drifting=past.drifting,
            high_rhat=high_rhat,
            high_nested_rhat=high_nested_rhat,
            unforgotten=brief & past.remembered.any(),
            too_short=brief & ~judged,
            low_ess=low_ess,
            remembered=past.remembered,
            needed=np.float64(needed),
        )

    @property
    def poor(self) -> AnyArray:
        """Whether the chains disagree, or have too few effective draws."""
        rows = self.high_rhat | self.high_nested_rhat | self.low_ess
        return rows.any(-1) | self.unforgotten | self.too_short

    @property
    def failed(self) -> AnyArray:
        rows = self.not_finite.any(-1) | self.drifting.any(-1)
        chains = (self.stuck | self.low_bfmi).any(-1)
        return rows | chains | self.poor | self.diverged | self.at_limit | self.unsettled


def enough_ess(chains: int) -> int:
    return min(_ENOUGH_ESS, _ESS_PER_CHAIN * chains)


def rhat_limit(chains: int, count: int) -> float:
    """The usual 1.01, widened so that ``count`` parameters raise no more false alarms than one.

    In a healthy run the variance between chains is a multiple of a χ² variable.
    """
    freedom = 2 * chains - 1
    return 1 + (RHAT_LIMIT - 1) * chi_square(freedom, 0.01 / count) / chi_square(freedom, 0.01)


def smallest_ess(summary: Summary, exempt: AnyArray) -> AnyArray:
    """The smaller of each row's bulk and tail ESS, and infinity for those that are exempt."""
    xp = namespace(summary["ess_bulk"], exempt)
    return xp.where(exempt, np.inf, xp.minimum(summary["ess_bulk"], summary["ess_tail"]))


def share_of_moves(draws: AnyArray) -> AnyArray:
    """For each chain, the fraction of its draws that differ from the one before."""
    return map_chains(lambda some: (some[:, 1:] != some[:, :-1]).any(2).mean(1), draws)


def energy_fractions(samples: Samples) -> AnyArray:
    """Each chain's E-BFMI."""
    energy = samples.all_stats["energy"]
    return map_blocks(lambda block: Series(block).bfmi(), energy[..., None])[0]


def _stuck(samples: Samples) -> AnyArray:
    draws, length = samples.draws, samples.filled
    # Most chains have made enough moves within an eighth of their draws, which saves the host time.
    early = namespace(draws) is np and length >= 200
    if length < 10 or (early and share_of_moves(draws[:, : length // 8]).min() > 9 * _STILL):
        return np.zeros(len(draws), bool)
    moves = share_of_moves(draws)
    stuck = (moves == 0) | (moves < _STILL * quantiles(moves[None], [0.5])[0])
    return stuck & stillness_is_suspect(moves, length)


def _low_bfmi(samples: Samples) -> AnyArray:
    if "energy" not in samples.stats or samples.all_stats["energy"].shape[1] < 100:
        return np.zeros(len(samples.draws), bool)
    low = energy_fractions(samples) < _BFMI_LIMIT
    return low & (4 * low.sum() >= len(low))


def _disagreement(samples: Samples, summary: Summary, past: Past) -> tuple[AnyArray, AnyArray]:
    """The rows whose R-hat is too high, and those whose nested R-hat is."""
    count, superchains = len(summary.names), samples.superchains
    xp, ess = namespace(summary["rhat"]), smallest_ess(summary, False)
    # Among very many short chains a low ESS has its own warning, and is no sign of modes.
    excused = past.forgotten & ((ess >= _ENOUGH_ESS) | bool(superchains))
    high = ~excused & (summary["rhat"] > rhat_limit(len(samples.draws), count))
    if not superchains:
        return high, np.zeros(count, bool)
    chance = superchains * (1 / xp.fmax(ess, len(samples.draws)) + summary._thinning_variance)
    limit = xp.sqrt(1.01 + chance * chi_square(superchains - 1, 1e-3 / count))
    return high, summary["nested_rhat"] > limit
