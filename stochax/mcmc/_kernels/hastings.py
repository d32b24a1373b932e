"""Metropolis-Hastings with the user's own proposals, on continuous or discrete states."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.calls import call_traced, check_signature
from stochax._core.running.noise import split
from stochax._core.trees.arrays import AnyArray, Key, PyTree, widest_float
from stochax._core.trees.records import as_pytree, method, replace, static
from stochax._model.proposals import position_of, stay_integers
from stochax._model.space import Space
from stochax._model.target import Point, Target
from stochax.distributions._law import as_law
from stochax.mcmc._kernel import Kernel, StepInfo, metropolis


class Hastings(Kernel):
    """Propose y from q(· | x), and accept with min(1, π(y)·q(x | y) / π(x)·q(y | x))."""

    _remedy: ClassVar[str] = "Check that the proposal suits the target's scale and limits."

    @abc.abstractmethod
    def _propose(self, key: Key, x: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def _log_proposal(self, y: PyTree, x: PyTree) -> Any: ...

    def step(self, key: Key, here: Point, target: Target) -> tuple[Point, StepInfo]:
        move_key, accept_key = split(key)
        space, x = target._space, target.unflatten(here.position)
        y, position, inside = position_of("The proposal", self._propose(move_key, x), space)
        there = target.at(position)
        there = replace(there, logdensity=jnp.where(inside, there.logdensity, -jnp.inf))

        def log_q(to: PyTree, point: Point, start: PyTree) -> jax.Array:
            """In the unconstrained coordinates, which the target's density refers to."""
            jacobian = space.forward(point.position)[1]
            return jnp.sum(jnp.asarray(self._log_proposal(to, start), widest_float())) + jacobian

        log_ratio = there.logdensity - here.logdensity + log_q(x, here, y) - log_q(y, there, x)
        return metropolis(accept_key, here, there, log_ratio)

    def _scattered(self, space: Space) -> np.ndarray:
        return np.zeros(space.free.size, bool)

    def _keeps_integers(self, point: PyTree, args: tuple[Any, ...]) -> list[bool]:
        return stay_integers(self._propose, point, count=len(jax.tree.leaves(point)))

    def _own_code(self, key: Key, position: AnyArray, target: Target) -> PyTree:
        proposal = self._propose(key, point := target.unflatten(position))
        return proposal, self._log_proposal(proposal, point)


@method
class MetropolisHastings(Hastings):
    """Propose y from q(· | x), and accept with min(1, π(y)·q(x | y) / π(x)·q(y | x)).

    Both functions take points in the same form as the log-density does. Integers stay integers,
    unless ``propose`` returns floats for them. A proposal outside a constraint is rejected.

    Args:
        propose: ``propose(key, x)`` returns y.
        log_proposal: ``log_proposal(y, x)`` is log q(y | x). ``None`` declares q symmetric.
    """

    propose: Callable[[Key, PyTree], PyTree] = static()
    log_proposal: Callable[[PyTree, PyTree], Any] | None = static(default=None)

    def __post_init__(self) -> None:
        check_signature("propose", self.propose, "key", "x")
        if self.log_proposal is not None:
            check_signature("log_proposal", self.log_proposal, "y", "x")

    def _propose(self, key: Key, x: PyTree) -> PyTree:
        return call_traced("propose", self.propose, key, (x,))

    def _log_proposal(self, y: PyTree, x: PyTree) -> Any:
        if self.log_proposal is None:
            return 0.0
        return call_traced("log_proposal", self.log_proposal, y, (x,))


@method
class Independence(Hastings):
    """Metropolis-Hastings whose proposal q(y) ignores the current point.

    If π ≤ M·q, it accepts at least 1/M of its proposals and forgets its start as (1 − 1/M)ⁿ. So
    give q heavier tails than the target. `stochax.sample` warns if they are too light.

    Args:
        proposal: Anything with ``sample(key, shape)`` and ``log_prob(x)``. A scalar distribution is
            applied independently to each entry of an array.
    """

    proposal: Any

    _is_independent: ClassVar[bool] = True

    def __post_init__(self) -> None:
        vars(self)["proposal"] = as_law(self.proposal)
        if not all(callable(getattr(self.proposal, name, None)) for name in ("sample", "log_prob")):
            raise TypeError(
                "proposal must be a distribution, with sample(key, shape) and log_prob(x); got "
                f"{self.proposal!r:.60}."
            )
        vars(self)["proposal"] = as_pytree(self.proposal)

    def _propose(self, key: Key, x: PyTree) -> PyTree:
        one = self.proposal.sample(key, ())
        copies = x.shape[: x.ndim - one.ndim] if hasattr(x, "ndim") and hasattr(one, "ndim") else ()
        return self.proposal.sample(key, copies) if copies else one

    def _log_proposal(self, y: PyTree, x: PyTree) -> Any:
        return self.proposal.log_prob(y)
