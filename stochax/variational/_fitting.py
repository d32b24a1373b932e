"""Run a method to its end, seek the mass that it misses, and judge the fit, or else stop early."""

import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.running.budget import Spent, current_budget
from stochax._core.running.forecast import Outlook
from stochax._core.trees.records import replace
from stochax._geometry.bijection import Composed
from stochax._geometry.linear import identity
from stochax.variational._density import Density
from stochax.variational._methods import ELBO, Method
from stochax.variational._modes import Mode, other_modes
from stochax.variational._nested import pool_for
from stochax.variational._pool import Pool
from stochax.variational._verdict import Verdict, doubt_of, is_hopeless, judge, notices

Outcome = tuple[Pool, Verdict, list[Mode], list[Notice]]

_INTERRUPTED = Notice(
    "interrupted", "The fit stopped early, and its draws are not corrected. Run it again."
)


def fit_and_judge(
    method: Method, density: Density, starts: np.ndarray, draws: int, rng: np.random.Generator
) -> Outcome:
    """Fit from the first start. If another start finds a mode with more mass, fit again there."""
    law, pool, modes, quick, start = None, None, [], None, starts[0]
    try:
        for _ in range(2):
            density.progress.start("fitting", None, "gradients", density.num_gradients)
            for law in method._laws(density, starts, rng):
                quick = law if law.pulls else quick  # the latest that is quick to draw from
            assert law is not None
            # The search may have weighed this law already, but it then chose the law for those
            # weights. Reusing them would bias the evidence upward.
            pool = pool_for(density, law, density.trial_length, rng)
            # No use seeking modes, as in a neural network. A nested law has sought its own.
            if not law.pulls or (isinstance(method, ELBO) and is_hopeless(pool)):
                break
            modes = other_modes(density, pool, start, rng)
            if not (modes and modes[0].distinct and modes[0].log_mass > 0.2):
                break
            starts = np.vstack([modes[0].position, law.forward(np.zeros(pool.size))[0], starts])
        assert pool is not None
        density.progress.start("weighing", None, "draws")
        verdict = judge(density, pool, modes, draws)
    except Spent:
        if pool is not None and pool.law is law:
            return _partly_weighed(density, pool, modes)
        return _unweighed(density, quick, starts[0], rng)
    except KeyboardInterrupt:
        if law is None:
            raise
        pool = pool_for(density, law, 32 * current_budget().allows(32), rng)
        return pool, Verdict(False, "interrupted"), [], [_INTERRUPTED]
    return pool, verdict, modes, list(notices(density, pool, verdict, modes))


def _partly_weighed(density: Density, pool: Pool, modes: list[Mode]) -> Outcome:
    """The draws are corrected if the weights so far can be trusted."""
    doubt = doubt_of(pool.weights)
    verdict = Verdict(not doubt, doubt)
    spent = current_budget().notice(
        f"after {len(pool):,} proposals",
        "The search for other modes and for long tails is not complete. Raise the limit.",
    )
    return pool, verdict, modes, [spent, *notices(density, pool, verdict, modes)]


def _unweighed(
    density: Density, law: Composed | None, start: np.ndarray, rng: np.random.Generator
) -> Outcome:
    state = "come from the fit so far, and are neither checked nor corrected"
    if law is None:
        law = Composed(
            (replace(identity(len(start), np.dtype(float)), centre=start.astype(float)),)
        )
        state = "are only scattered about the start, and say nothing of the target"
    spent = current_budget().notice("while fitting", f"The draws {state}. Raise the limit.")
    return Pool(density, law, 0, rng), Verdict(False, "unweighed"), [], [spent]


def is_partial(found: list[Notice]) -> bool:
    return any(notice.code in ("interrupted", "budget_spent") for notice in found)


def outlook(method: Method, density: Density, draws: int) -> Outlook:
    """The work that is left. A fit that has outlasted the usual one may take as long again.

    A proposal counts as half a gradient, and a costly model may need none.
    """
    usual = method._usual_gradients(density.space.free.size) + 2 * draws * (not density.costly)
    left = max(usual - density.num_evaluations, density.num_gradients)
    return Outlook(left, f"the fit may need {float(f'{left:.1g}'):,.0f} more evaluations")
