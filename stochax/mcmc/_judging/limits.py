"""Checks of the density near the limits of its constraints, where chains may never go."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from stochax._core.auditing.binding import Bound, scalars
from stochax._core.auditing.logarithms import check_logarithm
from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import listing
from stochax._model.space import Space
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._judging.advice import Advice

_WAY = np.array([0.25, 0.5, 1, 2, 4, 8, 16, 30])
_NEAR, _MOST_ENTRIES, _MIRRORED = 3.0, 16, 12
"""Within 5% of an interval's limit, the unconstrained coordinate is beyond ``_NEAR``."""
_MISSED = 0.01


def check_scale(target: Evaluator, function: Bound, probes: Any) -> tuple[Notice, ...]:
    """The function's warnings, with one more if it returns a density instead of a log-density."""
    space = target.space

    def may_be_density(states: Any) -> bool:
        log_det = space.forward(states.position)[1]
        with np.errstate(invalid="ignore"):  # limits that move may leave no room
            return not (states.logdensity - log_det < -1e-5 * np.abs(log_det)).any()

    if not (target.scattered and may_be_density(probes)):
        return function.notices
    centre, way = probes.position[0], np.concatenate([-_WAY[::-1], [0], _WAY])[:, None]
    free = np.repeat([rule is None for rule in space.constraints], space.free.sizes)
    positions = centre + np.where(free, way**3 * (1 + np.abs(centre)), way)
    if not may_be_density(states := target.states_at(positions)):
        return function.notices
    path = space.point(states.position)  # without the Jacobian, which would swamp a tiny density
    return check_logarithm(
        function.name, path, np.asarray(scalars(function, path)), function.notices
    )


def check_other_limit(target: Evaluator, samples: Samples, advice: Advice) -> Iterator[Notice]:
    """Warn if the chains keep to one end of an interval, though the other end has mass too.

    That happens to an angle that is declared as an interval. The missed mass is estimated at the
    mirror images of the draws.
    """
    entries = _between_limits(target.space)
    if not (entries.size and target.scattered and samples.filled * samples.every >= 50):
        return
    seen = samples.positions(slice(16), slice(None, None, -(-samples.filled // 250)))
    free = seen[..., entries]
    one_sided = ((free > 0).all(1) | (free < 0).all(1)).all(0)
    nearness = np.where(one_sided, (np.abs(free) > _NEAR).mean((0, 1)), 0)
    suspects = [entries[k] for k in np.argsort(-nearness)[:_MOST_ENTRIES] if nearness[k] > _MISSED]
    points = seen.reshape(-1, seen.shape[-1])
    if missed := [k for k in suspects if _mirrored_mass(target, points, k) > _MISSED]:
        names = listing(map(target.space.free.label, missed))
        yield Notice(
            "other_limit",
            f"The chains stay near one limit of {names}, but there is also mass near the other "
            f"limit, which no chain has reached. If the parameter is an angle, {advice.angle}. If "
            f"not, the target has two modes, and needs {advice.modes}.",
        )


def _between_limits(space: Space) -> np.ndarray:
    """The free entries that stand for a number with two finite limits."""
    flags = [
        np.broadcast_to(rule is not None and rule._has_two_limits(), shape)
        for rule, shape in zip(jax.device_get(space.constraints), space.free.shapes, strict=True)
    ]
    return np.flatnonzero(space.free.join(flags))


def _mirrored_mass(target: Evaluator, points: np.ndarray, entry: int) -> float:
    """The mass at the other end of an interval, as a share of the mass that the chains have seen.

    It is estimated from a few draws, most of them near the limit.
    """
    edges = np.unique(np.geomspace(1, len(points), _MIRRORED + 1).astype(int))
    chosen = points[np.argsort(-np.abs(points[:, entry]))[(edges[:-1] + edges[1:]) // 2]]
    images = np.where(np.arange(points.shape[1]) == entry, -chosen, chosen)
    here, there = np.split(target.states_at(np.vstack([chosen, images])).logdensity, 2)
    with np.errstate(all="ignore"):
        return float(np.nansum(np.diff(edges) * np.exp(there - here)) / len(points))
