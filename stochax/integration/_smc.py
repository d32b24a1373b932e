"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006).

Particles move from the prior to the posterior through the densities prior·likelihoodᵝ. Each rise of
β reweights them, and the product of the mean weights estimates the evidence.

The particles form groups, which share the temperatures and the tuning but never exchange particles.
The spread of the groups' estimates gives the standard error.
"""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stochax._core.inputs.checks import check_count, check_number, require_concrete
from stochax._core.inputs.keys import seed_from
from stochax._core.reporting.notices import Notice, issue
from stochax._core.reporting.words import counted
from stochax._core.running.budget import Budget
from stochax._core.running.forecast import Outlook
from stochax._core.running.machine import Threads, core_count
from stochax._core.running.progress import Progress
from stochax._core.running.weights import effective_size, normalized, systematic
from stochax._core.trees.arrays import Key, PyTree, widest_float
from stochax._core.trees.settings import usual_settings
from stochax.integration._evidence import GROUPS, Evidence
from stochax.integration._overlooked import check_top
from stochax.integration._particles import Model, Mover
from stochax.integration._tempering import Tempering, read_model
from stochax.mcmc import HMC, Kernel
from stochax.mcmc._kernel import check_kernel

_USUAL_STAGES, _MOST_STAGES = 5, 500
_USUAL, _IN_A_ROUND, _MOST_ROUNDS = 8192, 1024, 256
_KEPT = 0.7
"""Each rise of β leaves an effective sample size of this fraction of the particles."""


@usual_settings()
def tempered_smc(
    loglikelihood: Callable[..., Any],
    prior: Any = None,
    *,
    key: Key | int,
    args: tuple[Any, ...] = (),
    method: Kernel | None = None,
    constraints: PyTree = None,
    particles: int | None = None,
    steps: int | None = None,
    atol: float | None = None,
    level: float = 0.95,
    progress: bool | None = None,
    max_seconds: float | None = None,
    max_evaluations: int | None = None,
) -> Evidence:
    """Draw from a posterior with any number of modes, and estimate its evidence.

    This is sequential Monte Carlo: particles start as draws of the prior, and pass through
    prior·likelihoodᵝ as β rises from 0 to 1.

    Args:
        loglikelihood: ``loglikelihood(x, *args)``. Keep its normalising constants, since they are
            part of the evidence. Or a whole model from `stochax.from_numpyro` or
            `stochax.from_pymc`, which needs no ``prior``.
        prior: A normalised distribution, or a dict of independent ones.
        method: The kernel that moves the particles: any exact one of `stochax.mcmc`. Settings left
            at ``None`` are tuned again at each temperature. The default is `HMC` with few steps.
        constraints: As for `stochax.sample`. They let the kernel move freely under a bounded prior,
            and must match the prior's support.
        particles: The number of particles, which form 16 independent groups. The default is
            8,192, or with ``atol`` 1,024 in each round.
        steps: The number of the kernel's steps at each temperature. ``None`` chooses it from the
            kernel and the dimension.
        atol: Add rounds of particles until the half-width of the interval is at most this.
        level: The probability that the interval contains the true log evidence.
        progress: As for `stochax.minimize`.
        max_seconds, max_evaluations: Limits on the call, as for `stochax.sample`. A run that stops
            at one is ``partial``, and is for a tempered posterior.

    >>> def loglikelihood(x):
    ...     return jax.scipy.stats.norm.logpdf(jnp.abs(x), 3, 0.1)
    >>> result = sx.integration.tempered_smc(loglikelihood, sx.distributions.Normal(0, 3), key=0)
    >>> round(result.log_evidence, 1), round(float(result.weights @ (result.draws > 0)), 1)
    (-1.8, 0.5)
    """
    require_concrete("tempered_smc", "sx.mcmc.scan")
    budget = Budget(max_seconds, max_evaluations, bar := Progress(progress))
    atol = None if atol is None else check_number("atol", atol, 0, np.inf)
    count = (_IN_A_ROUND if atol else _USUAL) if particles is None else particles
    count = check_count("particles", count, 256) // GROUPS * GROUPS
    level = check_number("level", level, 0, 1)
    steps = None if steps is None else check_count("steps", steps)
    rng = np.random.default_rng(seed := seed_from(key))
    given = read_model(loglikelihood, prior, args, constraints, count, seed)
    model, kernel = given.model, _checked(method, given.model)
    positions = given.positions(rng, count)

    runs: list[_Run] = []
    missed: list[Notice] = []
    with bar, Threads(core_count()) as threads:
        mover = Mover(kernel, model, rng, threads, budget)
        run, steps = _Run(model, positions, mover), steps or 2 + 2 * mover.stride
        budget.forecast.expect(lambda: run.outlook(steps))
        bar.start("tempering", None, "stages")
        with contextlib.suppress(KeyboardInterrupt):
            while True:
                run.begin()
                while run.beta < 1 and len(run.betas) <= _MOST_STAGES:
                    run = run.advanced(steps, rng)
                    bar.advance(1, f"β {run.beta:.2g}")
                if run.beta < 1:
                    break
                runs.append(run)
                pooled = _Pooled(runs, level)
                if not atol or pooled.margin <= atol or len(runs) == _MOST_ROUNDS:
                    with budget.in_force():
                        missed += pooled.check(model, mover, rng)
                    break
                run = _Run(model, given.positions(rng, count), mover)
    pooled = _Pooled(runs or [run], level)
    notices = [*model.likelihood.notices, *missed, *pooled.notices(budget, atol)]
    result = pooled.result(given, mover.evaluations, tuple(notices))
    issue(result.warnings)
    return result


def _checked(kernel: Any, model: Model) -> Kernel:
    if kernel is None:
        return HMC(num_steps=round(1 + 1.5 * model.space.free.size**0.25), target_acceptance=0.75)
    check_kernel("method", kernel)
    if not (kernel._is_exact and kernel._is_temperable):
        raise TypeError(
            "method must keep each tempered target exactly, which ULA, a Gibbs update and "
            "ParallelTempering do not. Use a kernel such as HMC(), RandomWalk() or Slice()."
        )
    return kernel


class _Run:
    """The particles at one temperature. Each stage makes a copy, so Ctrl-C leaves one intact."""

    def __init__(self, model: Model, positions: np.ndarray, mover: Mover) -> None:
        self._model, self._mover = model, mover
        self.positions = positions.reshape(GROUPS, -1, positions.shape[1])
        self.betas, self.log_evidences = [0.0], np.zeros(GROUPS)
        self.invalid, self.fewest, self.stuck = 0, np.inf, 0.0

    def begin(self) -> None:
        """Evaluate the draws of the prior."""
        model, positions = self._model, self.positions
        self._mover.restart()
        self._place(positions)
        if self.logs.max() == -np.inf:
            cause = model.likelihood.why_not_finite(model.space.point(positions[0, 0]))
            raise ValueError(
                f"loglikelihood is -inf or NaN at all {self.logs.size:,} draws of the prior. "
                + (cause or "Check the data, and that the prior covers them.")
            )

    @property
    def beta(self) -> float:
        return self.betas[-1]

    def outlook(self, steps: int) -> Outlook:
        """The work that is left, if β goes on growing by the factor of its last rise."""
        done, particles, stages = len(self.betas) - 1, self.positions[..., 0].size, _USUAL_STAGES
        if done > 1 and self.beta > self.betas[-2]:
            stages = round(np.log(self.beta) / np.log(self.betas[-2] / self.beta))
        stages = min(stages, _MOST_STAGES - done)
        each = self._mover.evaluations / done if done else 2 * steps * particles
        cause = f"{particles:,} particles take {steps} steps in each of about {stages} more stages"
        return Outlook(stages * each, cause, "Fewer `particles` are quicker, and less accurate.")

    def _place(self, positions: np.ndarray) -> None:
        logs = self._mover.log_likelihoods(positions)
        self.invalid += int(np.sum(~(logs < np.inf)))
        self.positions, self.logs = positions, np.where(logs < np.inf, logs, -np.inf)

    def _next_beta(self) -> float:
        logs = self.logs[np.isfinite(self.logs)]
        low, high = -300.0, np.log(1 - self.beta)
        if effective_size(np.exp(high) * logs) >= _KEPT * len(logs):
            return 1.0
        for _ in range(24):
            middle = (low + high) / 2
            enough = effective_size(np.exp(middle) * logs) >= _KEPT * len(logs)
            low, high = (middle, high) if enough else (low, middle)
        return self.beta + np.exp(high)

    def advanced(self, steps: int, rng: np.random.Generator) -> "_Run":
        mover = self._mover
        new, beta, size = copy.copy(self), self._next_beta(), self.logs.shape[1]
        log_weights = (beta - self.beta) * self.logs
        gains = np.logaddexp.reduce(log_weights, axis=1) - np.log(size)
        new.betas, new.log_evidences = [*self.betas, beta], self.log_evidences + gains
        new.fewest = min(self.fewest, np.isfinite(log_weights).sum())

        # A group whose weights are all zero estimates an evidence of zero, and copies another.
        sources = np.where(gains > -np.inf, np.arange(GROUPS), gains.argmax())
        picks = np.array([systematic(log_weights[group], size, rng.random()) for group in sources])
        before, power = self.positions[sources[:, None], picks], widest_float().type(beta)
        mover.tune(power, rng.permutation(before.reshape(GROUPS * size, -1))[:size])
        new._place(mover.move(power, before, steps))
        new.stuck = max(self.stuck, np.mean((new.positions == before).all(-1)))
        return new


class _Pooled:
    """The groups of one or more runs, each of which is an independent estimate.

    Attributes:
        value, stderr, margin: The log evidence, its error, and the half-width of its interval.
    """

    def __init__(self, runs: list[_Run], level: float) -> None:
        from scipy.special import stdtrit

        logs, eps = (
            np.concatenate([x.log_evidences for x in runs]),
            np.finfo(runs[0].positions.dtype).eps,
        )
        self._runs, self._shares, count = runs, normalized(logs), len(logs)
        self.value = float(np.logaddexp.reduce(logs) - np.log(count))
        self.stderr = float(np.hypot(count**0.5 * self._shares.std(ddof=1), eps * abs(self.value)))
        self.margin = float(stdtrit(count - 1, (1 + level) / 2)) * self.stderr

    def check(self, model: Model, mover: Mover, rng: np.random.Generator) -> Iterator[Notice]:
        def tally(count: int) -> None:
            mover.evaluations += count

        run = max(self._runs, key=lambda run: run.logs.max())
        best = np.concatenate(run.positions)[run.logs.argmax()]
        return check_top(model, best, self.value, self.stderr, tally, rng)

    def result(self, given: Tempering, evaluations: int, notices: tuple[Notice, ...]) -> Evidence:
        groups = np.concatenate([run.positions for run in self._runs])
        table, size = given.table(np.concatenate(groups)), groups.shape[1]
        return Evidence(
            self.value,
            self.stderr,
            (self.value - self.margin, self.value + self.margin),
            table.points(),
            np.repeat(self._shares / size, size),
            np.array(self._runs[0].betas),
            evaluations,
            notices,
            table,
            given.subject,
        )

    def notices(self, budget: Budget, atol: float | None) -> Iterator[Notice]:
        betas, runs = self._runs[0].betas, self._runs
        if betas[-1] < 1:
            when = f"at β = {betas[-1]:.3g}"
            lack = "The draws and the evidence are those of prior·likelihood^β."
            if budget.reached:
                yield budget.notice(when, f"{lack} Raise the limit, or use fewer particles.")
            else:
                yield Notice(
                    "budget_spent" if len(betas) > _MOST_STAGES else "interrupted",
                    f"The run stopped {when}. {lack} If it was slow, check that the likelihood is "
                    "bounded.",
                )
        elif atol and self.margin > atol:
            yield Notice(
                "budget_spent" if budget.reached or len(runs) == _MOST_ROUNDS else "interrupted",
                f"The run stopped after {counted(len(runs), 'round')} of particles, with an "
                f"interval of ±{self.margin:.2g} where atol is {atol:g}. Raise any limit, or "
                "`particles`.",
            )
        if invalid := sum(run.invalid for run in runs):
            yield Notice(
                "invalid_density",
                f"loglikelihood was NaN or +inf at {invalid:,} particles, which were "
                "dropped. Return -inf where it is zero, or narrow the prior.",
            )
        if self.stderr > 0.25 or sum(run.fewest for run in runs) < 100:
            yield Notice(
                "low_ess",
                "A few particles carry most of the weight, so the evidence may be too low by more "
                "than its error. Raise particles or steps.",
            )
        if (stuck := max(run.stuck for run in runs)) > 0.5:
            yield Notice(
                "stuck_chain",
                f"At one temperature {stuck:.0%} of the particles did not move. Let the "
                "kernel be tuned, declare the prior's limits in constraints, or raise steps.",
            )
