"""Choose the default kernel, and fall back to NUTS if the target proves hard."""

import numpy as np

from stochax._core.trees.records import replace
from stochax._model.space import Space
from stochax.mcmc._kernel import Kernel, State
from stochax.mcmc._kernels.hmc import HMC
from stochax.mcmc._kernels.microcanonical import Microcanonical
from stochax.mcmc._kernels.nuts import NUTS
from stochax.mcmc._warmup.adaptive import Adaptive
from stochax.mcmc._warmup.prepare import prepare
from stochax.mcmc._warmup.schedule import Warmup
from stochax.mcmc._warmup.tuned import Tuned

MANY_CHAINS = 128
"""From this many chains on, each is short, HMC is the default, and nested R-hat checks them."""
_MANY_PARAMETERS = 100


def default_kernel(size: int, chains: int, costly: bool, warmup: Warmup) -> Kernel:
    """NUTS, unless there are many chains, or gradients dominate the time.

    Gradients dominate if the dimension ``size`` is high or they are ``costly``, and
    `Microcanonical` then needs fewer. But it cannot refine its steps or adapt each trajectory's
    length. So it is chosen only with a warm-up that is able to detect a hard target and change to
    NUTS.
    """
    if chains >= MANY_CHAINS:
        return HMC()
    return Microcanonical() if (costly or size >= _MANY_PARAMETERS) and warmup._is_full else NUTS()


def with_nuts(kernel: Adaptive, states: State, space: Space) -> tuple[Kernel, Adaptive, State]:
    """The method, the tuned kernel and the states for going on with NUTS under the same metric."""
    nuts = prepare(NUTS(), space)
    assert isinstance(kernel, Tuned)
    assert isinstance(nuts, Tuned)
    log_size = np.full_like(states.memory.step_size.log_size, nuts.log_size)
    tuning = states.memory._replace(inner=None).restarted(log_size, gently=False)
    return nuts.kernel, replace(nuts, metric=kernel.metric), State(states.point, tuning)
