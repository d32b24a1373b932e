"""Wrap a kernel in what tunes the settings that were left at ``None``."""

import jax

from stochax._core.trees.records import replace
from stochax._model.space import Space
from stochax.mcmc._kernel import Kernel, unset_guesses
from stochax.mcmc._kernels.batched import BatchedLaplace
from stochax.mcmc._kernels.cycle import Cycle
from stochax.mcmc._kernels.fitted import FittedProposals
from stochax.mcmc._kernels.jumping import JumpingNUTS
from stochax.mcmc._kernels.laplace import NestedLaplace
from stochax.mcmc._kernels.tempering import ParallelTempering
from stochax.mcmc._warmup.adaptive import Adaptive
from stochax.mcmc._warmup.tuned import Tuned
from stochax.mcmc._warmup.tuned_blocks import TunedBlocks
from stochax.mcmc._warmup.tuned_ladder import TunedLadder
from stochax.mcmc._warmup.tuned_laplace import TunedLaplace
from stochax.mcmc._warmup.tuned_step import TunedProposals

_WRAPPERS: dict[type, type[Tuned]] = {
    NestedLaplace: TunedLaplace,
    JumpingNUTS: TunedProposals,
    BatchedLaplace: TunedProposals,
    FittedProposals: TunedProposals,
}


def prepare(kernel: Kernel, space: Space) -> Adaptive:
    """The kernel as warm-up runs it. Kernels know no wrappers, so only this asks their type."""
    if isinstance(kernel, ParallelTempering):
        return TunedLadder.of(kernel, prepare(kernel.kernel, space), space.free.size)
    if isinstance(kernel, Cycle):
        places, kernel = kernel._places(space), replace(kernel, _reports=True)
        return TunedBlocks(kernel._with(lambda k, inner: prepare(inner, places[k][0])))
    traits, guesses = kernel.traits_for(space.free.size), unset_guesses(kernel, space.free.size)
    step = guesses.pop(traits.step, None)
    if guesses:
        kernel = replace(kernel, **jax.tree.map(space.free.dtype.type, guesses))
    tuned = _WRAPPERS.get(type(kernel), Tuned)
    return Adaptive(kernel) if step is None else tuned.of(kernel, traits, space)
