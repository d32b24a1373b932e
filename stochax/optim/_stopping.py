"""Stopping tests. Each is relative, so none depends on the units of x or of f."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from stochax._core.inputs.checks import check_number
from stochax._core.trees.arrays import AnyArray
from stochax._core.trees.records import method
from stochax.optim._objective import Objective, Point
from stochax.optim._status import RUNNING, Status, first_of


@method
class Tolerance:
    """Stopping tests for a descent, which ends as soon as any of the given tests holds.

    The tests look at the distance that remains to the minimum, as Newton's step p estimates it.
    They do not look at the last step taken, which can be short by chance.

    Args:
        gradient: Stop when each partial derivative is at most this fraction of its largest size so
            far.
        step: Stop when p is at most this fraction of each parameter, and also of the distance from
            the start, measured in the Hessian's metric. A plain number as ``tolerance`` means this
            test.
        change: Stop when the decrease in f that p predicts is at most this fraction of the decrease
            so far.
    """

    gradient: AnyArray = None
    step: AnyArray = None
    change: AnyArray = None

    def __post_init__(self) -> None:
        given = {name: value for name, value in vars(self).items() if value is not None}
        if not given:
            raise ValueError("Tolerance needs a gradient, a step or a change, as in step=1e-6.")
        for name, value in given.items():
            vars(self)[name] = check_number(f"The {name} tolerance", value, 0, 1, closed=True)


class Watch(NamedTuple):
    """What the stopping tests remember.

    Attributes:
        first: The value at the start.
        reach: How far each parameter has been from its start.
        steepest: The largest size of each partial derivative.
        heard: The rounding noise observed in the value, where it exceeds `Objective.rounding`.
        mark: The value when it last fell by more than its noise.
        least_gap: The gain that the method expected, when that expectation last halved.
        idle: The iterations since ``mark`` or ``least_gap`` last changed.
    """

    first: AnyArray
    reach: AnyArray
    steepest: AnyArray
    heard: AnyArray
    mark: AnyArray
    least_gap: AnyArray
    idle: AnyArray

    @classmethod
    def start(cls, here: Point) -> "Watch":
        none, zero = jnp.zeros_like(here.position), jnp.zeros_like(here.value)
        return cls(here.value, none, none, zero, here.value, here.value, zero)

    def noise(self, objective: Objective, here: Point) -> jax.Array:
        return jnp.maximum(objective.rounding(here), self.heard)

    def gain(self, here: Point) -> jax.Array:
        return jnp.maximum(self.first - here.value, 0)

    def size(self, here: Point) -> jax.Array:
        """A natural size for each parameter."""
        return jnp.maximum(jnp.abs(here.position), self.reach)

    def compare(self, objective: Objective, here: Point, there: Point) -> tuple["Watch", jax.Array]:
        """The watch with any noise observed, and the change in value from ``here`` to ``there``.

        The change is infinite if ``there`` is not usable. Near a minimum, the difference of two
        values is all rounding error, so the mean of the two directional derivatives takes its
        place. Over a tiny move the true difference lies between those two derivatives, so any
        excess measures the noise.
        """
        move, difference = there.position - here.position, there.value - here.value
        mean = (here.along(move) + there.along(move)) / 2
        excess = jnp.abs(difference - mean) - jnp.abs(here.along(move) - mean)
        tiny = jnp.all(jnp.abs(move) <= objective.eps ** (1 / 3) * self.size(here))
        plausible = excess <= objective.eps**0.5 * (jnp.abs(here.value) + self.gain(here))
        heard = jnp.where(tiny & plausible, jnp.maximum(self.heard, 2 * excess), self.heard)
        watch = self._replace(heard=heard)
        change = jnp.where(
            jnp.abs(difference - mean) <= watch.noise(objective, here), mean, difference
        )
        return watch, jnp.where(there.usable(), change, jnp.inf)

    def updated(
        self, objective: Objective, start: jax.Array, here: Point, left: jax.Array, spent: AnyArray
    ) -> "Watch":
        """The watch after an iteration. Without progress, ``idle`` grows by ``spent``."""
        fell = here.value < self.mark - self.noise(objective, here)
        gap = expected_gain(here, left)
        closed = gap < self.least_gap / 2
        return Watch(
            first=jnp.where(self.first < jnp.inf, self.first, here.value),
            reach=jnp.maximum(self.reach, jnp.abs(here.position - start)),
            steepest=jnp.maximum(self.steepest, jnp.abs(here.gradient)),
            heard=jnp.where(fell, self.heard / 4, self.heard),
            mark=jnp.where(fell, here.value, self.mark),
            least_gap=jnp.where(fell | closed, gap, self.least_gap),
            idle=jnp.where(fell | closed, 0, self.idle + spent),
        )

    def passed_test(
        self, objective: Objective, tolerance: Tolerance, here: Point, left: jax.Array
    ) -> jax.Array:
        """The status of the first test that holds, or `RUNNING`. ``left`` is the remaining step."""
        gap, gain, noise = expected_gain(here, left), self.gain(here), self.noise(objective, here)

        def small_gradient(share: AnyArray) -> jax.Array:
            return jnp.all(jnp.abs(here.gradient) <= share * self.steepest)

        def small_step(share: AnyArray) -> jax.Array:
            # A parameter that tends to zero is measured against the distance that it has moved.
            size = jnp.maximum(jnp.abs(here.position), share**0.5 * self.reach)
            close = gap <= jnp.maximum(share**2 * gain, noise)
            return close & jnp.all(jnp.abs(left) <= share * size)

        def small_change(share: AnyArray) -> jax.Array:
            return gap <= share * gain

        tests: list[Any] = [
            (small_gradient, tolerance.gradient, Status.SMALL_GRADIENT),
            (small_step, tolerance.step, Status.SMALL_STEP),
            (small_change, tolerance.change, Status.SMALL_CHANGE),
        ]
        cases = [(test(share), status) for test, share, status in tests if share is not None]
        status = first_of(*cases, (small_gradient(0), Status.SMALL_GRADIENT))
        if tolerance.step is None:
            return status
        passed = (status != RUNNING) & (status != Status.SMALL_CHANGE)
        too_fine = passed & (tolerance.step < objective.eps)
        return first_of((too_fine, Status.PRECISION), otherwise=status)

    def at_rounding(self, objective: Objective, here: Point, left: jax.Array) -> jax.Array:
        """Whether the remaining step is lost in the rounding of the value or of the position."""
        gap = expected_gain(here, left)
        # Beside a pole at zero, the step is tiny against the distance moved, but its gain is not.
        size = jnp.where(
            gap <= objective.eps**0.5 * self.gain(here), self.size(here), jnp.abs(here.position)
        )
        unseen = gap <= 4 * self.noise(objective, here)
        return unseen | jnp.all(jnp.abs(left) <= 16 * objective.eps * size)


def expected_gain(here: Point, left: jax.Array) -> jax.Array:
    """How far a quadratic falls over the step ``left`` to its minimum."""
    return jnp.abs(jnp.sum(here.gradient * left)) / 2
