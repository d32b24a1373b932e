"""Decide whether a target is a latent Gaussian model that is worth its factorisations.

The choice goes by counted operations and never by the clock, so that a key gives the same draws.
"""

import functools
from typing import Any

import numpy as np

from stochax._conditional.hyperparameters import Split, count_shared, find_hyperparameters
from stochax._conditional.laplace import Laplace
from stochax._conditional.nested import Latent, Nested, gradient_work
from stochax._conditional.programs import Programs
from stochax._core.trees.arrays import concatenate
from stochax._core.trees.records import replace
from stochax._model.space import Space
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._kernels.laplace import NestedLaplace
from stochax.mcmc._warmup.default import FEW_ENTRIES, Look

_POINTS = 3
_BARS = {
    Look.EARLY: (FEW_ENTRIES, 1.0, 0.1),
    Look.STRAINED: (10, 0.25, 0.03),
    Look.LAST: (4, 0.0, 0.0),
}
"""The fewest entries that each look needs, and the least score of one hyperparameter or of several.
Below them a mass matrix may well do, as it does for a regression with its noise."""
_SKEWED = 0.2
"""In a small target, an effect with a higher score may be far from normal, as on a ring. NUTS then
does better."""
_MANY = 1000
"""With more entries a mass matrix is hard to learn, and the least score falls in proportion."""
_AFFORDABLE, _GRADIENTS, _AT_LAST = 3e6, 100, 10
"""A law may be this much work, or that of so many gradients, which is what a draw of a hard target
takes otherwise. Once coordinates have failed, it may be so many times more."""
_IN_A_STEP, _MOST_ROUNDS = 2.5e5, 4


def worthwhile(
    target: Evaluator, draws: np.ndarray, look: Look, rng: np.random.Generator
) -> Latent | None:
    """The target's structure, unless something simpler will serve.

    Independent effects are left to a coupling, which is their Laplace law already and needs no
    factorisation. So are those that share a few others, if they have one scale beside the noise's.

    Args:
        draws: Positions, with axes (chain, draw, entry).
    """
    (fewest, *bars), last_resort = _BARS[look], look is Look.LAST
    if draws.shape[-1] < fewest:
        return None
    points = some_points(target, draws)
    split = find_hyperparameters(target.evaluate, target.space, points, rng)
    if split is None or (draws.shape[-1] < FEW_ENTRIES and split.skew > _SKEWED):
        return None
    held = np.count_nonzero(~split.effects)
    if split.score < bars[int(held > 1)] * min(1, _MANY / draws.shape[-1]):
        return None
    if not last_resort:
        shared = count_shared(target.evaluate, split, points[-1], rng)
        if not shared or (shared < np.inf and held <= 2):
            return None
    return latent_of(target, split, points, last_resort)


def some_points(target: Evaluator, draws: np.ndarray) -> np.ndarray:
    """A few late draws, of different chains if there are several."""
    late = draws[:, draws.shape[1] // 2 :].reshape(-1, draws.shape[-1])
    return late[np.linspace(0, len(late) - 1, _POINTS).astype(int)].astype(float)


def latent_of(
    target: Evaluator, split: Split, points: np.ndarray, last_resort: bool = False
) -> Latent | None:
    gradient = gradient_work(target.logdensity)
    gradients = max(_GRADIENTS, 4 * len(split.effects) ** 0.5)  # a large field needs longer paths
    most = max(_AFFORDABLE, gradients * gradient) * (_AT_LAST if last_resort else 1)
    points = points.astype(target.space.free.dtype)
    try:
        return Latent.of(programs_of(target, split.effects), split, points, gradient, most)
    except Exception:  # JAX has many ways to say that there is no second derivative in float64
        return None


def programs_of(target: Evaluator, effects: np.ndarray) -> Programs:
    tally = functools.partial(target.tally, gradients=True)
    return Programs(target.logdensity, target.model, effects, tally)


def settled(model: Latent, laplace: Laplace, positions: np.ndarray, rng: Any) -> np.ndarray | None:
    """The chains with their effects drawn anew, or ``None`` if one could not move by this law.

    Each climbs from where it is, and keeps its hyperparameters. So chains in different modes stay
    there, for R-hat to see.
    """
    rows = np.where(laplace.structure.effects, rng.normal(size=positions.shape), positions)
    own = [replace(laplace, anchor=x.astype(laplace.anchor.dtype)) for x in positions]
    drawn = concatenate(
        [model.programs.weigh(x, row[None]) for x, row in zip(own, rows, strict=True)]
    )
    sound = drawn.found & np.isfinite(drawn.logdensity)
    positions = np.where(sound[:, None], drawn.position, positions)
    return positions if np.isfinite(model.programs.weigh(laplace, positions).scores).all() else None


def kernel_of(space: Space, law: Nested, work: float) -> NestedLaplace:
    """Where a law is little ``work`` beside compiling, a step makes several."""
    rounds = np.clip(_IN_A_STEP // work, 1, _MOST_ROUNDS)
    return NestedLaplace.of(space, law.laplace, law.marginal, law.arms, rounds)
