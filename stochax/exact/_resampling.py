"""Importance resampling: draw from q, and pick among the draws with weights p/q."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from stochax._core.auditing.binding import bind
from stochax._core.inputs.checks import check_count, require_concrete
from stochax._core.inputs.keys import as_key, draw_key_words, seed_from
from stochax._core.inputs.values import as_point
from stochax._core.reporting.display import Shown
from stochax._core.reporting.notices import Notice, issue
from stochax._core.reporting.words import counted
from stochax._core.running.machine import check_memory
from stochax._core.running.weights import effective_size, normalized, systematic
from stochax._core.trees.arrays import AnyArray, Key, PyTree, concatenate, is_traced, take
from stochax._core.trees.settings import usual_settings
from stochax.diagnostics._pareto import HEAVY, pareto_shape
from stochax.distributions._law import Law
from stochax.exact._ratio import Counted, propose


@usual_settings()
def normalize_weights(log_weights: Any) -> AnyArray:
    """Weights that sum to one, from a vector of log-weights, however large or small those are.

    >>> sx.exact.normalize_weights([-1000, -1001]).round(3).tolist()
    [0.731, 0.269]
    """
    return normalized(_checked(log_weights))


@usual_settings()
def resample(key: Key | int, log_weights: Any, n: int) -> jax.Array:
    """Pick ``n`` indices by systematic resampling, and return them in random order.

    An index with the normalised weight w appears n·w times, rounded up or down at random.

    >>> np.bincount(sx.exact.resample(0, np.log([1, 3]), 100)).tolist()
    [25, 75]
    """
    mark_key, order_key = jax.random.split(as_key(key))
    picks = systematic(_checked(log_weights), check_count("n", n), jax.random.uniform(mark_key))
    return jax.random.permutation(order_key, picks)


def _checked(log_weights: Any) -> AnyArray:
    logs = as_point("log_weights", log_weights)
    if getattr(logs, "ndim", None) != 1:
        raise ValueError(f"log_weights must be a vector; got shape {np.shape(logs)}.")
    if is_traced(logs):
        return logs
    if logs.max() == -np.inf:
        raise ValueError("log_weights are all -inf. Use a proposal that covers the target.")
    if not logs.max() < np.inf:
        raise ValueError(f"log_weights hold {logs.max()}. Write -inf for a weight of zero.")
    return logs.astype(float)


@dataclasses.dataclass(frozen=True, repr=False)
class Resampled(Shown):
    """The result of `importance_resample`.

    Attributes:
        draws: n draws along a leading axis, in which a proposal may appear more than once.
        ess: The effective sample size of the proposals' weights.
        pareto_k: The Pareto shape of the largest weights. From 1/2, the weights have no finite
            variance.
        log_evidence: The logarithm of the mean weight, which estimates the target's integral.
        num_evaluations: The number of calls of the log-density, one for each proposal.
    """

    draws: PyTree
    ess: float
    pareto_k: float
    log_evidence: float
    num_evaluations: int
    _notices: tuple[Notice, ...]

    def _headline(self) -> str:
        return (
            f"Importance resampling: {counted(len(jax.tree.leaves(self.draws)[0]), 'draw')} from "
            f"{self.num_evaluations:,} proposals; ESS {self.ess:,.0f}, Pareto k "
            f"{self.pareto_k:.2f}."
        )


@usual_settings()
def importance_resample(
    logdensity: Callable[..., Any],
    proposal: Any,
    *,
    key: Key | int,
    n: int,
    args: tuple[Any, ...] = (),
    num_proposals: int | None = None,
) -> Resampled:
    """Draw ``n`` points from exp(``logdensity(x, *args)``), by sampling-importance-resampling.

    It draws many proposals, and picks among them in proportion to their weights. Unlike
    `accept_reject` it needs no bound, but it is exact only as ``num_proposals`` goes to infinity.
    The default is 20n proposals, and at least 4,096.

    >>> wide = sx.distributions.Normal(0, 3)
    >>> result = sx.exact.importance_resample(lambda x: -((x - 1) ** 2), wide, key=0, n=5000)
    >>> round(float(result.draws.mean()), 1)
    1.0
    """
    require_concrete("importance_resample", "sx.exact.resample")
    n, rng = check_count("n", n), np.random.default_rng(seed_from(key))
    pool = (
        max(20 * n, 4096) if num_proposals is None else check_count("num_proposals", num_proposals)
    )
    law = Law.of("proposal", proposal)
    each = law.layout().size * law.layout().dtype.itemsize + 16
    check_memory(2 * pool * each, f"{pool:,} proposals", "Lower num_proposals.")
    target = Counted(bind("logdensity", logdensity, law.example(), args), law.example(), 4096)

    batches = [propose(law, words, 4096) for words in draw_key_words(rng, -(-pool // 4096))]
    points, proposed = take(concatenate(batches), slice(pool))
    with np.errstate(invalid="ignore"):
        logs = target(points).astype(float) - proposed
    invalid = ~(logs < np.inf)
    logs[invalid] = -np.inf
    if logs.max() == -np.inf:
        cause = target.function.why_not_finite(take(points, 0))
        raise ValueError(
            f"logdensity is -inf or NaN at all {pool:,} proposals. "
            + (cause or "Use a proposal that covers the target.")
        )

    ess, shape = float(effective_size(logs)), pareto_shape(logs, np.isfinite(logs).sum())
    checks = {
        "invalid_density": invalid.any()
        and f"The weight was NaN or infinite at {invalid.sum():,} proposals, which were dropped. "
        "Return -inf where the density is zero.",
        "heavy_tails": shape > HEAVY
        and f"The weights have a heavy tail (Pareto k = {shape:.2f}), so the draws miss part of "
        "the target. Widen the proposal, or give it heavier tails.",
        "low_ess": ess < n / 2
        and f"The proposals are worth only {ess:,.0f} independent draws, and you asked for {n:,}. "
        "Raise num_proposals, or bring the proposal closer to the target.",
    }
    found = (Notice(code, message) for code, message in checks.items() if message)
    issue(notices := (*target.notices(law), *found))
    draws = take(points, rng.permutation(systematic(logs, n, rng.random())))
    return Resampled(draws, ess, shape, np.logaddexp.reduce(logs) - np.log(pool), pool, notices)
