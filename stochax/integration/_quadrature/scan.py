"""The first pass over a line, in one batch of evaluations.

The strip, which is the panel next to a finite anchor, gets an open (Gauss-Legendre) rule. That
spares formulas such as (1 − cos x)/x² their worst rounding. The strip is called tamed if this rule
has converged, and probes much closer to the anchor find nothing new. Otherwise it becomes an
ordinary panel, which reaches down to `Arms.nearest`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, dot
from stochax.integration._quadrature.arms import Arms, beyond, remainder, spread
from stochax.integration._quadrature.panels import CLOSED, NODES, OPEN, Panels, rim_of, summed
from stochax.integration._quadrature.rule import Sums, Values, finest, zeroed

_PROBES = 10 ** -(2.5 + np.arange(32) / 2 + (np.arange(32) / 12) ** 5)
"""The distances of the probes from the anchor, as fractions of the strip's width."""
EXTRA = len(_PROBES) + 4
"""The evaluations that an arm takes besides those of its panels."""


class Scan(NamedTuple):
    """The first panels, and the sums over the rest of the range.

    Attributes:
        rim: For each output, as `rim_of` gives it.
        invalid: For each output, whether it is not finite away from the anchors and from infinity.
        tamed: For each arm, whether its strip has kept the open rule.
    """

    panels: Panels
    outside: Sums
    rim: AnyArray
    invalid: AnyArray
    tamed: AnyArray


def scan(f: Values, arms: Arms, edges: jax.Array, eps: float) -> Scan:
    numbers, finite = jnp.arange(len(edges)), ~arms.endless[:, None]
    strip, near, far = edges[:, :1], edges[:, :-1], edges[:, 1:]
    least = arms.nearest(edges[:, 0])
    inner, slopes = spread(near, far, CLOSED.nodes)
    nodes = strip * OPEN.nodes.astype(edges.dtype)
    probes = jnp.maximum(strip * _PROBES.astype(edges.dtype), least[:, None])
    ends = beyond(arms, jnp.where(arms.endless, edges[:, -1], least))
    parts = [inner.reshape(len(edges), -1), nodes, probes, ends]
    values = f(arms.point(numbers, jnp.hstack(parts))[..., None])
    cuts = np.cumsum([part.shape[1] for part in parts[:-1]])
    on_inner, on_strip, on_probes, on_ends = jnp.split(values, cuts, axis=1)

    sums, lost = summed(on_inner.reshape(*inner.shape, -1), slopes)
    ordinary = finite & (near > 1e-4 * edges[:, -1:])
    invalid = jnp.any(lost & ordinary[..., None], axis=(0, 1))

    # The strip's polynomial must also predict the next panel's first value, and the probes.
    on_strip = jnp.where(finite[..., None], on_strip, 0)
    own = summed(on_strip, strip, OPEN)[0]
    foretold = dot(OPEN.at(np.append(1, _PROBES)).astype(values.dtype), zeroed(on_strip))
    seen = jnp.concatenate([on_inner[:, :1], on_probes], axis=1)
    reach = jnp.hstack([strip / NODES**2, nodes[:, :1], probes[:, :-1]])
    misses = jnp.abs(zeroed(seen - foretold)) * jnp.where(finite, reach, 0)[..., None]
    error, hidden = own.error + misses[:, 0], misses[:, 1:].sum(1)
    size = sums.size.sum((0, 1)) + own.size.sum(0)
    converged = (error <= finest(eps) * size + hidden / 30) & (hidden <= eps**0.4 * size)
    tamed = finite & converged.all(1, keepdims=True)
    wild = finite & ~tamed

    rest, doubt = remainder(arms, ends, zeroed(on_ends))
    doubt = jnp.where(jnp.abs(rest) <= eps * size, jnp.minimum(doubt, eps * size), doubt)
    either = own._replace(error=error + hidden), Sums(rest, doubt, jnp.abs(rest))
    outside = jax.tree.map(lambda a, b: jnp.where(tamed, a, b).sum(0), *either)

    unknown = own._replace(error=jnp.full_like(error, np.finfo(error.dtype).max ** 0.5) + size)
    unknown = jax.tree.map(lambda x: jnp.where(wild, x, 0), unknown)
    strips = Panels(numbers, jnp.where(wild[:, 0], least, strip[:, 0]), strip[:, 0], unknown)
    others = Panels(jnp.broadcast_to(numbers[:, None], near.shape), near, far, sums)
    panels = jax.tree.map(
        lambda a, b: jnp.concatenate([a, b.reshape(-1, *a.shape[1:])]), strips, others
    )
    return Scan(panels, outside, rim_of(sums, lost, near, far), invalid, tamed[:, 0])
