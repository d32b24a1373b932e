"""The distribution that a kernel samples, seen as a log-density on one unconstrained vector."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from stochax._core.inputs.calls import (
    ONE_PYTREE,
    as_scalar,
    call_traced,
    check_signature,
    no_derivative,
)
from stochax._core.inputs.values import as_args, as_point
from stochax._core.trees.arrays import AnyArray, PyTree, namespace, widest_float
from stochax._core.trees.records import record, replace
from stochax._core.trees.settings import usual_settings
from stochax._model.space import Space


@record
class Point:
    """A position, with what the target says about it.

    Attributes:
        position: A vector in the target's unconstrained coordinates.
        logdensity: The log-density there, with the constraints' log-Jacobian.
        gradient: Its gradient, or ``None`` for a kernel that uses none.
    """

    position: AnyArray
    logdensity: AnyArray
    gradient: AnyArray = None


@record
class Target:
    """A log-density, with its data and constraints, as kernels see it. It is a pytree.

    Args:
        logdensity: ``logdensity(x, *args)``, a scalar, up to a constant. It may be ``None`` for
            `Gibbs` with an update for every block.
        like: Any point. It gives the structure, shapes and dtypes.
        args: A tuple of data.
        constraints: As for `stochax.sample`.
        discrete: Whether integer and Boolean leaves of ``like`` keep their types. Otherwise they
            become floats.

    >>> target = sx.mcmc.Target(lambda p: -p["rate"], {"rate": 1.0},
    ...                         constraints={"rate": sx.constraints.positive})
    >>> position = target.flatten({"rate": 1.0})
    >>> position.tolist(), float(target.at(position).logdensity)
    ([0.0], -1.0)
    """

    _density: Callable[[AnyArray], jax.Array]
    _space: Space
    _args: tuple[Any, ...]
    _known: Point | None
    _function: Any

    def __init__(
        self,
        logdensity: Callable[..., Any] | None,
        like: PyTree,
        *,
        args: tuple[Any, ...] = (),
        constraints: PyTree = None,
        discrete: bool = False,
    ) -> None:
        args = as_args(args)
        logdensity = checked_logdensity(logdensity, args)
        space = Space.of("like", as_point("like", like, discrete), constraints)
        vars(self).update(vars(self._on(space, logdensity, args)))

    @classmethod
    def _on(cls, space: Space, logdensity: Callable[..., Any], args: tuple[Any, ...]) -> "Target":
        """A target from parts that are already checked."""
        function = Partial(logdensity)
        target = cls._of(Partial(_flat_logdensity, function, space, args), space, args)
        return replace(target, _function=function)

    @classmethod
    def _of(cls, density: Callable[..., Any], space: Space, args: tuple[Any, ...] = ()) -> "Target":
        """A target from a log-density on positions."""
        target = object.__new__(cls)
        vars(target).update(_density=density, _space=space, _args=args, _known=None, _function=None)
        return target

    def _view(self, density: Callable[..., Any], space: Space | None = None) -> "Target":
        """Another log-density with the same data, such as a tempered or a conditional one."""
        return Target._of(density, space or self._space, self._args)

    def _knowing(self, point: Point) -> "Target":
        """The same target with one evaluation cached, which `at` reuses for that very array."""
        return replace(self, _known=point)

    @usual_settings()
    def flatten(self, point: PyTree) -> AnyArray:
        """The position of a point: one unconstrained vector."""
        return self._space.checked_position("point", as_point("point", point, True))

    @usual_settings()
    def unflatten(self, position: AnyArray) -> PyTree:
        """The point at a position, in the structure of ``like``. Leading axes are kept."""
        return self._space.point(namespace(position, self._space).asarray(position))

    @usual_settings()
    def at(self, position: AnyArray, *, gradient: bool = False) -> Point:
        """Evaluate the log-density at a position, and its gradient if that is asked for."""
        free, known = self._space.free, self._known
        if known and position is known.position and not (gradient and known.gradient is None):
            return known if gradient else replace(known, gradient=None)
        if getattr(position, "shape", None) != (free.size,):
            raise ValueError(
                f"position must be a vector of {free.size}; got shapes "
                f"{jax.tree.map(jnp.shape, position)}. Make it with target.flatten(point)."
            )
        position = jnp.asarray(position, free.dtype)
        if not gradient:
            return Point(position, self._density(position))
        try:
            return Point(position, *jax.value_and_grad(self._density)(position))
        except (ValueError, NotImplementedError) as error:
            failure = error
        self._density(position)  # raises, if the fault is not in the derivative
        with contextlib.suppress(ValueError, TypeError, NotImplementedError):  # as in a while loop
            slopes, value = jax.jacfwd(lambda x: 2 * (self._density(x),), has_aux=True)(position)
            return Point(position, value, slopes)
        raise TypeError(no_derivative("logdensity", failure, "sx.sample's default")) from failure

    def _spread(self, name: str, setting: PyTree) -> AnyArray:
        """A kernel's setting as a scalar, or as a number for each coordinate of a position."""
        if setting is None:
            raise ValueError(
                f"{name} is None, and only sx.sample tunes it. Give it a value, or use sx.sample."
            )
        if not self._space.layout.continuous:
            raise TypeError(
                f"A kernel with a {name} moves real numbers, and this target has integers. Give "
                "those their own block in sx.mcmc.Gibbs."
            )
        free = self._space.free
        scalar = isinstance(setting, int | float) or getattr(setting, "shape", None) == ()
        return jnp.asarray(setting if scalar else free.broadcast(name, setting), free.dtype)


def checked_logdensity(logdensity: Any, args: tuple[Any, ...]) -> Callable[..., Any]:
    """The user's function, checked. ``None`` is a flat density, for Gibbs with updates alone."""
    if logdensity is None:
        return _flat
    check_signature("logdensity", logdensity, "x", args=args, advice=ONE_PYTREE)
    return logdensity


def _flat(*_: Any) -> float:
    return 0.0


def _flat_logdensity(
    logdensity: Callable[..., Any], space: Space, args: tuple[Any, ...], position: jax.Array
) -> jax.Array:
    leaves, log_det = space.forward(position)
    point = space.layout.structure.unflatten(map(jnp.asarray, leaves))
    value = as_scalar("logdensity", call_traced("logdensity", logdensity, point, args, True))
    return value.astype(widest_float()) + log_det  # a float32 start may have float64 data
