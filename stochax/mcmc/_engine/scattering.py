"""The starts of a search for modes.

If the density is written as a sum, half of them first climb one of its components. A wide component
hides a narrow one from almost every start, but the narrow one's own logarithm leads to it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import subjaxprs

from stochax._conditional.hills import Starts
from stochax._core.compiling.batched import Batched
from stochax._core.compiling.cache import compile_once
from stochax._core.compiling.jaxprs import is_logaddexp, operations, primitives
from stochax._core.compiling.tracing import Frozen
from stochax._core.running.execution import on_accelerator
from stochax._core.trees.arrays import PyTree
from stochax._geometry.climbing import climbs
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._engine.programs import Model

_STEPS, _CHOICES = 30, 2**16
_SUMS = {"add", "reduce_sum", "dot_general"}
_REACH = 4.0
"""Starts lie within this of the user's on each axis."""
_STARTS, _COSTLY_STARTS, _MANY_ENTRIES = (24, 3000), (4, 300), 100
"""The starts of a brief search, and the most of a long one."""
_TOO_DEAR = 1e6
"""With more `operations` than this, a long search would outlast the run."""
_SOLVERS_REACH, _SOLVERS_STARTS = 1.5, (16, 0)
"""The reach and the starts for a loop of unknown length, which is far longer at wild values."""


def starts_about(
    target: Evaluator, start: np.ndarray, costly: bool, rng: np.random.Generator
) -> Starts:
    """``costly`` says whether a gradient takes long to evaluate."""
    closed = target.logdensity.jaxpr
    solves = closed is not None and "while" in primitives(closed.jaxpr)
    components = _at_components(target) if target.holds_gradient and not solves else None

    def scatter(count: int) -> np.ndarray:
        reach = (_SOLVERS_REACH if solves else _REACH) * rng.uniform(0.5, 1.5, (count, 1)).clip(
            max=1
        )
        starts = start + reach * rng.uniform(-1, 1, (count, len(start)))
        if components:
            starts[::2] = components(starts[::2], rng)
        return starts

    if not solves and closed is not None and operations(closed.jaxpr) > _TOO_DEAR:
        return Starts(scatter, _COSTLY_STARTS[0], 0)
    if solves:
        return Starts(scatter, *_SOLVERS_STARTS)
    return Starts(scatter, *(_COSTLY_STARTS if costly or len(start) > _MANY_ENTRIES else _STARTS))


def _at_components(
    target: Evaluator,
) -> Callable[[np.ndarray, np.random.Generator], np.ndarray] | None:
    """If the density is a sum, a function that takes each start up a random one of its terms."""
    closed = target.logdensity.jaxpr
    used = set() if closed is None else set(primitives(closed.jaxpr))
    # The sum at the end of a filter is no mixture, and following its loop takes seconds.
    if "exp" not in used or "scan" in used or not _logs_a_sum(closed.jaxpr):
        return None
    program = compile_once(
        _terms, target.logdensity, None, target.model, accelerated=on_accelerator()
    )
    if not program:
        return None

    def evaluate(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return program(target.model, rows, lambda count: target.tally(count, gradients=True))

    def climbed(starts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        rows = np.column_stack([starts, rng.integers(1, _CHOICES, len(starts))])
        return climbs(evaluate, rows, None, _STEPS)[0].position[:, :-1]

    return climbed


def _logs_a_sum(jaxpr: Any) -> bool:
    """Whether it takes the logarithm of a single sum. A mixture model has one for each row."""
    sums: set[int] = set()
    for equation in jaxpr.eqns:
        name, results = equation.primitive.name, equation.outvars
        of_sum = bool(equation.invars) and id(equation.invars[0]) in sums
        single = bool(results) and getattr(results[0].aval, "size", 0) == 1
        if single and ((name == "log" and of_sum) or is_logaddexp(equation)):
            return True
        if name in _SUMS or (of_sum and len(equation.invars) == 1):
            sums.update(map(id, results))
    return any(map(_logs_a_sum, subjaxprs(jaxpr)))


def _terms(logdensity: Frozen, _: None, model: Model, *, accelerated: bool) -> Batched | None:
    """The program for a term and its gradient, at a position followed by the term's seed."""
    from stochax._conditional.logs import UNFOLLOWED, in_logs  # which most runs never need

    def term(model: Model, row: jax.Array) -> Any:
        closed = jax.make_jaxpr(lambda x: jnp.exp(model.target(logdensity)._density(x)))(row[:-1])
        return in_logs(closed, row[:-1], row[-1].astype(np.uint32))

    def with_gradient(model: PyTree, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.value_and_grad(lambda row: term(model, row).log.term)(row)

    row = jax.ShapeDtypeStruct((model.position.size + 1,), model.position.dtype)
    try:
        if jax.eval_shape(term, model, row).summed:
            return Batched.of(with_gradient, model, row, accelerated=accelerated, light=True)
    except UNFOLLOWED:
        pass
    return None
