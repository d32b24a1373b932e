"""Score the observations for which reweighting the draws fails: move the draws, or fit again."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.weights import Weights
from stochax._core.compiling.batched import Batched
from stochax._core.inputs.each import Each
from stochax._core.inputs.imitation import passed_on
from stochax._core.reporting.notices import silenced
from stochax._core.running.execution import on_accelerator
from stochax._core.running.weights import normalized
from stochax._core.trees.arrays import PyTree
from stochax._geometry.linear import Dense
from stochax.mcmc._driver.bridge import bridge
from stochax.mcmc._driver.job import Job
from stochax.mcmc._driver.plan import DEFAULT_CHAINS
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._starts import Approximated, spread_over

_MOST_DRAWS, _MOST_MOVES, _MOST_ENTRIES = 4000, 12, 1000
_ENOUGH, _AMPLE = 100, 400
"""Effective draws: the fewest that are trusted, and those that end the moves."""
_TOLERATED, _SOUND = 0.1, 0.5
"""An error in a score that does no harm, and a Pareto k that needs no mending."""


class LeavingOut:
    """The posterior without some terms of its likelihood, which a ``mask`` flags.

    Args:
        terms: A function of a draw and the data, for a list of arrays of terms.
    """

    def __init__(self, job: Job, samples: Samples, terms: Callable[..., list[jax.Array]]) -> None:
        self._job, self._samples, self._terms = job, samples, terms
        self._model, self._program = job.run.chains.model, None
        spacing = -(-samples.draws[..., 0].size // _MOST_DRAWS)
        positions = samples.positions(slice(None), slice(None, None, spacing))
        positions = samples.space.completed(positions, np.random.default_rng(0))
        self._chains, self._draws = len(positions), np.concatenate(positions).astype(float)

    def _left_out(self, point: PyTree, mask: jax.Array, *args: PyTree) -> jax.Array:
        reduction = self._job.subject.reduction
        terms = self._terms(reduction.filled(point) if reduction else point, *passed_on(args))
        return jnp.where(mask, jnp.concatenate(list(map(jnp.ravel, terms))), 0).sum()

    def _at(self, positions: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole log-density, and the sum of the terms that are left out."""

        def both(shared: Any, position: jax.Array) -> Any:
            model, mask = shared
            own = self._left_out(model.space.point(position), mask, *model.args)
            return model.target(self._job.call.logdensity).at(position).logdensity, own

        shared, options = (self._model, mask), {"accelerated": on_accelerator(), "bulk": True}
        program: Any = self._program or Batched.of(both, shared, self._model.position, **options)
        self._program = program
        whole, own = program(shared, positions, lambda _: None)
        return np.where(whole < np.inf, whole, -np.inf).astype(float), own.astype(float)

    @np.errstate(all="ignore")
    def by_moments(self, mask: np.ndarray, limit: float) -> tuple[float, float] | None:
        """The elpd and the Pareto k after moment matching (Paananen and others, 2021).

        The draws are moved by affine maps toward the moments of their own weights. It is ``None``
        where the plain weights will do, and has an infinite k where neither will.
        """
        x, size = self._draws, self._draws.shape[1]
        if size > _MOST_ENTRIES or not np.isfinite(x).all():
            return None
        heights, own = self._at(x, mask)
        law, weights = Dense.of(np.zeros(size), np.eye(size)), Weights.of(-own)
        if (plain := weights).pareto_k < _SOUND and plain.ess > _AMPLE:
            return None
        for _ in range(_MOST_MOVES):
            if weights.pareto_k < _SOUND and weights.ess > _AMPLE:
                break
            for step in _matching(law.forward(x)[0], normalized(weights.logs)):
                new = Dense.of(step.forward(law.centre)[0], step.matrix @ law.matrix)
                whole, own = self._at(new.forward(x)[0], mask)
                tried = Weights.of(whole - own - heights + new.log_det())
                if tried.merit > weights.merit + 0.01:
                    law, weights = new, tried
                    break
            else:
                break

        # Half of the draws stay, since the numerator of the score needs the whole posterior.
        mixed = np.where(np.arange(len(x))[:, None] % 2, x, law.forward(x)[0])
        whole, own = self._at(mixed, mask)
        logs = whole - np.logaddexp(whole, self._at(law.inverse(mixed), mask)[0] - law.log_det())
        without = Weights.of(logs - own)
        shape = float(np.fmax(weights.pareto_k, without.pareto_k))
        elpd = (
            np.logaddexp.reduce(np.nan_to_num(logs, nan=-np.inf))
            - np.log(len(x))
            - without.log_mean
        )
        if shape < limit and without.ess > _ENOUGH:
            return float(elpd), shape
        agrees = plain.ess > _ENOUGH and abs(elpd + plain.log_mean) < _TOLERATED
        return None if agrees else (np.nan, np.inf)

    @np.errstate(all="ignore")
    def by_refits(self, masks: np.ndarray) -> np.ndarray:
        """The elpd for each mask, or NaN where the new fit or its score is in doubt.

        The score is a ratio of the two posteriors' masses. So it bridges their draws, and stays
        precise for an outlier that the new fit alone would seldom predict.
        """
        from stochax.mcmc._driver.sample import sample  # which needs this module's caller

        space, whole = self._samples.space, self._job.call.logdensity

        def without(point: PyTree, mask: jax.Array, *args: PyTree) -> jax.Array:
            return whole(point, *args) - self._left_out(point, mask, *args)

        def score(fit: Any, index: int) -> float:
            draws = space.completed(
                fit._samples.positions(slice(None), slice(None)), np.random.default_rng(0)
            )
            own, others = (
                self._at(x, masks[index])[1] for x in (self._draws, np.concatenate(draws))
            )
            value, error, _ = bridge(own.reshape(self._chains, -1), others)
            return value if fit.converged and error < _TOLERATED else np.nan

        self._at(self._draws[:1], masks[0])  # so that its program is compiled only once
        with silenced():
            fits = sample(
                without,
                Approximated(spread_over(self._samples.points(), DEFAULT_CHAINS)),
                args=(Each(masks), *self._job.subject.args),
                constraints=space.layout.structure.unflatten(space.constraints),
                key=0,
                reduce=score,
            )
        return np.asarray(fits.reduced)


def _matching(x: np.ndarray, shares: np.ndarray) -> Any:
    """Maps toward the draws' weighted mean, spreads and covariance, the most cautious first."""
    mean, goal, eye = x.mean(0), shares @ x, np.eye(x.shape[1])
    offsets = x - goal

    def moving(matrix: np.ndarray) -> Dense:
        return Dense.of(goal - matrix @ mean, matrix)

    # Among many entries most differ only by chance, and moving those would spoil the weights.
    chance = np.sqrt(2 * np.log(1 + len(eye)) * (shares @ shares))
    moved, ratios = np.abs(goal - mean) > chance * x.std(0), np.sqrt(shares @ offsets**2) / x.std(0)
    widened = np.where(np.abs(np.log(ratios)) > chance, ratios, 1).clip(0.5, 3)
    yield Dense.of(np.where(moved, goal, mean) - widened * mean, np.diag(widened))
    yield moving(eye)
    if 1 / (shares @ shares) > 2 * len(eye):
        yield moving(np.diag(ratios))
        roots = np.linalg.cholesky(
            [offsets.T * shares @ offsets, np.atleast_2d(np.cov(x.T))] + 1e-12 * eye
        )
        yield moving(roots[0] @ np.linalg.inv(roots[1]))
