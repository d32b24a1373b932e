"""Did coaching raise test scores? The experiments in eight schools, from Rubin (1981)."""

import jax
import numpy as np
from jax.scipy.stats import cauchy, norm

import stochax as sx

jax.config.update("jax_enable_x64", True)

effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def logdensity(p, effects, errors):
    """The schools' true effects theta come from one population, with mean mu and spread tau."""
    prior = norm.logpdf(p["mu"], 0, 5) + cauchy.logpdf(p["tau"], 0, 5)
    population = norm.logpdf(p["theta"], p["mu"], p["tau"]).sum()
    return prior + population + norm.logpdf(effects, p["theta"], errors).sum()


fit = sx.sample(
    logdensity,
    {"mu": 0.0, "tau": 1.0, "theta": np.zeros(8)},
    args=(effects, errors),
    constraints={"tau": sx.constraints.positive},
    key=0,
)
print(fit)
print(f"\nThe mean effect mu is positive with probability {np.mean(fit.draws['mu'] > 0):.2f}.")
