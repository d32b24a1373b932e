"""The ten posteriors in a new process for each run, beside NumPyro and BlackJAX."""

import statistics

from benchmarks import posteriors
from benchmarks.chart import draw_race
from benchmarks.contenders import CONTENDERS, make_sampler, median, rate, with_limit
from benchmarks.harness import measure, print_table, serve
from benchmarks.phases import phase_cells

KEYS, TIMEOUT = 3, 40
HOPELESS = 0.7
"""A peer's setting gets no more keys once it has less than this share of the best one's speed."""


def run(contender, name, key):
    model = posteriors.load(name)
    draws, measured = make_sampler(contender, model)(key, model.args)
    measured = with_limit(model, measured) if contender == "stochax" else measured
    return {**measured, **posteriors.score(name, model.report(draws))}


def race(name):
    """Our runs, and the name and right runs of the best peer."""
    runs = {contender: [] for contender in CONTENDERS if "jit" not in contender}
    for key in range(KEYS):
        for contender, own in list(runs.items()):
            found = measure("race", "run", contender, name, key, timeout=TIMEOUT)
            if contender == "stochax" or (found and posteriors.is_right(found)):
                own.append(found)
            elif not found:
                del runs[contender]
        peers = {contender: rate(own) for contender, own in list(runs.items())[1:] if own}
        best = max(peers, key=peers.get, default=None)
        for contender in [each for each in peers if peers[each] < HOPELESS * peers[best]]:
            del runs[contender]
    posteriors.require_right(name, runs["stochax"])
    return runs["stochax"], best, runs[best]


def main():
    races = {posteriors.title(name): race(name) for name in posteriors.names()}
    ratios = {title: rate(ours) / rate(theirs) for title, (ours, _, theirs) in races.items()}
    print_table(
        {
            "Posterior": title,
            "Seconds": f"{median('seconds', ours):.1f}",
            "ESS": f"{median('ess', ours):,.0f}",
            "Best peer": best,
            "Its seconds": f"{median('seconds', theirs):.1f}",
            "Its ESS": f"{median('ess', theirs):,.0f}",
            "Ratio": f"{ratios[title]:.1f}×",
        }
        for title, (ours, best, theirs) in races.items()
    )
    print(f"\nGeometric mean: **{statistics.geometric_mean(ratios.values()):.1f}×**. Our seconds:")
    print_table({"Posterior": title, **phase_cells(ours)} for title, (ours, *_) in races.items())
    draw_race(races, ratios)


if __name__ == "__main__":
    serve([run], main, peers=["numpyro", "blackjax"])
