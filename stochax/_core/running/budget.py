"""Limits on the seconds and the evaluations of one call. A run stops at them as after Ctrl-C."""

import contextlib
import contextvars
import math
import threading
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future, wait
from typing import Any, NoReturn

from stochax._core.inputs.checks import check_count, check_number
from stochax._core.reporting.notices import Notice
from stochax._core.running.forecast import Forecast
from stochax._core.running.progress import Progress

_in_force: contextvars.ContextVar["Budget"] = contextvars.ContextVar("budget")


class Spent(KeyboardInterrupt):
    """The budget has run out. Whatever survives Ctrl-C survives this."""


class Budget:
    """What one call of a verb may spend. Its clock starts when it is made. Threads may share it.

    Whatever evaluates the user's function asks first, by `require` or `portion`, and then calls
    `charge`. Once it has refused one request, it refuses all.

    Attributes:
        limited: Whether there is a limit at all.
        used: The evaluations that have been charged.
        reached: The limit that stopped the run, as the user wrote it, or an empty string.
        forecast: Tells the user of a slow run, if there is no limit.
    """

    def __init__(
        self, max_seconds: Any = None, max_evaluations: Any = None, progress: Progress | None = None
    ) -> None:
        self._seconds = self._most = math.inf
        if max_seconds is not None:
            self._seconds = float(check_number("max_seconds", max_seconds))
        if max_evaluations is not None:
            self._most = check_count("max_evaluations", max_evaluations, maximum=2**62)
        self.limited = min(self._seconds, self._most) < math.inf
        self.used, self.reached = 0, ""
        self.forecast = Forecast(None if self.limited else progress)
        self._deadline = time.monotonic() + self._seconds
        self._lock, self._promised, self._rate = threading.Lock(), 0, 0.0

    @contextlib.contextmanager
    def in_force(self) -> Iterator[None]:
        """Make this the `current_budget` of this thread."""
        token = _in_force.set(self)
        try:
            yield
        finally:
            _in_force.reset(token)

    def charge(self, evaluations: int, seconds: float = 0.0) -> None:
        """Record evaluations that were made, and the time that they took if it is known."""
        with self._lock:
            self.used += evaluations
            if evaluations and seconds:
                self._rate = evaluations / seconds
                self.forecast.observe(evaluations, seconds)

    def allows(self, evaluations: int = 1) -> bool:
        """Whether there is time left, and room for this many more evaluations."""
        if self.used + evaluations > self._most:
            self.reached = self.reached or f"max_evaluations={self._most:,}"
        if time.monotonic() >= self._deadline:
            self.reached = self.reached or self._time_limit
        return not self.reached

    def require(self, evaluations: int = 1) -> None:
        """Raise `Spent` unless the budget `allows` this many."""
        if not self.allows(evaluations):
            raise Spent

    @contextlib.contextmanager
    def portion(self, steps: int, cost: float, agreed: Callable[[int], int] = int) -> Iterator[int]:
        """How many of ``steps`` steps, of at most ``cost`` evaluations each, surely fit.

        Near the limit that is one step. So `Spent` is raised after the first step that reaches
        ``max_evaluations``, however the earlier ones were cut. Other threads are not promised the
        same evaluations before the ``with`` block ends.

        Args:
            agreed: Gives the first process's number, if several run in step.
        """
        with self._lock:
            count = self._affordable(steps, cost)
            promised = int(count * cost) if self.limited and count > 1 else 0
            self._promised += promised
        try:
            yield (agreed(count) if self.limited else count) or self.refuse()
        finally:
            with self._lock:
                self._promised -= promised

    def portions(self, steps: int, cost: int) -> Iterator[int]:
        """One `portion` after another, until they add up to ``steps``."""
        while steps:
            with self.portion(steps, cost) as count:
                yield count
            steps -= count

    def _affordable(self, steps: int, cost: float) -> int:
        if not self.limited:
            return steps
        if not self.allows():
            return 0
        room = self._most - self.used - self._promised
        if self._seconds < math.inf:
            room = min(room, self._rate * (self._deadline - time.monotonic()))
        return int(max(1, min(steps, room / cost)))

    def wait(self, jobs: Collection[Future[Any]], patience: float = math.inf) -> bool:
        """Whether these jobs end within ``patience`` seconds. Raises `Spent` if time is up first.

        XLA cannot be interrupted, so a job that is given up runs to its end in the background.
        """
        left = self._deadline - time.monotonic()
        seconds = min(left, patience, threading.TIMEOUT_MAX)
        if not wait(jobs, max(seconds, 0)).not_done:
            return True
        return False if patience < left else self.refuse()

    def result(self, job: Future[Any]) -> Any:
        """The result of a job, such as a compilation, unless time is up first."""
        self.wait([job])
        return job.result()

    def refuse(self) -> NoReturn:
        """Stop the run. If no limit has been reached here, the clock has, or another process's."""
        self.reached = self.reached or self._time_limit
        raise Spent

    def notice(self, when: str, rest: str) -> Notice:
        """The warning of a run that stopped ``when``. ``rest`` says what follows from that."""
        return Notice("budget_spent", f"The run reached {self.reached} {when}. {rest}")

    @property
    def _time_limit(self) -> str:
        return f"max_seconds={self._seconds:g}"


def current_budget() -> Budget:
    """The budget that is in force in this thread, or else one with no limit."""
    return _in_force.get(None) or Budget()
