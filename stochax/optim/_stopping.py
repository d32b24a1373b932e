"""When to stop. Every test compares like with like, so none depends on any unit."""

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
    """Stopping tests for a descent, which ends when any one that is given holds.

    They judge what is left to go, by Newton's step p, and not what the last step happened to do.

    Args:
        gradient: Each partial derivative is at most this share of its largest size so far.
        step: p is at most this share of each parameter, and of the whole way in the Hessian's
            metric. A plain number as ``tolerance`` means this test.
        change: The gain from p is at most this share of the gain so far.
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
        heard: Noise in the value that was seen to exceed the objective's own estimate.
        mark: The value when it last fell by more than its noise.
        least_gap: The gain that the method expected, when that last halved.
        idle: How many turns ago either of these happened.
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
        """The change in value, which is infinite if ``there`` cannot be used.

        Near a minimum a difference of values is all rounding, while the mean of the two slopes
        still has digits. Over a tiny move the difference lies between the slopes, or is noise.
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
        """The watch after a turn, which adds ``spent`` to the idle time unless it made progress."""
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

    def verdict(
        self, objective: Objective, tolerance: Tolerance, here: Point, left: jax.Array
    ) -> jax.Array:
        """The status of the test that holds, if ``left`` is the rest of the way, or `RUNNING`."""
        gap, gain, noise = expected_gain(here, left), self.gain(here), self.noise(objective, here)

        def small_gradient(share: AnyArray) -> jax.Array:
            return jnp.all(jnp.abs(here.gradient) <= share * self.steepest)

        def small_step(share: AnyArray) -> jax.Array:
            # A parameter that tends to zero is measured against the way that it has come.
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
        """Whether the rest of the way is lost in the rounding of the value or of the position."""
        gap = expected_gain(here, left)
        # Beside a pole at zero, the step is tiny against the way so far, but its gain is not.
        size = jnp.where(
            gap <= objective.eps**0.5 * self.gain(here), self.size(here), jnp.abs(here.position)
        )
        unseen = gap <= 4 * self.noise(objective, here)
        return unseen | jnp.all(jnp.abs(left) <= 16 * objective.eps * size)


def expected_gain(here: Point, left: jax.Array) -> jax.Array:
    """How far a quadratic falls over the step ``left`` to its minimum."""
    return jnp.abs(jnp.sum(here.gradient * left)) / 2
