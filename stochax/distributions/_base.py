"""The base classes of univariate distributions."""

import abc
import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.checks import as_shape
from stochax._core.inputs.keys import as_key
from stochax._core.inputs.values import as_point
from stochax._core.reporting.words import abridged
from stochax._core.trees.arrays import AnyArray, Key, Shape, is_traced, namespace, widest_float
from stochax._core.trees.settings import usual_settings
from stochax.distributions._unit import Unit

_BLOCK = 2**20
"""More draws than this are made in blocks, which reuse their working memory."""


class Univariate(abc.ABC):
    """A distribution of single numbers. With array parameters, the entries are independent."""

    @usual_settings()
    def sample(self, key: Key | int, shape: Shape | int = ()) -> jax.Array:
        """Independent draws. Their shape is ``shape``, followed by the shape of the parameters."""
        return _sample(self, as_key(key), (*as_shape(shape), *self._shape))

    @usual_settings()
    def log_prob(self, x: Any) -> jax.Array:
        """The log-density of each entry, which is −inf outside the support."""
        return _apply(self, "_log_prob", self._as_floats(x))

    def _as_floats(self, x: Any) -> AnyArray:
        x = x if isinstance(x, jax.Array) else np.asarray(x)
        return x if x.dtype == self._dtype else x.astype(self._dtype)

    @abc.abstractmethod
    def _log_prob(self, x: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def _draw(self, key: Key, shape: Shape) -> jax.Array: ...

    @property
    def _shape(self) -> Shape:
        return np.broadcast_shapes(*map(np.shape, jax.tree.leaves(self)))

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(jax.dtypes.canonicalize_dtype(jax.tree.leaves(self)[0].dtype))


class Invertible(Univariate):
    """A distribution that is drawn by inversion: F⁻(u) = inf{x : F(x) ≥ u}, for a uniform u."""

    @usual_settings()
    def cdf(self, x: Any) -> jax.Array:
        """The cumulative distribution function F(x): the probability of x or less."""
        return _apply(self, "_cdf", self._as_floats(x))

    @usual_settings()
    def quantile(self, u: Any) -> jax.Array:
        """The inverse of the CDF: the least x with F(x) ≥ u.

        For u outside [0, 1] it is NaN. A distribution of integers gives its nearest end instead.
        """
        u = u if isinstance(u, jax.Array) else np.asarray(u, float)
        return _apply(self, "_quantile", self._as_floats(u), self._as_floats(1 - u))

    def _quantile(self, below: jax.Array, above: jax.Array) -> jax.Array:
        x = self._invert(Unit(below, above))
        return jnp.where((below >= 0) & (above >= 0), x, jnp.nan) if x.dtype.kind == "f" else x

    @abc.abstractmethod
    def _cdf(self, x: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def _invert(self, unit: Unit) -> jax.Array: ...

    def _draw(self, key: Key, shape: Shape) -> jax.Array:
        def block(key: Key, shape: Shape) -> jax.Array:
            return self._invert(Unit.draw(key, shape, self._dtype))

        count = math.prod(shape)
        if self._shape or count <= _BLOCK:
            return block(key, shape)
        keys = jax.random.split(key, -(-count // _BLOCK))
        draws = jax.lax.map(lambda key: block(key, (-(-count // len(keys)),)), keys)
        return draws.ravel()[:count].reshape(shape)

    @property
    def _dimension(self) -> int:
        return math.prod(self._shape)

    def _at(self, unit: Unit) -> jax.Array:
        return self._invert(unit.shaped(self._shape, self._dtype))


@functools.partial(jax.jit, static_argnums=2)
def _sample(law: Univariate, key: Key, shape: Shape) -> jax.Array:
    return law._draw(key, shape)


@functools.partial(jax.jit, static_argnums=1)
def _apply(law: Univariate, name: str, *arguments: jax.Array) -> jax.Array:
    return getattr(law, name)(*arguments)


def set_parameters(law: Any, positive: tuple[str, ...] = (), limits: bool = False) -> None:
    """Turn a distribution's fields into float arrays of one dtype, and check those not traced.

    Args:
        positive: The names of the fields that must be above zero.
        limits: Whether ``low`` and ``high`` may be infinite.
    """
    given = {field.name: getattr(law, field.name) for field in dataclasses.fields(law)}
    arrays = {name: as_point(name, value) for name, value in given.items()}
    typed = [value.dtype for name, value in arrays.items() if _has_floats(given[name])]
    dtype = np.result_type(*typed) if typed else widest_float()
    for name, value in arrays.items():
        if not hasattr(value, "shape"):
            value = namespace(value).asarray(value)
        vars(law)[name] = value = value.astype(dtype)
        if is_traced(value):
            continue
        endless = limits and name in ("low", "high")
        sound = ~np.isnan(value) if endless else np.isfinite(value)
        if not np.all(sound & ((value > 0) | (name not in positive))):
            needs = (
                "a number" if endless else "positive and finite" if name in positive else "finite"
            )
            raise ValueError(f"{name} must be {needs}; got {value.tolist()!r:.60}.")
    shapes = {name: getattr(law, name).shape for name in given}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"The parameters' shapes must broadcast together; got {shapes}.") from None
    if "low" in given and not is_traced((law.low, law.high)) and np.any(law.low >= law.high):
        raise ValueError(
            f"low must be below high; got {abridged(law.low)} and {abridged(law.high)}."
        )


def _has_floats(value: Any) -> bool:
    return getattr(value, "dtype", np.dtype(int)).kind == "f"


def describe(law: Any) -> str:
    """The ``repr`` of a distribution: the call that would construct it."""
    fields = [(field.name, getattr(law, field.name)) for field in dataclasses.fields(law)]
    shown = [f"{name}={abridged(x) if isinstance(x, np.ndarray) else x}" for name, x in fields]
    return f"{type(law).__name__}({', '.join(shown)})"
