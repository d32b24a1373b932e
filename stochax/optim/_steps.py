"""Step rules: how far to go along a direction d, in x ← x + s·d.

A rule is a small state machine. It names a size to try, and then accepts it or names another.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from stochax._core.inputs.calls import as_scalar, call_traced, check_signature
from stochax._core.inputs.checks import check_instance, check_number
from stochax._core.trees.arrays import AnyArray, select
from stochax._core.trees.records import as_pytree, method
from stochax.optim._objective import Objective, Point

_POWER_ITERATIONS = 30


class Probe(NamedTuple):
    """A step size s, the change φ(s) = f(x + s·d) − f(x), and the slope φ′(s)."""

    size: AnyArray
    change: AnyArray
    slope: AnyArray


class Trial(NamedTuple):
    """A probe, the slope φ′(0), and the change that the gradient alone predicts."""

    probe: Probe
    first_slope: AnyArray
    linear: AnyArray

    def falls_by(self, share: AnyArray) -> jax.Array:
        """Armijo's condition: φ(s) ≤ share·s·φ′(0)."""
        return (self.probe.change < 0) & (self.probe.change <= share * self.linear)


class Search(NamedTuple):
    """The state of a line search.

    Attributes:
        size: The step size to try next.
        short: The probe at the lower end of the bracket.
        long: The probe at the upper end, whose size is infinite until one is too long.
        tries: How many probes have narrowed the bracket.
        lipschitz: An estimate of the Lipschitz constant. It is kept from line to line.
        lines: How many lines came before, if the rule counts them.
    """

    size: AnyArray
    short: Probe
    long: Probe
    tries: AnyArray
    lipschitz: AnyArray
    lines: AnyArray

    def restarted(self, size: AnyArray) -> "Search":
        zero = jnp.zeros_like(self.size)
        short, long = Probe(zero, zero, zero), Probe(zero + jnp.inf, zero, zero)
        size = zero + jnp.asarray(size, zero.dtype)
        return self._replace(size=size, short=short, long=long, tries=jnp.int32(0))

    def narrowed(self, trial: Trial, too_long: AnyArray, margin: AnyArray) -> "Search":
        """Update the bracket with a trial. The next size minimises the cubic through its ends."""
        short = select(self.tries == 0, self.short._replace(slope=trial.first_slope), self.short)
        (a, fa, ga), (b, fb, gb) = short, trial.probe
        beyond = jnp.where(gb > ga, b - gb * (b - a) / (gb - ga), jnp.inf)
        short, long = select(too_long, (short, trial.probe), (trial.probe, self.long))

        (a, fa, ga), (b, fb, gb) = short, long
        norm = jnp.abs(fb - fa) + (b - a) * (jnp.abs(ga) + jnp.abs(gb))  # against overflow
        rise, ga, gb = (fb - fa) / norm, (b - a) * ga / norm, (b - a) * gb / norm
        z = ga + gb - 3 * rise
        root = jnp.sqrt(z**2 - ga * gb)
        share = jnp.nan_to_num((z + root - ga) / (2 * root + gb - ga), nan=0.25)
        within = a + (b - a) * jnp.clip(share, margin, 1 - margin)
        size = jnp.where(b < jnp.inf, within, jnp.clip(beyond, (1 + 10 * margin) * a, 16 * a))
        return self._replace(size=size, short=short, long=long, tries=self.tries + 1)


class StepRule(abc.ABC):
    """How far to go along a direction."""

    def _begin(
        self, objective: Objective, search: Search, here: Point, direction: jax.Array, guess: Any
    ) -> tuple[Search, AnyArray]:
        """Begin a line search, and count the evaluations that this took.

        ``guess`` is the step size that the method itself suggests for its direction.
        """
        return search.restarted(guess), 0

    @abc.abstractmethod
    def _judge(self, search: Search, trial: Trial) -> tuple[Search, AnyArray]:
        """The state of the search after a trial, and whether to accept the trial."""

    def _cost(self) -> int:
        return 0


@method
class Fixed(StepRule):
    """A step size that is set in advance, and taken even if f rises.

    A plain number or a function as ``step`` means this rule.

    If the gradient has Lipschitz constant L, gradient descent converges for sizes below 2/L, and
    can diverge for larger ones.

    Args:
        size: A number, or a schedule: a function of k = 0, 1, … that gives the size of the step
            from xₖ, such as ``lambda k: 1 / (k + 1)`` or one of optax's. It gets k as a float.
    """

    size: Any

    def __post_init__(self) -> None:
        if not callable(self.size):
            vars(self)["size"] = check_number("step", self.size)
            return
        check_signature("step", self.size, "k")
        vars(self)["size"] = as_pytree(self.size)

    def _begin(
        self, objective: Objective, search: Search, here: Point, direction: jax.Array, guess: Any
    ) -> tuple[Search, AnyArray]:
        size = self.size
        if callable(size):
            k = search.lines.astype(objective.dtype)  # as an integer, 2**-k would be 0
            size = as_scalar("step", call_traced("step", size, k, ()))
        return search._replace(lines=search.lines + 1).restarted(size), 0

    def _judge(self, search: Search, trial: Trial) -> tuple[Search, AnyArray]:
        return search, jnp.array(True)


@method
class Lipschitz(StepRule):
    """The step size 1/L, for a gradient with Lipschitz constant L.

    Along the gradient, such a step lowers f by at least ‖∇f‖²/2L. Along any other direction d, the
    size is −∇fᵀd / L‖d‖², which minimises the same quadratic upper bound on f.

    Args:
        constant: L, a Lipschitz constant of the gradient. ``None`` estimates it at the start, by
            power iteration on Hessian-vector products, and doubles it whenever the bound fails.
    """

    constant: AnyArray = None

    def __post_init__(self) -> None:
        if self.constant is not None:
            vars(self)["constant"] = check_number("constant", self.constant)

    def _begin(
        self, objective: Objective, search: Search, here: Point, direction: jax.Array, guess: Any
    ) -> tuple[Search, AnyArray]:
        length = jnp.sum(direction**2)
        pull = jnp.where(length > 0, -here.along(direction) / length, 0)
        if self.constant is not None:
            return search.restarted(pull / self.constant), 0
        objective.require_hessian("Lipschitz() without a constant", " Or pass the constant.")
        unknown = search.lipschitz == 0
        constant = jax.lax.cond(
            unknown, lambda: _largest_curvature(objective, here), lambda: search.lipschitz
        )
        constant = jnp.where(constant > 0, constant, jnp.where(pull > 0, pull / guess, 1))
        return search._replace(lipschitz=constant).restarted(pull / constant), jnp.int32(unknown)

    def _judge(self, search: Search, trial: Trial) -> tuple[Search, AnyArray]:
        if self.constant is not None:
            return search, jnp.array(True)
        holds = trial.falls_by(0.5)
        doubled = search._replace(size=search.size / 2, lipschitz=2 * search.lipschitz)
        return select(holds, search, doubled), holds

    def _cost(self) -> int:
        return int(self.constant is None)


def _largest_curvature(objective: Objective, here: Point) -> jax.Array:
    """The Hessian's norm, with a margin, since power iteration approaches it from below."""
    hessian = objective.hessian(here)
    vector = jnp.cos(1 + jnp.arange(len(here.position), dtype=objective.dtype) ** 2)
    vector = jax.lax.fori_loop(
        0, _POWER_ITERATIONS, lambda _, v: hessian(v / jnp.linalg.norm(v)), vector
    )
    return jnp.nan_to_num(1.01 * jnp.linalg.norm(vector), posinf=0)


@method
class Armijo(StepRule):
    """A backtracking line search: shrink the size s until f(x + s·d) ≤ f(x) + decrease·s·∇fᵀd.

    Args:
        initial: The first size to try on each line. ``None`` takes the method's own guess, which is
            1 for Newton's method.
        shrink: The factor by which the size shrinks after each failure.
        decrease: The fraction of the decrease predicted by the gradient that a step must achieve.
    """

    initial: AnyArray = None
    shrink: AnyArray = 0.5
    decrease: AnyArray = 1e-4

    def __post_init__(self) -> None:
        if self.initial is not None:
            vars(self)["initial"] = check_number("initial", self.initial)
        vars(self)["shrink"] = check_number("shrink", self.shrink, 0, 1)
        vars(self)["decrease"] = check_number("decrease", self.decrease, 0, 1)

    def _begin(
        self, objective: Objective, search: Search, here: Point, direction: jax.Array, guess: Any
    ) -> tuple[Search, AnyArray]:
        return search.restarted(guess if self.initial is None else self.initial), 0

    def _judge(self, search: Search, trial: Trial) -> tuple[Search, AnyArray]:
        return search.restarted(self.shrink * search.size), trial.falls_by(self.decrease)


@method
class Wolfe(StepRule):
    """A line search for a step that meets the weak Wolfe conditions.

    These are the condition of `Armijo`, and ∇f(x + s·d)ᵀd ≥ curvature·∇f(x)ᵀd. If 20 trials find no
    such step, as can happen before a cliff in f, Armijo's condition alone is enough.

    Args:
        decrease: The fraction of the decrease predicted by the gradient that a step must achieve.
        curvature: The fraction of the slope that may remain. It lies between ``decrease`` and 1.
    """

    decrease: AnyArray = 1e-4
    curvature: AnyArray = 0.9

    def __post_init__(self) -> None:
        decrease = vars(self)["decrease"] = check_number("decrease", self.decrease, 0, 1)
        least = decrease if isinstance(decrease, float) else 0
        vars(self)["curvature"] = check_number("curvature", self.curvature, least, 1)

    def _judge(self, search: Search, trial: Trial) -> tuple[Search, AnyArray]:
        falls = trial.falls_by(self.decrease)
        levels = trial.probe.slope >= self.curvature * trial.first_slope
        return search.narrowed(trial, ~falls, margin=0.1), falls & (levels | (search.tries >= 20))


@method
class Exact(StepRule):
    """An exact line search: minimise f along d, so that the new gradient is orthogonal to d."""

    def _judge(self, search: Search, trial: Trial) -> tuple[Search, AnyArray]:
        falls, (size, _, slope) = trial.falls_by(0), trial.probe
        accuracy = float(jnp.finfo(size.dtype).eps) ** 0.5
        level = jnp.abs(slope) <= accuracy * jnp.abs(trial.first_slope)
        # Every third size keeps well inside the bracket, which thus shrinks on any function.
        margin = jnp.where(search.tries % 3 == 2, 0.3, 1e-3).astype(size.dtype)
        after = search.narrowed(trial, ~falls | (slope > 0), margin)
        pinned = after.long.size - after.short.size <= accuracy * size
        return after, falls & (level | pinned | (search.tries >= 40))


def as_rule(step: Any) -> StepRule | None:
    """A method's ``step``: ``None``, a rule, or the size of a `Fixed` one."""
    check_instance("step", step)
    if isinstance(step, str):
        raise TypeError(
            "step must be a number, a function of the step's number, or a rule such as "
            f"sx.optim.Wolfe(); got {step!r}."
        )
    return step if step is None or isinstance(step, StepRule) else Fixed(step)
