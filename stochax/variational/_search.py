"""The default method's search: the best normal approximation, reparameterising if that helps."""

from collections.abc import Generator, Iterator

import numpy as np

from stochax._core.running.weights import normalized
from stochax._core.trees.records import replace
from stochax._geometry.bijection import Composed
from stochax._geometry.curvature import law_above, misfit
from stochax._geometry.learning import learn
from stochax._geometry.linear import MAX_DENSE, Dense, Metric, identity
from stochax._geometry.matching import matched, scales_matched
from stochax.mcmc._warmup.default import FEW_ENTRIES, Look
from stochax.variational._density import Density
from stochax.variational._nested import NestedPool, nested_law
from stochax.variational._pool import Pool

_MOST_CURVED = 1000
"""Up to this many parameters, the Laplace approximation is tried first."""
_EXACT = 0.2
"""With a `misfit` below this, the Laplace approximation is as good as any fit."""
_GOOD, _FAIR = 0.6, 0.25
"""Thresholds on the effective sample size per proposal. Above ``_GOOD`` the search ends. ``_FAIR``
is enough once no better coordinates can be learned."""
_LOW_BAR = 0.1
"""The threshold for reparameterising, as a share of the sampler's. Markov chains cope with a mild
funnel, but importance weights multiply the errors of all its coordinates."""
_MOST_LOOKS, _MOST_WIDENINGS, _DRAWS = 3, 4, 48


def improving_laws(
    density: Density, starts: np.ndarray, rng: np.random.Generator
) -> Iterator[Composed]:
    """Yield successively better approximations, until one is good enough."""
    start, size = starts[0], starts.shape[1]
    plain: Metric = replace(identity(size, np.dtype(float)), centre=start.astype(float))
    at_mode = law_above(density.evaluate, start) if size <= _MOST_CURVED else None
    error = np.inf if at_mode is None else misfit(density.evaluate, at_mode, rng)
    if at_mode is not None and error < _EXACT and (density.costly or size > MAX_DENSE):
        yield Composed((at_mode,))
        return

    best = None
    for law in [at_mode, plain] if at_mode and error < 2 + size else [plain]:
        yield Composed((law,)) if best is None else best.law
        if (rough := law is plain) and size >= FEW_ENTRIES:
            # The correlations would take far longer to fit than a latent Gaussian model's law.
            law, rough = scales_matched(density.evaluate, law, rng), False
            draws = law.forward(rng.standard_normal((_DRAWS, size)))[0]
            if nested := nested_law(density, draws, starts, Look.STRAINED, rng):
                yield nested
                return
        best = _better(best, _fitted(density, Composed(), law, rng, rough))
        yield best.law
        if best.weights.efficiency > _GOOD:
            return
    assert best is not None
    best = yield from _or_nested(density, best, starts, Look.STRAINED, rng)
    if best.law.pulls:
        best = yield from _reparameterised(density, best, plain, rng)
    if best.law.pulls and best.weights.efficiency < _FAIR:
        yield from _or_nested(density, best, starts, Look.LAST, rng)


def _or_nested(
    density: Density, best: Pool, starts: np.ndarray, look: Look, rng: np.random.Generator
) -> Generator[Composed, None, Pool]:
    """Yield the law of a latent Gaussian model, if it is one and that is better."""
    draws = best.law.forward(rng.standard_normal((_DRAWS, best.size)))[0]
    if law := nested_law(density, draws, starts, look, rng):
        best = _better(best, NestedPool(density, law, density.trial_length, rng))
        yield best.law
    return best


def _reparameterised(
    density: Density, best: Pool, plain: Metric, rng: np.random.Generator
) -> Generator[Composed, None, Pool]:
    """Yield better laws in learned coordinates, and return the best."""
    latest, bar, size = best, 1.0, best.size
    for _ in range(_MOST_LOOKS if size > 1 else 0):
        draws = latest.law.forward(rng.standard_normal((_DRAWS, size)))[0]
        seed = int(rng.integers(2**32))
        coordinates = learn(
            density.evaluate, draws[None].astype(density.space.free.dtype), seed, bar
        )
        if not coordinates.parts:
            if latest.weights.efficiency > _FAIR:
                break
            bar = _LOW_BAR
            continue
        # In the original coordinates the fit is far too narrow in a hierarchy's scale parameters,
        # so coordinates learned from its draws may need a second attempt.
        informed, z = len(latest.law.parts) > 1, coordinates.inverse(draws)
        law = replace(plain, centre=np.median(z, axis=0)).scaled(np.minimum(z.std(0), 1))
        latest = _fitted(density, coordinates, law, rng, rough=True)
        best = _better(best, latest)
        yield best.law
        if best.weights.efficiency > (_FAIR if informed else _GOOD):
            break
    return best


def _fitted(
    density: Density, coordinates: Composed, law: Metric, rng: np.random.Generator, rough: bool
) -> Pool:
    """Fit by score matching, then match the moments of the weighted draws while that helps.

    On a skewed target, score matching alone comes out too narrow for a proposal.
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
    """Adopt the weighted draws' mean and covariance, in the entries that differ beyond chance."""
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
    return first if first is not None and not second.weights.merit > first.weights.merit else second
