"""Adaptive quadrature on a line: scan it with many panels, and then quarter the worst.

Only the panels that may yet be split are kept, in a table of fixed size. That keeps a step cheap
under ``vmap``, which copies the whole table each time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, dot, take
from stochax.integration._quadrature.arms import Arms, beyond, remainder, spread
from stochax.integration._quadrature.rule import (
    Found,
    Goal,
    Rule,
    Sums,
    Values,
    finest,
    masked_sum,
    no_stages,
    noted,
    rule,
)
from stochax.integration._region import Region

NODES, _PARTS, _PROBES = 17, 4, 32
_CLOSED, _OPEN = rule(NODES), rule(NODES, closed=False)
_SPARE, _MOST_PANELS = 72, 4096
_BLOCK = 32


class Panels(NamedTuple):
    """Spans of distance along arms, with their sums. A ``near`` of zero marks the open rule."""

    arm: AnyArray
    near: AnyArray
    far: AnyArray
    sums: Sums | None = None


class _State(NamedTuple):
    """``settled`` is for the panels that have left the table, and ``leaves`` has all, if wanted."""

    table: Panels
    settled: Sums
    rim: AnyArray
    splits: AnyArray
    stages: Any
    leaves: Any


class Line(NamedTuple):
    """What a run is compiled for.

    Attributes:
        budget: The most evaluations.
        scan: About how many of them the first panels take.
        through_zero: Whether zero may lie inside the range.
        deep: Whether the scan also covers each decade beside a finite limit.
        roomy: Whether the table may be large, and stages are kept.
    """

    budget: int
    scan: int
    through_zero: bool
    deep: bool
    roomy: bool

    @property
    def _arms(self) -> int:
        return 4 if self.through_zero else 2

    @property
    def _count(self) -> int:
        """The first panels of each arm, that at its anchor included."""
        return max(2, (self.scan // self._arms - _PROBES - 4) // NODES)

    @property
    def _first_cost(self) -> int:
        return self._arms * (self._count * NODES + _PROBES + 4)

    @property
    def _most_splits(self) -> int:
        return (self.budget - self._first_cost) // (_PARTS * NODES)

    def adapt(self, f: Values, region: Region, goal: Goal, eps: float, record: bool) -> Found:
        arms = Arms.of(region.low[0], region.high[0], self.through_zero)
        table, settled, rim, invalid, tamed = self._scanned(f, arms, eps)
        spare = 3 * self._most_splits if self.roomy else _SPARE
        spare = max(min(spare, _MOST_PANELS, 2**20 // len(rim)), _PARTS)
        table = jax.tree.map(lambda x: jnp.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1)), table)
        room = 3 * self._most_splits + 1
        leaves = (
            jax.tree.map(lambda x: jnp.zeros(room, x.dtype), Panels(*table[:3])) if record else None
        )
        stages = (
            noted(no_stages(settled), 0, self._first_cost, _total(table, settled))
            if self.roomy
            else None
        )

        def urgency(state: _State) -> jax.Array:
            """Each panel's error over what is worth a split."""
            table, total = state.table, _total(state.table, state.settled)
            assert table.sums is not None
            shares = table.sums.error / (finest(eps) * total.size + np.finfo(total.size.dtype).tiny)
            shares = jnp.max(shares, axis=1, where=goal.unmet(total.value, total.error), initial=0)
            grain = eps * (jnp.abs(arms.anchor[table.arm]) + table.far)
            return jnp.where(table.far - table.near > 256 * grain, shares, 0)

        def goes_on(carry: tuple[_State, jax.Array]) -> jax.Array:
            return (carry[1].max() > 1) & (carry[0].splits < self._most_splits) & ~invalid.any()

        def step(carry: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
            state = _split(f, arms, *carry)
            if self.roomy:
                spent = self._first_cost + _PARTS * NODES * state.splits
                total = _total(state.table, state.settled)
                state = state._replace(stages=noted(state.stages, state.splits, spent, total))
            return state, urgency(state)

        state = _State(table, settled, rim, jnp.int32(0), stages, leaves)
        state, _ = jax.lax.while_loop(goes_on, step, (state, urgency(state)))
        total = _total(state.table, state.settled)
        invalid |= state.rim > eps**0.4 * total.size
        sign = jnp.where(region.high[0] < region.low[0], -1, 1)
        total = total._replace(value=sign * total.value, error=total.error + state.rim)
        mesh = record and (jax.tree.map(jnp.append, Panels(*state.table[:3]), state.leaves), tamed)
        spent = self._first_cost + _PARTS * NODES * state.splits
        return Found(total, invalid, spent, state.stages, mesh)

    def _scanned(self, f: Values, arms: Arms, eps: float) -> tuple[Any, ...]:
        """The first table; the sums outside it; the rim; what is invalid; and the ``tamed`` arms.

        The strip at a finite anchor gets an open rule, which spares formulas such as (1 − cos x)/x²
        their worst rounding. It is tamed if that has converged, and probes far closer to the
        anchor find nothing new. Otherwise it becomes a panel like the others.
        """
        edges, numbers = arms.edges(self._count, self.deep), jnp.arange(self._arms)
        strip, dtype = edges[:, 0], edges.dtype
        least = arms.nearest(strip)
        last = jnp.where(arms.endless, edges[:, -1], least)
        inner, slopes = spread(edges[:, :-1], edges[:, 1:], _CLOSED.nodes)
        decades = 2.5 + np.arange(_PROBES) / 2 + (np.arange(_PROBES) / 12) ** 5
        probes = jnp.maximum(strip[:, None] * (10**-decades).astype(dtype), least[:, None])
        parts = [
            inner.reshape(self._arms, -1),
            strip[:, None] * _OPEN.nodes.astype(dtype),
            probes,
            beyond(arms, last),
        ]
        values = f(arms.point(numbers, jnp.concatenate(parts, axis=1))[..., None])
        on_inner, on_strip, on_probes, on_last = jnp.split(
            values, np.cumsum([x.shape[1] for x in parts[:-1]]), axis=1
        )

        on_inner = on_inner.reshape(*inner.shape, -1)
        sums, lost = _summed(on_inner, slopes)
        rim = _rim(sums, lost, edges[:, :-1], edges[:, 1:])
        ordinary = ~arms.endless[:, None] & (edges[:, :-1] > 1e-4 * edges[:, -1:])
        invalid = jnp.any(lost & ordinary[..., None], axis=(0, 1))

        finite = ~arms.endless[:, None]
        on_strip = jnp.where(finite[..., None], on_strip, 0)
        own = _summed(on_strip, strip[:, None], _OPEN)[0]
        expected = dot(_OPEN.at(10**-decades).astype(values.dtype), _zeroed(on_strip))
        reach = jnp.hstack([parts[1][:, :1], probes[:, :-1]])[..., None]
        hidden = jnp.where(finite, jnp.abs(_zeroed(on_probes - expected) * reach).sum(1), 0)
        joint = jnp.abs(
            dot(_OPEN.at(np.ones(1)).astype(values.dtype), _zeroed(on_strip))[:, 0]
            - _zeroed(on_inner[:, 0, 0])
        )
        error = own.error + jnp.where(finite, joint * strip[:, None] / NODES**2, 0)
        size = sums.size.sum((0, 1)) + own.size.sum(0)
        tamed = jnp.all(
            (error <= finest(eps) * size + hidden / 30) & (hidden <= eps**0.4 * size), axis=1
        )
        wild = (~tamed & ~arms.endless)[:, None]

        rest, doubt = remainder(arms, parts[3], _zeroed(on_last))
        doubt = jnp.where(jnp.abs(rest) <= eps * size, jnp.minimum(doubt, eps * size), doubt)
        outside = Sums(rest, doubt, jnp.abs(rest))
        kept = own._replace(error=error + hidden)
        settled = jax.tree.map(lambda a, b: jnp.where(wild | ~finite, a, b).sum(0), outside, kept)
        pending = own._replace(error=jnp.full_like(error, np.finfo(error.dtype).max ** 0.5) + size)
        pending = jax.tree.map(lambda x: jnp.where(wild, x, 0), pending)
        first = Panels(numbers, jnp.where(wild[:, 0], least, strip), strip, pending)
        others = Panels(
            jnp.repeat(numbers, self._count - 1),
            edges[:, :-1].ravel(),
            edges[:, 1:].ravel(),
            jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), sums),
        )
        table = jax.tree.map(lambda *both: jnp.concatenate(both), first, others)
        return table, settled, rim, invalid, ~wild[:, 0] & ~arms.endless

    def total(self, f: Values, region: Region, mesh: Any) -> jax.Array:
        """The integral on a recorded mesh, as a differentiable function.

        When a limit moves, the strip beside it moves along, and the next panel stretches. All other
        nodes stay, so a jump among them spoils no derivative by the limits.
        """
        (panels, tamed), arms = mesh, Arms.of(region.low[0], region.high[0], self.through_zero)
        edges, numbers = arms.edges(self._count, self.deep), jnp.arange(self._arms)
        shift = arms.anchor - jax.lax.stop_gradient(arms.anchor)
        strip, reach = edges[:, 0], edges[:, 1]

        def moved(arm: jax.Array, distance: jax.Array, middle: jax.Array) -> jax.Array:
            """The values at these distances, times the factor by which their panel is stretched."""
            width = jnp.where(reach > strip, reach - strip, 1)[arm][:, None]
            share = jnp.clip((reach[arm][:, None] - distance) / width, 0, 1)
            own = jnp.where(arms.endless, 0, shift)[arm][:, None]
            stretched = (strip[arm] < middle) & (middle < reach[arm])
            factor = 1 - stretched[:, None] * own * arms.direction[arm][:, None] / width
            points = (arms.point(arm, distance) + own * share)[..., None]
            # A NaN that is merely masked would still spoil a derivative in reverse mode.
            sound = jnp.isfinite(jax.lax.stop_gradient(f(points))).all(-1, keepdims=True)
            values = f(jnp.where(sound, points, arms.point(numbers[0], reach[:1])))
            return jnp.where(sound, values, 0) * factor[..., None]

        def part(some: Panels) -> jax.Array:
            distance, slopes = spread(some.near, some.far, _CLOSED.nodes)
            values = moved(some.arm, distance, (some.near + some.far) / 2)
            return (values * (slopes * _CLOSED.weights.astype(slopes.dtype))[..., None]).sum((0, 1))

        used = panels.far > panels.near
        order = jnp.argsort(~used)[
            np.minimum(np.arange(len(used) + -len(used) % _BLOCK), len(used) - 1)
        ]
        used = used[order] & (np.arange(len(order)) < len(panels.arm))
        # A row that is not used becomes a panel of no width, where the function is known.
        blank = Panels(numbers[0], reach[0], reach[0])
        panels = jax.tree.map(
            lambda x, b: jnp.where(used, x[order], b).reshape(-1, _BLOCK), panels, blank
        )
        total = masked_sum(part, panels, used.reshape(-1, _BLOCK).any(1))

        last = jnp.where(arms.endless, edges[:, -1], arms.nearest(strip))
        ends = beyond(arms, jnp.where(tamed, strip / 64, last))
        values = moved(
            numbers, jnp.hstack([strip[:, None] * _OPEN.nodes.astype(strip.dtype), ends]), 0 * strip
        )
        on_strip = strip[:, None] * dot(_OPEN.weights.astype(values.dtype), values[:, :NODES])
        rest = remainder(arms, ends, values[:, NODES:])[0]
        total += jnp.where(tamed[:, None], on_strip, rest).sum(0)
        width = region.high[0] - region.low[0]
        total += jnp.where(width == 0, shift[-1] - shift[0], 0) * values[0, 0]
        return jnp.where(width < 0, -total, total)


def _split(f: Values, arms: Arms, state: _State, urgency: jax.Array) -> _State:
    """Quarter the worst panel, or in a crowded table the narrowest, which soon frees its room."""
    table, open_ = state.table, urgency > 1
    crowded = (~open_).sum() < _SPARE * 2 // 3
    narrow = jnp.where(open_, table.far / (table.far - table.near), 0)
    chosen = jnp.where(crowded, narrow, urgency).argmax()
    parent = take(table, chosen)
    edges = spread(parent.near, parent.far, np.linspace(0, 1, _PARTS + 1))[0].at[-1].set(parent.far)
    distance, slopes = spread(edges[:-1], edges[1:], _CLOSED.nodes)
    arm = jnp.full(_PARTS, parent.arm)
    sums, undefined = _summed(f(arms.point(arm, distance)[..., None]), slopes)

    # If the parts have lost sight of a spike that their parent saw, they are all split again.
    change = jnp.abs(sums.value.sum(0) - parent.sums.value)
    lost = (change > parent.sums.error / 100) & (sums.error.sum(0) < change / 100)
    sums = sums._replace(error=sums.error + jnp.where(lost, change / _PARTS, 0))

    slots, urgency = [chosen], urgency.at[chosen].set(jnp.inf)
    for _ in range(_PARTS - 1):
        slots.append(urgency.argmin())
        urgency = urgency.at[slots[-1]].set(jnp.inf)
    gone, leaves = take(table, jnp.stack(slots[1:])), state.leaves
    if leaves is not None:
        place = 3 * state.splits + np.arange(3)
        leaves = jax.tree.map(lambda old, new: old.at[place].set(new), leaves, Panels(*gone[:3]))
    parts = Panels(arm, edges[:-1], edges[1:], sums)
    table = jax.tree.map(lambda old, new: old.at[jnp.stack(slots)].set(new), table, parts)
    rim = jnp.maximum(state.rim, _rim(sums, undefined, edges[:-1], edges[1:]))
    return _State(table, _total(gone, state.settled), rim, state.splits + 1, state.stages, leaves)


def _summed(values: jax.Array, slopes: jax.Array, used: Rule = _CLOSED) -> tuple[Sums, jax.Array]:
    """The sums of panels, from values on axes (…, node, output), and where some are not finite.

    Those count as zero, since 0·∞ is common far out and beside a pole.
    """
    terms = jnp.swapaxes(values * slopes[..., None], -1, -2)
    sound, matrix = jnp.isfinite(terms), np.vstack([used.weights, used.tail]).T.astype(terms.dtype)
    terms = jnp.where(sound, terms, 0)
    value, *tail = jnp.unstack(dot(terms, matrix), axis=-1)
    lost = dot((~sound).astype(terms.dtype), np.ones(NODES, terms.dtype)) > 1
    return Sums(value, sum(map(jnp.abs, tail)), dot(jnp.abs(terms), matrix[:, 0])), lost


def _rim(sums: Sums, lost: jax.Array, near: jax.Array, far: jax.Array) -> jax.Array:
    """The size of f·d where it stops being finite, in panels narrow enough to tell.

    It must be negligible, for zero to be a fair stand-in beyond.
    """
    stretch = jnp.where(far < 1.5 * near, near / (far - near), 0)[..., None]
    return jnp.where(lost, _zeroed(sums.size * stretch), 0).reshape(-1, lost.shape[-1]).max(0)


def _zeroed(values: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _total(panels: Panels, settled: Sums) -> Sums:
    return jax.tree.map(lambda own, rest: own.sum(0) + rest, panels.sums, settled)
