"""Simulated annealing: any Markov kernel on exp(−f/T), while T falls."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.calls import as_scalar, call_traced, check_signature
from stochax._core.inputs.checks import check_count, check_number
from stochax._core.running.noise import split, subkey
from stochax._core.trees.arrays import AnyArray, Key, PyTree, select, take
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import method, replace, static
from stochax._model.space import Space
from stochax.mcmc import Kernel, MetropolisHastings, RandomWalk
from stochax.mcmc._kernel import check_kernel, point_of
from stochax.mcmc._warmup.adaptive import Phase, Stage
from stochax.mcmc._warmup.prepare import prepare
from stochax.optim._optimiser import Task
from stochax.search._ensemble import (
    Heat,
    Walk,
    each_chain,
    leapt,
    reshaped,
    retuned,
    stepped,
    stretched,
    survivors,
)
from stochax.search._history import Scene
from stochax.search._region import scattered, spread
from stochax.search._search import Generation, Search, evaluate, fitted_size

_SCOUTS = 16
"""The fewest points from which to judge a starting temperature."""
_MAX_GRADIENTS = 8
"""The longest trajectory of a Hamiltonian kernel, in gradients."""
_LEAPS = 3
"""Leaps between basins for each ten steps of the kernel."""
_SPAN = 20.0
"""How far log T is expected to fall before chains on real numbers settle, at the usual cooling."""


class _Chains(NamedTuple):
    """The chains of a run.

    Stages below zero are for scouting: they sample values of f at a practically infinite
    temperature, from which the first real temperature is chosen.

    Attributes:
        extremes: The lowest and the highest value that scouting found.
        steps: The steps of each chain in a stage.
    """

    positions: AnyArray
    states: PyTree
    kernel: Kernel
    heat: Heat
    extremes: AnyArray
    stage: AnyArray
    restart: AnyArray
    steps: AnyArray
    cooling: AnyArray


@method
class SimulatedAnnealing(Search):
    """Simulated annealing: run many Markov chains on exp(−f/T), and lower T in stages.

    Args:
        kernel: Any kernel of `stochax.mcmc`, whose settings left at ``None`` adapt as the
            temperature falls. It may also be a symmetric proposal ``propose(key, x)``, with which
            integer parameters stay integers. ``None`` is a random walk that follows the covariance
            of the chains, with occasional long jumps between basins. A kernel with a tuned step
            size gets those jumps too, unless you set the temperatures, ``steps`` or ``resample``.
        temperature: T at stage 0. ``None`` chooses it from the range of f at some trial points.
        schedule: ``"geometric"`` is T·coolingᵏ at stage k, and ``"logarithmic"`` T·ln 2/ln(k + 2).
            A function ``schedule(k)`` gives the temperature itself.
        cooling: The factor of the geometric schedule. ``None`` chooses it to suit the problem and
            the budget.
        chains: How many chains run at once. For n parameters, ``None`` is 12 + 2n, at most 64.
        steps: The steps of each chain in a stage. ``None`` chooses a number, and doubles it after
            each restart.
        resample: Whether chains are resampled between stages, by their weights at the new
            temperature. This is population annealing (Hukushima and Iba, 2003). Otherwise no chain
            replaces another.
        restarts: How many runs follow the first. ``None`` restarts until the runs agree on the best
            value.
        polish: Whether L-BFGS refines the best point of each run. It does so only if the function
            has a gradient and the proposals are not your own.

    >>> annealing = sx.search.SimulatedAnnealing()
    >>> result = sx.minimize(lambda x: x**2 + 9 * jnp.cos(3 * x - 1), 8, method=annealing, key=0)
    >>> round(float(result.x), 3)
    -0.697
    """

    kernel: Any = None
    temperature: AnyArray = None
    schedule: str | Callable[[jax.Array], Any] = static(default="geometric")
    cooling: AnyArray = None
    chains: int | None = static(default=None)
    steps: int | None = static(default=None)
    resample: bool = static(default=True)
    restarts: int | None = static(default=None)
    polish: bool = static(default=True)
    _leaps: bool = static(default=False, init=False)
    _scatters: bool = static(default=False, init=False)
    _lockstep: bool = static(default=True, init=False)
    _init_cost: int = static(default=1, init=False)
    _step_cost: int = static(default=1, init=False)
    _stride: int = static(default=1, init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if callable(self.kernel) and not isinstance(self.kernel, type):
            vars(self)["kernel"] = MetropolisHastings(self.kernel)
        if self.kernel is not None:
            _check_anneals(self.kernel)
        if callable(self.schedule):
            check_signature("schedule", self.schedule, "k")
        elif self.schedule not in ("geometric", "logarithmic"):
            raise ValueError(
                'schedule must be "geometric", "logarithmic" or a function schedule(k); got '
                f"{self.schedule!r}."
            )
        if self.temperature is not None:
            if callable(self.schedule):
                raise ValueError(
                    "A function as schedule gives every temperature. Leave out temperature."
                )
            vars(self)["temperature"] = check_number("temperature", self.temperature)
        if self.cooling is not None:
            if self.schedule != "geometric":
                raise ValueError(
                    "cooling belongs to the geometric schedule. Leave one of them out."
                )
            vars(self)["cooling"] = check_number("cooling", self.cooling, 0, 1)
        for name in ("chains", "steps"):
            if getattr(self, name) is not None:
                vars(self)[name] = check_count(name, getattr(self, name))

    def _integers(self, point: PyTree, args: tuple[Any, ...]) -> list[bool]:
        return (self.kernel or RandomWalk())._keeps_integers(point, args)

    def _prepare(self, layout: Layout, start: AnyArray, budget: int) -> Search:
        space = Space.unconstrained(layout)
        given = self.kernel or RandomWalk()
        kernel = prepare(given, space)._entered(Stage(Phase.FIT, max_gradients=_MAX_GRADIENTS))
        traits, blocks = kernel._traits(space), [x for x in given._members() if x is not given]
        each = 1 + len(blocks) + traits.max_evaluations + 1
        usual = min(12 + 2 * layout.size, 64)
        chains = fitted_size(
            "chains", self.chains, min(usual, max(1, budget // each // 10)), budget // each
        )
        scatters = bool(given._scattered(space).all())
        return replace(
            self,
            kernel=kernel,
            chains=chains,
            polish=self.polish and scatters,
            _scatters=scatters,
            _leaps=self.kernel is None or (scatters and kernel._is_tuned and self._is_tuned),
            _init_cost=1 + len(blocks),
            _step_cost=traits.max_evaluations,
            _stride=traits.stride,
            _lockstep=traits.lockstep,
        )

    @property
    def _count(self) -> int:
        return self.chains or 0

    @property
    def _is_tuned(self) -> bool:
        """Whether the user has left the whole course of the annealing to the defaults."""
        given = self.temperature, self.cooling, self.steps
        return self.resample and self.schedule == "geometric" and all(x is None for x in given)

    @property
    def _scouting(self) -> int:
        """How many stages come before the first temperature."""
        tuned = self.temperature is None and not callable(self.schedule)
        return math.ceil(_SCOUTS / self._count) if tuned else 1

    def _fresh(self, task: Task, key: Key, restart: jax.Array, budget: jax.Array) -> _Chains:
        dtype = task.start.dtype
        kernel, heat = stretched(self.kernel, spread(task)), Heat.boundless(dtype)
        state = jax.eval_shape(lambda: kernel.init(task.start, heat.target(task)))
        states = jax.tree.map(lambda x: jnp.zeros((self._count, *x.shape), x.dtype), state)
        positions = jnp.tile(task.start, (self._count, 1))
        extremes, stage = jnp.array([jnp.inf, -jnp.inf], dtype), jnp.int32(-self._scouting)
        steps, cooling = self._pace(task, restart, budget)
        return _Chains(positions, states, kernel, heat, extremes, stage, restart, steps, cooling)

    def _pace(
        self, task: Task, restart: jax.Array, budget: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The steps in a stage, and the cooling factor.

        Each restart doubles the steps. If the budget cannot pay for them, there are fewer, and the
        cooling is faster.
        """
        size, dtype = len(task.start), task.start.dtype
        fall, stages, usual = 0.1, 60.0, 4.0 + size
        if self._scatters:
            fall = 0.7 / math.sqrt(1.2 * size)
            stages, usual = _SPAN / fall, self._stride / 3
        doublings = jnp.minimum(restart, 12).astype(dtype)
        wanted = int(max(2, usual, 32 / self._count)) * 2.0**doublings
        typical = min(self._step_cost, 6 * size + 4) * self._count * (1 + _LEAPS / 10 * self._leaps)
        affordable = jnp.maximum(budget, 1).astype(dtype) / (typical * stages)
        steps = jnp.int32(self.steps or jnp.clip(affordable - 1, 2, wanted))
        hurry = jnp.clip((steps + 1).astype(dtype) / affordable, 1, 2 / fall)
        cooling = jnp.exp(-fall * hurry) if self.cooling is None else self.cooling
        return steps, jnp.asarray(cooling, dtype)

    def _generation(
        self, task: Task, key: Key, chains: _Chains, budget: jax.Array
    ) -> tuple[_Chains, Generation]:
        walk_key, resample_key = split(key)
        walk = self._walk(task, walk_key, chains, budget - 1)
        box, heat = task.objective.box, chains.heat
        # Values that come back from a log-density are rounded, so the best is evaluated anew.
        _, best = evaluate(task, box.clip(walk.best.position[walk.best.logdensity.argmax()])[None])
        lows, highs = heat.values(walk.best.logdensity), heat.values(walk.lowest)
        highest = jnp.max(jnp.where(highs < jnp.inf, highs, -jnp.inf))
        motion = jnp.max(jnp.where(lows < jnp.inf, highs - lows, 0))

        scouts = chains.stage < 0
        wider = jnp.stack(
            [jnp.minimum(chains.extremes[0], best.value), jnp.maximum(chains.extremes[1], highest)]
        )
        chains = chains._replace(
            extremes=jnp.where(scouts, wider, chains.extremes),
            stage=chains.stage + (~scouts | (wider[0] < jnp.inf)).astype(jnp.int32),
        )
        temperature = self._temperature(chains, highest - best.value)
        cooled = Heat(temperature, jnp.where(jnp.isfinite(best.value), best.value, 0))
        cooled = select(chains.stage < 0, heat, cooled)

        states = retuned(walk.states)
        kernel = reshaped(chains.kernel, walk.states.position, box.varies)
        kernel = stretched(kernel, jnp.where(scouts, 1, jnp.sqrt(temperature / heat.temperature)))
        if self.resample:
            values = heat.values(states.logdensity)
            states = take(
                states, survivors(resample_key, values, heat.temperature, cooled.temperature)
            )
        chains = chains._replace(
            positions=box.clip(states.position), states=states, kernel=kernel, heat=cooled
        )
        worst = jnp.where(scouts, jnp.maximum(wider[1], best.value), best.value + motion)
        scene = Scene(
            box.clip(walk.states.position),
            heat.values(walk.states.logdensity),
            jnp.where(scouts, jnp.inf, heat.temperature),
            walk.accepted[0] / walk.accepted[1],
        )
        return chains, Generation(best, worst, walk.cost + 1, scene)

    def _walk(self, task: Task, key: Key, chains: _Chains, budget: jax.Array) -> Walk:
        """Move the chains at one temperature.

        While scouting, chains on real numbers are placed at random. Others walk from the start.
        """
        kernel, target, scouts = chains.kernel, chains.heat.target(task), chains.stage < 0
        scatter_key, step_key, leap_key = split(key, 3)
        positions, steps = chains.positions, chains.steps
        if self._scatters:
            own = (chains.restart == 0) & ((chains.stage == -1) | (chains.stage == -self._scouting))
            anywhere = scattered(task, scatter_key, self._count)
            anywhere = anywhere.at[0].set(jnp.where(own, task.start, anywhere[0]))
            positions = jnp.where(scouts, anywhere, positions)
        if self._scatters or self.temperature is not None or callable(self.schedule):
            steps = jnp.where(scouts, 0, steps)

        def enter(state: Any, position: jax.Array) -> Any:
            fresh = kernel.init(position, target)
            point = point_of(fresh)
            return select(
                scouts, fresh, kernel.resume_at(state, point.position, target._knowing(point))
            )

        states = each_chain(self._lockstep, enter, chains.states, positions)
        walk = Walk.start(states, self._count * self._init_cost)

        def step(key: Key, walk: Walk) -> Walk:
            return stepped(kernel, self._lockstep, key, walk, target)

        def repeat(
            move: Callable[[Key, Walk], Walk], key: Key, count: AnyArray, walk: Walk
        ) -> Walk:
            def goes_on(carry: tuple[jax.Array, Walk]) -> jax.Array:
                return (carry[0] < count) & (
                    carry[1].cost + self._count * self._step_cost <= budget
                )

            def body(carry: tuple[jax.Array, Walk]) -> tuple[jax.Array, Walk]:
                return carry[0] + 1, move(subkey(key, carry[0]), carry[1])

            return jax.lax.while_loop(goes_on, body, (jnp.int32(0), walk))[1]

        if self._leaps:
            leaps = -(-steps * _LEAPS // 10)
            walk = repeat(lambda key, walk: leapt(task, key, walk, target), leap_key, leaps, walk)
        return repeat(step, step_key, steps, walk)

    def _temperature(self, chains: _Chains, spread: jax.Array) -> jax.Array:
        """The temperature of the coming stage, after one in which values had this spread."""
        dtype, stage = spread.dtype, jnp.maximum(chains.stage, 0)
        first = jnp.diff(chains.extremes)[0] / 4 if self.temperature is None else self.temperature
        first = jnp.where(first > 0, jnp.minimum(first, Heat.boundless(dtype).temperature), 1)
        if callable(self.schedule):
            temperature = as_scalar("schedule", call_traced("schedule", self.schedule, stage, ()))
        elif self.schedule == "logarithmic":
            temperature = first * math.log(2) / jnp.log(stage.astype(dtype) + 2)
        else:
            last = chains.heat.temperature
            temperature = chains.cooling * last
            if self.cooling is None:
                # Faster cooling does little harm deep in a basin, or while T is far above the
                # spread of f.
                haste = jnp.clip(jnp.log(first / last) / 7, 1, 2)
                temperature = chains.cooling**haste * last
                temperature = jnp.minimum(temperature, jnp.maximum(spread / 4, last / 8))
            temperature = jnp.where(stage == 0, first, temperature)
        return jnp.fmax(temperature.astype(dtype), np.finfo(dtype).tiny ** 0.75)

    def _cost(self, task: Task, chains: _Chains) -> AnyArray:
        return 1 + self._count * (self._init_cost + self._step_cost)

    def _calm(self, task: Task, chains: _Chains) -> AnyArray:
        return jnp.maximum(10, 100 * len(task.start) // self._count // chains.steps)

    def _population(self, task: Task, chains: _Chains) -> jax.Array:
        return chains.positions


def _check_anneals(kernel: Any) -> None:
    check_kernel("kernel", kernel)
    if not kernel._is_temperable:
        raise TypeError(
            "Annealing sets the temperature itself, so it cannot use parallel tempering, or a "
            "Gibbs block that draws from its own conditional. In place of tempering, pass the "
            "kernel that it wraps. For Gibbs, give each block a kernel."
        )
