"""Remedies in the terms of one call, so that no warning advises what its reader cannot do."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from stochax._core.compiling.outside import OUT_OF_STEPS, has_solver
from stochax._model.model import Imported
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._kernel import Kernel
from stochax.mcmc._kernels.nuts import NUTS
from stochax.mcmc._member import Member


class Advice(NamedTuple):
    """What a call is like. Each property is the text of a remedy that suits it.

    Attributes:
        imported: Whether the model is another library's, and so takes no ``constraints``.
        full_warmup: Whether ``warmup`` is at its default.
        placed: Whether each chain has a start from the user.
        solves: Whether the log-density calls a solver, whose failures are NaN.
    """

    method: Kernel
    imported: bool
    full_warmup: bool = True
    placed: bool = False
    solves: bool = False

    @classmethod
    def of(cls, target: Evaluator, full_warmup: bool = True, placed: bool = False) -> "Advice":
        imported = isinstance(target.logdensity.source, Imported)
        closed = target.logdensity.jaxpr
        solves = closed is not None and has_solver(closed.jaxpr)
        return cls(target.method or NUTS(), imported, full_warmup, placed, solves)

    @property
    def limits(self) -> str:
        if self.imported:
            return "give the parameter a prior that ends at that limit"
        return "declare that limit in `constraints`"

    @property
    def zero_density(self) -> str:
        mark = "" if self.imported else ", or return -jnp.inf beyond it"
        solver = f" {OUT_OF_STEPS}" * self.solves
        return f"If the density ends at a limit there, {self.limits}{mark}.{solver}"

    @property
    def improper(self) -> str:
        if self.imported:
            return "check that every parameter has a proper prior"
        return (
            "check that the function returns its logarithm, with the right sign, and that every "
            "parameter has a proper prior and its `constraints`"
        )

    @property
    def angle(self) -> str:
        if self.imported:
            return "give it a circular prior, such as a von Mises"
        return "declare it sx.constraints.circular"

    @property
    def symmetry(self) -> str:
        return "by ordering the components" if self.imported else "with sx.constraints.ordered"

    @property
    def long_tail(self) -> str:
        if self.imported:
            return "write it as a function of a parameter with light tails, such as its quantile"
        return (
            "sample its inverse hyperbolic sine, as the constraint "
            "sx.constraints.custom(jnp.sinh, jnp.arcsinh) does"
        )

    @property
    def modes(self) -> str:
        if self.method._has_replicas:
            return "more `thin`"
        if self.method._is_temperable:
            return "sx.mcmc.ParallelTempering"
        return "an update that moves between them"

    @property
    def tuning(self) -> str:
        """A sentence on the settings that hold warm-up back, which is empty if none do."""
        given = [f"the method's `{name}`" for name in dict.fromkeys(self._given_steps())]
        if not self.full_warmup and self._distinct(_step_name):
            given.append("`warmup`")
        return f"Leave out {' and '.join(given)}, so that warm-up can adapt. " if given else ""

    @property
    def own_moves(self) -> str:
        """A sentence on the moves that warm-up cannot tune, which is empty if there are none."""
        return "".join(f"{each} " for each in self._distinct(lambda move: move._remedy))

    @property
    def invalid(self) -> str:
        zero = f"{self.zero_density} " if self.method._needs_density else ""
        return f"{zero}{self.tuning}{self.own_moves}".strip()

    @property
    def longer_loops(self) -> str:
        options = self._distinct(lambda move: move._longer_loops())
        return ", or ".join(options) or "raise that bound"

    def _distinct(self, text: Callable[[Member], str]) -> list[str]:
        return list(dict.fromkeys(filter(None, map(text, self.method._members()))))

    def _given_steps(self) -> Iterator[str]:
        for move in self.method._members():
            if (name := _step_name(move)) and getattr(move, name) is not None:
                yield name


def _step_name(move: Member) -> str:
    """The name of a kernel's step size, if it has one that may be left to warm-up."""
    if not isinstance(move, Kernel):
        return ""
    name = move.traits_for(1).step
    field = getattr(move, "__dataclass_fields__", {}).get(name)
    return name if field is not None and field.default is None else ""
