"""The genetic algorithm."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.calls import call_traced, check_signature
from stochax._core.inputs.checks import check_count
from stochax._core.inputs.keys import nth_key
from stochax._core.reporting.words import abridged, suggest
from stochax._core.running.noise import Uniforms, split, subkey, uniforms
from stochax._core.trees.arrays import AnyArray, Key, PyTree, is_traced
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import method, replace, static
from stochax._model.proposals import position_of, stay_integers
from stochax._model.space import Space
from stochax.optim._optimiser import Task
from stochax.search._history import Scene
from stochax.search._operators import GENES
from stochax.search._region import index_below
from stochax.search._search import Generation, Search, evaluate, fitted_size
from stochax.search._settling import Found

_FOUNDING_MUTATIONS = 20


class _Herd(NamedTuple):
    """The population, sorted from best to worst.

    Attributes:
        size: How many individuals survive. The rest of the arrays is padding.
        born: How many have been created. Until that reaches ``size``, new ones are drawn at random.
    """

    genes: AnyArray
    values: AnyArray
    size: AnyArray
    born: AnyArray


@method
class Genetic(Search):
    """A genetic algorithm, for real, binary or permutation genes, or with your own operators.

    Each generation crosses and mutates parents, which are chosen by tournaments of two. The best of
    parents and children together survive, so the best value never worsens.

    Args:
        genes: ``"real"``; ``"binary"``, for Booleans or 0 and 1; or ``"permutation"``, for a start
            that is a permutation of 0 to n − 1. ``None`` is binary for a Boolean start, and
            otherwise real.
        population: The number of individuals, and of children in each generation. For n parameters,
            ``None`` begins with 20 + 5n, at most 200, and lets more survive after each restart.
        crossover: ``crossover(key, a, b)`` returns a child, in place of the built-in operator.
        mutate: ``mutate(key, x)`` returns a mutant, in place of the built-in operator. With
            ``genes=None`` your operators are the only ones, integers stay integers, and the first
            generation consists of mutants of the start. A child outside the bounds is dropped.
        restarts: How many runs follow the first. ``None`` restarts until the runs agree on the best
            value.
        polish: Whether L-BFGS refines the best point of each run. It does so only with the built-in
            real operators, and if the function has a gradient.

    >>> weights, worth = np.array([5, 4, 6, 3]), np.array([10, 40, 30, 50])
    >>> def packed(take):
    ...     return jnp.where(take @ weights <= 10, take @ worth, 0)
    >>> sx.maximize(packed, [False] * 4, method=sx.search.Genetic(), key=0).x.tolist()
    [False, True, False, True]
    """

    genes: str | None = static(default=None)
    population: int | None = static(default=None)
    crossover: Callable[[Key, PyTree, PyTree], PyTree] | None = static(default=None)
    mutate: Callable[[Key, PyTree], PyTree] | None = static(default=None)
    restarts: int | None = static(default=None)
    polish: bool = static(default=True)
    _doublings: int = static(default=0, init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.genes is not None and (not isinstance(self.genes, str) or self.genes not in GENES):
            raise ValueError(
                f"There are no genes {self.genes!r}. {suggest(str(self.genes), GENES)}"
            )
        if self.population is not None:
            vars(self)["population"] = check_count("population", self.population, minimum=4)
        if self.crossover is not None:
            check_signature("crossover", self.crossover, "key", "a", "b")
        if self.mutate is not None:
            check_signature("mutate", self.mutate, "key", "x")

    def _integers(self, point: PyTree, args: tuple[Any, ...]) -> list[bool]:
        kinds = [leaf.dtype.kind for leaf in jax.tree.leaves(point)]
        if self.genes is None and self.mutate is not None:
            return stay_integers(self.mutate, point, count=len(kinds))
        discrete = set(kinds) == {"b"} if self.genes is None else self.genes != "real"
        return [discrete] * len(kinds)

    def _prepare(self, layout: Layout, start: AnyArray, budget: int) -> Search:
        genes = self.genes
        if genes is None and self.mutate is None:
            genes = "binary" if all(dtype.kind == "b" for dtype in layout.dtypes) else "real"
        if not is_traced(start):
            _check_genes(genes, start, layout)
        usual = max(4, min(20 + 5 * layout.size, 200, budget // 10))
        population = fitted_size("population", self.population, usual, budget)
        grows = self.population is None and self.restarts != 0
        polish = self.polish and genes == "real" and self.mutate is None and self.crossover is None
        return replace(
            self, genes=genes, population=population, polish=polish, _doublings=4 * grows
        )

    @property
    def _brood(self) -> int:
        return self.population or 0

    def _fresh(self, task: Task, key: Key, restart: jax.Array, budget: jax.Array) -> _Herd:
        genes = jnp.tile(task.start, (self._brood << self._doublings, 1))
        size = self._brood << jnp.minimum(restart, self._doublings)
        born = jnp.int32(restart > 0)  # the start joins the population of the first run only
        return _Herd(genes, jnp.full(len(genes), jnp.inf, genes.dtype), size, born)

    def _generation(
        self, task: Task, key: Key, herd: _Herd, budget: jax.Array
    ) -> tuple[_Herd, Generation]:
        def brood(child: Callable[..., jax.Array]) -> Callable[[], jax.Array]:
            keys = jax.vmap(lambda index: subkey(key, index))(jnp.arange(self._brood))
            return lambda: jax.vmap(lambda key: child(task, key, herd))(keys)

        children = jax.lax.cond(herd.born < herd.size, brood(self._founder), brood(self._child))
        children = children.at[0].set(jnp.where(herd.born == 0, task.start, children[0]))
        values, _ = evaluate(task, children)
        if self.genes != "real":  # copies would soon take over, and leave nothing to cross
            values = jnp.where(_are_copies(children, herd), jnp.inf, values)

        everyone = jnp.concatenate([values, herd.values])  # among equals the children go first
        values, order = jax.lax.sort_key_val(everyone, jnp.arange(len(everyone)))
        values = jnp.where(jnp.arange(len(values)) < herd.size, values, jnp.inf)[: len(herd.genes)]
        genes = jnp.concatenate([children, herd.genes])[order[: len(herd.genes)]]
        herd = _Herd(genes, values, herd.size, herd.born + self._brood)
        best = Found(genes[0], values[0])
        survived = (order[: len(values)] < self._brood) & (values < jnp.inf)
        scene = Scene(genes, values, acceptance=survived.sum() / self._brood)
        return herd, Generation(best, values[herd.size - 1], jnp.int32(self._brood), scene)

    def _founder(self, task: Task, key: Key, herd: _Herd) -> jax.Array:
        """A random member of the first population."""
        if self.genes is not None:
            return self._allowed(task, GENES[self.genes].draw(task, key), task.start)

        def mutated(index: jax.Array, x: jax.Array) -> jax.Array:
            return self._allowed(
                task, _by_user("mutate", self.mutate, task, nth_key(key, index), x), x
            )

        return jax.lax.fori_loop(0, _FOUNDING_MUTATIONS, mutated, task.start)

    def _child(self, task: Task, key: Key, herd: _Herd) -> jax.Array:
        (cross_key, mutate_key), u = split(key), uniforms(key, 7)
        alive = jnp.maximum(jnp.sum(herd.values < jnp.inf), jnp.minimum(herd.size, 2))
        ranks = jnp.concatenate([jnp.minimum(u[:2], u[2:4]), u[4:6]])
        a, b, c, d = herd.genes[index_below(alive, ranks)]

        child = a
        if self.crossover is not None:
            child = _by_user("crossover", self.crossover, task, cross_key, a, b)
        elif self.genes is not None:
            child = GENES[self.genes].cross(task, cross_key, a, b)
        if self.genes != "real":  # near the optimum, most crossings undo more than a mutation gains
            child = jnp.where(u[6] < 0.5, child, a)
        if self.mutate is not None:
            return self._allowed(task, _by_user("mutate", self.mutate, task, mutate_key, child), a)
        return self._allowed(
            task, GENES[self.genes or ""].mutate(task, mutate_key, child, c - d), a
        )

    def _allowed(self, task: Task, child: jax.Array, parent: jax.Array) -> jax.Array:
        """The child moved within the bounds, or the parent if moving could make a child invalid."""
        clipped = task.objective.box.clip(child)
        if self.genes in ("real", "binary") and self.mutate is None:
            inside = clipped if self.genes == "binary" else (clipped + parent) / 2
            return jnp.where(clipped == child, child, inside)
        return jnp.where(jnp.all(clipped == child), child, parent)

    def _cost(self, task: Task, herd: _Herd) -> AnyArray:
        return self._brood

    def _patience(self, task: Task, herd: _Herd) -> AnyArray:
        """Long enough for the best individual to try most of its neighbours."""
        size = len(task.start)
        neighbours = size**2 // 2 if self.genes == "permutation" else 10 * size
        return 50 * herd.size // self._brood + min(10 * neighbours // self._brood, 10**9)

    def _population(self, task: Task, herd: _Herd) -> jax.Array:
        return herd.genes[: self._brood]


def _by_user(name: str, operator: Any, task: Task, key: Key, *positions: jax.Array) -> jax.Array:
    layout = task.objective.layout
    points = tuple(layout.unravel(position) for position in positions)
    returned = call_traced(name, operator, key, points)
    position = position_of(f"What {name} returns", returned, Space.unconstrained(layout))[1]
    return position.astype(task.start.dtype)


def _are_copies(children: jax.Array, herd: _Herd) -> jax.Array:
    """Which children equal a survivor or an elder sibling, judged by a hash of their genes."""

    def hashes(genes: jax.Array) -> jax.Array:
        words = jax.lax.bitcast_convert_type(genes, jnp.uint32).reshape(len(genes), -1)
        salts = Uniforms(jnp.uint32(0), jnp.uint32(0)).bits(
            jnp.arange(words.shape[1], dtype=jnp.uint32)
        )
        return Uniforms(salts, jnp.uint32(0)).bits(words).sum(1, dtype=jnp.uint32)

    new = hashes(children)
    known = (new[:, None] == hashes(herd.genes)) & (herd.values < jnp.inf)
    return known.any(1) | jnp.tril(new[:, None] == new, -1).any(1)


def _check_genes(genes: str | None, start: np.ndarray, layout: Layout) -> None:
    if genes == "binary" and not np.isin(start, [0, 1]).all():
        raise ValueError(
            f"Binary genes need a start of Booleans, or 0 and 1; got {abridged(start)}."
        )
    ordered = np.array_equal(np.sort(start), np.arange(len(start))) and len(layout.shapes) == 1
    if genes == "permutation" and not ordered:
        raise ValueError(
            "Permutation genes need one array that orders 0 to n − 1, such as jnp.arange(n); got "
            f"{abridged(start)}."
        )
