"""`from_density` beside SciPy's PINV: the error in u, and the time to set up and to draw."""

import functools
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import stochax as sx
from benchmarks.harness import measure, print_table, serve

DRAWS = 10**6
DISTRIBUTIONS = {
    "gamma(3)": (lambda xp, x: 2 * xp.log(x) - x, stats.gamma(3)),
    "Student(3)": (lambda xp, x: -2 * xp.log1p(x**2 / 3), stats.t(3)),
    "beta(2, 30)": (lambda xp, x: xp.log(x) + 29 * xp.log1p(-x), stats.beta(2, 30)),
}


def timed(work):
    began = time.perf_counter()
    result = jax.block_until_ready(work())
    return result, time.perf_counter() - began


def both(name):
    """The two take turns, so that they share the machine's moods."""
    from scipy.stats.sampling import NumericalInversePolynomial

    logdensity, truth = DISTRIBUTIONS[name]
    density = types.SimpleNamespace(logpdf=functools.partial(logdensity, np))
    ours, our_setup = timed(
        lambda: sx.exact.from_density(functools.partial(logdensity, jnp), *truth.support())
    )
    theirs, their_setup = timed(
        lambda: NumericalInversePolynomial(
            density,
            domain=truth.support(),
            center=truth.median(),
            random_state=np.random.default_rng(0),
        )
    )
    seconds = [
        [timed(lambda k=k: ours.sample(k, DRAWS))[1], timed(lambda: theirs.rvs(DRAWS))[1]]
        for k in range(21)
    ]
    u = np.random.default_rng(0).random(DRAWS)
    errors = [np.abs(truth.cdf(x) - u).max() for x in (ours.quantile(u), theirs.ppf(u))]
    return [*errors, float(ours.error), our_setup, their_setup, *np.median(seconds, axis=0)]


def main():
    def row(name):
        ours, theirs, stated, our_setup, their_setup, our_time, their_time = measure(
            "inversion", "both", name
        )
        return {
            "Distribution": name,
            "Error in u": f"{ours:.0e}",
            "Stated": f"{stated:.0e}",
            "PINV's": f"{theirs:.0e}",
            "ns a draw": f"{1e9 * our_time / DRAWS:.0f}",
            "Faster by": f"{their_time / our_time:.1f}×",
            "Set-up": f"{our_setup:.2f} s",
            "PINV's set-up": f"{their_setup:.2f} s",
        }

    print_table([row(name) for name in DISTRIBUTIONS])


if __name__ == "__main__":
    serve([both], main, peers=["scipy"])
