"""Random sums of peaks, whose integrals are known."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jax_stats
from scipy import stats

SHAPES = {
    "normal": (jax_stats.norm.logpdf, stats.norm),
    "logistic": (lambda z: -z - 2 * jnp.logaddexp(0, -z), stats.logistic),
    "student": (lambda z: jax_stats.t.logpdf(z, 5), stats.t(5)),
    "laplace": (jax_stats.laplace.logpdf, stats.laplace),
    "flat": (lambda z: -(z**4) + stats.gennorm(4).logpdf(0).item(), stats.gennorm(4)),
}
"""For each shape of a peak along one of its axes, the log-density and SciPy's distribution."""


class Family(NamedTuple):
    """Sums of up to ``most`` peaks, over the unit cube or all space. They share their programs."""

    dimension: int
    most: int
    shape: str = "normal"
    bounded: bool = True

    def __str__(self):
        return f"{self.most}-{self.shape}-{self.dimension}d-{'box' if self.bounded else 'space'}"

    @property
    def limits(self):
        return (
            (np.zeros(self.dimension), 1) if self.bounded else ([-np.inf] * self.dimension, np.inf)
        )

    def f(self, x, centres, undo, log_heights, weights):
        z = jnp.einsum("kij,kj->ki", undo, x - centres)
        return jnp.sum(weights * jnp.exp(log_heights + SHAPES[self.shape][0](z).sum(1)))

    def instance(self, seed):
        """The ``args`` of f, and its integral. The peaks that are left over have no weight."""
        rng, shape = np.random.default_rng([seed, *self[:2]]), (self.most, self.dimension)
        weights = 10 ** rng.uniform(-rng.choice([0.3, 2, 4]), 0, self.most)
        weights *= np.where(rng.random(self.most) < rng.choice([0, 0, 0.3]), -1, 1)
        weights[rng.integers(1 + self.most // 8, self.most + 1) :] = 0
        spread = rng.uniform(0, 0.4) * rng.uniform(-1, 1, (self.most, 1))
        widths = 10 ** (spread + rng.uniform(-0.3, 0.3, shape))
        turns = np.linalg.qr(rng.normal(size=(*shape, self.dimension)))[0]
        if not self.bounded:
            scale = 10 ** rng.uniform(-1, 2)
            centres, inside = scale * rng.normal(size=shape), 1
            widths *= scale * 10 ** rng.uniform(-2, -0.5)
        elif self.shape == "normal" and rng.random() < 0.5:  # seven widths from every wall
            centres, inside = rng.uniform(0.2, 0.8, shape), 1
            widths *= rng.uniform(0.3, 1) * 0.2 / 7 / widths.max()
        else:  # along the axes, so that what the walls cut off is known
            centres, turns = rng.random(shape), np.eye(self.dimension)
            widths *= 10 ** rng.uniform(-2.3, -1)
            cdf = SHAPES[self.shape][1].cdf
            inside = np.prod(cdf((1 - centres) / widths) - cdf(-centres / widths), axis=1)
        args = centres, turns / widths[..., None], -np.log(widths).sum(1), weights
        return args, np.sum(weights * inside)


def first_in_ci(cases, count=1):
    """The parameters of a test, of which all but the first few run only in the audit."""
    marks = [[pytest.mark.audit] * (place >= count) for place in range(len(cases))]
    return [pytest.param(x, marks=own, id=str(x)) for x, own in zip(cases, marks, strict=True)]
