"""Why a solve ended."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray

RUNNING, IN_DOUBT = -1, -2
"""Codes that never reach a result. `IN_DOUBT` marks a descent that awaits a convergence check."""


class Status(enum.IntEnum):
    """Why a solve ended. ``str(status)`` gives the reason in words.

    Under ``jit`` and ``vmap`` a status is an integer array, which can be compared with these
    members.

    >>> result = sx.minimize(lambda x: (x - 1) ** 4, 3.0, tolerance=sx.optim.Tolerance(step=1e-3))
    >>> result.status.name, result.converged
    ('SMALL_STEP', True)
    """

    SMALL_GRADIENT = 0
    SMALL_STEP = 1
    SMALL_CHANGE = 2
    PRECISION = 3
    SETTLED = 4
    SETTLED_THEN_SPENT = 5
    MAX_EVALUATIONS = 20
    MAX_STEPS = 21
    STALLED = 22
    SADDLE = 23
    FLAT = 24
    DIVERGED = 25
    UNBOUNDED = 26
    NOT_FINITE = 27
    INTERRUPTED = 28
    INFEASIBLE = 29

    def __str__(self) -> str:
        return _WORDS[self]

    def __format__(self, specification: str) -> str:
        return format(str(self), specification)


_WORDS = {
    Status.SMALL_GRADIENT: "the gradient is within the tolerance",
    Status.SMALL_STEP: "the step that is left is within the tolerance",
    Status.SMALL_CHANGE: "the change in value that is left is within the tolerance",
    Status.PRECISION: "the point is stationary to rounding level, so precision is the limit",
    Status.SETTLED: "the search settled, and needed no further restart",
    Status.SETTLED_THEN_SPENT: "the search settled, and spent the rest of its budget on restarts",
    Status.MAX_EVALUATIONS: "the budget of max_evaluations is spent",
    Status.MAX_STEPS: "the budget of max_steps is spent",
    Status.STALLED: "the method stalled at a point that is not stationary",
    Status.SADDLE: "the point is a saddle, or an optimum of the wrong kind",
    Status.FLAT: "the function is flat at the start",
    Status.DIVERGED: "the steps diverged",
    Status.UNBOUNDED: "the function is unbounded",
    Status.NOT_FINITE: "no point with a finite value and gradient was found",
    Status.INTERRUPTED: "the run was interrupted",
    Status.INFEASIBLE: "no point was found that meets subject_to",
}


def succeeded(status: AnyArray) -> AnyArray:
    return (status >= 0) & (status < int(Status.MAX_EVALUATIONS))


def first_of(*cases: tuple[Any, Any], otherwise: Any = RUNNING) -> AnyArray:
    """The code of the first case whose condition holds."""
    status = _code(otherwise)
    for condition, code in reversed(cases):
        status = jnp.where(condition, _code(code), status)
    return status


def _code(status: Any) -> AnyArray:
    return np.int32(status) if isinstance(status, int) else status
