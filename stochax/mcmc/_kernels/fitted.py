"""Propose from a mixture that was fitted to the target. This needs no gradient."""

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.mixture import FREEDOM, Mixture, log_sum
from stochax._core.running.noise import Uniforms, normals, split, subkey
from stochax._core.trees.arrays import AnyArray, Key
from stochax._core.trees.records import method
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import Kernel, StepInfo, Traits, metropolis, walk_traits
from stochax.mcmc._scan import merge, no_steps

_LOCAL = 0.1
MOST_MOVES = 16


@method
class FittedProposals(Kernel):
    """The independence sampler, for a target without a gradient.

    A step makes so many ``moves``. One in ten is a random walk in the units of a random law, which
    carries a chain through a tail that ``proposal`` neglects.

    Only warm-up makes this kernel.
    """

    proposal: Mixture
    moves: AnyArray
    step_size: AnyArray = None

    def __repr__(self) -> str:
        return "FittedProposals()"

    def memory_at(self, points: Point) -> None:
        return None

    def step(self, key: Key, here: Point, target: Target) -> tuple[Point, StepInfo]:
        (key,) = split(key, 1)  # the keys of steps follow each other, as those of moves do

        def move(index: jax.Array, state: tuple[Point, StepInfo]) -> tuple[Point, StepInfo]:
            point, info = self._move(subkey(key, index), state[0], target)
            return point, merge(state[1], info, 1 / self.moves.astype(np.float32))

        return jax.lax.fori_loop(np.int32(0), self.moves, move, (here, no_steps(0)))

    def _move(self, key: Key, here: Point, target: Target) -> tuple[Point, StepInfo]:
        luck, x = Uniforms.of(key), here.position
        edges = jnp.cumsum(self.proposal.shares)
        law, local = self.proposal.law(jnp.sum(edges[:-1] < luck.at(1))), luck.at(2) < _LOCAL
        noise, spare = jnp.split(normals(key, (len(x) + FREEDOM,), x.dtype), [len(x)])
        scale = jnp.where(local, self.step_size, jax.lax.rsqrt(jnp.mean(spare**2)))
        there = target.at(
            jnp.where(local, x, law.centre) + law.times(scale.astype(x.dtype) * noise)
        )
        back, forth = self._log_proposal(jnp.stack([x, there.position]))
        ratio = there.logdensity - here.logdensity + jnp.where(local, 0, back - forth)
        return metropolis(key, here, there, ratio)

    def _log_proposal(self, positions: jax.Array) -> jax.Array:
        return log_sum(self.proposal.terms(positions))

    def traits_for(self, size: int) -> Traits:
        """The walk keeps its usual step, unless hardly any move is accepted."""
        usual = walk_traits(size).guesses
        bound = usual["step_size"], np.inf
        return Traits(
            guesses=usual, acceptance=0.1, avoid=bound, stride=1, max_evaluations=MOST_MOVES
        )
