"""Move the chains to nonlinear coordinates, where a window of warm-up shows the need."""

from typing import Any

import numpy as np

from stochax._core.trees.arrays import take
from stochax._geometry.bijection import Composed
from stochax._geometry.strain import strain
from stochax._model.target import Point
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._warmup.adaptive import Phase, Window
from stochax.mcmc._warmup.prepare import prepare
from stochax.mcmc._warmup.tuned import Tuned

_RESTART_DRAWS, _FEW = 32, 4


def strain_of(chains: Chains, states: Any) -> float:
    """The `strain` of a window, whitened by any mass matrix so that correlations do not count."""
    positions, gradients = states.position, None
    if len(chains.kernel._leaves()) == 1:  # Gibbs has each block's gradient at another point
        gradients = chains.gradient(states)
    if isinstance(chains.kernel, Tuned):
        positions = chains.kernel.metric.inverse(positions)
        gradients = None if gradients is None else chains.kernel.metric.pull(None, gradients)
    return strain(positions, states.logdensity, gradients)


def reparameterise(chains: Chains, states: Any, before: float) -> bool:
    """Learn coordinates from a window, and restart the chains in them. Returns whether it did.

    ``before`` is the window's `strain`. If the new coordinates replace earlier ones, or change only
    a few entries, they are adopted only if they clearly lower it.
    """
    old, dtype = chains.coordinates, chains.space.free.dtype
    draws = old.forward(states.position)[0].astype(dtype)
    new = coordinates_for(chains, draws)
    if not new.parts:
        return False
    few = np.count_nonzero(new.forward(np.zeros(draws.shape[-1]))[0]) <= _FEW
    if (old.parts or few) and not _strain_under(new, chains, draws) < 0.7 * before:
        return False

    earlier = draws.reshape(-1, draws.shape[-1])
    earlier = earlier[np.linspace(0, len(earlier) - 1, _RESTART_DRAWS).astype(int)]
    positions = new.inverse(np.vstack([old.forward(chains.state.position)[0], earlier]))
    values, gradients = chains.probe(new)(positions)
    if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
        return False
    points = Point(positions, values.astype(chains.state.logdensity.dtype), gradients.astype(dtype))

    kernel, count = prepare(chains.method, chains.space), chains.count
    state = kernel._placed(chains.state, take(points, slice(count)), chains.space)
    blank = take(state, np.zeros((1, _RESTART_DRAWS), int))
    seen = kernel._placed(blank, take(points, np.s_[None, count:]), chains.space)
    chains.kernel, chains.state, _ = kernel._adapted(
        Window(Phase.RESTART, seen, np.zeros(1, int)), state
    )
    chains.coordinates = new
    return True


def coordinates_for(chains: Chains, draws: np.ndarray) -> Composed:
    """Learn coordinates from unconstrained draws. Without a gradient, they are the identity."""
    if draws.shape[-1] < 2:
        return Composed()
    try:
        chains.evaluate(draws[0, :1])
    except TypeError:
        return Composed()
    from stochax._geometry.learning import learn  # which most runs never need

    return learn(chains.evaluate, draws, seed=chains.steps)


def _strain_under(coordinates: Composed, chains: Chains, draws: np.ndarray) -> float:
    z = coordinates.inverse(draws.astype(float))
    values, gradients = chains.probe(coordinates)(z.reshape(-1, z.shape[-1]))
    return strain(z, values.reshape(z.shape[:2]), gradients.reshape(z.shape))
