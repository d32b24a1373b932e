"""Move the hyperparameters of a latent Gaussian model together with its effects."""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.arms import Arms
from stochax._conditional.derivatives import Derivatives, Tracing
from stochax._conditional.laplace import Laplace, Normal
from stochax._conditional.marginal import Marginal
from stochax._conditional.mixture import FREEDOM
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
_POOR, _LOCAL_STEP = -1.5, 1.4
"""A rejection at a log-ratio below the first figure is followed by a random step, whose length is
the second in units of the hyperparameters' law."""


class _Visit(NamedTuple):
    """A chain with its law, and the sums of a step's chances of moving and of its gradients.

    Attributes:
        refused: The log-ratio of the last proposal if that calls for a random step, or else zero.
    """

    point: Point
    law: Normal
    turn: AnyArray
    refused: AnyArray
    accepted: AnyArray
    gradients: AnyArray


@method
class NestedLaplace(Kernel):
    """Propose from the Laplace approximation, and correct by Metropolis on the true density.

    Write the effects as u = m(h) + L(h)⁻ᵀz, with their conditional mode m and the factor L of their
    precision. The scores z are then nearly standard normal, whatever the hyperparameters h. A step
    has two moves (after Knorr-Held and Rue, 2002):

    1. Draw h from ``marginal`` and its ``arms`` with z held, so that the effects go along. Where
       those underrate a region, proposals fail by far. A random step is then tried too, by delayed
       rejection (Tierney and Mira, 1999).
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
        zero = widest_float().type(0)
        point, law, _, _, accepted, gradients = jax.lax.while_loop(
            lambda at: at.turn <= self.rounds,
            functools.partial(self._visit, keys[0], derivatives),
            _Visit(here, law, first, zero, zero, np.int32(0)),
        )
        point, info = self._turned(keys[1], keys[2], derivatives, law, point)
        info = replace(
            info,
            at_limit=~law.found,
            num_gradients=gradients + info.num_gradients,
            _blocks=(accepted / self.rounds, info.acceptance),
        )
        return point, info, pause and Pause(jnp.bool_(True), (jnp.int32(1), law))

    def _visit(self, key: Key, derivatives: Derivatives, at: _Visit) -> _Visit:
        """The first move. Turn 0 only finds the chain's own law, where a pause has not kept it.

        That law comes from the same code as a proposal's, so pausing changes no bit of a draw.
        """
        (here, old, *_), moves, local = at, at.turn > 0, at.refused < 0
        keys, own = split(subkey(key, 2 * at.turn + local)), here.position.astype(widest_float())
        h, proposed = self._proposed(keys[0], own[self.laplace.held], local)
        h = jnp.where(moves, _rounded(h, here.position.dtype), own[self.laplace.held])
        new = self.laplace.given(derivatives, h)
        z = self.laplace.scores(old, own)
        there = self._evaluated(derivatives, new, z, here)[0]
        log_ratio = proposed + there.logdensity - here.logdensity
        log_ratio += self.laplace.rounding(new, z, there.position)
        log_ratio += old.precision.log_det - new.precision.log_det
        # From where a random step ends, the proposal before it must have been refused too.
        second = log_ratio - proposed + _retried(at.refused - log_ratio) - _retried(at.refused)
        taken, acceptance = _decided(keys[1], here, there, jnp.where(local, second, log_ratio))
        again = moves & ~local & ~taken & (log_ratio < _POOR)
        return _Visit(
            select(taken & moves, there, here),
            select(taken | ~moves, new, old),
            at.turn + ~again,
            jnp.where(again, log_ratio, 0),
            at.accepted + jnp.where(moves & ~local, acceptance, 0),
            at.gradients + jnp.where(moves, new.gradients + 1, 0),
        )

    def _proposed(self, key: Key, own: jax.Array, local: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Other hyperparameters, and the log of q(own)/q(them) under the fitted law."""
        size, draws = len(own), normals(key, (len(own) + FREEDOM,), own.dtype)
        noise = draws[:size] * jax.lax.rsqrt(jnp.mean(draws[size:] ** 2))
        lengths = np.array([[1], [_LOCAL_STEP / size**0.5], [-_LOCAL_STEP / size**0.5]], own.dtype)
        main, ahead, behind = self.marginal.forward(lengths * noise)[0]
        fresh = self.arms.forward(Uniforms.of(key).at(1), noise, main)
        both = jnp.stack([own, jnp.where(local, own + (ahead - behind) / 2, fresh)])
        logs = self.arms.log_prob(both, self.marginal.log_prob(both))
        return both[1], logs[0] - logs[1]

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
        """The second move. The count of its kicks is random, so that no tail is left too stiff.

        Where the Hessian changed on the way to the mode, an effect may have a long tail. Half of
        the moves there go three times as far, in shorter steps. That depends on h alone.
        """
        uniforms = Uniforms.of(key)
        count = jnp.ceil((0.5 + uniforms.at(0)) * _QUARTER / self.step_size - 0.5).clip(1)
        far = (law.factorisations > 1) & (uniforms.at(1) < 0.5)
        count = jnp.where(far, 3 * (count + 2), count).clip(max=_MOST_KICKS).astype(np.int32)
        z = self.laplace.scores(law, here.position.astype(widest_float()))
        angle = (1 + 2 * far) * _QUARTER / count.astype(z.dtype)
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
        most = 8 * int(self.rounds) * (self.laplace.structure.products + 4) + _MOST_KICKS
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


def _retried(log_ratio: jax.Array) -> jax.Array:
    """The log of the chance that a proposal with this log-ratio is followed by a random step."""
    return jnp.where(log_ratio < _POOR, jnp.log1p(-jnp.exp(log_ratio)), -np.inf)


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
