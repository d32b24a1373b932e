"""When a run of a search has settled, and when its runs agree.

Only differences of values count, so a constant added to f matters only by the digits it rounds off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from stochax._core.trees.arrays import AnyArray, select
from stochax.optim._optimiser import Task
from stochax.search._region import spread

TOLERANCE = 1e-8
"""The default, as a share of the region."""
_WIDE = 1e-2
"""A population is wide while it spans this share of the region along every axis."""
_HOPELESS = 1e-4
"""A run that is worse than an earlier one settles once it varies by this share of the gap."""
_LEFT_TO_POLISH = 100
"""By this factor the values of a run may be less exact, if L-BFGS goes on from its best point."""
_AGREEMENT = 3
"""A search ends once this many more runs have found the best point than have missed it."""


class Found(NamedTuple):
    position: AnyArray
    value: AnyArray

    @classmethod
    def nothing(cls, like: jax.Array) -> "Found":
        return cls(like, jnp.full((), jnp.inf, like.dtype))

    def or_better(self, other: "Found") -> "Found":
        return select(other.value < self.value, other, self)


class Course(NamedTuple):
    """The progress of one run.

    Attributes:
        top: The best value when the population was last wide. The gain since then is the scale of
            the basin, which no huge value far away can inflate.
        level: The value near which the last ``calm`` generations have stayed.
        calm: For how many generations the values have been nearly equal.
        stale: How many generations ago there was a new best.
    """

    best: Found
    top: AnyArray
    level: AnyArray
    calm: AnyArray
    stale: AnyArray

    @classmethod
    def start(cls, task: Task) -> "Course":
        nothing = Found.nothing(task.start)
        return cls(nothing, nothing.value, nothing.value, jnp.int32(0), jnp.int32(0))

    def after(
        self,
        task: Task,
        found: Found,
        worst: jax.Array,
        population: jax.Array,
        record: AnyArray,
        polished: bool,
    ) -> "Course":
        """The course after a generation. ``record`` is the best value of all earlier runs.

        A run that will be ``polished`` leaves more of the last digits to that.
        """
        best, box = self.best.or_better(found), task.objective.box
        span = jnp.ptp(jnp.vstack([population, self.best.position, found.position]), axis=0)
        wide = jnp.all((span > _WIDE * spread(task)) | (box.low == box.high))
        # The margin lets a run settle that has begun on the minimum, and so gains nothing.
        margin = _WIDE * jnp.minimum(jnp.nan_to_num(worst - best.value, posinf=0), _WIDE)
        top = jnp.where(wide | (self.top == jnp.inf), best.value + margin, self.top)

        # Near a minimum of zero, values have digits without end, and none is worth its cost.
        basin = (top - best.value) * (_LEFT_TO_POLISH if polished else 1)
        size = jnp.abs(worst) + jnp.where(_pinpointed(task, best, span), basin, 0)
        slack = 4 * task.objective.eps * size + _share(task) ** 2 * (top - best.value)
        slack = jnp.maximum(slack, _HOPELESS * (best.value - record))
        band = jnp.maximum(worst, self.level) - jnp.minimum(found.value, self.level)
        level = (band <= slack) & (worst < jnp.inf)
        calm = jnp.where(level, self.calm + 1, 0)
        stale = jnp.where(found.value < self.best.value, 0, self.stale + 1)
        return Course(best, top, jnp.where(level, self.level, found.value), calm, stale)


class Votes(NamedTuple):
    """A summary of the finished runs.

    Attributes:
        best: The best point of any of them.
        runs: How many have settled.
        hits: How many of those found the best value.
        strays: How many of the hits found that value at a different point.
    """

    best: Found
    runs: AnyArray
    hits: AnyArray
    strays: AnyArray

    @classmethod
    def start(cls, task: Task) -> "Votes":
        return cls(Found.nothing(task.start), jnp.int32(0), jnp.int32(0), jnp.int32(0))

    def after(self, task: Task, course: Course, settled: jax.Array) -> "Votes":
        new, old = course.best, self.best
        gap, region = jnp.abs(new.position - old.position), spread(task)
        size = jnp.abs(old.position - task.start) + jnp.abs(old.position)
        slack = 16 * task.objective.eps * jnp.abs(new.value)
        slack += _share(task) * (course.top - new.value)
        beside = jnp.all(gap <= 1e-4 * jnp.minimum(region, size))
        agrees = ((jnp.abs(new.value - old.value) <= slack) | beside) & (old.value < jnp.inf)

        vote = jnp.int32(settled & (new.value < jnp.inf))
        stray = jnp.where(jnp.any(gap > _WIDE * region), vote, 0)
        counts = select(new.value < old.value, (vote, 0 * vote), (self.hits, self.strays))
        counts = select(agrees, (self.hits + vote, self.strays + stray), counts)
        return Votes(old.or_better(new), self.runs + vote, *counts)

    def agree(self) -> jax.Array:
        """Whether enough runs have found the best value for the search to end.

        A stray counts as half a hit, since a symmetric function has many equal local minima.
        """
        return 2 * (2 * self.hits - self.runs) - self.strays >= 2 * _AGREEMENT


def _pinpointed(task: Task, best: Found, span: jax.Array) -> jax.Array:
    """Whether a population agrees on half the digits of each parameter, and no more are wanted.

    A parameter that tends to zero is measured against the distance that it has moved.
    """
    share, moved = task.objective.eps**0.5, jnp.abs(best.position - task.start)
    size = jnp.maximum(jnp.abs(best.position), share**0.5 * moved)
    return jnp.all(span <= share * size) & (task.tolerance.step >= TOLERANCE)


def _share(task: Task) -> AnyArray:
    """The tolerance as a share of the basin's width. Discrete states have no near misses."""
    real = any(dtype.kind == "f" for dtype in task.objective.layout.dtypes)
    return task.tolerance.step / _WIDE if real else 0.0
