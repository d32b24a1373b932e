"""A run between two chunks or windows."""

from typing import Any, NamedTuple

from stochax._geometry.bijection import Composed
from stochax.mcmc._engine.rounds import Held
from stochax.mcmc._kernel import Kernel
from stochax.mcmc._warmup.adaptive import Adaptive
from stochax.mcmc._warmup.transition import Adaptation, Warming


class Snapshot(NamedTuple):
    """The whole state of a run, but for its draws. It is all that a checkpoint needs.

    Attributes:
        method: The kernel as a user would write it.
        kernel: The wrapped kernel that runs.
        coordinates: The reparameterisation that warm-up has learned. The states are in these
            coordinates.
        held: The chains' states, on the host or on the devices.
        steps: How many steps each chain has taken.
        filled: How many draws each chain has made.
    """

    method: Kernel
    kernel: Adaptive
    coordinates: Composed
    held: Held
    warmup: Adaptation
    steps: int = 0
    num_gradients: int = 0
    filled: int = 0
    num_evaluations: int = 0

    @property
    def states(self) -> Any:
        """The states on the host, with a leading chain axis."""
        return self.held.on_host

    @property
    def warming(self) -> Warming:
        return Warming(self.kernel, self.states, self.warmup)

    def charged(self, evaluations: int, gradients: int) -> "Snapshot":
        """The run with more evaluations counted, of which some had gradients."""
        evaluations, gradients = self.num_evaluations + evaluations, self.num_gradients + gradients
        return self._replace(num_evaluations=evaluations, num_gradients=gradients)

    def warmed(self, now: Warming) -> "Snapshot":
        return self._replace(kernel=now.kernel, held=Held.of(now.states), warmup=now.adaptation)
