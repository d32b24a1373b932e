"""Weigh some laws by importance sampling, and add more where the density is still uncovered.

A new law goes where the weights are largest (after Raftery and Bao, 2010). So a ring, or a mode
with a long bent tail, ends up with a string of small laws.
"""

from typing import NamedTuple

import numpy as np

from stochax._conditional.mixture import log_student, student_noise
from stochax._core.running.weights import normalized
from stochax._geometry.curvature import local_law
from stochax._geometry.linear import Dense
from stochax._geometry.probing import Evaluate

_DRAWS = 256
_BARE, _LEFT = 4.0, 0.005
"""A point is bare where the density is so many times the mixture's. Laws are added until such
points have less than the second figure of the mass."""
MOST_LAWS, _MOST_ENTRIES = 64, 8
"""In more dimensions than the second figure, a few more laws would cover nothing."""


class Cover(NamedTuple):
    """``logs`` has the log-weights of all draws, with a row for the part that each law owns."""

    laws: list[Dense]
    logs: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        return normalized(np.logaddexp.reduce(self.logs, axis=1))


def covered(evaluate: Evaluate, laws: list[Dense], most: int, rng: np.random.Generator) -> Cover:
    """Begin with these laws, and end with at ``most`` so many."""
    size, count = len(laws[0].centre), 0
    most *= size <= _MOST_ENTRIES
    widths = np.array([1, 1 + 2 / size * (most > 0)])  # drawn wider, to see what lies beyond
    x, values, densities = np.zeros((0, size)), np.zeros(0), np.zeros((2, 0, 0))
    while True:
        fresh, count = laws[count:], len(laws)
        new = np.vstack([q.forward(widths[1] * student_noise(rng, _DRAWS, size))[0] for q in fresh])
        densities = np.concatenate([densities, _at(fresh, widths, x)], axis=1)
        densities = np.concatenate([densities, _at(laws, widths, new)], axis=2)
        x, values = np.vstack([x, new]), np.append(values, evaluate(new)[0])

        top = densities[0].max(0)
        relative, drawn = np.exp(densities[0] - top), np.exp(densities[1] - top).mean(0)
        logs = np.where(np.isfinite(values), values - top - np.log(drawn), -np.inf)
        weights, shares = np.nan_to_num(normalized(logs)), np.full(count, 1 / count)
        for _ in range(8):  # expectation-maximisation
            shares = np.maximum(shares * (relative @ (weights / (shares @ relative))), 1e-12)
        fitted = shares @ relative
        bare = weights * (weights * len(x) * drawn > _BARE * fitted)
        if count >= most or bare.sum() < _LEFT:
            break
        worst = bare.argmax()
        if (law := local_law(evaluate, x[worst], laws[relative[:, worst].argmax()])) is None:
            break
        laws = [*laws, law]
    return Cover(laws, logs + np.log(shares[:, None] * relative / fitted))


def _at(laws: list[Dense], widths: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The log-densities of the laws at each width, with axes (width, law, point)."""
    widths = widths[:, None, None]
    each = [log_student(law.inverse(x) / widths) - law.log_det() for law in laws]
    return np.stack(each, axis=1) - x.shape[1] * np.log(widths)
