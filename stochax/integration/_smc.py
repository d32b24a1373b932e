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

import jax
import numpy as np

from stochax._core.auditing.binding import bind
from stochax._core.inputs.checks import check_count, check_number, require_concrete
from stochax._core.inputs.keys import draw_key_words, from_words, seed_from
from stochax._core.reporting.notices import Notice, issue
from stochax._core.running.budget import Budget
from stochax._core.running.forecast import Outlook
from stochax._core.running.machine import Threads, check_memory, core_count
from stochax._core.running.progress import Progress
from stochax._core.running.weights import effective_size, normalized, systematic
from stochax._core.trees.arrays import Key, PyTree, take, widest_float
from stochax._core.trees.settings import usual_settings
from stochax._model.space import Space
from stochax.distributions._law import Law
from stochax.integration._evidence import Evidence
from stochax.integration._particles import Model, Mover
from stochax.mcmc import HMC, Kernel
from stochax.mcmc._kernel import check_kernel

_GROUPS, _USUAL_STAGES, _MOST_STAGES = 16, 5, 500
_KEPT = 0.7
"""Each rise of β leaves an effective sample size of this fraction of the particles."""


@usual_settings()
def tempered_smc(
    loglikelihood: Callable[..., Any],
    prior: Any,
    *,
    key: Key | int,
    args: tuple[Any, ...] = (),
    method: Kernel | None = None,
    constraints: PyTree = None,
    particles: int = 8192,
    steps: int | None = None,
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
            part of the evidence.
        prior: A normalised distribution, or a dict of independent ones.
        method: The kernel that moves the particles: any exact one of `stochax.mcmc`. Settings left
            at ``None`` are tuned again at each temperature. The default is `HMC` with few steps.
        constraints: As for `stochax.sample`. They let the kernel move freely under a bounded prior,
            and must match the prior's support.
        particles: The number of particles, which form 16 independent groups.
        steps: The number of the kernel's steps at each temperature. ``None`` chooses it from the
            kernel and the dimension.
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
    size = check_count("particles", particles, 256) // _GROUPS
    level = check_number("level", level, 0, 1)
    steps = None if steps is None else check_count("steps", steps)
    rng = np.random.default_rng(seed_from(key))
    law = Law.of("prior", prior)
    likelihood = bind("loglikelihood", loglikelihood, law.example(), args)
    check_memory(100 * particles * law.layout().size, f"{particles:,} particles", "Use fewer.")
    model, positions = _begin(likelihood, law, constraints, size, rng)
    kernel = _checked(method, model)

    with bar, Threads(core_count()) as threads:
        mover = Mover(kernel, model, rng, threads, budget)
        run, steps = _Run(model, positions, mover), steps or 2 + 2 * mover.stride
        budget.forecast.expect(lambda: run.outlook(steps))
        bar.start("tempering", None, "stages")
        with contextlib.suppress(KeyboardInterrupt):
            run.begin()
            while run.beta < 1 and len(run.betas) <= _MOST_STAGES:
                run = run.advanced(steps, rng)
                bar.advance(1, f"β {run.beta:.2g}")
    result = run.result(level, budget)
    issue(result.warnings)
    return result


def _begin(
    likelihood: Any, law: Law, constraints: PyTree, size: int, rng: Any
) -> tuple[Model, Any]:
    """The model, and draws of the prior as positions with axes (group, particle)."""
    draws = jax.device_get(_draw(law, draw_key_words(rng, 1)[0], _GROUPS * size))
    space = Space.of("prior", take(draws, 0), constraints)
    positions = space.inverse(jax.tree.leaves(draws))
    if (outside := ~np.isfinite(positions).all(1)).any():
        raise ValueError(
            f"{outside.sum():,} draws of prior are not finite, or lie outside constraints. Give "
            "constraints that match the prior's support, or truncate the prior."
        )
    positions = space.completed(positions, rng).reshape(_GROUPS, size, -1)
    return Model.of(likelihood, law, space), positions


_draw = jax.jit(lambda law, words, count: law.sample(from_words(words), (count,)), static_argnums=2)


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
        self._model, self._positions, self._mover = model, positions, mover
        self.betas, self._log_evidences = [0.0], np.zeros(_GROUPS)
        self._invalid, self._fewest, self._stuck = 0, np.inf, 0.0

    def begin(self) -> None:
        """Evaluate the draws of the prior."""
        model, positions = self._model, self._positions
        self._place(positions)
        if self._logs.max() == -np.inf:
            cause = model.likelihood.why_not_finite(model.space.point(positions[0, 0]))
            raise ValueError(
                f"loglikelihood is -inf or NaN at all {self._logs.size:,} draws of the prior. "
                + (cause or "Check the data, and that the prior covers them.")
            )

    @property
    def beta(self) -> float:
        return self.betas[-1]

    def outlook(self, steps: int) -> Outlook:
        """The work that is left, if β goes on growing by the factor of its last rise."""
        done, particles, stages = len(self.betas) - 1, self._positions[..., 0].size, _USUAL_STAGES
        if done > 1 and self.beta > self.betas[-2]:
            stages = round(np.log(self.beta) / np.log(self.betas[-2] / self.beta))
        stages = min(stages, _MOST_STAGES - done)
        each = self._mover.evaluations / done if done else 2 * steps * particles
        cause = f"{particles:,} particles take {steps} steps in each of about {stages} more stages"
        return Outlook(stages * each, cause, "Fewer `particles` are quicker, and less accurate.")

    def _place(self, positions: np.ndarray) -> None:
        logs = self._mover.log_likelihoods(positions)
        self._invalid += int(np.sum(~(logs < np.inf)))
        self._positions, self._logs = positions, np.where(logs < np.inf, logs, -np.inf)

    def _next_beta(self) -> float:
        logs = self._logs[np.isfinite(self._logs)]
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
        new, beta, size = copy.copy(self), self._next_beta(), self._logs.shape[1]
        log_weights = (beta - self.beta) * self._logs
        gains = np.logaddexp.reduce(log_weights, axis=1) - np.log(size)
        new.betas, new._log_evidences = [*self.betas, beta], self._log_evidences + gains
        new._fewest = min(self._fewest, np.isfinite(log_weights).sum())

        # A group whose weights are all zero estimates an evidence of zero, and copies another.
        sources = np.where(gains > -np.inf, np.arange(_GROUPS), gains.argmax())
        picks = np.array([systematic(log_weights[group], size, rng.random()) for group in sources])
        before, power = self._positions[sources[:, None], picks], widest_float().type(beta)
        mover.tune(power, rng.permutation(before.reshape(_GROUPS * size, -1))[:size])
        new._place(mover.move(power, before, steps))
        new._stuck = max(self._stuck, np.mean((new._positions == before).all(-1)))
        return new

    def result(self, level: float, budget: Budget) -> Evidence:
        from scipy.special import stdtrit

        shares, size = normalized(self._log_evidences), self._positions.shape[1]
        value = float(np.logaddexp.reduce(self._log_evidences) - np.log(_GROUPS))
        rounding = np.finfo(self._positions.dtype).eps * abs(value)
        stderr = float(np.hypot(_GROUPS**0.5 * shares.std(ddof=1), rounding))
        margin = float(stdtrit(_GROUPS - 1, (1 + level) / 2)) * stderr
        notices = (*self._model.likelihood.notices, *self._notices(stderr, budget))
        return Evidence(
            value,
            stderr,
            (value - margin, value + margin),
            self._model.space.point(np.concatenate(self._positions)),
            np.repeat(shares / size, size),
            np.array(self.betas),
            self._mover.evaluations,
            notices,
        )

    def _notices(self, stderr: float, budget: Budget) -> Iterator[Notice]:
        if self.beta < 1:
            when = f"at β = {self.beta:.3g}"
            lack = "The draws and the evidence are those of prior·likelihood^β."
            if budget.reached:
                yield budget.notice(when, f"{lack} Raise the limit, or use fewer particles.")
            else:
                yield Notice(
                    "budget_spent" if len(self.betas) > _MOST_STAGES else "interrupted",
                    f"The run stopped {when}. {lack} If it was slow, check that the likelihood is "
                    "bounded.",
                )
        if self._invalid:
            yield Notice(
                "invalid_density",
                f"loglikelihood was NaN or +inf at {self._invalid:,} particles, which were "
                "dropped. Return -inf where it is zero, or narrow the prior.",
            )
        if stderr > 0.25 or self._fewest < 100:
            yield Notice(
                "low_ess",
                "A few particles carry most of the weight, so the evidence may be too low by more "
                "than its error. Raise particles or steps.",
            )
        if self._stuck > 0.5:
            yield Notice(
                "stuck_chain",
                f"At one temperature {self._stuck:.0%} of the particles did not move. Let the "
                "kernel be tuned, declare the prior's limits in constraints, or raise steps.",
            )
