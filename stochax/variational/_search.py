"""The default fit: the best normal law that can be found, in coordinates that suit the target."""

from collections.abc import Iterator

import numpy as np

from stochax._core.running.weights import normalized
from stochax._core.trees.records import replace
from stochax._geometry.bijection import Composed
from stochax._geometry.curvature import law_above, misfit
from stochax._geometry.learning import learn
from stochax._geometry.linear import MAX_DENSE, Dense, Metric, identity
from stochax.variational._density import Density
from stochax.variational._matching import matched
from stochax.variational._pool import Pool

_MOST_CURVED = 1000
"""Up to so many parameters, the Hessian at the mode is tried first."""
_EXACT = 0.2
"""With a `misfit` below this, the curvature at the mode is as good as any fit."""
_GOOD, _FAIR = 0.6, 0.25
"""Proposals that are worth the first share of independent draws need no better law. Once the
coordinates are the best that can be learned, the second will do."""
_LOW_BAR = 0.1
"""Chains cope with a mild funnel, but importance weights multiply over all its entries."""
_MOST_LOOKS, _MOST_WIDENINGS, _DRAWS = 3, 4, 48


def improving_laws(
    density: Density, start: np.ndarray, rng: np.random.Generator
) -> Iterator[Composed]:
    """Ever better laws. Each attempt is made only if those before it have left much to gain."""
    size = len(start)
    plain: Metric = replace(identity(size, np.dtype(float)), centre=start.astype(float))
    at_mode = law_above(density.evaluate, start) if size <= _MOST_CURVED else None
    error = np.inf if at_mode is None else misfit(density.evaluate, at_mode, rng)
    if at_mode is not None and error < _EXACT and (density.costly or size > MAX_DENSE):
        yield Composed((at_mode,))
        return

    best = None
    for law in [at_mode, plain] if at_mode and error < 2 + size else [plain]:
        yield Composed((law,)) if best is None else best.law
        best = _better(best, _fitted(density, Composed(), law, rng, rough=law is plain))
        yield best.law
        if best.weights.efficiency > _GOOD:
            return
    assert best is not None
    latest, bar = best, 1.0
    for _ in range(_MOST_LOOKS if size > 1 else 0):
        draws = latest.law.forward(rng.standard_normal((_DRAWS, size)))[0]
        seed = int(rng.integers(2**32))
        coordinates = learn(
            density.evaluate, draws[None].astype(density.space.free.dtype), seed, bar
        )
        if not coordinates.parts:
            if latest.weights.efficiency > _FAIR:
                return
            bar = _LOW_BAR
            continue
        # A plain law is far too narrow in a hierarchy's scales. Its draws show only part of it.
        informed, z = len(latest.law.parts) > 1, coordinates.inverse(draws)
        law = replace(plain, centre=np.median(z, axis=0)).scaled(np.minimum(z.std(0), 1))
        latest = _fitted(density, coordinates, law, rng, rough=True)
        best = _better(best, latest)
        yield best.law
        if best.weights.efficiency > (_FAIR if informed else _GOOD):
            return


def _fitted(
    density: Density, coordinates: Composed, law: Metric, rng: np.random.Generator, rough: bool
) -> Pool:
    """Match scores, and then the moments of the weighted draws while that helps.

    On a skewed target, score matching comes out too narrow for a proposal.
    """
    law, count = matched(density.probe(coordinates), law, rng, rough), density.trial_length
    pool = Pool(density, coordinates.then(law), count, rng)
    for _ in range(_MOST_WIDENINGS):
        if not isinstance(law, Dense) or pool.weights.ess < 20 or pool.weights.efficiency > 0.8:
            break
        law = _weighted(law, pool)
        if _better(pool, wider := Pool(density, coordinates.then(law), count, rng)) is pool:
            break
        pool = wider
    return pool


def _weighted(law: Dense, pool: Pool) -> Dense:
    """The law with the weighted draws' moments, where those differ from its own beyond chance."""
    z, shares = np.concatenate([*pool.noise(np.arange(len(pool)))]), normalized(pool.weights.logs)
    mean, eye = shares @ z, np.eye(pool.size)
    excess = (z - mean).T * shares @ (z - mean) - eye
    chance = np.sqrt(2 * np.log(2 * pool.size) / pool.weights.ess)
    squares = (z - mean) ** 2 * shares[:, None]
    by_pair = np.sqrt(2 * np.log(pool.size**2) * (squares.T @ squares))
    mean = mean * (np.abs(mean) > chance)
    excess *= np.abs(excess) > np.where(eye, 1.5 * chance, by_pair)
    values, vectors = np.linalg.eigh(eye + excess)
    change = vectors * np.sqrt(np.maximum(values, 0.5)) @ vectors.T
    return Dense.of(law.centre + law.times(mean), law.matrix @ change)


def _better(first: Pool | None, second: Pool) -> Pool:
    """A law that is too narrow can look efficient, but it then finds less of the mass."""

    def merit(pool: Pool) -> float:
        return pool.weights.log_mean + np.log(pool.weights.efficiency + 1e-300) / 4

    return first if first is not None and not merit(second) > merit(first) else second
