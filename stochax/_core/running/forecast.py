"""Say once, and early, that a run will be slow. That depends on the clock, so it is no warning."""

import math
from collections.abc import Callable
from typing import NamedTuple

from stochax._core.running.progress import Progress

_EVIDENCE = 2.0
"""The seconds of evaluation that each estimate rests on. Two in a row must find the run slow."""
_SLOW, _COSTLY = 60.0, 1e-3
"""The seconds that make a run slow, and those that make one evaluation costly."""


class Outlook(NamedTuple):
    """About how many evaluations are left, why so many, and a sentence on what would help."""

    evaluations: float
    cause: str = ""
    remedy: str = ""


class Forecast:
    """Multiplies the evaluations that a verb expects by the time that the latest ones took.

    Of those it takes the quickest call, so that a stall or a compilation raises no alarm. Without a
    ``progress`` it says nothing.
    """

    def __init__(self, progress: Progress | None) -> None:
        self._progress, self._suspect = progress, False
        self._outlook: Callable[[], Outlook] = lambda: Outlook(0)
        self._calls, self._seconds, self._quickest = 0, 0.0, math.inf

    def expect(self, outlook: Callable[[], Outlook], progress: Progress | None = None) -> None:
        """From now on ask ``outlook`` what is left, every few seconds.

        A run that reports to a ``progress`` of its own is one of many, and so is not asked.
        """
        if progress in (None, self._progress):
            self._outlook = outlook

    def observe(self, evaluations: int, seconds: float) -> None:
        """Note the time of one call of compiled code."""
        self._calls, self._seconds = self._calls + 1, self._seconds + seconds
        self._quickest = min(self._quickest, seconds / evaluations)
        if self._progress is None or self._seconds < _EVIDENCE or self._calls < 2:
            return
        each, outlook = self._quickest, self._outlook()
        self._calls, self._seconds, self._quickest = 0, 0.0, math.inf
        slow = each * outlook.evaluations > _SLOW
        if slow and self._suspect:
            self._progress.say(_line(outlook, each))
            self._progress = None
        self._suspect = slow


def _line(outlook: Outlook, each: float) -> str:
    causes, remedies = [outlook.cause], [outlook.remedy]
    if each > _COSTLY or not outlook.cause:
        causes.insert(0, f"each evaluation of the function takes {float(f'{1e3 * each:.2g}'):g} ms")
        remedies.insert(0, "Make the function cheaper, or try it on part of the data first.")
    return (
        f"stochax: this run may take another {_duration(each * outlook.evaluations)}, because "
        f"{', and '.join(filter(None, causes))}. {' '.join(filter(None, remedies))} To stop "
        "sooner with what there is, press Ctrl-C or pass `max_seconds`."
    )


def _duration(seconds: float) -> str:
    for unit, length in [("days", 86_400), ("hours", 3600), ("minutes", 60)]:
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return "minute or two"
