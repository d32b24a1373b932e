"""Problems that call a solver, or code that JAX cannot see into."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import stochax as sx


class Counted:
    """A NumPy function, which counts its calls. ``boxed`` is the same for JAX."""

    def __init__(self, function, shape=()):
        self._function, self._shape, self.calls = function, shape, 0

    def __call__(self, x):
        self.calls += 1
        with np.errstate(all="ignore"):
            return np.asarray(self._function(np.asarray(x, float)), x.dtype)

    def boxed(self, x):
        kind = jax.ShapeDtypeStruct(self._shape, x.dtype)
        return jax.pure_callback(self, kind, x, vmap_method="sequential")


def two_peaks(x, t):
    """Each has a log-height, a place and a log-width."""
    return sum(np.exp(a - ((t - b) / np.exp(c)) ** 2 / 2) for a, b, c in (x[:3], x[3:]))


def decays(x, t):
    """Two exponentials, on a line."""
    return np.exp(x[0] - t * np.exp(x[1])) + np.exp(x[2] - t * np.exp(x[3])) + x[4] + x[5] * t


def oscillation(x, t):
    return np.exp(x[0] - t * np.exp(x[1])) * np.cos(np.exp(x[2]) * t + x[3]) + x[4] + x[5] * t


CURVES = {
    "two peaks": (two_peaks, [0.5, 1.5, -0.7, 0, 3, -0.5]),
    "decays": (decays, [1, 1.5, 0.5, -0.3, 0.3, 0.1]),
    "oscillation": (oscillation, [0.5, -1, 0.8, 0.3, 0.2, -0.1]),
}


def curve(name, seed=0):
    """The residuals of six parameters, with those of a normal prior, and a start."""
    (function, truth), rng, t = CURVES[name], np.random.default_rng(seed), np.linspace(0, 5, 60)
    y = function(np.array(truth), t) + 0.1 * rng.normal(size=len(t))
    start = truth + 0.2 * rng.normal(size=6)
    return lambda x: np.append((function(x, t) - y) / 0.1, (x - start) / 0.5), start


def lotka_volterra(seed=0, **settings):
    """Arguments for `stochax.sample`, with the priors of Carpenter's hares and lynxes (2018)."""
    import diffrax

    times = np.arange(21.0)

    def solved(p):
        def rates(_, u, r):
            return u * jnp.stack([r[0] - r[1] * u[1], r[3] * u[0] - r[2]])

        usual = {"stepsize_controller": diffrax.PIDController(rtol=1e-5, atol=1e-5)}
        given = diffrax.ODETerm(rates), diffrax.Tsit5(), 0, 20, 0.1, p["first"], p["rates"]
        return diffrax.diffeqsolve(*given, saveat=diffrax.SaveAt(ts=times), **usual | settings).ys

    def logdensity(p, logs):
        prior = norm.logpdf(p["rates"], centres, np.array([0.5, 0.05, 0.5, 0.05])).sum()
        for name, centre in [("first", np.log(10)), ("noise", -1)]:
            prior += jnp.sum(norm.logpdf(jnp.log(p[name]), centre) - jnp.log(p[name]))
        return prior + norm.logpdf(logs, jnp.log(solved(p)), p["noise"]).sum()

    centres = np.array([1, 0.05, 1, 0.05])
    logs = np.log(solved(TRUTH)) + 0.25 * np.random.default_rng(seed).normal(size=(21, 2))
    init = {"rates": centres, "first": np.full(2, 10.0), "noise": np.full(2, np.exp(-1))}
    return {
        "logdensity": logdensity,
        "init": init,
        "args": (logs,),
        "constraints": sx.constraints.positive,
    }


TRUTH = {"rates": np.array([0.55, 0.028, 0.8, 0.024]), "first": np.array([34.0, 5.9])}
