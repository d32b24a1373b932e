"""Drive a whole run in compiled code: its starts, its warm-up and its draws.

One loop runs every window and then the draws, so the kernel is compiled once. The requests of
warm-up would need other programs, so they are only recorded.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.batching import largest
from stochax._core.inputs.keys import from_words, nth_key
from stochax._core.trees.arrays import AnyArray, PyTree, cast_like, namespace, take
from stochax._core.trees.branching import choose
from stochax._geometry.spans import span
from stochax._model.target import Target
from stochax.mcmc._engine.rows import Row, Trace
from stochax.mcmc._engine.starts import first_states, mirrored, scattered, usable
from stochax.mcmc._kernel import StepInfo
from stochax.mcmc._kernels.microcanonical import in_step
from stochax.mcmc._scan import fill, no_steps
from stochax.mcmc._warmup.adaptive import Phase, Stage, Window
from stochax.mcmc._warmup.transition import Warming, begin, update, window_room

_FEWEST_DRAWS, _DRAWS_PER_DIMENSION, _SHORTEST = 400, 10, 25
"""Every window costs as much to learn from as the longest, so it keeps only as many as pay."""


class Underway(NamedTuple):
    """A run between two windows.

    Attributes:
        going: Whether the density was finite at the start, and the run has not given up. If not,
            the chains stand still.
        steps: How many steps each chain has taken.
        work: As `work_of` gives it, for all of warm-up.
    """

    now: Warming
    going: AnyArray
    steps: AnyArray
    work: AnyArray


class Seen(NamedTuple):
    """What the chains did in a window, or after warm-up.

    Attributes:
        stage: The phase and the steps of its `Stage`.
        length: How many draws there are to learn from. It is zero once warm-up is over.
        last: Whether these are the run's own draws.
        whole: The `Row` of each draw of a window.
        brief: The brief row of each draw.
    """

    stage: AnyArray
    length: AnyArray
    last: AnyArray
    whole: AnyArray
    brief: AnyArray


class Course(NamedTuple):
    """What fixes the program of a run. `first`, `advance` and `learn` are its three parts.

    Attributes:
        probes: How many states to scatter about the start.
        exact: Whether each chain has a start of its own.
        refine: Whether steps that are too long are split.
        vectorised: Whether the chains advance together, or one after another.
        patience: The run gives up if a step of warm-up takes more gradients than this, or if
            warm-up asks for refined steps or has to restart. With ``None`` it never does.
        built_in: As for `Row.of`.
    """

    chains: int
    superchains: int
    probes: int
    exact: bool
    draws: int
    thin: int
    refine: bool
    vectorised: bool
    patience: float | None
    built_in: bool

    def run(
        self, target: Target, blank: Warming, starts: AnyArray, units: AnyArray, keys: AnyArray
    ) -> tuple[Underway, Seen]:
        """All three parts as one program."""

        def window(carry: tuple[Underway, Seen]) -> tuple[Underway, Seen]:
            run, seen = self.advance(target, *carry, keys)
            return jax.lax.cond(seen.last, lambda: run, lambda: self.learn(target, run, seen)), seen

        run, seen, _ = self.first(target, blank, starts, units)
        return jax.lax.while_loop(lambda carry: ~carry[1].last, window, (run, seen))

    def first(
        self, target: Target, blank: Warming, starts: AnyArray, units: AnyArray
    ) -> tuple[Underway, Seen, Any]:
        """The run before its first step, empty buffers, and the states scattered about its start.

        Args:
            blank: The state of warm-up, with no chains yet.
            units: Random rows in [−1, 1] for `mirrored`, with zeros where a start must not move.
        """
        space, kernel = target._space, blank.kernel._entered(Stage(Phase.FIT, refine=self.refine))

        def gradient(states: Any) -> AnyArray:
            return kernel._gradient(states, space)

        states_at = jax.jit(jax.vmap(lambda position: kernel.init(position, target)))
        given = states_at(starts)
        offsets = mirrored(units, self.probes).astype(starts.dtype)
        probes = scattered(states_at, gradient, take(given, 0), offsets)
        states = first_states(given, probes, self.chains, self.exact, self.superchains)
        started = usable(states, gradient).all() & jnp.isfinite(given.logdensity).all()
        now = begin(Warming(kernel, states, blank.adaptation), probes, space)
        run = Underway(now, started, np.int32(0), np.zeros((self.chains, 2), np.int32))
        row, room = self._row(run), self._room(space.free.size)
        shapes = (room, row.whole.size), (self.draws, row.brief.size)
        buffers = (jnp.zeros((self.chains, *shape), row.whole.dtype) for shape in shapes)
        seen = Seen(np.zeros(2, np.int32), np.int32(0), np.False_, *buffers)
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), (run, seen, probes))

    def advance(
        self, target: Target, run: Underway, seen: Seen, keys: AnyArray
    ) -> tuple[Underway, Seen]:
        """Take the steps of the next window, or after the last one make the draws.

        Under ``vmap``, only the members in the earliest phase go on, since their windows are about
        equally long. All make their draws together. The buffers of ``seen`` are used again.
        """
        old, room = run.now.adaptation, seen.whole.shape[1]
        stage = old.next()
        earliest = -largest(-choose(run.going, stage.phase, Phase.SAMPLE))
        last = earliest == Phase.SAMPLE
        learns = run.going & (stage.phase == earliest) & ~last
        thin = jnp.maximum(old.thinning(stage, room), 1)
        length, spare = jnp.divmod(learns * stage.steps, thin)
        counts = jnp.array([spare > 0, choose(last, run.going * self.draws, length)], np.int32)
        thins = jnp.array([jnp.maximum(spare, 1), choose(last, self.thin, thin)], np.int32)
        row, kernel = self._row(run), run.now.kernel._entered(stage._replace(refine=self.refine))

        def stretch(turn: AnyArray, carry: tuple[Underway, PyTree]) -> tuple[Underway, PyTree]:
            (run, buffers), count, thin = carry, counts[turn], thins[turn]

            def record(buffers: PyTree, index: AnyArray, state: Any, info: StepInfo) -> PyTree:
                values = row.ravel(Trace(state, info))
                return [x.at[index].set(values[: x.shape[1]], mode="drop") for x in buffers]

            def chain(words: AnyArray, state: Any, buffers: PyTree) -> tuple[Any, PyTree]:
                key = nth_key(from_words(words), run.steps)
                return fill(kernel, key, state, target, count, thin, record, buffers)

            states, buffers = self._over_chains(chain, keys, run.now.states, buffers)
            work = run.work + work_of(row.unravel(buffers[0], brief=False).info, count * ~last)
            now = Warming(kernel, states, old)
            return Underway(now, run.going, run.steps + count * thin, work), buffers

        run = run._replace(now=Warming(kernel, in_step(run.now.states), old))
        run, buffers = jax.lax.fori_loop(0, 2, stretch, (run, [seen.whole, seen.brief]))
        return run, Seen(jnp.array(stage[:2], np.int32), length.astype(np.int32), last, *buffers)

    def learn(self, target: Target, run: Underway, seen: Seen) -> Underway:
        """Learn from a window. A member of a ``vmap`` that had none stays as it is."""
        states, info = self._row(run).unravel(seen.whole, brief=False)
        stage = Stage(seen.stage[0], seen.stage[1])
        window = Window.of(stage.phase, states, seen.length)
        new, _, _ = update(run.now, stage, window, info.diverging, target._space)
        new = jax.tree.map(cast_like, run.now, choose(seen.length > 0, new, run.now))
        if self.patience is None:
            return run._replace(now=new)
        gradients = span(info.num_gradients, 0, seen.length).sum(1).mean()
        slow = (seen.length > 0) & (gradients > self.patience * stage.steps)
        hard = slow | new.adaptation.refine | (new.adaptation.schedule.restarts > 0)
        return run._replace(now=new, going=run.going & ~hard)

    def trace(self, run: Underway, brief: AnyArray) -> Trace:
        """The run's own draws, from the last brief rows. Leading axes are kept."""
        return self._row(run).unravel(brief, brief=True)

    def _room(self, size: int) -> int:
        enough = max(_FEWEST_DRAWS, _DRAWS_PER_DIMENSION * size)
        return min(window_room(self.chains, size), max(-(-enough // self.chains), _SHORTEST))

    def _row(self, run: Underway) -> Row:
        state = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), run.now.states)
        return Row.of(Trace(state, no_steps(len(run.now.kernel._block_names()))), self.built_in)

    def _over_chains(self, function: Callable[..., PyTree], *given: PyTree) -> PyTree:
        if self.vectorised:
            return jax.vmap(function)(*given)
        return jax.lax.map(lambda own: function(*own), given)


def work_of(info: StepInfo, draws: AnyArray) -> AnyArray:
    """Each chain's gradients and evaluations in its first ``draws``, along a last axis."""
    costs = namespace(info).stack([info.num_gradients, info._evaluations], axis=-1)
    return span(costs, 0, draws).sum(1, dtype=np.int32)
