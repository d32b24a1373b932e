"""Which sampler reaches the neck of the centred eight schools? Draws the picture of the README."""

import numpy as np
from scipy import integrate, stats

from benchmarks import hard_posteriors
from benchmarks.chart import draw_neck
from benchmarks.contenders import make_sampler
from benchmarks.harness import measure, print_table, serve

KEYS = 10
SAMPLERS = {"NumPyro's NUTS": "NumPyro diagonal", "stochax": "stochax"}
LOG_TAU = np.linspace(-15, 6, 2101)


def runs(contender):
    model = hard_posteriors.load("eight_schools")
    sampler = make_sampler(contender, model)
    draws = [sampler(key, model.args)[0] for key in range(KEYS)]
    return [
        {"log_tau": np.log(p["tau"]).ravel().tolist(), "theta": p["theta"][..., 0].ravel().tolist()}
        for p in draws
    ]


def exact_density(y, sigma):
    """The posterior of log tau on the grid. Given tau, the data are jointly normal."""
    covariances = [np.diag(sigma**2 + tau**2) + 5**2 for tau in np.exp(LOG_TAU)]
    likelihood = np.array([stats.multivariate_normal.pdf(y, cov=each) for each in covariances])
    density = likelihood * stats.halfcauchy.pdf(np.exp(LOG_TAU), scale=5) * np.exp(LOG_TAU)
    return density / integrate.trapezoid(density, LOG_TAU)


def main():
    density = exact_density(*map(np.asarray, hard_posteriors.load("eight_schools").args))
    truth = np.interp(0, LOG_TAU, integrate.cumulative_trapezoid(density, LOG_TAU, initial=0))
    rows, shown = [("Exact", f"{truth:.1%}", "")], {}
    for name, contender in SAMPLERS.items():
        found = sorted(measure("neck", "runs", contender), key=share_in_neck)
        shown[name] = found[KEYS // 2]
        ends = (f"{share_in_neck(run):.1%}" for run in (found[0], found[-1]))
        rows.append((name, f"{share_in_neck(shown[name]):.1%}", " to ".join(ends)))
    columns = "Source", "Probability that tau < 1", f"Range over {KEYS} keys"
    print_table(dict(zip(columns, row, strict=True)) for row in rows)
    draw_neck(shown, LOG_TAU, density)


def share_in_neck(run):
    return np.mean(np.less(run["log_tau"], 0))


if __name__ == "__main__":
    serve([runs], main, peers=["numpyro"])
