"""Race stochax against NumPyro and BlackJAX on the ten posteriors, and print a Markdown table.

Each run is a new process. Run nothing else meanwhile.
"""

import argparse
import statistics
import sys

from benchmarks import posteriors
from benchmarks.contenders import CONTENDERS
from benchmarks.harness import describe_machine, measure, print_table

HOPELESS = 4
"""A peer's setting gets no more keys once it has taken this many times as long as the best one."""
TIMEOUT = 60


def rate(runs):
    """Smallest bulk ESS a second: the median over keys. A run that timed out has none."""
    return statistics.median(run["ess"] / run["seconds"] if run else 0 for run in runs)


def race(name, keys):
    runs = {contender: [] for contender in CONTENDERS}
    racing = list(CONTENDERS)
    for key in range(keys):
        for contender in racing:
            run = measure("contenders", name, contender, key, timeout=TIMEOUT)
            print(name, contender, key, run, file=sys.stderr, flush=True)
            runs[contender].append(run)
        seconds = {c: runs[c][-1]["seconds"] if runs[c][-1] else float("inf") for c in racing}
        best = max(racing[1:], key=lambda contender: rate(runs[contender]))
        racing = [c for c in racing if c == "stochax" or seconds[c] <= HOPELESS * seconds[best]]
    return runs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=2)
    parser.add_argument("--only", default="", help="a part of a posterior's name")
    options = parser.parse_args()
    if posteriors.database() is None:
        sys.exit("Set STOCHAX_POSTERIORDB to a copy of github.com/stan-dev/posteriordb.")

    rows, ratios = [], []
    for name in [name for name in posteriors.MODELS if options.only in name]:
        peers = race(name, options.keys)
        ours = peers.pop("stochax")
        if not all(run and posteriors.is_right(run) for run in ours):
            sys.exit(f"stochax was wrong on {name}, so it has no speed: {ours}")
        best = max(peers, key=lambda contender: rate(peers[contender]))
        ratios.append(rate(ours) / rate(peers[best]))

        def median(field, runs):
            return statistics.median(run[field] for run in runs if run)

        rows.append(
            {
                "Posterior": name.partition("-")[0],
                "Seconds": f"{median('seconds', ours):.1f}",
                "ESS": f"{median('ess', ours):,.0f}",
                "Gradients": f"{median('gradients', ours):,.0f}",
                "Best peer": best,
                "Its seconds": f"{median('seconds', peers[best]):.1f}",
                "Its ESS": f"{median('ess', peers[best]):,.0f}",
                "Ratio": f"{ratios[-1]:.1f}×",
            }
        )
    print_table(rows)
    print(f"\nGeometric mean: {statistics.geometric_mean(ratios):.1f}×")
    print(describe_machine())


if __name__ == "__main__":
    main()
