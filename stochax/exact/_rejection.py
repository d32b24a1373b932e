"""Accept-reject: propose x from g, and keep it with probability f(x) / (c·g(x))."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.auditing.binding import bind
from stochax._core.inputs.calls import call_traced, check_signature
from stochax._core.inputs.checks import check_count, check_number, require_concrete
from stochax._core.inputs.keys import draw_key_words, seed_from
from stochax._core.inputs.limits import as_box
from stochax._core.inputs.values import as_args
from stochax._core.reporting.display import Shown
from stochax._core.reporting.notices import Notice, issue
from stochax._core.reporting.words import counted
from stochax._core.running.machine import check_memory
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import Key, PyTree, concatenate, take
from stochax._core.trees.settings import usual_settings
from stochax.distributions import Uniform
from stochax.distributions._law import Law
from stochax.exact._envelope import Envelope, Family, Peak
from stochax.exact._ratio import Counted, propose

_MOST_RAISES, _DARTS = 20, 1500


class _Darts(NamedTuple):
    """The first proposals, for `stochax.plot.envelope`. All heights are logarithms.

    Attributes:
        level: The random height of each proposal under the envelope.
        target: log f, or NaN where a squeeze decided without it.
    """

    points: PyTree
    level: np.ndarray
    envelope: np.ndarray
    target: np.ndarray
    passed: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False)
class Accepted(Shown):
    """The result of `accept_reject`.

    Attributes:
        draws: n independent draws along a leading axis, or fewer with a warning.
        acceptance_rate: The fraction of proposals that were accepted.
        log_bound: log c, for the envelope c·g.
        mass_left_out: About what share of the target's mass the envelope leaves out. It is zero if
            the bound holds everywhere.
        num_proposals: How many proposals were made under that bound, in whole batches.
        num_needed: How many of those it took to get the draws.
        num_evaluations: The number of calls of the log-density, with those of the search for the
            bound.
        proposal: The distribution that was used.
        parameters: The parameters of that proposal, if it was chosen from a `Family`.
    """

    draws: PyTree
    acceptance_rate: float
    log_bound: float
    num_proposals: int
    num_evaluations: int
    proposal: Any
    parameters: PyTree
    mass_left_out: float
    num_needed: int
    _notices: tuple[Notice, ...]
    _darts: _Darts | None

    def _headline(self) -> str:
        text = (
            f"Accept-reject: {counted(len(jax.tree.leaves(self.draws)[0]), 'draw')} from "
            f"{counted(self.num_needed, 'proposal')}, with an acceptance rate of "
            f"{self.acceptance_rate:.3g} under a log bound of {self.log_bound:.6g}; "
            f"{counted(self.num_evaluations, 'evaluation')}."
        )
        if not self.mass_left_out:
            return text
        return (
            f"{text}\nThe target rises above this bound, which leaves out up to about "
            f"{self.mass_left_out:.1g} of its mass."
        )


@usual_settings()
def accept_reject(
    logdensity: Callable[..., Any],
    proposal: Any,
    *,
    key: Key | int,
    n: int,
    args: tuple[Any, ...] = (),
    log_bound: float | None = None,
    squeeze: tuple[Callable[..., Any] | None, Callable[..., Any] | None] = (None, None),
    max_proposals: int | None = None,
    progress: bool | None = None,
) -> Accepted:
    """Draw ``n`` independent points by rejection sampling from f = exp(``logdensity(x, *args)``).

    It needs a proposal density g and a bound c with f ≤ c·g. The draws lie in the support of g, so
    f may be left undefined elsewhere.

    Args:
        logdensity: log f, up to a constant.
        proposal: A distribution, a dict of independent ones, or a `Family` to choose from.
        log_bound: log c. With ``None``, an optimiser finds the least bound. Every proposal is
            checked against the bound. If one exceeds a bound that you gave, the result warns. If
            one exceeds a bound that was found, the bound is raised and sampling starts again.
        squeeze: Cheap functions ``(below, above)`` of ``(x, *args)``, with below ≤ log f ≤ above.
            Either may be ``None``. log f is evaluated only where they cannot decide.
        max_proposals: The largest number of proposals. The default is 1,000n, and at least ten
            million.
        progress: As for `stochax.minimize`.

    >>> def logdensity(x):
    ...     return 3 * jnp.log(x * (1 - x))
    >>> result = sx.exact.accept_reject(logdensity, sx.distributions.Uniform(0, 1), key=0, n=1000)
    >>> result.draws.shape, round(float(np.exp(-result.log_bound)), 6)
    ((1000,), 64.0)
    """
    require_concrete("accept_reject", "sx.exact.from_cdf or sx.mcmc.scan")
    n, rng, bar = check_count("n", n), np.random.default_rng(seed_from(key)), Progress(progress)
    budget = max(1000 * n, 10**7) if max_proposals is None else max_proposals
    budget = check_count("max_proposals", budget, minimum=n, maximum=2**62)
    family = proposal if isinstance(proposal, Family) else None
    if log_bound is not None:
        log_bound = check_number("log_bound", log_bound, -np.inf)
        if family:
            raise ValueError("Each proposal of a Family has its own bound. Leave out log_bound.")
    if not (isinstance(squeeze, tuple | list) and len(squeeze) == 2):
        raise TypeError("squeeze must be a pair (below, above) of functions. Either may be None.")

    law = family._law(family.init) if family else Law.of("proposal", proposal)
    example, layout = law.example(), law.layout()
    check_memory(2 * n * layout.size * layout.dtype.itemsize, f"{n:,} draws", "Lower n.")
    batch = 2 ** int(np.clip(np.log2(min(2 * n, 2**20 / layout.size)), 8, 15))
    most = batch // 16 if any(squeeze) else batch
    target = Counted(bind("logdensity", logdensity, example, args), example, min(most, 2048))
    sides = [f and Counted(bind("squeeze", f, example, args), example, batch) for f in squeeze]

    with np.errstate(invalid="ignore"), bar:
        envelope, parameters, peak = None, None, None
        if log_bound is None:
            envelope = Envelope(target, law, rng)
            if family:
                parameters = envelope.tuned(family)
                proposal, law = family.build(parameters), family._law(parameters)
            log_bound = (peak := envelope.bound(law)).ratio
        trials = _Trials(target, sides, law, rng, batch, log_bound)
        peak = trials.run(n, budget, envelope, bar) or peak
        beyond = envelope.log_mass_beyond(law, peak) if envelope and peak else -np.inf

    draws = take(concatenate(trials.kept), slice(n))
    rate = trials.accepted / max(trials.proposed, 1)
    issue(notices := (*target.notices(law), *trials.notices(n)))
    facts = rate, float(trials.bound), trials.proposed, target.count
    # The integral of f is about the acceptance rate times the bound.
    lost = np.exp(min(beyond - trials.bound - np.log(rate), 0)) if rate and beyond > -np.inf else 0
    lost = float(max(lost, trials.above / max(trials.above + trials.accepted, 1)))
    needed = trials.needed or trials.proposed
    return Accepted(draws, *facts, proposal, parameters, lost, needed, notices, trials.darts)


class _Trials:
    """The proposals so far, under the current bound.

    Attributes:
        needed: The proposals up to the last draw that was wanted, or 0 until then.
        above: The sum of f/(c·g) − 1, over the proposals where that is positive.
    """

    def __init__(
        self, target: Counted, sides: list[Any], law: Law, rng: Any, batch: int, bound: float
    ) -> None:
        self._target, self._sides, self._law = target, sides, law
        self._rng, self._batch = rng, batch
        self._spent = self._invalid = self._crossed = 0
        self._interrupted = False
        self._restart(bound)

    def _restart(self, bound: float) -> None:
        self.bound, self.accepted, self.proposed = bound, 0, 0
        self.needed, self.above = 0, 0.0
        self.kept = [jax.tree.map(lambda x: np.zeros((0, *x.shape), x.dtype), self._law.example())]
        self._excess: Peak | None = None
        self.darts: _Darts | None = None

    def run(
        self, n: int, budget: int, envelope: Envelope | None, progress: Progress
    ) -> Peak | None:
        """Returns the peak to which the bound was last raised, if it was."""
        raises, peak = 0, None
        progress.start("accept-reject", n, "draws")
        try:
            while self.accepted < n and self._spent < budget:
                progress.advance(self._judge(min(self._batch, budget - self._spent), n))
                if envelope and self._excess and raises < _MOST_RAISES and self._spent < budget:
                    self._restart((peak := envelope.climbed(self._law, self._excess)).ratio)
                    raises += 1
                    progress.start("accept-reject", n, "draws")
        except KeyboardInterrupt:
            self._interrupted = True
        return peak

    def _judge(self, count: int, wanted: int) -> int:
        """Accept or reject one batch of proposals, and return how many were accepted."""
        drawn = propose(self._law, draw_key_words(self._rng, 1)[0], self._batch)
        points, proposed = take(jax.device_get(drawn), slice(count))
        level = self.bound + proposed.astype(float) - self._rng.standard_exponential(count)
        below, above = (
            side(points) if side else np.full(count, default)
            for side, default in zip(self._sides, (-np.inf, np.inf), strict=True)
        )
        unsure = ~(level < below) & ~(level > above)
        exact = self._target(take(points, unsure))
        logs = below.astype(float)
        logs[unsure] = exact

        size = np.nan_to_num(np.abs(logs) + np.abs(proposed), posinf=0)
        slack = 16 * np.finfo(proposed.dtype).eps * (1 + size)
        ratios = np.where(logs - proposed > self.bound + slack, logs - proposed, -np.inf)
        if ratios.max() > (self._excess.ratio if self._excess else -np.inf):
            self._excess = Peak(take(points, ratios.argmax()), ratios.max())
        self.above += np.expm1(np.minimum(ratios[ratios > self.bound] - self.bound, 300)).sum()
        self._crossed += np.sum(unsure & ((logs < below - slack) | (logs > above + slack)))
        self._invalid += np.isnan(exact).sum()

        passed = level < logs
        if self.darts is None:
            darts = _Darts(
                points, level, self.bound + proposed, np.where(unsure, logs, np.nan), passed
            )
            self.darts = take(darts, np.arange(min(count, _DARTS)))
        self.kept.append(take(points, passed))
        if passed.sum() >= (missing := wanted - self.accepted):
            self.needed = self.proposed + int(np.flatnonzero(passed)[missing - 1]) + 1
        self.accepted += int(passed.sum())
        self.proposed, self._spent = self.proposed + count, self._spent + count
        return int(passed.sum())

    def notices(self, n: int) -> Iterator[Notice]:
        if self._excess:
            yield Notice(
                "bound_too_low",
                f"The draws are biased: the largest log ratio seen, {self._excess.ratio:.6g} (a "
                f"ratio of {np.exp(min(self._excess.ratio, 700)):.6g}), exceeds log_bound = "
                f"{self.bound:.6g}. Leave log_bound out, or give the proposal heavier tails.",
            )
        if self._crossed:
            yield Notice(
                "squeeze_crossed",
                f"The draws are biased: logdensity lay outside its squeezes at {self._crossed:,} "
                "proposals. The squeezes must be logarithms, with the same constant as logdensity.",
            )
        if self._invalid:
            yield Notice(
                "invalid_density",
                f"logdensity was NaN at {self._invalid:,} of {self._spent:,} proposals, which were "
                "rejected. Look for NaN in the data, and return -inf where the density is zero.",
            )
        if self._interrupted:
            yield Notice("interrupted", "The run was interrupted. The draws so far are valid.")
        elif self.accepted < n:
            yield Notice(
                "budget_spent",
                f"It accepted {self.accepted:,} of the {n:,} draws in {self._spent:,} proposals. "
                "Check that the proposal covers the target and that the target has no pole, bring "
                "the two closer, or raise max_proposals.",
            )


@usual_settings()
def uniform_on(
    contains: Callable[..., Any],
    lower: Any,
    upper: Any,
    *,
    key: Key | int,
    n: int,
    args: tuple[Any, ...] = (),
    max_proposals: int | None = None,
    progress: bool | None = None,
) -> Accepted:
    """Draw ``n`` points uniformly where ``contains(x, *args)`` is true, by rejection from a box.

    >>> disc = sx.exact.uniform_on(lambda x: x @ x < 1, [-1, -1], [1, 1], key=0, n=100_000)
    >>> round(4 * disc.acceptance_rate, 1)
    3.1
    """
    args, (layout, low, high) = as_args(args), as_box(lower, upper)
    check_signature("contains", contains, "x", args=args)
    if not np.all(np.isfinite(high - low) & (low < high)):
        raise ValueError("lower and upper must be finite, and lower below upper, to hold the set.")

    def logdensity(x: PyTree, *args: Any) -> jax.Array:
        inside = jnp.asarray(call_traced("contains", contains, x, args))
        if inside.dtype != bool or inside.shape:
            raise TypeError(
                f"contains must return one Boolean; got {inside.dtype} of shape {inside.shape}. "
                "Join several conditions with & or .all()."
            )
        return jnp.where(inside, 0.0, -jnp.inf)

    box = layout.structure.unflatten(map(Uniform, layout.split(low), layout.split(high)))
    settings = {"args": args, "log_bound": np.log(high - low).sum(), "max_proposals": max_proposals}
    return accept_reject(logdensity, box, key=key, n=n, progress=progress, **settings)
