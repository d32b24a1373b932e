"""What a bridge needs to simulate a model forward from a fit's draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

from stochax._core.reporting.words import suggest
from stochax._core.trees.arrays import Shape
from stochax._core.trees.labels import Labels


class Request(NamedTuple):
    """What to simulate.

    Attributes:
        data: New values, by the name of an argument or of a data container.
        coords: New labels, by axis.
        given: The variables that take the fit's values, with their shapes there.
    """

    data: dict[str, Any]
    coords: dict[str, Any]
    given: dict[str, Shape]

    def check(self, known: list[str]) -> None:
        for name in self.data.keys() - set(known):
            raise ValueError(f"data names {name!r}, which the model lacks. {suggest(name, known)}")

    def is_kept(self, name: str, shape: Shape) -> bool:
        """Whether a variable is wholly the fit's. If it has grown, only its first entries are."""
        if (old := self.given.get(name)) is None:
            return False
        if len(old) != len(shape) or any(new < size for new, size in zip(shape, old, strict=True)):
            raise ValueError(
                f"With these data {name!r} has shape {shape}, where the fit has {old}. Keep all "
                "the fitted groups, in their order, and number any new ones after them."
            )
        return old == shape


class Simulator(NamedTuple):
    """Either ``one(key, draw)``, which is a JAX function, or ``every(seed, rows of draws)``."""

    labels: Labels
    one: Callable[..., dict[str, Any]] | None = None
    every: Callable[..., dict[str, Any]] | None = None
