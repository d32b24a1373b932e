"""Did coaching raise test scores? The experiments in eight schools, from Rubin (1981)."""

import jax
import numpy as np
from jax.scipy.stats import cauchy, norm

import stochax as sx

jax.config.update("jax_enable_x64", True)

effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def logdensity(p, effects, errors):
    """School j has the true effect mu + tau·z[j]. This non-centred form has no funnel."""
    prior = norm.logpdf(p["mu"], 0, 5) + cauchy.logpdf(p["tau"], 0, 5) + norm.logpdf(p["z"]).sum()
    return prior + norm.logpdf(effects, p["mu"] + p["tau"] * p["z"], errors).sum()


fit = sx.sample(
    logdensity,
    {"mu": 0.0, "tau": 1.0, "z": np.zeros(8)},
    args=(effects, errors),
    constraints={"tau": sx.constraints.positive},
    key=0,
)
print(fit)
print(f"\nThe mean effect mu is positive with probability {np.mean(fit.draws['mu'] > 0):.2f}.")
