"""Approximate the quantile function by a polynomial on each of many panels (subintervals).

Panels are split until their error is small, as in Derflinger, Hörmann and Leydold (2010). Here one
set of Chebyshev points on a panel gives its mass, the nodes of the interpolation, and the error of
both.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from stochax._core.trees.arrays import concatenate, take
from stochax.exact._functional import tail_masses
from stochax.exact._survey import LEAST_TAIL

DEGREE = 5
_NODES = (1 - np.cos(np.linspace(0, np.pi, 3 * DEGREE + 1))) / 2
_ROUNDS, _MOST_PANELS = 200, 2**15
_TAIL_ACCURACY = 1e-5
"""Far out in a tail, the error in u is also kept below this fraction of the tail's mass."""


class Panels(NamedTuple):
    """Panels on which x = start + Σₖ coefficients[k]·zᵏ⁺¹.

    z is the fraction of the panel's mass that lies below x.

    Attributes:
        misfit: The error in u from the polynomial.
        doubt: The error of the mass.
        grain: The error in u from rounding x.
    """

    start: np.ndarray
    end: np.ndarray
    mass: np.ndarray
    coefficients: np.ndarray
    misfit: np.ndarray
    doubt: np.ndarray
    grain: np.ndarray

    @property
    def error(self) -> float:
        return float(((self.misfit + self.grain).max() + self.doubt.sum()) / self.mass.sum())


def refined(
    density: Callable[[np.ndarray], np.ndarray],
    edges: np.ndarray,
    dtype: np.dtype,
    tolerance: float,
) -> Panels:
    """Panels whose error in u is within the tolerance, as far as floats and their count allow."""
    panels = _fit(density, edges[:-1], edges[1:], dtype)
    for _ in range(_ROUNDS):
        start, end, mass = panels[:3]
        below, above = tail_masses(mass)
        total, tail = mass.sum(), np.minimum(below[1:], above[:-1])
        allowed = np.minimum(tolerance * total / 3, _TAIL_ACCURACY * tail) + LEAST_TAIL * total
        excess = np.maximum(
            panels.misfit / (allowed + panels.grain),
            panels.doubt / (tolerance * mass / 4 + allowed / 100 + panels.grain / 4),
        )
        middle = (start / 2 + end / 2).astype(dtype).astype(float)
        excess = np.where((start < middle) & (middle < end), excess, 0)
        split = np.argsort(-excess)[: min(np.sum(excess > 1), _MOST_PANELS - len(start))]
        if not len(split):
            break
        halves = np.append(start[split], middle[split]), np.append(middle[split], end[split])
        kept = take(panels, np.delete(np.arange(len(start)), split))
        panels = concatenate([kept, _fit(density, *halves, dtype)])
        panels = take(panels, np.argsort(panels.start))
    return panels


def _fit(
    density: Callable[[np.ndarray], np.ndarray], start: np.ndarray, end: np.ndarray, dtype: np.dtype
) -> Panels:
    width = end - start
    x = np.minimum(start[:, None] + width[:, None] * _NODES, end[:, None]).astype(dtype)
    values = density(x.ravel()).reshape(x.shape) * width[:, None]
    to_series, to_integrals = _matrices()
    integrals = values @ to_integrals
    mass = np.maximum(integrals[:, -1], 0)
    shares = integrals / mass[:, None]

    # Next to a pole or a zero the polynomial fails. A line is used there, and splits shrink it.
    curve = _interpolate(shares[:, ::3], _NODES[::3])
    fitted = np.polynomial.polynomial.polyval(shares.T, curve.T, tensor=False).T * shares
    sound = (np.diff(fitted) > 0).all(1) & (np.abs(curve).sum(1) < 30)
    misfit = np.where(sound, 1.2 * np.abs(fitted - _NODES).max(1) * values.max(1), np.inf)
    linear = np.nan_to_num(1.2 * np.abs(shares - _NODES).max(1)) * mass
    curve = np.where((misfit < linear)[:, None], curve, np.eye(DEGREE)[0])

    doubt = np.abs(values @ to_series[:, -2:]).sum(1) / 2
    grain = (values * np.spacing(np.abs(x)) / width[:, None]).max(1)
    return Panels(start, end, mass, curve * width[:, None], np.fmin(misfit, linear), doubt, grain)


@functools.cache
def _matrices() -> tuple[np.ndarray, np.ndarray]:
    """From values at the nodes to their Chebyshev series, and to the integrals up to each node."""
    series = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, len(_NODES) - 1))
    integrals = chebyshev.chebval(2 * _NODES - 1, chebyshev.chebint(series, lbnd=-1, scl=0.5))
    integrals[:, 0] = 0
    return series.T, integrals


def _interpolate(z: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each row of z, the coefficients of z to z⁵ through (z, y), by divided differences."""
    table = np.tile(y, (len(z), 1))
    for order in range(1, DEGREE + 1):
        table[:, order:] = np.diff(table[:, order - 1 :]) / (z[:, order:] - z[:, :-order])
    for order in range(DEGREE - 1, 0, -1):
        for k in range(order, DEGREE):
            table[:, k] -= z[:, order] * table[:, k + 1]
    return table[:, 1:]
