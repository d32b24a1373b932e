"""Repeat the integral on the panels that a run has recorded, as a differentiable function.

When a limit moves, the strip next to it moves along, and the following panel stretches. All other
nodes stay where they are, so a jump of f among them does not spoil a derivative in the limits.
"""

import jax
import jax.numpy as jnp

from stochax._core.trees.arrays import dot
from stochax.integration._quadrature.arms import Arms, beyond, remainder, spread
from stochax.integration._quadrature.panels import CLOSED, NODES, OPEN, Panels
from stochax.integration._quadrature.rule import Values, masked_sum

_BLOCK = 32


def on_panels(
    f: Values, arms: Arms, edges: jax.Array, panels: Panels, tamed: jax.Array
) -> jax.Array:
    """``edges`` are the scan's, and ``tamed`` says which strips kept their open rule in it."""
    numbers, strip, reach = jnp.arange(len(edges)), edges[:, 0], edges[:, 1]
    shift = arms.anchor - jax.lax.stop_gradient(arms.anchor)

    def moved(arm: jax.Array, distance: jax.Array, middle: jax.Array) -> jax.Array:
        """The values at these distances, times the factor by which their panel is stretched."""
        width = jnp.where(reach > strip, reach - strip, 1)[arm][:, None]
        share = jnp.clip((reach[arm][:, None] - distance) / width, 0, 1)
        own = jnp.where(arms.endless, 0, shift)[arm][:, None]
        stretched = (strip[arm] < middle) & (middle < reach[arm])
        factor = 1 - jnp.where(stretched[:, None], own, 0) * arms.direction[arm][:, None] / width
        points = (arms.point(arm, distance) + own * share)[..., None]
        # A NaN that is merely masked would still spoil a derivative in reverse mode, so f is not
        # called at such points. On an infinite arm, the derivative becomes 0·∞ a little sooner
        # than f does. So a zero is skipped too, if f is not finite at four times the distance.
        further = arms.point(arm, jnp.where(arms.endless[arm][:, None], 4, 1) * distance)[..., None]
        here, there = jax.lax.stop_gradient(f(jnp.stack([points, further])))
        sound = (jnp.isfinite(here) & (jnp.isfinite(there) | (here != 0))).all(-1, keepdims=True)
        values = f(jnp.where(sound, points, arms.point(numbers[0], reach[:1])))
        return jnp.where(sound, values, 0) * factor[..., None]

    def part(some: Panels) -> jax.Array:
        distance, slopes = spread(some.near, some.far, CLOSED.nodes)
        values = moved(some.arm, distance, (some.near + some.far) / 2)
        return (values * (slopes * CLOSED.weights.astype(slopes.dtype))[..., None]).sum((0, 1))

    total = masked_sum(part, *_packed(panels, Panels(numbers[0], reach[0], reach[0])))
    last = jnp.where(arms.endless, edges[:, -1], arms.nearest(strip))
    ends = beyond(arms, jnp.where(tamed, strip / 64, last))
    nodes = strip[:, None] * OPEN.nodes.astype(strip.dtype)
    values = moved(numbers, jnp.hstack([nodes, ends]), 0 * strip)
    on_strip = strip[:, None] * dot(OPEN.weights.astype(values.dtype), values[:, :NODES])
    total += jnp.where(tamed[:, None], on_strip, remainder(arms, ends, values[:, NODES:])[0]).sum(0)
    empty = ~arms.length.any()  # so that no panel can stretch
    return total + jnp.where(empty, shift[-1] - shift[0], 0) * values[0, 0]


def _packed(panels: Panels, blank: Panels) -> tuple[Panels, jax.Array]:
    """Blocks of panels with the used ones first, and which blocks hold any. The rest are blank."""
    panels = jax.tree.map(lambda x: jnp.pad(x, (0, -len(x) % _BLOCK)), panels)
    order = jnp.argsort(~(panels.far > panels.near)).reshape(-1, _BLOCK)
    used = panels.far[order] > panels.near[order]
    return jax.tree.map(lambda x, none: jnp.where(used, x[order], none), panels, blank), used.any(1)
