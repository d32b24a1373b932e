"""The covariance matrix adaptation evolution strategy, with restarts at doubled population.

The formulas and constants are those of Hansen's tutorial (arXiv 1604.00772). The covariance is kept
as its Cholesky factor and updated in whitened coordinates, so no matrix is ever ill-conditioned.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from stochax._core.inputs.checks import check_count, check_positive
from stochax._core.inputs.keys import nth_key
from stochax._core.running.machine import check_memory
from stochax._core.running.noise import normals
from stochax._core.trees.arrays import AnyArray, Key, PyTree, dot, stack, take
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import method, replace, static
from stochax.optim._box import Box
from stochax.optim._optimiser import Task
from stochax.search._history import Scene
from stochax.search._region import folded, scattered, spread
from stochax.search._search import Generation, Search, evaluate, fitted_size
from stochax.search._settling import Found

_LARGEST = 1000
"""Restarts do not double a population beyond this."""


class _Normal(NamedTuple):
    """The sampling distribution N(mean, σ²·factor·factorᵀ), with its two evolution paths.

    Attributes:
        age: The generations so far in this run.
        doublings: How often the population has doubled.
        last: The last block of points that was evaluated.
    """

    mean: AnyArray
    sigma: AnyArray
    factor: AnyArray
    sigma_path: AnyArray
    shape_path: AnyArray
    age: AnyArray
    doublings: AnyArray
    last: AnyArray


class _Samples(NamedTuple):
    """A generation in blocks: its whitened samples, their values, and how far outside each lay."""

    noise: AnyArray
    values: AnyArray
    strayed: AnyArray
    best: Found
    last: AnyArray


@method
class CMAES(Search):
    """The covariance matrix adaptation evolution strategy (CMA-ES), with restarts.

    Each generation is drawn from a normal distribution, whose mean, size and shape then move toward
    the best samples. It is the first choice for a rugged, ill-conditioned or non-smooth function of
    up to a few hundred real parameters. A sample outside the bounds is reflected into them.

    Args:
        scale: The initial standard deviation: one number, or a pytree like the start. ``None`` is a
            quarter of the bounds' width. Without bounds it is the size of the start, and at least
            1.
        population: The samples in each generation of the first run. For n parameters, ``None`` is 4
            + 3·ln n. Restarts double it.
        restarts: How many runs follow the first. ``None`` restarts until the runs agree on the best
            value.
        polish: Whether L-BFGS refines the best point of each run, if the function has a gradient.

    >>> def rastrigin(x):
    ...     return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))
    >>> result = sx.minimize(rastrigin, [3, 3], bounds=(-5, 5), method=sx.search.CMAES(), key=0)
    >>> round(float(result.value), 9)
    0.0
    """

    scale: PyTree = None
    population: int | None = static(default=None)
    restarts: int | None = static(default=None)
    polish: bool = static(default=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["scale"] = check_positive("scale", self.scale)
        if self.population is not None:
            vars(self)["population"] = check_count("population", self.population, minimum=4)

    def _prepare(self, layout: Layout, start: AnyArray, budget: int) -> Search:
        needed = 5 * layout.size**2 * layout.dtype.itemsize
        what = f"CMAES on {layout.size:,} parameters"
        check_memory(needed, what, "Use Genetic or LBFGS.", on_device=True)
        usual = max(4, min(4 + int(3 * math.log(layout.size)), budget))
        return replace(self, population=fitted_size("population", self.population, usual, budget))

    @property
    def _block(self) -> int:
        """The first population's size. Later ones are multiples of it, sampled block by block."""
        return self.population or 0

    @property
    def _most_doublings(self) -> int:
        return 0 if self.restarts == 0 else max(0, int(math.log2(_LARGEST / self._block)))

    def _fresh(self, task: Task, key: Key, restart: jax.Array, budget: jax.Array) -> _Normal:
        mean = jnp.where(restart == 0, task.start, scattered(task, key, 1, self.scale)[0])
        none, last = jnp.zeros_like(mean), jnp.tile(mean, (self._block, 1))
        factor = jnp.diag(spread(task, self.scale))
        doublings = jnp.minimum(restart, self._most_doublings)
        return _Normal(
            mean, jnp.ones((), mean.dtype), factor, none, none, jnp.int32(0), doublings, last
        )

    def _generation(
        self, task: Task, key: Key, normal: _Normal, budget: jax.Array
    ) -> tuple[_Normal, Generation]:
        size, dtype, count = len(normal.mean), normal.mean.dtype, self._cost(task, normal)
        noise, values, strayed, best, last = self._sample(task, key, normal)
        worst = jnp.max(jnp.where(jnp.arange(values.size) < count, values.ravel(), -jnp.inf))

        # Penalise reflected samples, or the distribution could straddle the box and its mirror
        # images.
        span = jnp.max(jnp.where(values < jnp.inf, values, best.value)) - best.value
        order = jnp.argsort((values + jnp.nan_to_num(span) * strayed).ravel())
        doublings = range(self._most_doublings + 1)
        tables = stack([_Rates.of(size, self._block << k, values.size) for k in doublings])
        rates = take(jax.tree.map(lambda x: jnp.asarray(x, dtype), tables), normal.doublings)

        def weigh(block: jax.Array, sums: tuple[jax.Array, jax.Array]) -> tuple[Any, Any]:
            z = noise.reshape(-1, size)[order.reshape(values.shape)[block]]
            w = rates.weights.reshape(values.shape)[block]
            active = jnp.where(w < 0, w * size / jnp.maximum(jnp.sum(z**2, axis=1), 1e-9), w)
            return sums[0] + dot(jnp.maximum(w, 0), z), sums[1] + dot(z.T * active, z)

        zeros = (jnp.zeros_like(normal.mean), jnp.zeros_like(normal.factor))
        normal = _adapted(normal, rates, *jax.lax.fori_loop(0, 1 << normal.doublings, weigh, zeros))
        normal = _narrowed(normal, task.objective.box)._replace(last=last)
        return normal, Generation(best, worst, count, Scene(last, values[count // self._block - 1]))

    def _sample(self, task: Task, key: Key, normal: _Normal) -> _Samples:
        size, dtype, box = len(normal.mean), normal.mean.dtype, task.objective.box

        def add(block: jax.Array, old: _Samples) -> _Samples:
            z = normals(nth_key(key, block), (self._block, size), dtype)
            z = z.at[0].multiply((normal.age + block > 0).astype(dtype))  # the start is tried too
            drawn = normal.mean + normal.sigma * dot(z, normal.factor.T)
            x = folded(box, drawn)
            strayed = jnp.sum(((drawn - box.clip(drawn)) / spread(task)) ** 2, 1, where=box.varies)
            values, found = evaluate(task, x)
            return _Samples(
                old.noise.at[block].set(z),
                old.values.at[block].set(values),
                old.strayed.at[block].set(strayed),
                old.best.or_better(found),
                x,
            )

        zeros = jnp.zeros((1 << self._most_doublings, self._block), dtype)
        nothing = Found.nothing(normal.mean)
        empty = _Samples(
            jnp.zeros((*zeros.shape, size), dtype), zeros + jnp.inf, zeros, nothing, normal.last
        )
        return jax.lax.fori_loop(0, 1 << normal.doublings, add, empty)

    def _cost(self, task: Task, normal: _Normal) -> AnyArray:
        return self._block << normal.doublings

    def _patience(self, task: Task, normal: _Normal) -> AnyArray:
        """Long enough to learn a new shape, unless rounding has begun to swallow the steps."""
        size, widths = len(normal.mean), normal.sigma * jnp.linalg.norm(normal.factor, axis=1)
        rounded = widths < 4 * task.objective.eps * jnp.abs(normal.mean)
        work = jnp.where(rounded.any(where=task.objective.box.varies), size, size**2)
        return 120 + 30 * work // self._cost(task, normal)

    def _population(self, task: Task, normal: _Normal) -> jax.Array:
        return normal.last


class _Rates(NamedTuple):
    """The weights of the ranks, their effective number μ, and the learning rates."""

    weights: AnyArray
    mu: AnyArray
    sigma: AnyArray
    damping: AnyArray
    path: AnyArray
    rank_one: AnyArray
    rank_mu: AnyArray

    @classmethod
    def of(cls, n: int, population: int, room: int) -> "_Rates":
        raw = np.log((population + 1) / 2 / np.arange(1, population + 1))
        good, bad = raw[raw > 0], raw[raw < 0]
        mu, mu_bad = (part.sum() ** 2 / np.sum(part**2) for part in (good, bad))
        sigma = (mu + 2) / (n + mu + 5)
        damping = 1 + 2 * max(0, math.sqrt((mu - 1) / (n + 1)) - 1) + sigma
        path = (4 + mu / n) / (n + 4 + 2 * mu / n)
        one = 2 / ((n + 1.3) ** 2 + mu)
        many = min(0.99 - one, 2 * (0.25 + mu + 1 / mu - 2) / ((n + 2) ** 2 + mu))
        against = min(1 + one / many, 1 + 2 * mu_bad / (mu + 2), (1 - one - many) / (n * many))
        weights = np.where(raw > 0, raw / good.sum(), -against * raw / bad.sum())
        return cls(np.pad(weights, (0, room - population)), mu, sigma, damping, path, one, many)


def _narrowed(normal: _Normal, box: Box) -> _Normal:
    """Limit the width to a quarter of the box. Beyond that, reflections blur the ranking."""
    room = jnp.where(box.varies, (box.high - box.low) / 4, jnp.inf)
    factors = jnp.minimum(room / (normal.sigma * jnp.linalg.norm(normal.factor, axis=1)), 1)
    return normal._replace(factor=factors[:, None] * normal.factor)


def _adapted(normal: _Normal, c: _Rates, step: jax.Array, scatter: jax.Array) -> _Normal:
    """The update after a generation whose whitened samples have this weighted mean and scatter."""
    n, move, age = len(step), dot(normal.factor, step), normal.age + 1
    sigma_path = (1 - c.sigma) * normal.sigma_path + jnp.sqrt(c.sigma * (2 - c.sigma) * c.mu) * step
    length = jnp.linalg.norm(sigma_path) / (math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2)))
    warmed = jnp.sqrt(1 - (1 - c.sigma) ** (2 * age.astype(step.dtype)))
    steady = (length / warmed < 1.4 + 2 / (n + 1)).astype(step.dtype)
    gain = c.path * (2 - c.path)
    shape_path = (1 - c.path) * normal.shape_path + steady * jnp.sqrt(gain * c.mu) * move

    white = solve_triangular(normal.factor, shape_path, lower=True)
    kept = 1 - c.rank_one * (1 - (1 - steady) * gain) - c.rank_mu * c.weights.sum()
    change = (
        kept * jnp.eye(n, dtype=step.dtype)
        + c.rank_one * jnp.outer(white, white)
        + c.rank_mu * scatter
    )
    factor = dot(normal.factor, jnp.linalg.cholesky(change))
    return normal._replace(
        mean=normal.mean + normal.sigma * move,
        sigma=normal.sigma * jnp.exp(jnp.minimum(c.sigma / c.damping * (length - 1), 1)),
        factor=jnp.where(jnp.isfinite(factor).all(), factor, normal.factor),
        sigma_path=sigma_path,
        shape_path=shape_path,
        age=age,
    )
