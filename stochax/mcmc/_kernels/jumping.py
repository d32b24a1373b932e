"""Jump between the modes of a target, and explore each in its own coordinates."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.mixture import Mixture
from stochax._core.running.noise import Uniforms, split
from stochax._core.trees.arrays import AnyArray, Key, namespace, narrowed, take
from stochax._core.trees.records import method, replace
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import State, StepInfo, Traits, metropolis
from stochax.mcmc._kernels.hamiltonian import Hamiltonian, Limits
from stochax.mcmc._kernels.nuts import NUTS

_ROOM = 8
"""A mixture is padded to a multiple of this, so that new data seldom need a new program."""


@method
class JumpingNUTS(Hamiltonian):
    """NUTS within a mode, and Metropolis jumps between modes (after Pompe and others, 2020).

    The state has the label k of a law, and the joint density is the target's times the chance that
    the point came from law k of ``mixture``. Summing over k gives back the target. Write the point
    as x = centreₖ + rootₖ·z. A step has three moves:

    1. Draw k given x.
    2. Propose a label by the laws' shares, with z held. Between normal modes all are accepted.
    3. Move z by NUTS, with k held. So each mode has its own mass matrix.

    A mode that is far from normal has several laws, and ``modes`` numbers the mode of each law.
    Only warm-up makes this kernel.
    """

    mixture: Mixture
    modes: AnyArray
    step_size: AnyArray = None
    _limits: Limits | None = dataclasses.field(default=None, init=False, repr=False)

    uses_gradient: ClassVar[bool] = False
    _jumps: ClassVar[bool] = True

    @classmethod
    def of(cls, mixture: Mixture, modes: np.ndarray, dtype: np.dtype) -> "JumpingNUTS":
        count = len(mixture.shares)
        places = np.arange(count + -count % _ROOM)
        padded = take(mixture, places % count)
        padded = narrowed(replace(padded, shares=padded.shares * (places < count)), dtype)
        return cls(padded, modes[places % count].astype(np.int32))

    def by_mode(self) -> Mixture:
        """The chief law of each mode, with the whole mode's share."""
        shares = np.bincount(self.modes, self.mixture.shares)
        count = np.count_nonzero(shares)
        return replace(take(self.mixture, np.s_[:count]), shares=shares[:count])

    def __repr__(self) -> str:
        return "JumpingNUTS()"

    def init(self, position: AnyArray, target: Target) -> State:
        return State(point := target.at(position), self.memory_at(point))

    def memory_at(self, points: Point) -> AnyArray:
        return self.mixture.terms(points.position).argmax(-1).astype(np.int32)

    def step(self, key: Key, here: State, target: Target) -> tuple[State, StepInfo]:
        mixture, keys = self.mixture, split(key, 3)
        log_shares = jnp.log(mixture.shares)
        odds = jnp.stack([mixture.terms(here.position), log_shares])
        luck = Uniforms.of(keys[0]).at(np.arange(odds.size).reshape(odds.shape))
        labels = (
            (odds - jnp.log(1e-30 - jnp.log(luck))).argmax(1).astype(np.int32)
        )  # Gumbel's trick
        z = mixture.law(labels[0]).inverse(here.position)

        def labelled(label: jax.Array) -> Point:
            return replace(self._within(label, target).at(z, gradient=True), position=label)

        both = jax.lax.map(labelled, labels)
        scores = both.logdensity - log_shares[labels]
        chosen, _ = metropolis(keys[1], take(both, 0), take(both, 1), scores[1] - scores[0])

        label, local = (
            chosen.position,
            replace(NUTS(), step_size=self.step_size, _limits=self._limits),
        )
        end, info = local.step(keys[2], replace(chosen, position=z), self._within(label, target))
        x, gain = self._placed(label, end.position)
        info = replace(info, num_gradients=info.num_gradients + 2)
        return State(Point(x, end.logdensity - gain), label), info

    def _placed(self, label: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The position, and what the joint log-density of the label and z adds to the target's."""
        law = self.mixture.law(label)
        x = law.centre + law.times(z)
        return x, (self.mixture.log_owned(x) + self.mixture.log_dets())[label]

    def _within(self, label: jax.Array, target: Target) -> Target:
        def density(z: jax.Array) -> jax.Array:
            x, gain = self._placed(label, z)
            return target._density(x) + gain

        return target._view(density)

    def traits_for(self, size: int) -> Traits:
        return NUTS().traits_for(size)

    def stats_of(self, states: Any) -> dict[str, np.ndarray]:
        return {"mode": namespace(self, states).asarray(self.modes)[states.memory]}
