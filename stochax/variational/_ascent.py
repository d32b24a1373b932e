"""Maximise the ELBO in rounds of compiled stochastic steps, adjusting the rate between rounds."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._core.inputs.keys import draw_key_words
from stochax._geometry.bijection import Composed
from stochax._model.target import Point
from stochax.variational._density import Density
from stochax.variational._family import Normal, first_law
from stochax.variational._stepping import Steering, Stepper

_FIRST_SCALE, _FIRST_RATE, _FIRST_LENGTH = 0.1, 0.1, 100
_LEVELS, _MOST_STEPS = 6, 100_000
_HELD_LEVELS = 3
"""During this many levels of the learning rate, the scales may only shrink. Otherwise the scales of
a neural network's weights would grow to the prior's before it had learned anything, and stay there.
"""
_SETTLED = 0.02
"""The ascent ends when a round changes no mean or scale by this many standard deviations."""


class Round(NamedTuple):
    """The approximation averaged over a round's second half, and the mean ELBO of those steps."""

    law: Normal
    elbo: float
    stderr: float

    def beats(self, last: "Round") -> bool:
        return bool(self.elbo - last.elbo > 0.01 + 2 * np.hypot(self.stderr, last.stderr))

    def is_near(self, last: "Round") -> bool:
        shift = np.abs(self.law.mean - last.law.mean) * np.exp(-self.law.log_scale)
        return bool(
            max(shift.max(), np.abs(self.law.log_scale - last.law.log_scale).max()) < _SETTLED
        )


class Ascent:
    """One run of ELBO ascent.

    Without an ``optimizer``, each round restarts Adam on parameters that are standardised by the
    fit so far. One learning rate then suits parameters of any scale. A mean that has far to go gets
    longer steps.
    """

    def __init__(
        self, density: Density, start: np.ndarray, rank: int | None, optimizer: Any, rng: Any
    ) -> None:
        import optax  # which takes a while, and only this method needs

        self._density, self._rng, self._steered = density, rng, optimizer is None
        self._stepper = Stepper(density, optax.adam(1.0, b2=0.99) if self._steered else optimizer)
        self._law, self._frame = first_law(start, rank, _FIRST_SCALE, rng)
        self._strides = jax.tree.map(np.ones_like, self._law)
        if self._steered:
            self._rebase(self._law, self._law, 1, _FIRST_RATE)

    def laws(self, steps: int | None) -> Iterator[Composed]:
        """Yield the fit after each round.

        Whenever the ELBO stops rising, the level goes up: rounds get longer and steps shorter.
        """
        last, level, left = None, 0, steps or _MOST_STEPS
        while left:
            length = _FIRST_LENGTH * 2**level
            length = left if left < 2 * length else length
            held = self._steered and level < _HELD_LEVELS and left - length > (steps or 0) / 2
            before, left = self._law, left - length
            found = self._round(length, ceiling=0 if held else np.inf)
            yield Composed((found.law.metric(self._frame),))
            if last and not found.beats(last):
                if not (steps or held) and (level == _LEVELS or found.is_near(last)):
                    return
                level = min(level + 1, _LEVELS)
            if self._steered:
                self._rebase(found.law, before, length, _FIRST_RATE / 1.5**level)
            last = found._replace(law=self._law) if self._steered else found

    def _round(self, length: int, ceiling: float) -> Round:
        centre = self._frame.position(self._law.mean)
        (value,), (gradient,) = self._density.evaluate(centre[None])
        anchor = Point(centre, np.nan_to_num(value, posinf=0, neginf=0), np.nan_to_num(gradient))
        halves = zip([length // 2, length - length // 2], draw_key_words(self._rng, 2), strict=True)
        for count, words in halves:
            steering = Steering(self._frame, self._law, self._strides, anchor, ceiling)
            self._law, tally = self._stepper.advance(steering, count, words)
        law = jax.tree.map(lambda first, total: first + total / count, steering.first, tally.change)
        if tally.sound < count / 2:  # most draws fell where the density is zero or NaN
            self._law = law = law._replace(log_scale=law.log_scale - 1, factor=law.factor / np.e)
        mean, square = np.array([tally.elbo, tally.squares]) / max(tally.sound, 1)
        elbo = float(anchor.logdensity) + mean + self._frame.log_det()
        return Round(law, elbo, np.sqrt(max(square - mean**2, 0) / count))

    def _rebase(self, law: Normal, before: Normal, length: int, rate: float) -> None:
        """Restart from ``law``, in coordinates standardised by it, and set the step sizes.

        A parameter that moved steadily in the last round may move three times as far in the next.
        """
        origin = self._frame.position(before.mean)
        self._law, self._frame = law.rebased(self._frame)
        root, shift = self._frame.root, self._frame.centre - origin
        moved = np.linalg.solve(root, shift) if root.ndim > 1 else shift / root
        self._strides = type(law)(
            np.maximum(rate, 4 / length * np.abs(moved)),
            np.full_like(law.log_scale, rate / 2),
            np.maximum(rate / np.sqrt(len(shift)), 4 / length * np.abs(law.factor - before.factor)),
        )
        self._stepper.state = None
