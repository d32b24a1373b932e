"""Warm up and draw for a group of data sets at once, under ``vmap``.

The three parts of a `Course` are compiled apart and side by side. The two that seldom run are
hardly optimised, to save time in compiling.
"""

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
    @jax.numpy_dtype_promotion("standard")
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

        def first(target: Target, leaves: list[Any], *rest: AnyArray) -> PyTree:
            return course.first(target, jax.tree.unflatten(structure, leaves), *rest)

        def batched(part: Callable[..., PyTree], *in_axes: int | None, **options: Any) -> Any:
            def one(model: Model, *given: PyTree) -> PyTree:
                return part(model.target(logdensity), *given)

            return jax.jit(jax.vmap(one, (axes, *in_axes)), **options)

        free, like = model.space.free, jax.ShapeDtypeStruct
        units = like((size, -(-course.probes // 2), free.size), free.dtype)
        given = model, leaves, like((starts, free.size), free.dtype), units
        beginning = batched(first, None, None, 0)
        run, seen, _ = beginning.eval_shape(*given)
        keys = like((size, course.chains, 2), np.uint32)
        advance = batched(course.advance, 0, 0, 0, donate_argnums=2, keep_unused=True)
        return cls(
            course,
            compile_soon(beginning, given, light=True, rarely_run=True),
            compile_soon(advance, (model, run, seen, keys), light=False),
            compile_soon(batched(course.learn, 0, 0), (model, run, seen), True, rarely_run=True),
        )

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
        run, seen, probes = self.first.result()(model, jax.tree.leaves(blank), starts, units)
        while not stops():
            run, seen = self.advance.result()(model, run, seen, keys)
            if np.asarray(seen.last).all():
                run, probes, rows = jax.device_get((run, probes, seen.brief))
                trace = self.course.trace(take(run, 0), rows)
                return Drawn(run, probes, trace)
            run = self.learn.result()(model, run, seen)
        return None
