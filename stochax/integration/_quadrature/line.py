"""Adaptive quadrature on a line: scan it with many panels, then keep splitting the worst in four.

Only panels that may still be split are kept, in a table of fixed size. That keeps a step cheap
under ``vmap``, which copies the whole table at each step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, take
from stochax.integration._quadrature.again import on_panels
from stochax.integration._quadrature.arms import Arms, spread
from stochax.integration._quadrature.panels import CLOSED, NODES, Panels, rim_of, summed
from stochax.integration._quadrature.rule import Found, Goal, Sums, Values, no_stages, noted
from stochax.integration._quadrature.scan import EXTRA, scan
from stochax.integration._region import Region

_PARTS = 4
_SPARE, _MOST_PANELS = 72, 4096
_SHORTEST_SCAN = 512


class _State(NamedTuple):
    """The state of the loop.

    Attributes:
        settled: The sums over the panels that have left the table.
        rim: The largest `rim_of` so far.
        leaves: The panels that have left the table, if the mesh is being recorded.
    """

    table: Panels
    settled: Sums
    rim: AnyArray
    splits: AnyArray
    stages: Any
    leaves: Any

    @property
    def total(self) -> Sums:
        return self.table.added_to(self.settled)


class Line(NamedTuple):
    """The static settings of a run on a line.

    Attributes:
        budget: The largest number of evaluations.
        scan: About how many of those go to the first panels.
        through_zero: Whether zero may lie inside the range.
        deep: Whether the scan also covers each order of magnitude next to a finite limit.
        roomy: Whether the table may be large, and earlier estimates are kept. Not so under a trace.
        marks: The number of known peaks. Each adds an edge to the first panels of every arm.
    """

    budget: int
    scan: int
    through_zero: bool
    deep: bool
    roomy: bool
    marks: int

    @property
    def _arms(self) -> int:
        return 4 if self.through_zero else 2

    @property
    def _count(self) -> int:
        """The number of panels that each arm starts with, its strip included."""
        return max(2, (self.scan // self._arms - EXTRA) // NODES)

    @property
    def _first_cost(self) -> int:
        return self._arms * ((self._count + self.marks) * NODES + EXTRA)

    @property
    def _most_splits(self) -> int:
        return (self.budget - self._first_cost) // (_PARTS * NODES)

    def for_many(self) -> "Line":
        """Under ``vmap`` there may be thousands of integrals, so each gets a shorter scan."""
        return self._replace(scan=max(self.scan // 8, min(self.scan, _SHORTEST_SCAN)))

    def _laid_out(self, region: Region) -> tuple[Arms, jax.Array, jax.Array]:
        """The arms, their first edges, and the sign, which traced limits may reverse."""
        low, high = region.low[0], region.high[0]
        arms = Arms.of(low, high, self.through_zero)
        return arms, arms.edges(self._count, self.deep), jnp.where(high < low, -1, 1)

    def _spent(self, state: _State) -> jax.Array:
        return self._first_cost + _PARTS * NODES * state.splits

    def adapt(self, f: Values, region: Region, goal: Goal, eps: float, record: bool) -> Found:
        arms, edges, sign = self._laid_out(region)
        first = scan(f, arms, goal.marks.added_to(edges, arms) if self.marks else edges, eps)

        def urgency(state: _State) -> jax.Array:
            """For each panel. It is zero where the panel is too narrow for floats to split."""
            table = state.table
            assert table.sums is not None
            shares = goal.urgency(table.sums.error, state.total, eps)
            grain = eps * (jnp.abs(arms.anchor[table.arm]) + table.far)
            return jnp.where(table.far - table.near > 256 * grain, shares, 0)

        def judged(state: _State) -> tuple[_State, jax.Array]:
            stages = state.stages and noted(
                state.stages, state.splits, self._spent(state), state.total
            )
            return state._replace(stages=stages), urgency(state)

        def goes_on(carry: tuple[_State, jax.Array]) -> jax.Array:
            funded = carry[0].splits < self._most_splits
            return (carry[1].max() > 1) & funded & ~first.invalid.any()

        spare = 3 * self._most_splits if self.roomy else _SPARE
        spare = max(min(spare, _MOST_PANELS, 2**20 // len(first.rim)), _PARTS)
        table = jax.tree.map(
            lambda x: jnp.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1)), first.panels
        )
        room = 3 * self._most_splits + 3
        leaves = jax.tree.map(lambda x: jnp.zeros(room, x.dtype), table.spans if record else None)
        stages = no_stages(first.outside) if self.roomy else None
        start = judged(_State(table, first.outside, first.rim, jnp.int32(0), stages, leaves))
        state, _ = jax.lax.while_loop(goes_on, lambda carry: judged(_split(f, arms, *carry)), start)

        value, error, size = state.total
        invalid = first.invalid | (state.rim > eps**0.4 * size)
        mesh = None
        if record:
            mesh = jax.tree.map(jnp.append, state.table.spans, state.leaves), first.tamed
        sums = Sums(sign * value, error + state.rim, size)
        return Found(sums, invalid, self._spent(state), state.stages, mesh)

    def total(self, f: Values, region: Region, mesh: Any) -> jax.Array:
        """The integral on a recorded mesh, as a differentiable function."""
        arms, edges, sign = self._laid_out(region)
        return sign * on_panels(f, arms, edges, *mesh)


def _split(f: Values, arms: Arms, state: _State, urgency: jax.Array) -> _State:
    """Split the worst panel in four. The parts also take the slots of the three least urgent.

    If the table is nearly full, split the narrowest urgent panel, which soon frees its slot.
    """
    table, open_ = state.table, urgency > 1
    crowded = (~open_).sum() < _SPARE * 2 // 3
    narrow = jnp.where(open_, table.far / (table.far - table.near), 0)
    chosen = jnp.where(crowded, narrow, urgency).argmax()
    parent = take(table, chosen)
    edges = spread(parent.near, parent.far, np.linspace(0, 1, _PARTS + 1))[0].at[-1].set(parent.far)
    distance, slopes = spread(edges[:-1], edges[1:], CLOSED.nodes)
    arm = jnp.full(_PARTS, parent.arm)
    sums, undefined = summed(f(arms.point(arm, distance)[..., None]), slopes)

    # If all four parts miss a spike that their parent's nodes hit, they must be split again.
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
        leaves = jax.tree.map(lambda old, new: old.at[place].set(new), leaves, gone.spans)
    parts = Panels(arm, edges[:-1], edges[1:], sums)
    table = jax.tree.map(lambda old, new: old.at[jnp.stack(slots)].set(new), table, parts)
    rim = jnp.maximum(state.rim, rim_of(sums, undefined, edges[:-1], edges[1:]))
    return _State(table, gone.added_to(state.settled), rim, state.splits + 1, state.stages, leaves)
