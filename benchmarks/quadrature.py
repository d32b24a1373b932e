"""The default of `integrate` on a line, beside SciPy's `quad`."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import stochax as sx
from benchmarks.classic_integrals import CLASSICS
from benchmarks.harness import measure, print_table, serve

FAMILIES = {
    "exp(−ax²)·cos x on [0, 3]": (lambda xp, x, a: xp.exp(-a * x**2) * xp.cos(x), 3),
    "xᵃ·log x on [0, 1]": (lambda xp, x, a: x ** (a / 10) * xp.log(x), 1),
    "exp(−ax)/(1 + x) on [0, ∞)": (lambda xp, x, a: xp.exp(-a * x) / (1 + x), np.inf),
    "abs(x − a/10) on [0, 1]": (lambda xp, x, a: abs(x - a / 10), 1),
}


def classics():
    """For each integral and contender: the relative error, the one claimed, and any warning."""
    from scipy import integrate

    rows = []
    for f, low, high, truth in CLASSICS.values():
        ours = sx.integrate(functools.partial(f, jnp), low, high, key=0)
        value, error, *rest = integrate.quad(functools.partial(f, np), low, high, full_output=True)
        rows.append(
            [
                [
                    abs(ours.value / truth - 1),
                    abs(2 * ours.stderr / truth),
                    bool(ours.warnings),
                    ours.num_evaluations,
                ],
                [abs(value / truth - 1), abs(error / truth), len(rest) > 1, rest[0]["neval"]],
            ]
        )
    return np.array(rows, float).tolist()


def many(index):
    from scipy import integrate

    f, high = list(FAMILIES.values())[index]
    values = np.random.default_rng(0).uniform(0.5, 10, 1000)

    @jax.jit
    @jax.vmap
    def ours(a):
        return sx.integrate(functools.partial(f, jnp), 0, high, args=(a,), key=0).value

    def theirs(values):
        return [integrate.quad(functools.partial(f, np), 0, high, args=(a,))[0] for a in values]

    def timed(function):
        began = time.perf_counter()
        np.asarray(function(values))
        return time.perf_counter() - began

    first = timed(ours)
    np.testing.assert_allclose(ours(values), theirs(values), rtol=1e-4)
    return [first, *np.median([[timed(ours), timed(theirs)] for _ in range(7)], axis=0)]


def main():
    error, claimed, warned, evaluations = np.transpose(measure("quadrature", "classics"))
    print_table(
        {
            f"Of {len(CLASSICS)} integrals": name,
            "With 10 digits": str(np.sum(error[k] < 1e-10)),
            "Warned": str(int(warned[k].sum())),
            "Outside the stated error, quietly": str(
                np.sum((error[k] > claimed[k]) & (warned[k] == 0))
            ),
            "Median evaluations": f"{np.median(evaluations[k]):,.0f}",
        }
        for k, name in enumerate(["stochax", "quad"])
    )
    runs = [measure("quadrature", "many", index) for index in range(len(FAMILIES))]
    print_table(
        {
            "1,000 integrals of": name,
            "First call, s": f"{first:.1f}",
            "Then, ms": f"{1e3 * ours:.1f}",
            "quad's ms": f"{1e3 * theirs:.0f}",
            "Sooner by": f"{theirs / ours:.1f}×",
        }
        for name, (first, ours, theirs) in zip(FAMILIES, runs, strict=True)
    )


if __name__ == "__main__":
    serve([classics, many], main, peers=["scipy"])
