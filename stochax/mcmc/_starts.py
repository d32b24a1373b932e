"""Read the user's starts into positions in a space."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._core.inputs.values import as_point
from stochax._core.trees.arrays import PyTree, take
from stochax._core.trees.layout import Layout
from stochax._geometry.bijection import Composed
from stochax._model.space import Space
from stochax.mcmc._kernel import Kernel


@dataclasses.dataclass(frozen=True)
class PerChain:
    """A start for each chain, which `sample` neither jitters nor moves.

    Args:
        positions: A point whose leaves have a leading chain axis.

    >>> fit = sx.sample(lambda x: -0.5 * x**2, sx.PerChain([-3.0, 0.0, 3.0]), key=0)
    >>> fit.draws.shape
    (3, 1000)
    """

    positions: PyTree


class Approximated(PerChain):
    """Starts that are draws of an earlier result. Unlike a user's, warm-up may relocate them."""


class Learned(NamedTuple):
    """What a warm-up on the host has found, and one under a trace cannot: as in `Adaptation`."""

    coordinates: Composed = Composed()
    refine: bool = False
    spacing: int = 1


class Prepared(abc.ABC):
    """A result that can be the ``init`` of `sample`, and supplies its constraints and labels."""

    _constraints: Any
    _labels: Any

    @abc.abstractmethod
    def _points(self, count: int) -> PyTree:
        """``count`` starting points, along a leading axis."""

    def _learned(self) -> Learned:
        return Learned()


def spread_over(draws: PyTree, count: int) -> PyTree:
    """Evenly spaced points from among draws with axes (chain, draw)."""
    chains, length = jax.tree.leaves(draws)[0].shape[:2]
    numbers = np.arange(1, count + 1) * chains * length // count - 1
    points = take(draws, np.divmod(numbers, length))
    return {name: points[name] for name in draws} if type(draws) is dict else points


def read_starts(
    init: PyTree, constraints: PyTree, kernel: Kernel, args: PyTree, name: str = "init"
) -> tuple[Space, np.ndarray]:
    """The space that ``init`` lies in, and a row for each position that it gives."""
    exact = isinstance(init, PerChain)
    written = init.positions if exact else init
    if any(isinstance(leaf, PerChain) for leaf in jax.tree.leaves(written)):
        raise TypeError("PerChain must wrap the whole of init, not one of its parameters.")
    given = as_point(name, written, discrete=True)
    layout = Layout.of(given)
    counts = {shape[:1] for shape in layout.shapes}
    if exact and (len(counts) > 1 or () in counts):
        raise ValueError(
            f"Every leaf of {name} needs a leading chain axis of the same length; got shapes "
            f"{layout.structure.unflatten(layout.shapes)}. Stack the points leaf by leaf."
        )

    def one(points: PyTree) -> PyTree:
        return take(points, np.s_[0, ...]) if exact else points

    if not layout.continuous:
        given = as_point(name, written, kernel._keeps_integers(one(given), args))
    space = Space.of(name, one(given), constraints)
    if exact:
        return space, space.checked_positions(name, given)
    return space, space.checked_position(name, given)[None]
