"""Choose the default kernel."""

import enum

from stochax.mcmc._kernel import Kernel
from stochax.mcmc._kernels.hmc import HMC
from stochax.mcmc._kernels.microcanonical import Microcanonical
from stochax.mcmc._kernels.nuts import NUTS
from stochax.mcmc._warmup.schedule import Warmup

MANY_CHAINS = 128
"""From this many chains on, each is short, HMC is the default, and nested R-hat checks them."""
_MANY_PARAMETERS = 100
FEW_ENTRIES = 40
"""With fewer, a target must be plainly hard before a Laplace approximation is tried."""


class Look(enum.Enum):
    """When warm-up asks whether a Laplace approximation should replace the default kernel."""

    EARLY = enum.auto()
    """The chains may not have reached the mass yet."""
    STRAINED = enum.auto()
    """The target needs other coordinates, and none have been tried."""
    LAST = enum.auto()
    """Learned coordinates have not cured it, or its chains would have to be thinned."""


def default_kernel(
    size: int, chains: int, costly: bool, warmup: Warmup
) -> tuple[Kernel, Kernel | None]:
    """The kernel to begin with, and any that takes its place if the target proves hard.

    It is NUTS, unless there are many chains, or gradients dominate the time. They do so if the
    dimension ``size`` is high or they are ``costly``, and `Microcanonical` then needs fewer. But it
    cannot refine its steps or adapt each trajectory's length. So it is chosen only with a warm-up
    that is able to detect a hard target.
    """
    if chains >= MANY_CHAINS:
        return HMC(), None
    if (costly or size >= _MANY_PARAMETERS) and warmup._is_full:
        return Microcanonical(), NUTS()
    return NUTS(), None
