"""A linear regression whose posterior and evidence have closed forms, and a test of draws by them.

The coefficients are normal given the noise's variance, which has an inverse gamma prior.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import gamma, norm
from scipy import stats

import stochax as sx

SHAPE, RATE = 3.0, 2.0
CONSTRAINTS = {"variance": sx.constraints.positive}
BATCHES, MOST_ERRORS, WIDEST_ERROR = 40, 7.0, 0.25
"""With 40 batches, even 20,000 right estimates are unlikely to stray by 7 standard errors."""


def logdensity(p, x, y):
    variance, sd = p["variance"], jnp.sqrt(p["variance"])
    prior = gamma.logpdf(1 / variance, SHAPE, scale=1 / RATE) - 2 * jnp.log(variance)
    return prior + norm.logpdf(p["beta"], 0, sd).sum() + norm.logpdf(y, x @ p["beta"], sd).sum()


def flat(draws):
    """The coefficients and then the variance, along a last axis."""
    return np.concatenate([draws["beta"], np.asarray(draws["variance"])[..., None]], axis=-1)


class Data(NamedTuple):
    """Correlated predictors, and a response for each data set along the first axis of ``y``."""

    x: np.ndarray
    y: np.ndarray

    @classmethod
    def simulated(cls, sets, rows, size):
        rng = np.random.default_rng(0)
        x = rng.normal(size=(rows, size)) + rng.normal(size=(rows, 1))
        y = rng.normal(size=(sets, size)) @ x.T + rng.normal(size=(sets, rows))
        return cls(x.astype(np.float32), y.astype(np.float32))

    @property
    def init(self):
        return {"beta": np.zeros(self.x.shape[1]), "variance": 1.0}

    def standardised(self, draws):
        """Draws in units of the true posterior, with axes (data set, chain, draw, entry)."""
        x, y = self.x.astype(float), self.y.astype(float)
        covariance = np.linalg.inv(x.T @ x + np.eye(x.shape[1]))
        beta = y @ x @ covariance
        shape, rate = SHAPE + len(x) / 2, RATE + np.sum(y * (y - beta @ x.T), 1, keepdims=True) / 2
        variance = rate / (shape - 1)
        mean = np.hstack([beta, variance])
        sd = np.hstack([np.sqrt(variance * np.diag(covariance)), variance / np.sqrt(shape - 2)])
        draws = flat(draws)
        return (draws.reshape(len(y), *draws.shape[-3:]) - mean[:, None, None]) / sd[:, None, None]

    def log_evidence(self):
        """That of the first data set."""
        x = self.x.astype(float)
        spread = RATE / SHAPE * (np.eye(len(x)) + x @ x.T)
        return float(stats.multivariate_t(shape=spread, df=2 * SHAPE).logpdf(self.y[0]))


def verdict(z):
    """Whether standardised draws have a mean of 0 and a variance of 1, and their effective number.

    The errors come from the means of batches, and so from none of stochax's own diagnostics. Draws
    so few that they could hide a large error are not right either.
    """
    z = z.reshape(len(z), -1, z.shape[-1])
    z = z[:, : z.shape[1] // BATCHES * BATCHES].reshape(len(z), BATCHES, -1, z.shape[-1])
    means = np.stack([z.mean(2), (z**2 - 1).mean(2) / np.sqrt(2)])
    errors = means.std(2, ddof=1) / np.sqrt(BATCHES)
    close = np.abs(means.mean(2)) < MOST_ERRORS * errors
    right = close.all() and errors.max() < WIDEST_ERROR
    return {"right": bool(right), "ess": float(len(z) / np.mean(errors[0] ** 2))}
