"""Bounds on the parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.values import as_arrays
from stochax._core.reporting.notices import Notice, issue_early
from stochax._core.reporting.words import suggest
from stochax._core.trees.arrays import AnyArray, PyTree, is_traced, namespace
from stochax._core.trees.layout import Layout
from stochax._model.space import Space


class Box(NamedTuple):
    """A lower and an upper limit for each entry of a position."""

    low: AnyArray
    high: AnyArray

    @classmethod
    def of(cls, bounds: Any, layout: Layout) -> "Box":
        """The box that a user's ``bounds`` describe. Traced limits are not checked."""
        bounds = (None, None) if bounds is None else bounds
        pairs = isinstance(bounds, list) and any(isinstance(side, tuple) for side in bounds)
        if pairs or not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise TypeError(
                "bounds must be one pair (low, high), where each is a number or is shaped like "
                f"init; got {bounds!r:.60}. If you have a pair for each parameter, convert them "
                "with tuple(zip(*pairs))."
            )
        low = _limits("bounds[0]", bounds[0], -np.inf, layout)
        high = _limits("bounds[1]", bounds[1], np.inf, layout)
        if not is_traced((low, high)):
            for index in np.flatnonzero(~((low <= high) & (low < np.inf) & (high > -np.inf)))[:1]:
                raise ValueError(
                    f"bounds leave no room for {layout.label(index)}: low is {low[index]:g} and "
                    f"high is {high[index]:g}. Write bounds=(low, high), with inf for no limit."
                )
            if layout.size == 2 and isinstance(bounds[0], tuple) and (low == high).all():
                raise ValueError(
                    f"bounds={bounds} fix both parameters, since they are read as (all lows, all "
                    "highs). If you have a (low, high) pair for each parameter, convert them "
                    "with tuple(zip(*pairs))."
                )
        return cls(low, high)

    def check_start(self, start: AnyArray, layout: Layout) -> None:
        """Require a finite start inside the box.

        A fixed parameter may start anywhere, with two exceptions that point to a misread
        ``bounds``: every parameter is fixed, or there are two parameters and the start would be
        valid under SciPy's convention of a (low, high) pair for each.
        """
        if is_traced(start):
            return
        for index in np.flatnonzero(~np.isfinite(start))[:1]:
            raise ValueError(
                f"init has {layout.label(index)} = {start[index]}. Start from finite numbers."
            )
        if is_traced(self):
            return
        fixed = self.low == self.high
        outside = (start < self.low) | (start > self.high)
        pairs = zip(self, start, strict=True)
        as_pairs = layout.size == 2 and all(low <= x <= high for (low, high), x in pairs)
        for index in np.flatnonzero(outside & (~fixed | fixed.all() | as_pairs))[:1]:
            raise ValueError(
                f"init has {layout.label(index)} = {start[index]:g}, outside its bounds "
                f"[{self.low[index]:g}, {self.high[index]:g}]. Start inside them. Bounds are read "
                "as (all lows, all highs), not a pair for each parameter."
            )

    def freed(self, space: Space) -> "Box":
        """The box in a space's unconstrained coordinates. A constrained parameter has no bounds."""
        layout, sides = space.layout, []
        for side, none in zip(self, [-np.inf, np.inf], strict=True):
            pieces = namespace(side).split(side, layout.offsets[1:-1])
            for index, rule in enumerate(space.constraints):
                if rule and not is_traced(side) and np.isfinite(pieces[index]).any():
                    raise ValueError(
                        f"{layout.names[index]} has both bounds and a constraint. Name only the "
                        "other parameters in `bounds`, or put its limits in its constraint."
                    )
                if rule:
                    pieces[index] = np.full(space.free.sizes[index], none, side.dtype)
            sides.append(namespace(side).concatenate(pieces))
        return Box(*sides)

    @property
    def varies(self) -> AnyArray:
        """Which entries have room to move. Equal limits fix an entry."""
        return self.low < self.high

    def on_bound(self, position: AnyArray) -> AnyArray:
        """Which entries lie on one of their limits, without being fixed there."""
        return self.varies & ((position <= self.low) | (position >= self.high))

    def clip(self, position: AnyArray) -> AnyArray:
        return jnp.clip(position, self.low, self.high)

    def blocks(self, position: AnyArray, direction: AnyArray) -> AnyArray:
        """Which entries cannot move in this direction, because they are on a bound or fixed."""
        down, up = (
            (position <= self.low) & (direction < 0),
            (position >= self.high) & (direction > 0),
        )
        return down | up | (self.low == self.high)


def check_reading(bounds: Any, start: AnyArray) -> tuple[Notice, ...]:
    """Warn if the bounds of two parameters are also valid, but different, as SciPy's pairs."""
    pairs = bounds is not None and all(type(side) is type(bounds) for side in bounds)
    if not pairs or len(start) != 2 or is_traced((bounds, start)):
        return ()
    numbers = [limit for side in bounds for limit in side]
    if len(numbers) != 4 or not all(limit is None or np.isscalar(limit) for limit in numbers):
        return ()
    a, b, c, d = (
        default if limit is None else limit
        for limit, default in zip(numbers, [-np.inf, np.inf] * 2, strict=True)
    )
    if not (a < b and c < d and a <= start[0] <= b and c <= start[1] <= d and b != c):
        return ()
    message = (
        f"bounds={bounds} are read as (all lows, all highs), so the first parameter lies between "
        f"{numbers[0]} and {numbers[2]}. If they are a pair for each parameter, as in SciPy's "
        "minimize, pass tuple(np.transpose(pairs)). If they are read as you meant, write each "
        "side as an array to silence this warning."
    )
    return issue_early([Notice("ambiguous_bounds", message)])


def _limits(name: str, side: PyTree, default: float, layout: Layout) -> AnyArray:
    """One side of the bounds as a vector. ``None``, or a name left out, means no limit."""
    if side is None:
        return np.full(layout.size, default, layout.dtype)

    def filled(like: PyTree, given: PyTree) -> PyTree:
        if given is None:
            return default
        if isinstance(like, int) and isinstance(given, tuple | list):
            numbers = [filled(like, item) for item in given]
            return jnp.asarray(numbers) if is_traced(numbers) else numbers
        if type(like) is dict and type(given) is dict:
            for key in given.keys() - like.keys():
                advice = suggest(str(key), map(str, like))
                raise ValueError(f"{name} names {key!r}, which is not in init. {advice}")
            return {key: filled(like[key], given.get(key)) for key in like}
        if type(like) is tuple and isinstance(given, tuple | list) and len(like) == len(given):
            return tuple(map(filled, like, given))
        return jax.tree.map(
            lambda x: default if x is None else x, given, is_leaf=lambda x: x is None
        )

    with np.errstate(over="ignore"):
        limits = layout.broadcast(name, as_arrays(name, filled(layout.placeholder(), side)))
        # Round each limit to its parameter's dtype. Otherwise a position on the limit could cross
        # it when the position is rounded.
        pieces = namespace(limits).split(limits, layout.offsets[1:-1])
        kinds = [dtype if dtype.kind == "f" else layout.dtype for dtype in layout.dtypes]
        rounded = [piece.astype(dtype) for piece, dtype in zip(pieces, kinds, strict=True)]
    return namespace(limits).concatenate(rounded, dtype=layout.dtype)
