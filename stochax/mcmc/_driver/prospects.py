"""How much work a run has left, and why, for the line that tells of a slow run."""

from stochax._core.running.forecast import Outlook
from stochax.mcmc._driver.run import Run
from stochax.mcmc._judging.until import Until

_USUAL_WARMUP, _LEAST_WARMUP = 250, 50
"""In strides. A warm-up that tunes its own length takes the first, and has the second left."""
_LEARNING = 10_000
"""About how many gradients it takes to learn coordinates."""
_LONG_STEP, _MANY_STEPS = 50, 20_000


class Prospects:
    """Gives the `Outlook` of a run, from the cost of its steps since it was last asked."""

    def __init__(self, run: Run, draws: int | Until) -> None:
        self._run, self._draws = run, draws
        self._steps, self._evaluations = run.chains.num_steps, run.chains.num_evaluations
        self._each = 1.0

    def __call__(self) -> Outlook:
        chains, left = self._run.chains, self._steps_left()
        steps, self._steps = chains.num_steps - self._steps, chains.num_steps
        spent, self._evaluations = (
            chains.num_evaluations - self._evaluations,
            chains.num_evaluations,
        )
        self._each = spent / (steps * chains.count) if steps else self._each
        evaluations = left * chains.count * self._each
        if not (steps or self._run.snapshot.warmup.done):
            return Outlook(
                evaluations + _LEARNING,
                "warm-up is learning the shape of the target",
                "sx.Warmup(reparameterize=False) skips that, at the risk of worse mixing.",
            )
        if self._each > _LONG_STEP:
            return Outlook(
                evaluations,
                f"its trajectories are long, at {self._each:,.0f} evaluations for each step",
                "That points to a funnel, a narrow ridge or a rough density. Try a non-centred "
                "form, tighter priors, or float64.",
            )
        if left * chains.count > _MANY_STEPS:
            cause = f"{chains.count:,} chains each have {left:,} steps to go"
            return Outlook(evaluations, cause, "Ask for fewer `draws`, `thin` or `chains`.")
        return Outlook(evaluations)

    def _steps_left(self) -> int:
        at, goal = self._run.snapshot, self._draws
        schedule, warming = at.warmup.schedule, 0
        if not at.warmup.done:
            usual = _USUAL_WARMUP * schedule.stride * (1 + schedule.restarts)
            least = 0 if schedule.total is not None else _LEAST_WARMUP * schedule.stride
            warming = max(
                (usual if schedule.total is None else schedule.total) - schedule.steps, least
            )
        if isinstance(goal, Until):  # as if the draws were independent, or half as many again
            goal = int(min(max(goal.ess / self._run.chains.count, 1.5 * at.filled), goal.max_draws))
        return int(warming + max(goal - at.filled, 0) * self._run.thin * at.warmup.spacing)
