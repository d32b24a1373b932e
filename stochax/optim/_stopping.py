"""Stopping tests: relative ones, which do not depend on any units, and the textbook's."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from stochax._core.inputs.checks import check_number
from stochax._core.trees.arrays import AnyArray
from stochax._core.trees.records import method, static
from stochax.optim._objective import Objective, Point
from stochax.optim._status import RUNNING, Status, first_of


@method
class Tolerance:
    """Stopping tests for a descent, which ends as soon as any of the given tests holds.

    By default the tests are relative, and look at the distance that remains to the minimum, as
    Newton's step p estimates it. They do not look at the last step taken, which can be short by
    chance.

    A test can hold far from the minimum, as after a very steep start. A method with its default
    ``step`` then goes on, if the test is relative. Otherwise it stops, with the warning
    ``stopped_early``.

    Args:
        gradient: Stop when each partial derivative is at most this fraction of its largest size so
            far.
        step: Stop when p is at most this fraction of each parameter, and also of the distance from
            the start, measured in the Hessian's metric. A plain number as ``tolerance`` means this
            test.
        change: Stop when the decrease in f that p predicts is at most this fraction of the decrease
            so far.
        absolute: Use the textbook's tests instead: ‖∇f(xₖ)‖ ≤ ``gradient``, ‖xₖ − xₖ₋₁‖ ≤ ``step``
            and |f(xₖ) − f(xₖ₋₁)| ≤ ``change``, with Euclidean norms.

    >>> textbook = sx.optim.Tolerance(gradient=1.0, absolute=True)
    >>> descent = sx.optim.GradientDescent(step=0.25)
    >>> float(sx.minimize(lambda x: x**2, 8.0, method=descent, tolerance=textbook).x)
    0.5
    """

    gradient: AnyArray = None
    step: AnyArray = None
    change: AnyArray = None
    absolute: bool = static(default=False)

    def __post_init__(self) -> None:
        if not isinstance(self.absolute, bool):
            raise TypeError(f"absolute must be True or False; got {self.absolute!r:.60}.")
        names = ("gradient", "step", "change")
        given = {name: value for name in names if (value := getattr(self, name)) is not None}
        if not given:
            raise ValueError("Tolerance needs a gradient, a step or a change, as in step=1e-6.")
        most = jnp.inf if self.absolute else 1
        for name, value in given.items():
            vars(self)[name] = check_number(f"The {name} tolerance", value, 0, most, closed=True)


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
        last: The length of the last step, and the size of the change in value over it.
    """

    first: AnyArray
    reach: AnyArray
    steepest: AnyArray
    heard: AnyArray
    mark: AnyArray
    least_gap: AnyArray
    idle: AnyArray
    last: AnyArray

    @classmethod
    def start(cls, here: Point) -> "Watch":
        none, zero = jnp.zeros_like(here.position), jnp.zeros_like(here.value)
        return cls(
            here.value, none, none, zero, here.value, here.value, zero, jnp.full(2, zero + jnp.inf)
        )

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
            last=self.last,
        )

    def stepped(self, here: Point, there: Point, taken: AnyArray) -> "Watch":
        """The watch after a move from ``here`` to ``there``, if that was ``taken``."""
        sizes = [jnp.linalg.norm(there.position - here.position), abs(there.value - here.value)]
        return self._replace(last=jnp.where(taken, jnp.array(sizes, self.last.dtype), self.last))

    def passed_test(
        self, objective: Objective, tolerance: Tolerance, here: Point, left: jax.Array, wary: bool
    ) -> jax.Array:
        """The status of the first test that holds, or `RUNNING`. ``left`` is the remaining step.

        For a ``wary`` method, a relative test does not count if it holds too early.
        """
        if tolerance.absolute:
            sizes = jnp.linalg.norm(here.gradient), *self.last
            limits = tolerance.gradient, tolerance.step, tolerance.change
            statuses = Status.SMALL_GRADIENT, Status.SMALL_STEP, Status.SMALL_CHANGE
            tests: Any = zip(sizes, limits, statuses, strict=True)
            return first_of(*((x <= most, code) for x, most, code in tests if most is not None))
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

        tests = [
            (small_gradient, tolerance.gradient, Status.SMALL_GRADIENT),
            (small_step, tolerance.step, Status.SMALL_STEP),
            (small_change, tolerance.change, Status.SMALL_CHANGE),
        ]
        cases = [(test(share), status) for test, share, status in tests if share is not None]
        if wary:
            early = functools.partial(self.is_early, objective, tolerance, here, left, wary=True)
            cases = [(holds & ~early(status), status) for holds, status in cases]
        status = first_of(*cases, (small_gradient(0), Status.SMALL_GRADIENT))
        if tolerance.step is None:
            return status
        passed = (status != RUNNING) & (status != Status.SMALL_CHANGE)
        too_fine = passed & (tolerance.step < objective.eps)
        return first_of((too_fine, Status.PRECISION), otherwise=status)

    def is_early(
        self,
        objective: Objective,
        tolerance: Tolerance,
        here: Point,
        left: jax.Array,
        status: Any,
        wary: bool = False,
    ) -> AnyArray:
        """Whether the test that gave this status has held while far more of the way is left.

        A relative test suggests that about the same share of the way is left, or its square root
        for a change in value. An absolute test suggests that what is left is of its own size.
        """

        def beyond(share: AnyArray) -> jax.Array:
            way = jnp.maximum(self.reach, share * jnp.abs(here.position))
            return jnp.any(jnp.abs(left) > share * way) & ~self.at_rounding(objective, here, left)

        def relative(accuracy: AnyArray) -> jax.Array:
            # Going on costs little, whereas a warning needs a plain case.
            share = (
                jnp.minimum(10 * accuracy, 0.01) if wary else jnp.clip(accuracy**0.5, 1e-3, 0.01)
            )
            return beyond(jnp.maximum(3 * accuracy, share))

        tests: list[Any] = [
            (Status.SMALL_GRADIENT, tolerance.gradient, relative),
            (Status.SMALL_CHANGE, tolerance.change, lambda share: relative(share**0.5)),
        ]
        if tolerance.absolute:
            length, gap = jnp.linalg.norm(left), expected_gain(here, left)
            far = beyond(0.1)
            tests = [
                (Status.SMALL_GRADIENT, tolerance.gradient, lambda x: far & (length > 100 * x)),
                (Status.SMALL_STEP, tolerance.step, lambda x: far & (length > 100 * x)),
                (Status.SMALL_CHANGE, tolerance.change, lambda x: far & (gap > 100 * x)),
            ]
        found = [(status == int(code)) & test(x) for code, x, test in tests if x is not None]
        return jnp.any(jnp.array(found, bool))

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
