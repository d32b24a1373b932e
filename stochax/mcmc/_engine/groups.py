"""Warm up and draw for a group of data sets at once, under ``vmap``.

The three parts of a `Course` are compiled apart and side by side. The two that seldom run are
hardly optimised, which takes a quarter of the time that one whole program would.
"""

import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._core.compiling.executables import compile_soon
from stochax._core.trees.arrays import AnyArray, PyTree, take
from stochax._model.target import Target
from stochax.mcmc._engine.programs import Model
from stochax.mcmc._engine.rows import Trace
from stochax.mcmc._engine.whole import Course, Underway
from stochax.mcmc._warmup.transition import Warming


class Drawn(NamedTuple):
    """The runs of a group, or one of them, on the host.

    Attributes:
        probes: The states that were scattered about the start.
    """

    run: Underway
    probes: Any
    trace: Trace


class Group(NamedTuple):
    """The programs for a group, which may still be compiling."""

    course: Course
    first: Future[Any]
    advance: Future[Any]
    learn: Future[Any]

    @classmethod
    def of(
        cls,
        logdensity: Callable[..., Any],
        blank: Warming,
        model: Model,
        *,
        course: Course,
        varies: tuple[bool, ...],
        size: int,
        starts: int,
    ) -> "Group":
        """Each leaf of the model's ``args`` that ``varies`` has a leading axis of ``size``."""
        leaves, structure = jax.tree.flatten(blank)
        data = jax.tree.unflatten(
            jax.tree.structure(model.args), [0 if x else None for x in varies]
        )
        axes: Any = Model(None, data)  # type: ignore[arg-type]

        def first(target: Target, leaves: list[Any], starts: AnyArray, units: AnyArray) -> PyTree:
            return course.first(jax.tree.unflatten(structure, leaves), target, starts, units)

        def compiled(
            part: Callable[..., PyTree], shared: int, *given: PyTree
        ) -> tuple[Future[Any], PyTree]:
            """The program of a part whose first ``shared`` inputs are those of all members."""
            in_axes = axes, *[None] * shared, *[0] * (len(given) - shared)
            each = jax.vmap(
                lambda model, *x: part(model.target(logdensity), *x), in_axes, 0, None, size
            )
            jitted, rare = jax.jit(each), part != course.advance
            results = jitted.eval_shape(model, *given)
            return compile_soon(jitted, (model, *given), rare, rarely_run=rare), results

        free = model.space.free
        points = functools.partial(jax.ShapeDtypeStruct, dtype=free.dtype)
        units = points((size, -(-course.probes // 2), free.size))
        beginning, (run, _) = compiled(first, 2, leaves, points((starts, free.size)), units)
        keys = jax.ShapeDtypeStruct((size, course.chains, 2), np.uint32)
        advance, (run, seen) = compiled(course.advance, 0, run, keys)
        return cls(course, beginning, advance, compiled(course.learn, 0, run, seen)[0])

    def __call__(
        self,
        blank: Warming,
        model: Model,
        starts: np.ndarray,
        units: np.ndarray,
        keys: np.ndarray,
        stops: Callable[[], bool],
    ) -> Drawn | None:
        """The runs, or ``None`` if ``stops`` says so between two windows."""
        model, keys = jax.device_put((model, keys))
        run, probes = self.first.result()(model, jax.tree.leaves(blank), starts, units)
        while not stops():
            run, seen = self.advance.result()(model, run, keys)
            if np.asarray(seen.last).all():
                run, probes, rows = jax.device_get((run, probes, seen.brief))
                trace = self.course.trace(take(run, 0), rows)
                return Drawn(run, probes, trace)
            run = self.learn.result()(model, run, seen)
        return None
