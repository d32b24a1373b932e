"""The ten posteriors again with new data, beside BlackJAX. Both are already compiled."""

import statistics
from operator import itemgetter

from benchmarks import posteriors
from benchmarks.contenders import make_sampler, median, rate, with_limit
from benchmarks.harness import measure, print_table, serve
from benchmarks.phases import PHASES, phase_cells

KEYS, PATIENCE, TIMEOUT = 5, 10, 60
"""A sampler gets no more keys after PATIENCE seconds, and none at all after TIMEOUT."""
PEERS = ["BlackJAX diagonal", "BlackJAX dense"]


def runs(contender, name):
    """Compile on altered data, and time the real data, whose answer is known."""
    model = posteriors.load(name)
    sampler = make_sampler(contender, model)
    sampler(KEYS, tuple(1.01 * array for array in model.args))
    found = []
    while len(found) < KEYS and sum(facts["seconds"] for _, facts in found) < PATIENCE:
        found.append(sampler(len(found), model.args))
    limit = with_limit(model, found[0][1]) if contender == "stochax" else {}
    return [limit | facts | posteriors.score(name, model.report(draws)) for draws, facts in found]


def main():
    rows, ratios = [], []
    for name in posteriors.names():
        ours = measure("refit", "runs", "stochax", name)
        posteriors.require_right(name, ours)
        peers = [measure("refit", "runs", peer, name, timeout=TIMEOUT) or [] for peer in PEERS]
        right = [own for runs in peers if (own := list(filter(posteriors.is_right, runs)))]
        if not right:
            print(f"\nBlackJAX has no right run in {TIMEOUT} s on {posteriors.title(name)}.")
            continue
        theirs = max(right, key=rate)
        jitted = measure("refit", "runs", "stochax under jit", name, timeout=TIMEOUT) or []
        sound = jitted and all(run["converged"] and posteriors.is_right(run) for run in jitted)
        ratios.append([rate(own) / rate(theirs) for own in (ours, jitted if sound else ours)])
        rows.append(
            {
                "Posterior": posteriors.title(name),
                "BlackJAX's ms": f"{1000 * median('seconds', theirs):,.0f}",
                "Our ms": f"{1000 * median('seconds', ours):,.0f}",
                **phase_cells(ours, scale=1000, digits=0, phases=PHASES[2:]),
                "Ratio": f"{ratios[-1][0]:.1f}×",
                "Our ms under jit": f"{1000 * median('seconds', jitted):,.0f}" if sound else "–",
                "Its ratio": f"{ratios[-1][1]:.1f}×" if sound else "–",
            }
        )
    print_table(rows)
    plain, best = (statistics.geometric_mean(map(way, ratios)) for way in (itemgetter(0), max))
    print(f"\nGeometric mean: {plain:.1f}×, and with the quicker of the two **{best:.1f}×**.")


if __name__ == "__main__":
    serve([runs], main, peers=["blackjax"])
