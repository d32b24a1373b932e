"""Remedies in the terms of one call, so that no warning advises what its reader cannot do."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from stochax._model.model import Imported
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._kernel import Kernel
from stochax.mcmc._kernels.gibbs import Gibbs
from stochax.mcmc._kernels.hamiltonian import Hamiltonian
from stochax.mcmc._kernels.hastings import Hastings
from stochax.mcmc._kernels.langevin import ULA
from stochax.mcmc._kernels.nuts import NUTS
from stochax.mcmc._kernels.own_code import needs_density
from stochax.mcmc._kernels.slice import Slice
from stochax.mcmc._kernels.tempering import ParallelTempering, is_temperable


class Advice(NamedTuple):
    """What a call is like. Each property is the text of a remedy that suits it.

    Attributes:
        imported: Whether the model is another library's, and so takes no ``constraints``.
        full_warmup: Whether ``warmup`` is at its default.
        placed: Whether each chain has a start from the user.
    """

    method: Kernel
    imported: bool
    full_warmup: bool = True
    placed: bool = False

    @classmethod
    def of(cls, target: Evaluator, full_warmup: bool = True, placed: bool = False) -> "Advice":
        imported = isinstance(target.logdensity.source, Imported)
        return cls(target.method, imported, full_warmup, placed)

    @property
    def limits(self) -> str:
        if self.imported:
            return "give the parameter a prior that ends at that limit"
        return "declare that limit in `constraints`"

    @property
    def zero_density(self) -> str:
        mark = "" if self.imported else ", or return -jnp.inf beyond it"
        return f"If the density ends at a limit there, {self.limits}{mark}."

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
        if isinstance(self.method, ParallelTempering):
            return "more `thin`"
        if is_temperable(self.method):
            return "sx.mcmc.ParallelTempering"
        return "an update that moves between them"

    @property
    def tuning(self) -> str:
        """A sentence on the settings that hold warm-up back, which is empty if none do."""
        given = [f"the method's `{name}`" for name in dict.fromkeys(self._given_steps())]
        if not self.full_warmup and any(_step_name(move) for move in self._moves):
            given.append("`warmup`")
        return f"Leave out {' and '.join(given)}, so that warm-up can adapt. " if given else ""

    @property
    def own_moves(self) -> str:
        """A sentence on the moves that warm-up cannot tune, which is empty if there are none."""
        checks = {
            "Check that the Gibbs updates draw from their conditionals. ": self._has_updates,
            "Check that the proposal suits the target's scale and limits. ": self._has(Hastings),
            "Try a smaller `step_size`. ": self._has(ULA),
        }
        return "".join(sentence for sentence, applies in checks.items() if applies)

    @property
    def invalid(self) -> str:
        zero = f"{self.zero_density} " if needs_density(self.method) else ""
        return f"{zero}{self.tuning}{self.own_moves}".strip()

    @property
    def longer_loops(self) -> str:
        depths = [move.max_depth for move in self._moves if isinstance(move, NUTS)]
        options = {
            f"use sx.mcmc.NUTS(max_depth={max(depths, default=10) + 2})": self._has(Hamiltonian),
            "raise Slice's `max_steps`": self._has(Slice),
        }
        return ", or ".join(text for text, fits in options.items() if fits) or "raise that bound"

    @property
    def _moves(self) -> list[Any]:
        """The kernels and the updates that move the chains."""
        method = self.method.kernel if isinstance(self.method, ParallelTempering) else self.method
        return list(method.blocks.values()) if isinstance(method, Gibbs) else [method]

    @property
    def _has_updates(self) -> bool:
        return not all(isinstance(move, Kernel) for move in self._moves)

    def _has(self, kind: type) -> bool:
        return any(isinstance(move, kind) for move in self._moves)

    def _given_steps(self) -> Iterator[str]:
        for move in self._moves:
            if (name := _step_name(move)) and getattr(move, name) is not None:
                yield name


def _step_name(move: Any) -> str:
    """The name of a kernel's step size, if it has one that may be left to warm-up."""
    if not isinstance(move, Kernel):
        return ""
    name = move.traits_for(1).step
    field = getattr(move, "__dataclass_fields__", {}).get(name)
    return name if field is not None and field.default is None else ""
