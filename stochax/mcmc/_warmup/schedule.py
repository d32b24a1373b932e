"""How warm-up divides its steps into windows. What is learnt from them is decided elsewhere."""

import dataclasses

from stochax._core.inputs.checks import check_count
from stochax._core.trees.arrays import AnyArray, namespace
from stochax._core.trees.branching import choose, not_
from stochax._core.trees.records import record, replace, static
from stochax.mcmc._kernels.hamiltonian import UNLIMITED
from stochax.mcmc._warmup.adaptive import Phase, Stage

# Lengths are in strides: one step of NUTS, or as many of a slower kernel as do the same work.
_SEARCH_LENGTH, _MAX_SEARCHES = 10, 30
_FIRST_FIT_LENGTH, _MIN_FITS, _MAX_FITS = 25, 3, 6
_POLISH_LENGTH, _MAX_POLISHES = 50, 3
_USUAL_LENGTH = 250
_MAX_RESTARTS, _LEAST_TO_RESTART = 4, 80

_SEARCH_GRADIENTS = 16
_FIT_GRADIENTS = (64, 256)
"""Caps on the trajectories of early windows. Under a poor mass matrix, long trajectories cost much
and improve the estimate little."""


@dataclasses.dataclass(frozen=True)
class Warmup:
    """Pass as the ``warmup`` of `sample`, to set its length and what it may adapt.

    Args:
        steps: The steps that each chain takes before its first draw. ``None`` goes on until the
            tuning has settled, within a bound.
        reparameterize: Whether warm-up may reparameterise funnels and curved ridges, split leapfrog
            steps that are too long, and thin slow chains. If not, it tunes only the mass matrix and
            the step size.

    >>> plain = sx.Warmup(500, reparameterize=False)
    >>> sx.sample(lambda x: -0.5 * x**2, 0.0, key=0, warmup=plain).num_warmup
    500
    """

    steps: int | None = None
    reparameterize: bool = True

    def __post_init__(self) -> None:
        if self.steps is not None:
            vars(self)["steps"] = check_count("warmup", self.steps, minimum=0)
        if not isinstance(self.reparameterize, bool):
            raise TypeError(f"reparameterize must be True or False; got {self.reparameterize!r}.")

    @property
    def _is_full(self) -> bool:
        return self.reparameterize and (self.steps is None or self.steps >= _USUAL_LENGTH)


@record
class Schedule:
    """The sequence of warm-up windows, in three phases.

    Short windows run until the log-density stops rising (search). Windows of doubling length then
    estimate the mass matrix (fit). The last ones tune the step size alone (polish). A phase goes on
    while its last window has not settled, up to a limit.

    Attributes:
        total: The exact number of steps to take, or ``None`` for as many as it needs.
        stride: The kernel's steps in one unit of length.
        informed: Whether the chains began from a Laplace approximation, so that one window is
            enough to check the mass matrix.
    """

    total: int | None = static()
    stride: int = static()
    steps: AnyArray = 0
    searches: AnyArray = 0
    fits: AnyArray = 0
    polishes: AnyArray = 0
    restarts: AnyArray = 0
    informed: AnyArray = False

    @classmethod
    def of(cls, total: int | None, stride: int) -> "Schedule":
        return cls(total, stride if total is None else max(1, min(stride, total // _USUAL_LENGTH)))

    def next(self, settled: AnyArray) -> Stage:
        """The next window, given whether the last one settled. At the end it has no steps."""
        stage = Stage(Phase.SAMPLE)
        for own in (self._polish(settled), self._fit(settled), self._search(settled)):
            stage = choose(own.steps > 0, own, stage)
        return stage

    def after(self, stage: Stage) -> "Schedule":
        return replace(
            self,
            steps=self.steps + stage.steps,
            searches=self.searches + (stage.phase == Phase.SEARCH),
            fits=self.fits + (stage.phase == Phase.FIT),
            polishes=self.polishes + (stage.phase == Phase.POLISH),
        )

    @property
    def can_restart(self) -> AnyArray:
        enough = self.total is None or self.total - self.steps >= _LEAST_TO_RESTART * self.stride
        return enough & (self.restarts < _MAX_RESTARTS)

    @property
    def has_fitted(self) -> AnyArray:
        """Whether the windows have grown as long as they will on an easy target."""
        return (self.fits >= _MIN_FITS) | (self._fit(True).steps == 0)

    def restarted(self) -> "Schedule":
        """All phases again, with what is left of the total."""
        return Schedule(self.total, self.stride, self.steps, restarts=self.restarts + 1)

    def _search(self, settled: AnyArray) -> Stage:
        steps = _SEARCH_LENGTH * self.stride
        affordable = self.total is None or self.steps + steps <= 0.4 * self.total
        wanted = self.searches < choose(settled, 2, _MAX_SEARCHES)
        due = not_(self.informed) & (self.fits + self.polishes == 0) & affordable & wanted
        return Stage(Phase.SEARCH, choose(due, steps, 0), _SEARCH_GRADIENTS)

    def _fit(self, settled: AnyArray) -> Stage:
        steps = (_FIRST_FIT_LENGTH * self.stride) << self.fits
        if self.total is None:
            due = self.fits < choose(settled, choose(self.informed, 1, _MIN_FITS), _MAX_FITS)
        else:
            left = self.total - self.steps - max(self.total // 5, _SEARCH_LENGTH)
            due, steps = left >= _SEARCH_LENGTH, choose(left >= 3 * steps, steps, left)
        cap = choose(self.fits < 2, choose(self.fits == 0, *_FIT_GRADIENTS), UNLIMITED)
        return Stage(Phase.FIT, choose(due & (self.polishes == 0), steps, 0), cap)

    def _polish(self, settled: AnyArray) -> Stage:
        steps = _POLISH_LENGTH * self.stride
        if self.total is None:
            due = self.polishes < choose(settled, 1, _MAX_POLISHES)
            return Stage(Phase.POLISH, choose(due, steps, 0))
        xp, left = namespace(self), self.total - self.steps
        share = xp.maximum(steps, left // xp.maximum(_MAX_POLISHES - self.polishes, 1))
        return Stage(Phase.POLISH, choose(left >= 2 * steps, share, left))
