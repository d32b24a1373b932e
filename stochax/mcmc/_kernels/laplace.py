"""Move the hyperparameters of a latent Gaussian model together with its effects."""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.arms import FREEDOM, Arms
from stochax._conditional.derivatives import Derivatives, Tracing
from stochax._conditional.laplace import Laplace, Normal
from stochax._conditional.marginal import Marginal
from stochax._core.running.noise import Uniforms, normals, split, subkey
from stochax._core.trees.arrays import AnyArray, Key, narrowed, select, widest_float
from stochax._core.trees.records import method, replace, static
from stochax._model.space import Space
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import Kernel, StepInfo, Traits, metropolis
from stochax.mcmc._pausing import Pause

_QUARTER, _MOST_KICKS = math.pi / 2, 32
_MOST_FORCE = 20.0
"""Any force keeps the move exact. A bounded one cannot blow up at the wall of an exponential."""
_LOG_LOCAL_SHARE, _LOCAL_STEP = math.log(0.1), 1.4
"""How often the hyperparameters take a random step, and its length in units of their law."""


class _Visit(NamedTuple):
    """A chain with its law, and the sums of a step's chances of moving and of its gradients."""

    point: Point
    law: Normal
    accepted: AnyArray
    gradients: AnyArray


@method
class NestedLaplace(Kernel):
    """Propose from the Laplace approximation, and correct by Metropolis on the true density.

    Write the effects as u = m(h) + L(h)⁻ᵀz, with their conditional mode m and the factor L of their
    precision. The scores z are then nearly standard normal, whatever the hyperparameters h. A step
    has two moves (after Knorr-Held and Rue, 2002):

    1. Draw h from ``marginal`` and its ``arms`` with z held, so that the effects go along. Some
       proposals are local instead, for the regions that those underrate.
    2. Move z by HMC for a quarter turn. The normal part of the motion is solved exactly, and only
       the rest of the force acts in kicks (Shahbaba and others, 2014).

    A chain's `Pause` keeps its law from one step to the next. Only warm-up makes this kernel.

    Attributes:
        rounds: How often a step makes the first move.
        step_size: The angle between two kicks.
    """

    laplace: Laplace
    marginal: Marginal
    arms: Arms
    rounds: AnyArray
    tracing: Tracing = static()
    step_size: AnyArray = None

    _factorises: ClassVar[bool] = True

    @classmethod
    def of(
        cls, space: Space, laplace: Laplace, marginal: Marginal, arms: Arms, rounds: Any
    ) -> "NestedLaplace":
        tracing = Tracing.of(space, laplace.structure.effects)
        marginal, arms = narrowed((marginal, arms), space.free.dtype)
        return cls(laplace, marginal, arms, np.int32(rounds), tracing)

    def __repr__(self) -> str:
        return "NestedLaplace()"

    def step(self, key: Key, here: Point, target: Target) -> tuple[Point, StepInfo]:
        return self._go_on(key, here, target, None)[:2]

    def _pause(self, state: Any) -> Pause:
        return Pause(jnp.bool_(True), (jnp.int32(0), self.laplace.blank()))

    def _go_on(
        self, key: Key, here: Point, target: Target, pause: Pause | None
    ) -> tuple[Point, StepInfo, Pause | None]:
        derivatives, keys = Derivatives.of(target, self.tracing), split(key, 3)
        first, law = (pause or self._pause(here)).work
        start = _Visit(here, law, widest_float().type(0), np.int32(0))
        visit = functools.partial(self._visit, keys[0], derivatives)
        point, law, accepted, gradients = jax.lax.fori_loop(first, self.rounds + 1, visit, start)
        point, info = self._turned(keys[1], keys[2], derivatives, law, point)
        info = replace(
            info,
            at_limit=~law.found,
            num_gradients=gradients + info.num_gradients,
            _blocks=(accepted / self.rounds, info.acceptance),
        )
        return point, info, pause and Pause(jnp.bool_(True), (jnp.int32(1), law))

    def _visit(self, key: Key, derivatives: Derivatives, turn: jax.Array, at: _Visit) -> _Visit:
        """The first move. Turn 0 only finds the chain's own law, where a pause has not kept it.

        That law comes from the same code as a proposal's, so pausing changes no bit of a draw.
        """
        (here, old, *_), keys, moves = at, split(subkey(key, turn)), turn > 0
        own = here.position.astype(widest_float())
        h, log_ratio = self._proposed(keys[0], own[self.laplace.held])
        h = jnp.where(moves, _rounded(h, here.position.dtype), own[self.laplace.held])
        new = self.laplace.given(derivatives, h)
        z = self.laplace.scores(old, own)
        there = self._evaluated(derivatives, new, z, here)[0]
        log_ratio += there.logdensity - here.logdensity
        log_ratio += self.laplace.rounding(new, z, there.position)
        log_ratio += old.precision.log_det - new.precision.log_det
        taken, acceptance = _decided(keys[1], here, there, log_ratio)
        return _Visit(
            select(taken & moves, there, here),
            select(taken | ~moves, new, old),
            at.accepted + jnp.where(moves, acceptance, 0),
            at.gradients + jnp.where(moves, new.gradients + 1, 0),
        )

    def _proposed(self, key: Key, own: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Other hyperparameters, and the log of q(own | them)/q(them | own)."""
        size, uniforms = len(own), Uniforms.of(key)
        draws, local = (
            normals(key, (size + FREEDOM,), own.dtype),
            uniforms.below(0, _LOG_LOCAL_SHARE),
        )
        noise = draws[:size] * jax.lax.rsqrt(jnp.mean(draws[size:] ** 2))
        lengths = np.array([[1], [_LOCAL_STEP / size**0.5], [-_LOCAL_STEP / size**0.5]], own.dtype)
        main, ahead, behind = self.marginal.forward(lengths * noise)[0]
        fresh = self.arms.forward(uniforms.at(1), noise, main)
        both = jnp.stack([own, fresh])
        logs = self.arms.log_prob(both, self.marginal.log_prob(both))
        return select(local, (own + (ahead - behind) / 2, 0 * own[0]), (fresh, logs[0] - logs[1]))

    def _evaluated(
        self, derivatives: Derivatives, law: Normal, z: jax.Array, like: Point
    ) -> tuple[Point, jax.Array]:
        """The point with these scores as a chain would store it, and its gradient."""
        position = _rounded(self.laplace.position(law, z), like.position.dtype)
        value, gradient = derivatives.value_and_gradient(position)
        return Point(
            position.astype(like.position.dtype), value.astype(like.logdensity.dtype)
        ), gradient

    def _turned(
        self, key: Key, accept_key: Key, derivatives: Derivatives, law: Normal, here: Point
    ) -> tuple[Point, StepInfo]:
        """The second move. The count of its kicks is random, so that no tail is left too stiff."""
        count = jnp.ceil((0.5 + Uniforms.of(key).at(0)) * _QUARTER / self.step_size - 0.5)
        count = count.clip(1, _MOST_KICKS).astype(np.int32)
        z = self.laplace.scores(law, here.position.astype(widest_float()))
        angle = _QUARTER / count.astype(z.dtype)
        momentum = self.laplace.effects_of(normals(key, z.shape, z.dtype))

        def kick(index: jax.Array, at: tuple[Any, ...]) -> tuple[Any, ...]:
            (z, momentum, *_), turn = at, jnp.where(index > 0, angle, 0)
            cos, sin = jnp.cos(turn), jnp.sin(turn)
            z, momentum = cos * z + sin * momentum, cos * momentum - sin * z
            point, gradient = self._evaluated(derivatives, law, z, here)
            length = jnp.where((index > 0) & (index < count), angle, angle / 2)
            force = jnp.nan_to_num(self.laplace.force(law, gradient) + z)
            return z, momentum + length * force.clip(-_MOST_FORCE, _MOST_FORCE), point

        energy = _halved(momentum) - here.logdensity
        z, last, there = jax.lax.fori_loop(np.int32(0), count + 1, kick, (z, momentum, here))
        error = _halved(last) - there.logdensity - energy
        error -= self.laplace.rounding(law, z, there.position)
        taken, acceptance = _decided(accept_key, here, there, -error)
        energy += law.precision.log_det
        info = StepInfo(acceptance, ~(there.logdensity < np.inf), False, count + 1, energy)
        return select(taken, there, here), info

    def traits_for(self, size: int) -> Traits:
        most = 4 * int(self.rounds) * (self.laplace.structure.products + 4) + _MOST_KICKS
        return Traits(
            guesses={"step_size": _QUARTER},
            acceptance=0.85,
            avoid=(_QUARTER, np.inf),
            stride=1,
            max_evaluations=most,
            lockstep=False,
        )

    def _block_names(self) -> tuple[str, ...]:
        return "hyperparameters", "effects"

    def _longer_loops(self) -> str:
        return "use sx.mcmc.NUTS(), which needs no mode of the effects"


def _halved(vector: jax.Array) -> jax.Array:
    """Half its squared length."""
    return (vector * vector).sum() / 2


def _rounded(values: jax.Array, dtype: np.dtype) -> jax.Array:
    """The values as a chain will store them. XLA may leave out a cast there and back."""
    return jax.lax.reduce_precision(values, jnp.finfo(dtype).nexp, jnp.finfo(dtype).nmant)


def _decided(key: Key, here: Point, there: Point, log_ratio: jax.Array) -> tuple[Any, jax.Array]:
    """Whether `metropolis` moves, and the probability that it does."""
    flags = Point(jnp.bool_(False), here.logdensity), Point(jnp.bool_(True), there.logdensity)
    chosen, info = metropolis(key, *flags, log_ratio)
    return chosen.position, info.acceptance
