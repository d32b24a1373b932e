"""Fit a mixture to a density by its values alone (Cornuet and others, 2012).

Each round draws from the last fit. All draws so far are weighted as if they came from all the fits
together, and the next fit is to those.
"""

from collections.abc import Callable

import numpy as np

from stochax._conditional.mixture import FREEDOM, Mixture, log_sum, student_noise, times
from stochax._core.running.weights import effective_size, normalized
from stochax._geometry.probing import Evaluate

_DRAWS, _FOR_EACH_ENTRY, _MOST_ROUNDS, _TURNS = 100, 50, 20, 12
_LAWS, _MOST_LAWS = 3, 12
_GOOD, _HOPELESS = 0.6, 0.03
"""Shares of a round's draws that are effective: one that ends the fit, and one that gives up."""

Values = Callable[[np.ndarray], np.ndarray]


def with_differences(values: Values, eps: float) -> Evaluate:
    """Values with gradients, by forward differences."""

    def evaluate(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size, steps = rows.shape[1], 4 * eps**0.5 * np.maximum(np.abs(rows), 1)
        found = values(
            (rows[:, None] + np.eye(size + 1, size, -1) * steps[:, None]).reshape(-1, size)
        )
        found = found.reshape(len(rows), size + 1)
        return found[:, 0], (found[:, 1:] - found[:, :1]) / steps

    return evaluate


@np.errstate(all="ignore")
def adapted(values: Values, first: Mixture, rng: np.random.Generator) -> tuple[Mixture, float]:
    """The fit, and about what share of its draws are effective."""
    size, fits, shares = (
        first.centres.shape[1],
        [_divided(first, max(_LAWS // len(first.shares), 1), rng)],
        list[float](),
    )
    count, x, heights = _DRAWS + _FOR_EACH_ENTRY * size, np.zeros((0, size)), np.zeros(0)
    for _ in range(_MOST_ROUNDS):
        fit = fits[-1]
        own = rng.choice(len(fit.shares), count, p=fit.shares)
        new = fit.centres[own] + times(fit.roots[own], student_noise(rng, count, size))
        found = values(new)
        x, heights = (
            np.vstack([x, new]),
            np.append(heights, np.where(found < np.inf, found, -np.inf)),
        )
        share = effective_size(heights[-count:] - log_sum(fit.terms(new))) / count
        shares.append(float(np.nan_to_num(share)))
        if not shares[-1] or (len(shares) > 3 and max(shares) < _HOPELESS):
            return fit, 0.0
        logs = heights - log_sum(np.stack([log_sum(each.terms(x)) for each in fits], axis=1))
        grows = len(shares) % 2 == 0 and shares[-1] < _GOOD * 0.8 and len(fit.shares) < _MOST_LAWS
        fits.append(_refitted(_divided(fit, 2, rng) if grows else fit, x, logs))
        stalled = len(shares) > 8 and np.mean(shares[-3:]) < np.mean(shares[-6:-3])
        if stalled or (len(shares) > 2 and min(shares[-2:]) > _GOOD):
            break
    return fits[-1], float(np.mean(shares[-2:]))


def _divided(mixture: Mixture, parts: int, rng: np.random.Generator) -> Mixture:
    """Each law as a few that lie close together, so that they can follow a skew or a bend."""
    own = np.repeat(np.arange(len(mixture.shares)), parts)
    noise = rng.normal(size=(len(own), size := mixture.centres.shape[1])) / (2 * size**0.5)
    centres = mixture.centres[own] + times(mixture.roots[own], noise)
    return Mixture.of(normalized(np.log(mixture.shares[own])), centres, mixture.roots[own])


def _refitted(fit: Mixture, x: np.ndarray, logs: np.ndarray) -> Mixture:
    """Expectation-maximisation, in which the old laws count as some draws more."""
    weights = normalized(np.minimum(logs, np.sort(logs[logs > -np.inf])[-3:][0]))
    weights, size = weights / (weights @ weights), x.shape[1]
    old, prior = fit, 2.0 + 2 * size
    for _ in range(_TURNS):
        owned = weights[:, None] * np.exp(fit.log_owned(x))
        pulls = owned * (FREEDOM + size) / (FREEDOM + (fit.noise(x) ** 2).sum(-1))
        centres = (pulls.T @ x + old.centres) / (pulls.sum(0)[:, None] + 1)
        offsets, counts = x - centres[:, None], owned.sum(0) + prior
        spread = offsets.mT * pulls.T[:, None] @ offsets + prior * old.roots @ old.roots.mT
        fit = Mixture.of(
            counts / counts.sum(), centres, np.linalg.cholesky(spread / counts[:, None, None])
        )
    return fit
