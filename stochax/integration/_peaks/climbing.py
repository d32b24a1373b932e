"""Climb from many starts at once on log|f|, or on the logarithm of one of its terms."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.logs import UNFOLLOWED, in_logs
from stochax._core.compiling.batching import in_batches
from stochax._core.compiling.jaxprs import primitives
from stochax._geometry.linear import triangular
from stochax.integration._peaks.boxed import Boxed
from stochax.integration._problem import Problem

MOST_STEPS, AT_TOP = 16, 1e-3
_MOST_CLOUDS = 20
WHOLE = -1.0
"""The label of a climb on the whole of f."""


class Ends(NamedTuple):
    """Where climbs have ended, with a normal approximation at each place.

    Attributes:
        choices: The seed of the term that was climbed, or zero for the whole of f.
        labels: Which term that was.
        tops: The logarithm of the term.
        gains: By how much Newton's method expects that to rise yet.
        roots: Square roots of the covariances.
        counts: The number of terms that f has there.
        cancelled: Whether the term is far larger than f.
        normal: Whether its curvature stayed the same during the climb, or has been checked.
    """

    choices: np.ndarray
    points: np.ndarray
    labels: np.ndarray
    counts: np.ndarray
    cancelled: np.ndarray
    normal: np.ndarray
    tops: np.ndarray
    moves: np.ndarray
    gains: np.ndarray
    roots: np.ndarray


def _traced(problem: Problem, x: jax.Array) -> Any:
    def function(x: jax.Array) -> jax.Array:
        return jax.tree.leaves(problem.function(problem.source._point(x)))[0].reshape(())

    return jax.make_jaxpr(function)(x)


@jax.jit
def _summed(problem: Problem) -> jax.Array | None:
    x = problem.source.low
    return x if in_logs(_traced(problem, x), x, jnp.uint32(1)).summed else None


def is_sum(problem: Problem) -> bool:
    """Whether f is a sum of terms that may decay. This compiles nothing."""
    try:
        return _summed.eval_shape(problem) is not None
    except UNFOLLOWED:
        return False


@jax.jit
def _expansions(problem: Problem, rows: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
    closed = _traced(problem, rows[0][0])
    derivative = jax.jacfwd if "while" in primitives(closed.jaxpr) else jax.grad

    def one(x: jax.Array, choice: jax.Array) -> tuple[jax.Array, ...]:
        def height(x: jax.Array) -> Any:
            log: Any = in_logs(closed, x, choice).log
            return jnp.where(choice > 0, log.term, log.whole), log

        def slope(x: jax.Array) -> Any:
            gradient, log = derivative(height, has_aux=True)(x)
            return gradient, (gradient, log)

        hessian, (gradient, log) = jax.jacfwd(slope, has_aux=True)(x)
        return log.whole, log.term, log.label, log.log_count, gradient, hessian

    return jax.vmap(one)(*rows)


class Climber:
    """Climbs inside a problem's region, and counts its evaluations. A Hessian counts as one."""

    def __init__(self, problem: Problem, starts: np.ndarray, batch: int) -> None:
        self._problem, self._batch, self.spent = problem, batch, 0
        self.region = region = jax.device_get(problem.source)
        self._inside = np.nextafter(region.low, region.high), np.nextafter(region.high, region.low)
        widths = region.high.astype(float) - region.low
        self.widths = np.where(np.isfinite(widths), widths, 1e3 * (1 + np.median(np.abs(starts))))

    def _at(self, x: np.ndarray, choices: np.ndarray) -> tuple[Ends, np.ndarray]:
        """The expansions at some points, and the gradients."""
        given = np.clip(x, *self._inside).astype(self.region.low.dtype), choices
        found = in_batches(functools.partial(_expansions, self._problem), given, self._batch)
        self.spent += len(x) + -len(x) % self._batch
        whole, term, labels, log_counts, gradients, hessians = (y.astype(float) for y in found)
        steps = _newton(self.widths, np.where(choices > 0, term, whole), gradients, hessians)
        facts = np.where(choices > 0, labels, WHOLE), np.round(np.exp(log_counts))
        cancelled = (choices > 0) & (term > whole + 3)
        return Ends(choices, x, *facts, cancelled, np.zeros(len(x), bool), *steps), gradients

    def climbed(self, starts: np.ndarray, choices: np.ndarray) -> Ends:
        """Newton's method, whose steps are shortened until they rise."""
        ends, sizes = self._at(starts.astype(float), choices)[0], np.ones(len(starts))
        first = np.linalg.slogdet(ends.roots)[1]
        for _ in range(MOST_STEPS):
            x, moves = ends.points, sizes[:, None] * ends.moves
            trials = np.clip(x + moves, *self._inside)
            # A climb also ends when the boundary of the box blocks its step.
            left = ends.gains * np.abs(trials - x).sum(1) / np.abs(moves).sum(1)
            rows = np.flatnonzero((left > AT_TOP) & (sizes > 1e-2) & np.isfinite(ends.tops))
            if not rows.size:
                break
            found = self._at(trials[rows], choices[rows])[0]
            rose = found.tops > ends.tops[rows]
            sizes[rows] = np.where(rose, np.minimum(2 * sizes[rows], 1), sizes[rows] / 4)
            for old, new in zip(ends, found, strict=True):
                old[rows[rose]] = new[rose]
        return ends._replace(normal=np.abs(np.linalg.slogdet(ends.roots)[1] - first) < 0.01)

    @property
    def cloud(self) -> int:
        count = 4 * len(self.widths) + 8
        return count + -count % self._batch

    def checked(self, end: Ends, rng: np.random.Generator) -> Ends:
        """The end of a climb, or a better fit if its Hessian misleads, as at a cusp or a flat top.

        Each turn draws a cloud of points from the last fit, and matches the next fit to their
        gradients, which minimises the Fisher divergence. The fit with the highest ELBO is kept.
        """
        low, high = self.region.low.astype(float), self.region.high.astype(float)
        centre, root, size = end.points + end.moves, end.roots, len(low)
        if not end.gains < 8 + size:
            centre, root = end.points, np.diag(self.widths / np.where(high - low < np.inf, 8, 100))
        best, highest = end._replace(gains=np.array(np.inf), normal=np.array(False)), -np.inf
        for _ in range(_MOST_CLOUDS):
            law = Boxed.within(np.ones(1), centre[None], triangular(root[None]), self.region)
            x = law.drawn(np.zeros(self.cloud, int), rng)
            found, gradients = self._at(x, np.full(len(x), end.choices))
            if not (sound := found.tops > -1e20).sum() > size + 1:
                break
            x, gradients, root = x[sound], gradients[sound], law.roots[0]
            logs = found.tops[sound] - law.densities(x)[:, 0]
            if logs.mean() > highest and logs.var() < 4 * size + 8:
                top = logs.mean() - np.linalg.slogdet(root)[1] - size / 2 * np.log(2 * np.pi)
                best = end._replace(points=centre, tops=top, roots=root, moves=0 * centre)
                best = best._replace(gains=np.array(0.0), normal=np.array(True))
                best = best._replace(cancelled=np.array(found.cancelled.all()))
                highest = logs.mean()
            if logs.var() < size / 4 + 0.25:
                break
            # Against a wall, the slope sets the width and moves nothing.
            slope = gradients.mean(0)
            blocked = np.where(slope > 0, centre >= high, centre <= low) * slope
            pressed = root.T * (0.4 * blocked) ** 2 @ root
            axes, ratios = _matched(
                _cov((x - centre) @ law.undo[0].T), _cov(gradients @ root) + pressed
            )
            move = axes * ratios**2 @ axes.T @ root.T @ (slope - blocked)
            move /= max(1, np.abs(move).max() / 3)  # it is trusted only as far as the cloud goes
            centre = np.where(blocked == 0, np.clip(x.mean(0) + root @ move, low, high), centre)
            root = root @ axes * np.maximum(ratios**0.7, 0.25)  # a full step can overshoot
        return best


def _cov(rows: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov(rows.T))


def _matched(of_points: np.ndarray, of_gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance Σ with Σ·of_gradients·Σ = of_points.

    Returns a root of ``of_points``, and the factors on its columns that make it a root of Σ.
    """
    root = np.linalg.cholesky(of_points + 1e-12 * np.eye(len(of_points)))
    bends, vectors = np.linalg.eigh(root.T @ of_gradients @ root)
    return root @ vectors, np.maximum(bends, 0.01) ** -0.25


def _newton(
    widths: np.ndarray, values: np.ndarray, gradients: np.ndarray, hessians: np.ndarray
) -> list[np.ndarray]:
    """The values, the Newton steps, their predicted gains, and square roots of the covariances.

    The curvature has a floor, so that no covariance is wider than the box.
    """
    sound = np.isfinite(values) & np.isfinite(gradients).all(1) & np.isfinite(hessians).all((1, 2))
    bends = np.where(sound[:, None, None], -hessians * widths * widths[:, None], 0)
    curvatures, vectors = np.linalg.eigh(bends)
    roots = widths[:, None] * vectors / np.sqrt(np.maximum(np.abs(curvatures), 1))[:, None]
    white = np.einsum("kij,ki->kj", roots, np.where(sound[:, None], gradients, 0))
    moves = np.einsum("kij,kj->ki", roots, white)
    return [np.where(sound, values, -np.inf), moves, (white**2).sum(1) / 2, roots]
