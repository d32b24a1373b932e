"""Detect an independence sampler whose proposal has lighter tails than its target.

Where the weight w = π/q is large, a chain comes seldom and then stays for about w steps. If w has
no bound, the chain is not geometrically ergodic (Mengersen and Tweedie, 1996). Its draws cannot
show that, since most runs never go there. But both densities can be evaluated along lines.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.cache import compile_once
from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import percent
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._engine.programs import Model
from stochax.mcmc._engine.rounding import spread_positions
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._warmup.adaptive import Adaptive

_GRID = np.sinh(np.linspace(-8, 8, 161))
"""In units of the draws' spread."""
_LINES, _MOST_ENTRIES = 3, 16
_HIGH, _HARM, _LEAST_MASS = 30.0, 0.1, 1e-7
"""A region with a share ε of the mass, and weights W times the usual ones, adds about ε·W to the
autocorrelation time. It counts if W, ε·W and ε exceed these."""


def check_proposals(target: Evaluator, samples: Samples) -> Iterator[Notice]:
    """At most one warning, which names the parameter."""
    for index, (leaf, _, entries) in enumerate(target.kernel._parts(target.space)):
        if not leaf.kernel._is_independent:
            continue
        draws = spread_positions(samples, 1000).astype(float)
        given = target.logdensity, target.kernel, target.model, target._compiler.code
        program = compile_once(_log_proposal, *given, part=index)
        for entry in entries[:: -(-len(entries) // _MOST_ENTRIES)] if len(draws) else ():
            with np.errstate(all="ignore"):
                share = _neglected(target, program, draws, entry)
            if share:
                yield Notice(
                    "light_tails",
                    f"The proposal's tails are too light for {target.space.free.label(entry)}: "
                    f"{percent(share)} of the mass lies where the ratio of target to proposal is "
                    f"over {_HIGH:.0f} times its usual value. Chains miss that region, or get "
                    "stuck in it, and their errors do not show the bias. Give the proposal heavier "
                    "tails than the target, as sx.distributions.StudentT(1) has, and declare any "
                    "limits in `constraints`.",
                )
                return


def _neglected(
    target: Evaluator, program: Callable[..., Any], draws: np.ndarray, entry: int
) -> float:
    """The mass at harmfully high weights along one axis: the median over lines through draws."""
    free, shares = target.space.free, []
    first, centre, third = np.quantile(draws[:, entry], [0.25, 0.5, 0.75])
    grid = centre + (third - first or 1) * _GRID
    grid = grid if free.dtypes[free.leaf_at(entry)].kind == "f" else np.round(grid)
    lines = _LINES if free.size > 1 else 1
    for origin in draws[np.arange(1, 2 * lines, 2) * len(draws) // (2 * lines)]:
        line = np.where(np.arange(free.size) == entry, grid[:, None], origin).astype(free.dtype)
        proposed = np.asarray(program(jax.tree.leaves(target.kernel), target.model, line), float)
        logs = target.states_at(line).logdensity.astype(float)
        shares.append(_at_high_weights(logs, proposed, np.gradient(grid)))
    return float(np.median(shares))


def _at_high_weights(logs: np.ndarray, proposed: np.ndarray, widths: np.ndarray) -> float:
    """The share of a line's mass that has high weights, or 0 if that does no harm."""
    logs = np.where(np.isfinite(logs) & ~np.isnan(proposed), logs, -np.inf)
    # The density may be anything where the proposal never goes, as long as it is not a tail.
    for known in (logs, np.where(proposed > -np.inf, logs, -np.inf)):
        masses = np.exp(known - known.max()) * widths
        masses /= masses.sum()
        if masses[[0, -1]].max() < 1e-3:
            break
    else:
        return 0.0
    log_weights = np.where(masses > 0, logs - proposed, -np.inf)
    order = np.argsort(-log_weights)
    masses, log_weights = masses[order], log_weights[order]
    beyond, reached = np.cumsum(masses) - masses / 2, np.isfinite(log_weights)
    if not reached.any():
        return 0.0
    middle = beyond[reached][0] / 2 + 0.5
    weights = np.exp(log_weights - np.interp(middle, beyond[reached], log_weights[reached]))
    harmful = (weights > _HIGH) & (beyond * weights > _HARM) & (beyond > _LEAST_MASS)
    return float(masses[weights > _HIGH].sum() * harmful.any())


def _log_proposal(_: Any, kernel: Adaptive, __: Model, *, part: int) -> Callable[..., Any]:
    """The program for one part's log q, at rows of positions in the unconstrained coordinates."""
    structure = jax.tree.structure(kernel)

    def at(leaves: list[Any], model: Model, position: jax.Array) -> jax.Array:
        leaf, space, entries = jax.tree.unflatten(structure, leaves)._parts(model.space)[part]
        own = position[entries].astype(space.free.dtype)
        point = space.point(own)
        return jnp.sum(leaf.kernel._log_proposal(point, point)) + space.forward(own)[1]

    return jax.jit(jax.vmap(at, (None, None, 0)))
