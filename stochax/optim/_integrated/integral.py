"""Laplace's approximation to the integral over the effects, evaluated from the host in float64."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.derivatives import Derivatives, Tracing, in_float64
from stochax._conditional.laplace import Laplace
from stochax._conditional.structure import find_structure
from stochax._core.compiling.batched import Batched
from stochax._core.compiling.cache import compile_once
from stochax._core.compiling.executables import compile_soon, is_light
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.calls import as_scalar, call_traced
from stochax._core.running.execution import on_accelerator
from stochax._core.running.machine import workers
from stochax._core.trees.arrays import PyTree, dot, widest_float
from stochax._core.trees.records import replace
from stochax._model.space import Space

_MOST_COLOURS, _MOST_WORK = 3000, 4e8
_TOLERANCE, _COARSEST = 1e-17, 1e-9
"""The squared distance to the mode in sds: what differences need, and the most that rounding may
leave of it."""
_MISFIT = 1e-3
"""How far the factor may be from the true Hessian at the mode, in the factor's own units."""
_MOST_PATTERNS = 5


class Mass(NamedTuple):
    """The integral at one value of the other parameters.

    Attributes:
        value: Minus its logarithm. It is infinite if the effects have no strict mode.
        log_det: The part of that value that comes from the width of the peak.
        slopes: The exact gradient of the rest, which comes from its height.
        mode: A whole position.
    """

    value: float
    log_det: float
    slopes: np.ndarray
    mode: np.ndarray


class Integral:
    """The integral of exp(``sign``·f) over the ``effects``, as a function of the other entries."""

    def __init__(
        self, function: Frozen, sign: int, space: Space, args: PyTree, effects: np.ndarray
    ) -> None:
        self._function, self._effects = function, effects
        self._model = jax.tree.map(jnp.asarray, (space, args))  # which fixes the data's precision
        leaves = tuple(np.unique(space.free.leaf_at(np.flatnonzero(effects))).tolist())
        self._density = _Density(sign, leaves, Tracing.of(space, effects))
        self._points: list[np.ndarray] = []
        self._tolerance, self._searches = _TOLERANCE, 0
        self.held = np.flatnonzero(~effects)
        options: Any = {"density": self._density, "accelerated": on_accelerator()}
        try:
            with in_float64():
                self._bends = compile_once(_bends, function, None, self._model, **options)
        except (NotImplementedError, ValueError) as error:
            raise TypeError(
                "integrate_out needs second derivatives of f in float64, and JAX cannot take them: "
                f"{str(error).splitlines()[0]}\nWrite that part with JAX's own operations, with no "
                "callback or while_loop."
            ) from error

    def find_pattern(self, points: list[np.ndarray]) -> bool:
        """Use a structure that also holds at these points. Says whether there is such a one."""
        self._searches += 1
        with in_float64():

            def bends(point: np.ndarray, vectors: np.ndarray) -> Any:
                return self._bends((self._model, point), vectors, lambda _: None)

            ones = self._effects[None] * 1.0
            points = [x for x in points if np.isfinite(bends(x, ones)[0][0, self._effects]).all()]
            known = np.array(points + self._points)
            found = points and find_structure(
                bends, self._effects, known, _MOST_COLOURS, _MOST_WORK
            )
            if not found:
                return False
            self._points = [*known]
            self.laplace = jax.device_put(Laplace.of(found.structure, known[0], _TOLERANCE))
            probe = np.random.default_rng(0).normal(size=len(self._effects)) * self._effects
            self._shared = self.laplace, self._model, jnp.asarray(probe)
            self._program = compile_once(
                _weigh, self._function, None, self._shared, density=self._density
            )
        return True

    def at(self, starts: Any) -> list[Mass]:
        """The masses for positions that hold the parameters, and guesses at the effects."""
        weighed = workers().map(lambda start: self._weighed(start)[:2], starts)
        return [self._settled(*each) for each in list(weighed)]

    def precision(self, mode: np.ndarray) -> Any:
        return jax.device_get(self._weighed(mode)[2])

    def _weighed(self, start: np.ndarray) -> tuple[Mass, Any, Any]:
        with in_float64():
            *found, precision = self._program(self._shared, start, np.float64(self._tolerance))
            mass, checks = jax.device_get(found)
        return mass, checks, precision

    def _settled(self, mass: Mass, checks: Any, tries: int = 2) -> Mass:
        """The mass, if its factor is that of the true Hessian at a mode.

        It is not if Newton's method ended with some damping, which a second climb is free of. Nor
        is it if the pattern lacks an entry, or if the Hessian is singular.
        """
        decrement, misfit, found = checks
        if decrement < _COARSEST and misfit < _MISFIT and np.isfinite(mass.value):
            if not found:  # since rounding keeps the mode further off than the tolerance
                self._tolerance = max(self._tolerance, 100 * decrement)
            return mass
        if tries and np.isfinite(mass.value + misfit):
            again = tries > 1 or (
                self._searches < _MOST_PATTERNS and self.find_pattern([mass.mode])
            )
            if again:
                return self._settled(*self._weighed(mass.mode)[:2], tries - 1)
        return mass._replace(value=np.inf)


@dataclasses.dataclass(frozen=True)
class _Density:
    """How the integrand is made from f. Only the ``leaves`` of the effects carry a Jacobian."""

    sign: int
    leaves: tuple[int, ...]
    tracing: Tracing

    def derivatives(self, function: Frozen, model: Any, in_all: bool = False) -> Derivatives:
        space, args = model

        def density(position: jax.Array) -> jax.Array:
            values = list(map(jnp.asarray, space.forward(position)[0]))
            values = values if in_all else self.tracing.held(values)
            point = space.layout.structure.unflatten(values)
            value = self.sign * as_scalar("f", call_traced("f", function, point, args))
            for radii in space.log_radii(position):  # so that the maximum is isolated
                value = value - dot(radii, radii)
            return value.astype(widest_float()) + self._log_jacobian(space, position, values)

        like = jax.ShapeDtypeStruct((space.free.size,), space.free.dtype)
        return Derivatives(density, like, self.tracing.x64)

    def _log_jacobian(self, space: Space, position: jax.Array, values: list[jax.Array]) -> Any:
        """That of a space in which the other leaves are free, and have their present values."""
        own, free = self.leaves, space.free.split(position)
        rules = tuple(rule if k in own else None for k, rule in enumerate(space.constraints))
        mixed = [free[k] if k in own else value for k, value in enumerate(values)]
        layout = dataclasses.replace(space.free, shapes=tuple(x.shape for x in mixed))
        return replace(space, constraints=rules, free=layout).forward(layout.join(mixed))[1]


def _bends(function: Frozen, _: None, model: Any, *, density: _Density, accelerated: bool) -> Any:
    def bends(shared: PyTree, vector: jax.Array) -> Any:
        derivatives, x = density.derivatives(function, shared[0]), shared[1]
        return derivatives.bend(x, vector), derivatives.sparse_bend(x, vector)

    like = jax.ShapeDtypeStruct((model[0].free.size,), float)
    return Batched.of(bends, (model, like), like, accelerated=accelerated)


def _weigh(function: Frozen, _: None, shared: Any, *, density: _Density) -> Any:
    jitted = jax.jit(functools.partial(_weighed, function, density))
    given = shared, shared[0].anchor, np.float64(0)
    return compile_soon(jitted, given, is_light(jitted.trace(*given).jaxpr)).result()


def _weighed(function: Frozen, density: _Density, shared: Any, start: Any, tolerance: Any) -> Any:
    """A `Mass`, how far its mode and its factor are from the true ones, and that factor."""
    laplace, model, probe = shared
    derivatives = density.derivatives(function, model)
    laplace = replace(laplace, anchor=start, tolerance=tolerance)
    law = laplace.given(derivatives, start[laplace.held])
    gradient = density.derivatives(function, model, in_all=True).value_and_gradient(law.mode)[1]
    way = laplace.effects_of(law.precision.colour(laplace.structure.sparsity, probe))
    pulls = jnp.stack([gradient, derivatives.bend(law.mode, way)])
    left, image = jax.vmap(laplace.force, (None, 0))(law, pulls)
    mass = Mass(-laplace.log_mass(law), law.precision.log_det, -gradient[laplace.held], law.mode)
    return mass, (dot(left, left), jnp.linalg.norm(image - probe), law.found), law.precision
