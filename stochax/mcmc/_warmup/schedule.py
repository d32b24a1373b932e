"""How warm-up divides its steps into windows. What is learnt from them is decided elsewhere."""

import dataclasses

from stochax._core.inputs.checks import check_count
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


@dataclasses.dataclass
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

    total: int | None
    stride: int
    steps: int = 0
    searches: int = 0
    fits: int = 0
    polishes: int = 0
    restarts: int = 0
    informed: bool = False

    def __post_init__(self) -> None:
        if self.total is not None:
            self.stride = max(1, min(self.stride, self.total // _USUAL_LENGTH))

    def next(self, settled: bool) -> Stage | None:
        """The next window, given whether the last one settled; ``None`` at the end."""
        stage = self._search(settled) or self._fit(settled) or self._polish(settled)
        if stage is not None:
            self.steps += stage.steps
            self.searches += stage.phase is Phase.SEARCH
            self.fits += stage.phase is Phase.FIT
            self.polishes += stage.phase is Phase.POLISH
        return stage

    @property
    def can_restart(self) -> bool:
        enough = self.total is None or self.total - self.steps >= _LEAST_TO_RESTART * self.stride
        return enough and self.restarts < _MAX_RESTARTS

    @property
    def has_fitted(self) -> bool:
        """Whether the windows have grown as long as they will on an easy target."""
        return self.fits >= _MIN_FITS or not self._fit(True)

    def restart(self) -> None:
        """Go through all phases again, with what is left of the total."""
        self.searches = self.fits = self.polishes = 0
        self.restarts, self.informed = self.restarts + 1, False

    def _search(self, settled: bool) -> Stage | None:
        steps = _SEARCH_LENGTH * self.stride
        affordable = self.total is None or self.steps + steps <= 0.4 * self.total
        wanted = self.searches < 2 or (not settled and self.searches < _MAX_SEARCHES)
        if self.informed or self.fits or self.polishes or not (affordable and wanted):
            return None
        return Stage(Phase.SEARCH, steps, _SEARCH_GRADIENTS)

    def _fit(self, settled: bool) -> Stage | None:
        steps = _FIRST_FIT_LENGTH * 2**self.fits * self.stride
        if self.polishes:
            return None
        if self.total is None:
            if self.fits >= ((1 if self.informed else _MIN_FITS) if settled else _MAX_FITS):
                return None
        else:
            left = self.total - self.steps - max(self.total // 5, _SEARCH_LENGTH)
            if left < _SEARCH_LENGTH:
                return None
            steps = steps if left >= 3 * steps else left
        early = self.fits < len(_FIT_GRADIENTS)
        return Stage(Phase.FIT, steps, _FIT_GRADIENTS[self.fits] if early else UNLIMITED)

    def _polish(self, settled: bool) -> Stage | None:
        steps = _POLISH_LENGTH * self.stride
        if self.total is None:
            done = self.polishes >= (1 if settled else _MAX_POLISHES)
            return None if done else Stage(Phase.POLISH, steps)
        left = self.total - self.steps
        if left >= 2 * steps:
            return Stage(Phase.POLISH, max(steps, left // max(_MAX_POLISHES - self.polishes, 1)))
        return Stage(Phase.POLISH, left) if left else None
