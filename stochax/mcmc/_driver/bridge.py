"""The evidence from a run's draws, by bridge sampling (Meng and Wong, 1996).

It works in the coordinates that the run has learned, where the target is closest to a simple law.
Unlike importance sampling, a bridge needs only that the two overlap, whichever has longer tails.
"""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stochax._conditional.mixture import Mixture, log_normal, log_sum, student_noise, times
from stochax._core.reporting.notices import Notice
from stochax._core.trees.records import replace
from stochax._geometry.fisher import Scatter, rows
from stochax._geometry.linear import identity
from stochax.diagnostics._series import Series
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._engine.snapshot import Snapshot

_MOST_DRAWS, _MOST_NUMBERS, _FEWEST_DRAWS = 16_000, 2**25, 100
_AIM, _ROUGH, _MOST_ROUNDS = 0.015, 0.05, 6
"""Proposals are added until the error is the first figure. Above the second, the result warns."""
_FEWEST_SHARED = 50
"""With fewer effective points where both laws have mass, the error itself is unknown."""


class _Law(NamedTuple):
    """A normalised law q beside the target p. Both functions give log p − log q.

    Attributes:
        at: Takes rows of positions.
        drawn: Takes a number of points to draw from q.
        fitted_to: How many of each chain's first draws it has seen, which must not be used again.
    """

    at: Callable[[np.ndarray], np.ndarray]
    drawn: Callable[[int], np.ndarray]
    fitted_to: int = 0


@np.errstate(all="ignore")
def bridged(chains: Chains, at: Snapshot, samples: Samples) -> tuple[float, float, list[Notice]]:
    """The log evidence, its standard error, and any warning."""
    count, size = len(samples.draws), chains.space.free.size
    if not chains.scattered:
        raise ValueError(
            "evidence() needs a log-density of real parameters that the method moves freely. Sum "
            "discrete ones out, and sample the rest with the default method."
        )
    if count * samples.filled < _FEWEST_DRAWS or samples.filled < 12:
        raise ValueError("evidence() needs more draws. Take some, as in fit.extend(1000).")
    most = max(min(_MOST_DRAWS, _MOST_NUMBERS // size), 12 * count)
    rng = np.random.default_rng(zlib.crc32(samples.draws[:, 0].tobytes()))
    draws = samples.positions(slice(None), slice(None, None, -(-count * samples.filled // most)))
    draws = chains.space.completed(draws, rng).astype(float)

    fit = _nested if at.method._factorises else _mixed if at.method._jumps else _normal
    law = fit(chains, at, draws, rng)
    own = np.nan_to_num(law.at(rows(draws[:, law.fitted_to :])), nan=np.inf).reshape(count, -1)
    others = np.zeros(0)
    for _ in range(_MOST_ROUNDS):
        others = np.append(others, np.nan_to_num(law.drawn(own.size), nan=-np.inf))
        value, error, shared = bridge(own, others)
        if error < _AIM:
            break
    error = float(np.hypot(error, np.finfo(chains.space.free.dtype).eps * (size + abs(value))))
    if error < _ROUGH and shared > _FEWEST_SHARED:
        return value, error, []
    doubt = "is large" if shared > _FEWEST_SHARED else "cannot be trusted"
    notice = Notice(
        "rough_evidence",
        f"The error of the log evidence {doubt}, since few of the draws lie where the law that was "
        "fitted to them does. Take more draws, or use sx.integration.tempered_smc.",
    )
    return value, error, [notice]


def bridge(own: np.ndarray, others: np.ndarray) -> tuple[float, float, float]:
    """The estimate, its error (Frühwirth-Schnatter, 2004), and the points in the overlap.

    Args:
        own: log p − log q at the draws, with axes (chain, draw).
        others: The same at independent draws of q.
    """

    def effective(series: np.ndarray) -> float:
        size = Series(series[None]).mean_ess()[0] if np.ptp(own) > _AIM else np.inf
        return float(np.fmin(size, series.size))

    def chance(log_odds: np.ndarray) -> np.ndarray:
        return np.exp(-np.logaddexp(0, -log_odds))

    value = float(np.median(own))
    prior = np.log(effective(chance(own - value)) / len(others))
    for _ in range(200):  # each point's chance of having come from the other law
        of_own, of_others = chance(value - own - prior), chance(others - value + prior)
        value += (step := np.log(of_others.mean() / of_own.mean()) - prior)
        if not abs(step) > 1e-6:
            break
    pairs = (of_own, effective(of_own)), (of_others, len(others))
    variance = sum(x.var() / x.mean() ** 2 / count for x, count in pairs)
    return (
        float(value),
        variance**0.5,
        min(count * x.mean() ** 2 / (x**2).mean() for x, count in pairs),
    )


def _logdensity(chains: Chains, positions: np.ndarray) -> np.ndarray:
    return chains.states_at(positions).logdensity.astype(float)


def _normal(chains: Chains, at: Snapshot, draws: np.ndarray, rng: np.random.Generator) -> _Law:
    """A normal law in the learned coordinates, fitted to a third of the draws as a metric is."""
    learned, first = at.coordinates, draws.shape[1] // 3
    z = rows(learned.inverse(draws[:, :first]))
    z = z[np.isfinite(z).all(1)]
    law: Any = replace(identity(z.shape[1], z.dtype), centre=z.mean(0)).scaled(z.std(0))
    slopes = np.nan_to_num(chains.probe(learned)(z)[1]) if chains.holds_gradient else None
    law = law.refitted(Scatter.of(z[None], None if slopes is None else slopes[None]), True)[0]
    if slopes is not None:  # their mean would be zero, and so tells the error of the draws' mean
        shift = law.pull(None, slopes.mean(0))
        law = replace(law, centre=law.centre + law.times(shift.clip(-0.2, 0.2)))
    whole = learned.then(law)

    def ratios(noise: np.ndarray) -> np.ndarray:
        positions, log_det = whole.forward(noise)
        return _logdensity(chains, positions) + log_det - log_normal(noise)

    def drawn(count: int) -> np.ndarray:
        return ratios(rng.standard_normal((count, z.shape[1])))

    return _Law(lambda positions: ratios(whole.inverse(positions)), drawn, first)


def _mixed(chains: Chains, at: Snapshot, draws: np.ndarray, rng: np.random.Generator) -> _Law:
    """The mixture from which the chains jump."""
    mixture: Mixture = at.method.mixture  # type: ignore[attr-defined]

    def ratios(positions: np.ndarray) -> np.ndarray:
        return _logdensity(chains, positions) - log_sum(mixture.terms(positions))

    def drawn(count: int) -> np.ndarray:
        shares = mixture.shares.astype(float)
        picks = rng.choice(len(shares), count, p=shares / shares.sum())
        noise = student_noise(rng, count, draws.shape[-1])
        return ratios(mixture.centres[picks] + times(mixture.roots[picks], noise))

    return _Law(ratios, drawn)


def _nested(chains: Chains, at: Snapshot, draws: np.ndarray, rng: np.random.Generator) -> _Law:
    """The kernel's own laws, for the hyperparameters and for the effects given those."""
    from stochax.mcmc._engine.latent import programs_of  # which most runs never need

    kernel: Any = at.method
    laplace, arms, marginal = kernel.laplace, kernel.arms, kernel.marginal
    programs = programs_of(chains, effects := laplace.structure.effects)

    def ratios(scores: np.ndarray) -> np.ndarray:
        h, found = scores[:, laplace.held], programs.weigh(laplace, scores)
        proposed = arms.log_prob(h, marginal.log_prob(h)) + log_normal(scores[:, effects])
        return found.logdensity + found.log_det - proposed

    def drawn(count: int) -> np.ndarray:
        scores = rng.standard_normal((count, len(effects)))
        noise = student_noise(rng, count, len(laplace.held))
        scores[:, laplace.held] = arms.forward(rng.random(count), noise, marginal.forward(noise)[0])
        return ratios(scores)

    return _Law(lambda positions: ratios(programs.weigh(laplace, positions).scores), drawn)
