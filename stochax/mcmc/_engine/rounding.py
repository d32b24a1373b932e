"""Compare a float32 log-density with the same arithmetic in float64, at the draws and beside them.

That takes one more compiled program, so it waits until something has looked wrong.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._core.auditing.widening import replayed
from stochax._core.compiling.batched import Batched
from stochax._core.compiling.cache import compile_once
from stochax._core.running.budget import current_budget
from stochax._core.running.execution import on_accelerator
from stochax._geometry.climbing import climb
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._engine.programs import Model
from stochax.mcmc._engine.samples import Samples

TOLERABLE_ERROR = 0.1
"""An error of this size in the log-density changes the density by a tenth."""
_COMPARED, _TRIALS, _EDGES = 128, 512, 32
_WIDESPREAD = 0.05
_GROSS = 10.0
"""An error that is a fault even if all draws have it, as those of a stuck chain do."""
_WITHIN_REACH = 3.0
"""A chain may well move to a point whose log-density is lower by this much."""
_FAR, _MOST_FAR = 15.0, 8
DRIFTED = 1000.0
"""Chains that spread wider than this, and disagree, may be on their way to infinity."""
_MOST_NUMBERS = 2**20


def spread_positions(samples: Samples, count: int) -> np.ndarray:
    """The positions of about ``count`` evenly spread draws, or of fewer long ones, as rows."""
    total, size = len(samples.draws) * samples.filled, samples.layout.size
    count = min(count, total, max(_MOST_NUMBERS // size, _COMPARED))
    positions = samples.positions(*np.divmod(np.arange(count) * total // count, samples.filled))
    return positions[np.isfinite(positions).all(1)]


class Values(NamedTuple):
    """Log-densities at rows of positions, and their gradients if the kernel uses those."""

    logs: np.ndarray
    gradients: np.ndarray
    positions: np.ndarray

    @classmethod
    def at(cls, target: Evaluator, positions: np.ndarray) -> "Values":
        """As the run computed them."""
        states = target.states_at(positions)
        gradients = target.gradient(states)
        gradients = positions[:, :0] if gradients is None else gradients
        return cls(states.logdensity.astype(float), gradients.astype(float), states.position)

    @property
    def finite(self) -> np.ndarray:
        return np.isfinite(self.logs) & np.isfinite(self.gradients).all(1)


class Comparison:
    """Finds what float32 has lost of a target, given draws as rows of positions."""

    def __init__(self, target: Evaluator, positions: np.ndarray) -> None:
        self._target, self._positions = target, positions
        self._rng = np.random.default_rng(0)
        self._programs: dict[bool, Any] = {}

    def in_float64(self, positions: np.ndarray, gradient: bool = False) -> Values:
        """NaN if the function cannot run in float64, which then counts as no evidence.

        There are gradients if the run has them, or if ``gradient`` asks for them.
        """
        if (program := self._program(gradient or self._has_gradient)) is None:
            return Values(np.full(len(positions), np.nan), positions * np.nan, positions)
        with jax.enable_x64(True):
            logs, gradients = program(self._target.model, positions, self._target.tally)
        return Values(logs, gradients, positions)

    def _program(self, gradient: bool) -> Any:
        if gradient not in self._programs:
            given = self._target.logdensity, None, self._target.model
            options: Any = {"gradient": gradient, "accelerated": on_accelerator()}
            (self._programs[gradient],) = compile_once(_widened, *given, **options)
        return self._programs[gradient]

    @functools.cached_property
    def _has_gradient(self) -> bool:
        return bool(Values.at(self._target, self._positions[:1]).gradients.size)

    def meets_a_wall(self) -> bool:
        """Whether ordinary moves often end where the log-density is not finite.

        A Metropolis kernel rejects −inf without a word, so this is the only sign of an underflow.
        """
        return bool(self._blocked.sum() > 1)

    def fault(self, diverged: bool) -> str:
        """What float32 gets wrong, if anything. A rare fault counts if the run ``diverged``."""
        count = _WIDESPREAD * len(self._reference[0].logs)
        at_draws = self._faults(*self._reference, TOLERABLE_ERROR, count)
        return next(itertools.chain(at_draws, self._faults_beside(diverged)), "")

    @functools.cached_property
    def _reference(self) -> tuple[Values, Values]:
        some = self._positions[:: -(-len(self._positions) // _COMPARED)]
        return Values.at(self._target, some), self.in_float64(some)

    def _faults_beside(self, diverged: bool) -> Iterator[str]:
        """A draw is never where the density failed, so look one step further."""
        origins, ends = (rows[self._blocked][: 2 * _EDGES] for rows in self._moves)
        if diverged:
            origins, ends = map(np.vstack, zip((origins, ends), self._outward(), strict=True))
        if len(ends):
            narrow, wide = Values.at(self._target, ends), self.in_float64(ends)
            near = wide.logs > self.in_float64(origins).logs - _WITHIN_REACH
            wide.logs[~near] = np.nan
            yield from self._faults(narrow, wide, 1.0, 1 if diverged else 2)

    def _faults(self, narrow: Values, wide: Values, limit: float, count: float) -> Iterator[str]:
        """Each kind of fault that at least ``count`` of these points have."""
        usual = self._reference[1]
        sound, level = wide.finite, np.median(usual.logs)
        if np.sum(sound & ~np.isfinite(narrow.logs)) >= count:
            yield "the log-density underflows or overflows, though it is finite in float64"
        # A constant error is harmless, and so is one that is tiny beside a wild log-density.
        offset = np.clip(
            np.nan_to_num(np.median(self._reference[0].logs - usual.logs)), -_GROSS, _GROSS
        )
        errors = np.abs(narrow.logs - wide.logs - offset)
        allowed = limit + 2e-6 * np.abs(wide.logs) + 1e-3 * np.abs(wide.logs - level)
        if np.sum(wrong := sound & (errors > allowed)) >= count:
            yield f"rounding changes the log-density by about {np.median(errors[wrong]):.2g}"
        if not narrow.gradients.size:
            return
        sizes = np.fmax(np.median(np.abs(usual.gradients), axis=0), 1 / self._spreads)
        sizes = np.fmax(np.abs(wide.gradients), sizes)
        wrong = ~(np.abs(narrow.gradients - wide.gradients) <= sizes * min(5 * limit, 0.9))
        if np.sum(sound & wrong[:, self._moved].any(1)) >= count:
            yield "the gradient is lost to overflow or rounding, though it is sound in float64"

    @property
    def _moved(self) -> np.ndarray:
        """The entries that have a gradient. `Gibbs` gives zeros for a block that uses none."""
        return self._target.holds_gradient | (self._reference[0].gradients != 0).any(0)

    @functools.cached_property
    def _spreads(self) -> np.ndarray:
        return self._positions.std(0, dtype=float)

    @functools.cached_property
    def _moves(self) -> tuple[np.ndarray, np.ndarray]:
        """Random draws, and where a random walk with the draws' covariance would take them."""
        positions = self._positions
        count = min(_TRIALS, len(positions))
        origins, first, second = positions[self._rng.integers(len(positions), size=(3, count))]
        return origins, self._moved_by(origins, (first - second) / positions.shape[1] ** 0.5)

    @functools.cached_property
    def _blocked(self) -> np.ndarray:
        return ~Values.at(self._target, self._moves[1]).finite

    def _outward(self) -> tuple[np.ndarray, np.ndarray]:
        """The extreme draws of some entries, and points half a standard deviation beyond them."""
        positions, spreads = self._positions, self._spreads
        centred = positions - positions.mean(0, dtype=float)
        scores = np.nan_to_num(centred / spreads)
        # A wall cuts one tail short, which makes the entry skewed.
        entries = np.argsort(-np.abs((scores**3).mean(0)))[:_EDGES]
        steps = scores[:, entries].T @ centred / (2 * len(positions))
        origins = positions[np.r_[scores[:, entries].argmax(0), scores[:, entries].argmin(0)]]
        return origins, self._moved_by(origins, np.vstack([steps, -steps]))

    def _moved_by(self, origins: np.ndarray, steps: np.ndarray) -> np.ndarray:
        free = self._target.space.free
        real = np.repeat([dtype.kind == "f" for dtype in free.dtypes], free.sizes)
        return (origins + steps * real).astype(free.dtype)

    def has_no_end(self) -> bool:
        """Whether the density is improper where the draws have gone far, in any precision."""
        sizes = np.abs(self._positions)
        entries = np.argsort(-sizes.max(0))[:_MOST_FAR]
        if not (entries := entries[sizes.max(0)[entries] > _FAR]).size:
            return False
        origins = self._positions[sizes[:, entries].argmax(0)]
        narrow, wide = Values.at(self._target, origins).logs, self.in_float64(origins).logs
        # Chains that follow rounding errors go where even float64 soon gives only noise.
        level = np.abs(narrow - wide) < _GROSS + 1e-3 * np.abs(wide)
        alone = np.arange(sizes.shape[1]) == entries[:, None]
        for factor in (1.5, 2.0, 3.0):
            level &= self.in_float64(origins * np.where(alone, factor, 1)).logs > wide - 1
        return bool(level.any() or (sizes.max() > DRIFTED and self._is_ridge(origins[0])))

    def _is_ridge(self, position: np.ndarray) -> bool:
        """Whether an ascent from much further out ends as high, and still far away."""
        near, far = (
            climb(lambda rows: self.in_float64(rows, gradient=True)[:2], start, None)[0]
            for start in np.outer([1.0, 3.0], position)
        )
        apart = np.abs(far.position - near.position).max() > np.abs(position).max()
        return bool(apart and far.value > near.value - 0.5)


def _widened(
    logdensity: Callable[..., Any], _: None, model: Model, gradient: bool, accelerated: bool
) -> Any:
    """The program, or ``None``, in a tuple so that either is cached."""

    def evaluate(model: Model, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        point = model.target(logdensity).at(position, gradient=gradient)
        return point.logdensity, point.gradient if gradient else position[:0]

    def replay(*given: Any) -> Any:
        return replayed(closed, *jax.tree.leaves(given))

    free = model.space.free
    with contextlib.suppress(NotImplementedError, TypeError, jax.errors.JaxRuntimeError):
        closed = jax.make_jaxpr(evaluate)(model, np.zeros(free.size, free.dtype))
        model = jax.device_put(model)
        with jax.enable_x64(True):
            position = jax.ShapeDtypeStruct((free.size,), np.float64)
            batched = Batched.of(replay, model, position, accelerated=accelerated)
            current_budget().result(batched.program)
            return (batched,)
    return (None,)
