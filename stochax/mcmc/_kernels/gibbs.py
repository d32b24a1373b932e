"""Gibbs sampling: update one block of parameters at a time, given all the others."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

from stochax._core.trees.records import as_pytree, method
from stochax.mcmc._kernel import Kernel, check_kernel
from stochax.mcmc._kernels.blocks import WHOLE
from stochax.mcmc._kernels.cycle import Cycle


@method
class Gibbs(Cycle):
    """Sweep over blocks of parameters, and move each given the rest.

    Args:
        blocks: A dict from a name in the start, or a tuple of names, to what moves that block: a
            kernel or an update. A kernel gets its own warm-up. An update is a function
            ``update(key, position, *args)`` that draws from the block's full conditional, and
            returns the new value, or a tuple of values for a tuple of names. If every block has an
            update, the log-density may be ``None``.
        order: ``"systematic"`` follows the order written. ``"random"`` shuffles it in each sweep.

    A block's statistics carry its name, as in ``stats["acceptance_mu"]``.
    """

    def __init__(
        self, blocks: Mapping[Any, Any], order: Literal["systematic", "random"] = "systematic"
    ) -> None:
        if not isinstance(blocks, Mapping) or not blocks:
            raise TypeError(f"blocks must map names to kernels or updates; got {blocks!r:.60}.")
        if order not in ("systematic", "random"):
            raise ValueError(f'order must be "systematic" or "random"; got {order!r}.')
        if WHOLE in blocks:
            raise ValueError("The block () is empty. Leave it out of blocks.")
        for name, move in blocks.items():
            if isinstance(move, type) or not callable(move):
                check_kernel(f"blocks[{name!r}]", move)
                if move._members()[0] is not move:
                    raise TypeError(
                        f"blocks[{name!r}] cannot be {type(move).__name__}. List all blocks in "
                        "one Gibbs, and to temper it, wrap that Gibbs in ParallelTempering."
                    )
        moves = tuple(
            move if isinstance(move, Kernel) else as_pytree(move) for move in blocks.values()
        )
        vars(self).update(_moves=moves, _names=tuple(blocks), order=order, _reports=False)

    @property
    def blocks(self) -> dict[Any, Any]:
        return dict(zip(self._names, self._moves, strict=True))

    def __repr__(self) -> str:
        return f"Gibbs({self.blocks}, order={self.order!r})"

    def _described(self, describe: Callable[[Any], Any]) -> list[Any]:
        return ["Gibbs", *super()._described(describe)[1:]]  # also for a user's subclass
