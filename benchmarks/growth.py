"""How time and memory grow with a long autoregression and with a lattice, from a cold start."""

import time

import stochax as sx
from benchmarks.harness import measure, peak_megabytes, print_table, serve
from tests.latent import generated

SIZES = {"long_autoregression": (10_000, 100_000), "large_lattice": (50, 100)}


def run(name, size):
    model = getattr(generated, name)(size)
    settings = {"args": model.args, "constraints": model.constraints, "keep": model.quantities}
    began = time.perf_counter()
    fit = sx.sample(model.logdensity, model.init, key=0, **settings)
    seconds, megabytes = time.perf_counter() - began, peak_megabytes()
    sparsity, score = fit._end.method.laplace.structure.sparsity, model.score(fit.draws)
    return {
        "Model": name.split("_")[1],
        "Effects": f"{model.size:,}",
        "Outcome": ("right" if generated.is_right(score) else "wrong")
        + ", warns" * bool(fit.warnings),
        "ESS": f"{score['ess']:,.0f}",
        "Multiplications in a factorisation": (
            f"{sparsity.updates.size // 4 + len(sparsity.core) ** 3 // 6:,}"
        ),
        "Seconds": f"{seconds:.0f}",
        "Peak MB": f"{megabytes:,.0f}",
    }


def main():
    print_table(measure("growth", "run", name, size) for name in SIZES for size in SIZES[name])


if __name__ == "__main__":
    serve([run], main, peers=[], x64=False)
