"""The named univariate distributions."""

import jax
import jax.numpy as jnp
from jax.scipy import stats

from stochax._core.trees.arrays import AnyArray, Key, Shape
from stochax._core.trees.records import record
from stochax.distributions._base import Invertible, Univariate, describe, set_parameters
from stochax.distributions._unit import Unit, strictly_inside


@record
class Normal(Invertible):
    """The normal distribution. Its draws reach nine standard deviations, in float32 too.

    >>> round(float(sx.distributions.Normal(10, 2).quantile(0.975)), 2)
    13.92
    """

    loc: AnyArray = 0.0
    scale: AnyArray = 1.0
    __repr__ = describe

    def __post_init__(self) -> None:
        set_parameters(self, positive=("scale",))

    def _log_prob(self, x: jax.Array) -> jax.Array:
        return stats.norm.logpdf((x - self.loc) / self.scale) - jnp.log(self.scale)

    def _cdf(self, x: jax.Array) -> jax.Array:
        return stats.norm.cdf(x, self.loc, self.scale)

    def _invert(self, unit: Unit) -> jax.Array:
        return self.loc + self.scale * unit.normal()


@record
class Laplace(Invertible):
    """The Laplace distribution, with the density exp(−|x − loc| / scale) / (2·scale)."""

    loc: AnyArray = 0.0
    scale: AnyArray = 1.0
    __repr__ = describe

    def __post_init__(self) -> None:
        set_parameters(self, positive=("scale",))

    def _log_prob(self, x: jax.Array) -> jax.Array:
        return stats.laplace.logpdf(x, self.loc, self.scale)

    def _cdf(self, x: jax.Array) -> jax.Array:
        tail = jnp.exp(-jnp.abs(x - self.loc) / self.scale) / 2
        return jnp.where(x < self.loc, tail, 1 - tail)

    def _invert(self, unit: Unit) -> jax.Array:
        return self.loc + jnp.where(unit.lower, self.scale, -self.scale) * jnp.log(2 * unit.tail)


@record
class Exponential(Invertible):
    """The exponential distribution, with the density rate·exp(−rate·x) for x ≥ 0.

    It is drawn as −log(1 − u)/rate.
    """

    rate: AnyArray = 1.0
    __repr__ = describe

    def __post_init__(self) -> None:
        set_parameters(self, positive=("rate",))

    def _log_prob(self, x: jax.Array) -> jax.Array:
        return jnp.where(x < 0, -jnp.inf, jnp.log(self.rate) - self.rate * x)

    def _cdf(self, x: jax.Array) -> jax.Array:
        return -jnp.expm1(-self.rate * jnp.maximum(x, 0))

    def _invert(self, unit: Unit) -> jax.Array:
        return -jnp.where(unit.lower, jnp.log1p(-unit.tail), jnp.log(unit.above)) / self.rate


@record
class Uniform(Invertible):
    """The uniform distribution between two finite limits."""

    low: AnyArray = 0.0
    high: AnyArray = 1.0
    __repr__ = describe

    def __post_init__(self) -> None:
        set_parameters(self)

    def _log_prob(self, x: jax.Array) -> jax.Array:
        return jnp.where((x < self.low) | (x > self.high), -jnp.inf, -jnp.log(self.high - self.low))

    def _cdf(self, x: jax.Array) -> jax.Array:
        return jnp.clip((x - self.low) / (self.high - self.low), 0, 1)

    def _invert(self, unit: Unit) -> jax.Array:
        x = unit.between(self.low, self.high)
        return jnp.where(unit.tail > 0, strictly_inside(x, self.low, self.high), x)


@record
class StudentT(Univariate):
    """Student's t distribution, whose heavy tails make it a safe proposal.

    With ``df=1`` it is the Cauchy distribution. It has no ``cdf`` or ``quantile``, but
    `stochax.exact.from_density` makes both from ``log_prob``.
    """

    df: AnyArray
    loc: AnyArray = 0.0
    scale: AnyArray = 1.0
    __repr__ = describe

    def __post_init__(self) -> None:
        set_parameters(self, positive=("df", "scale"))

    def _log_prob(self, x: jax.Array) -> jax.Array:
        z = jnp.abs(x - self.loc) / self.scale / jnp.sqrt(self.df)
        far = jnp.maximum(z, 1)  # so that z² cannot overflow
        log_square = 2 * jnp.log(far) + jnp.log1p(jnp.where(z < 1, z, 1 / far) ** 2)
        # A difference of log-gammas would lose its digits for a large df.
        half = self.df / 2
        large = jnp.maximum(half, 20)
        series = jnp.log(large) / 2 - 1 / (8 * large) + 1 / (192 * large**3) - 1 / (640 * large**5)
        ratio = jnp.where(half > 20, series, jax.lax.lgamma(half + 0.5) - jax.lax.lgamma(half))
        constant = ratio - jnp.log(jnp.pi * self.df) / 2 - jnp.log(self.scale)
        return constant - (half + 0.5) * log_square

    def _draw(self, key: Key, shape: Shape) -> jax.Array:
        """Bailey's polar method: a radius by inversion, and a uniform angle."""
        unit = Unit.draw(key, (2, *shape), self._dtype)
        radius = jnp.sqrt(self.df * jnp.expm1(-2 / self.df * jnp.log(unit.below[0])))
        return self.loc + self.scale * radius * jnp.cos(2 * jnp.pi * unit.below[1])
