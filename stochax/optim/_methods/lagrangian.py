"""The augmented Lagrangian method, which lets a descent obey ``subject_to``.

With conditions c, multipliers λ and penalties ρ, each round minimises f − λ·c + ½ρc² (in
Rockafellar's form for inequalities). It then moves λ by −ρc, and raises ρ where c has not fallen
enough. Last, it tries to finish with a few Newton steps on the optimality (KKT) conditions. Only
those conditions decide on success.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from stochax._core.trees.arrays import AnyArray, dot, positive_or_one, select
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import method, replace
from stochax.optim._descent import Descent
from stochax.optim._kkt import Expansion, System
from stochax.optim._objective import Objective, Point
from stochax.optim._optimiser import NO_PAUSE, Effort, Optimiser, Tally, Task
from stochax.optim._status import RUNNING, Status, first_of, succeeded

_FINISHING_STEPS, _MOST_ROUNDS, _MOST_IDLE = 5, 80, 8
_ROUND = 400
"""The evaluations that a round may take, and ten more for each parameter."""


class _State(NamedTuple):
    """The state between two rounds.

    Attributes:
        first: The start.
        gaps: For an active condition, its distance from zero. For another, its multiplier over its
            penalty. Both vanish at a solution.
        reach: How far each parameter has been from its start.
        idle: For how many rounds the gaps have not shrunk.
        strength: How much the objective varies near the start.
        leeway: The violations beyond which an early round is undone, and repeated with larger
            penalties.
        reserve: The penalties for a second attempt from the start, or zeros once that has begun.
    """

    here: Point
    first: Point
    multipliers: AnyArray
    penalties: AnyArray
    gaps: AnyArray
    violated: AnyArray
    reach: AnyArray
    idle: AnyArray
    strength: AnyArray
    leeway: AnyArray
    reserve: AnyArray
    tally: Tally


@method
class Lagrangian(Optimiser):
    """Minimise the augmented Lagrangian repeatedly with ``inner``. A round counts as one step."""

    inner: Descent

    def _prepare(self, layout: Layout, start: AnyArray, budget: int) -> Optimiser:
        return replace(self, inner=self.inner._prepare(layout, start, budget))

    def _start(self, task: Task) -> _State:
        task.objective.require_gradient()
        task.objective.require_hessian("subject_to")
        system, x = _system(task), task.start
        none = jnp.zeros(len(system.conditions.equality), x.dtype)
        at = system.expanded(x, none)

        # A penalty starts ten times as stiff as the objective is along its condition's gradient.
        size = jnp.where(x == 0, 1, jnp.abs(x))
        steep = jnp.nan_to_num(dot(jnp.abs(at.jacobian), size), posinf=0)
        scale = positive_or_one(steep + jnp.abs(at.values))
        slope, bend = _strengths(at, size)
        steep = jnp.where(steep > 1e-3 * scale, steep, scale)
        penalties = 10 * positive_or_one(slope / scale + bend / steep) / steep
        leeway = 2 * system.conditions.violation(at.values) + scale / 10
        here = Point(x, at.value, at.gradient, ~task.objective.box.blocks(x, -at.gradient))
        status = first_of((~here.usable(), Status.NOT_FINITE))
        tally = Tally.start(task)._replace(status=status, evaluations=jnp.int32(1))
        return _State(
            here=here,
            first=here,
            multipliers=none,
            penalties=penalties,
            gaps=none + jnp.inf,
            violated=none > 0,
            reach=0 * x,
            idle=jnp.int32(0),
            strength=slope + bend,
            leeway=leeway,
            reserve=1e4 * penalties,
            tally=tally.noted(x, at.value),
        )

    def _run(self, task: Task, state: _State, pause: Effort) -> _State:
        def spent(tally: Tally) -> jax.Array:
            left = task.budget.evaluations - tally.evaluations
            least = _FINISHING_STEPS + 1 + self.inner._first_cost(task.objective.layout)
            return first_of(
                (tally.status >= 0, tally.status),
                (tally.steps >= task.budget.steps, Status.MAX_STEPS),
                (left <= least, Status.MAX_EVALUATIONS),
            )

        def active(state: _State) -> jax.Array:
            return (spent(state.tally) == RUNNING) & state.tally.before(pause)

        state = jax.lax.while_loop(active, lambda state: self._round(task, state), state)
        return state._replace(tally=state.tally._replace(status=spent(state.tally)))

    def _descended(self, task: Task, state: _State) -> Any:
        """The final state of the inner method, after it has minimised the penalised objective."""
        objective, conditions = _system(task)
        multipliers, penalties = state.multipliers, state.penalties

        def penalised(x: jax.Array) -> jax.Array:
            values = conditions.function(x)
            used = conditions.equality | (penalties * values < multipliers) | jnp.isnan(values)
            values = jnp.where(used, values, multipliers / penalties)
            return objective.value(x) + dot(values, penalties * values / 2 - multipliers)

        output = jax.ShapeDtypeStruct((), objective.output.dtype)
        own = Objective(objective.name, penalised, output, objective.layout, objective.box)
        left = task.budget.evaluations - state.tally.evaluations - _FINISHING_STEPS
        budget = Effort(jnp.minimum(left, _ROUND + 10 * len(task.start)), NO_PAUSE.steps)
        task = task._replace(objective=own, start=state.here.position, budget=budget, room=0)
        return self.inner._run(task, self.inner._start(task), NO_PAUSE)

    def _round(self, task: Task, state: _State) -> _State:
        system, end = _system(task), self._descended(task, state)
        step = task.tolerance.step
        share = jnp.maximum(1e-8 if step is None else step, 32 * task.objective.eps)
        x, descended = end.here.position, succeeded(end.tally.status)
        values = system.conditions.function(x)
        multipliers = system.conditions.clip(state.multipliers - state.penalties * values)
        reach = jnp.maximum(state.reach, jnp.abs(x - task.start))
        at, (here, refined), done = _finished(system, x, multipliers, reach, share, descended)
        later, infeasible = _steered(system, state._replace(reach=reach), x, multipliers, at, share)

        # With too weak a penalty the objective pulls x far from the feasible set, or without limit.
        ran_off = (end.tally.status == Status.UNBOUNDED) | (end.tally.status == Status.DIVERGED)
        fall = state.here.value - at.value
        ran_off |= ~descended & (fall * task.objective.eps > state.strength)
        ran_off |= ~jnp.isfinite(multipliers).all() | ~jnp.isfinite(at.value)
        strayed = (system.conditions.violation(values) > state.leeway) & (state.tally.steps < 3)
        stiffer = jnp.where(ran_off, 100, jnp.where(strayed, 30, 1)) * state.penalties
        again = state._replace(penalties=stiffer, idle=state.idle + jnp.int32(ran_off))

        # Before reporting infeasibility, try once more from the start, with penalties so large that
        # feasibility comes first.
        anew, infeasible = infeasible & state.reserve.any(), infeasible & ~state.reserve.any()
        first = again._replace(
            here=state.first,
            multipliers=0 * multipliers,
            penalties=state.reserve,
            gaps=later.gaps + jnp.inf,
            idle=0 * state.idle,
            reserve=0 * state.reserve,
        )
        later = select(anew, first, later)

        steps, done = state.tally.steps + 1, done & ~ran_off
        stalled = (later.idle >= _MOST_IDLE) & ~later.violated.any()
        # Far enough out, rounding in the penalties stops a descent that would go on for ever.
        far = jnp.abs(x).max() * task.objective.eps > 1 + jnp.abs(task.start).max()
        far &= (state.first.value - at.value) * task.objective.eps > state.strength
        status = first_of(
            (done, Status.SMALL_STEP),
            ((ran_off & (again.idle >= _MOST_IDLE)) | (stalled & far), Status.UNBOUNDED),
            (ran_off | strayed.any(), RUNNING),
            (infeasible, Status.INFEASIBLE),
            (stalled | (steps >= _MOST_ROUNDS), Status.STALLED),
        )
        solved = later._replace(here=here, multipliers=refined, violated=later.violated & False)
        state = select(done, solved, select(ran_off | strayed.any(), again, later))
        evaluations = state.tally.evaluations + end.tally.evaluations + _FINISHING_STEPS
        tally = Tally(status, evaluations, steps, state.tally.trail)
        return state._replace(tally=tally.noted(state.here.position, state.here.value))

    def _findings(self, task: Task, state: _State) -> dict[str, AnyArray]:
        found = {"multipliers": state.multipliers, "violated": state.violated}
        return found | {"gradient": state.here.gradient}


def _steered(
    system: System,
    state: _State,
    x: jax.Array,
    multipliers: jax.Array,
    at: Expansion,
    share: AnyArray,
) -> tuple[_State, jax.Array]:
    """The state for the next round, and whether the conditions seem impossible to meet."""
    conditions, size = system.conditions, jnp.maximum(jnp.abs(x), state.reach)
    active, slack = conditions.active(multipliers), share * dot(jnp.abs(at.jacobian), size)
    gaps = jnp.abs(jnp.where(active, at.values, state.multipliers / state.penalties))
    violated, closer = conditions.violation(at.values) > 100 * slack, gaps < 0.9 * state.gaps
    stuck = violated & ~closer
    idle = jnp.where((closer & (gaps > 0)).any() & ~stuck.any(), 0, state.idle + 1)
    growth = jnp.where((gaps <= state.gaps / 4) | (gaps <= slack), 1, jnp.where(stuck, 100, 10))
    later = state._replace(
        here=state.here._replace(position=x, value=at.value, slopes=at.gradient),
        multipliers=multipliers,
        penalties=growth * state.penalties,
        gaps=gaps,
        violated=violated,
        idle=idle,
    )
    # Once the penalties dwarf the objective, a violation that remains cannot be made smaller.
    strength = jnp.maximum(state.strength, _strengths(at, size)[0])
    penalty = dot(state.penalties, jnp.where(violated, gaps**2, 0))
    return later, (penalty * system.objective.eps**0.4 > strength) & (idle >= 3)


def _finished(
    system: System,
    x: jax.Array,
    multipliers: jax.Array,
    reach: jax.Array,
    share: AnyArray,
    trusted: jax.Array,
) -> tuple[Expansion, tuple[Point, jax.Array], jax.Array]:
    """Take a few Newton steps on the KKT conditions from x.

    Returns the expansion at x, the last point and multipliers that met the conditions, and whether
    any did. A point counts only if Newton's step from it is short, unless the inner method is
    ``trusted`` to have found a minimum.
    """
    objective, conditions = system
    active, size = conditions.active(multipliers), jnp.maximum(jnp.abs(x), reach)

    def step(carry: Any, _: None) -> tuple[Any, Any]:
        (y, estimates), best, found = carry
        at = system.expanded(y, estimates)
        move, change, convex = system.newton(y, estimates, active, at)
        slack = share * jnp.abs(y) + jnp.maximum(share**1.5, 8 * objective.eps) * reach
        near = jnp.all(jnp.abs(y - x) <= 0.1 * jnp.maximum(size, jnp.abs(y)))
        short = jnp.all(jnp.abs(move) <= slack / share**0.5)
        signed = conditions.clip(estimates)
        good = near & convex & (short | trusted) & system.holds(y, signed, at, slack, share, size)
        here = Point(y, at.value, at.gradient, best[0].free)
        later = objective.inside(y + jnp.nan_to_num(move)), estimates + jnp.nan_to_num(change)
        return (later, select(good, (here, signed), best), found | good), at

    blank = objective.nowhere(x), multipliers
    start = (x, multipliers), blank, jnp.array(False)
    (_, best, found), seen = jax.lax.scan(step, start, length=_FINISHING_STEPS)
    return jax.tree.map(lambda each: each[0], seen), best, found


def _system(task: Task) -> System:
    return System(task.objective, task.conditions)


def _strengths(at: Expansion, size: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How much the objective's slope, and its curvature, change it over a move of this size."""
    slope = dot(jnp.nan_to_num(jnp.abs(at.gradient), posinf=0), size)
    return slope, dot(jnp.abs(jnp.diag(at.hessian)), size**2)
