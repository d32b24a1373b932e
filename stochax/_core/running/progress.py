"""Progress: a bar in a terminal or a notebook, and at most a few plain lines in a log."""

import importlib.util
import sys
import time
from typing import Any

_BAR_DELAY = 0.5
"""Seconds before a bar first shows, so that a quick stage leaves no flicker."""
_LOG_INTERVAL = 30.0
_CHUNK_SECONDS = 0.25
"""Long enough to hide the cost of a call; short enough for a bar, Ctrl-C and checkpoints."""
_CALL_SECONDS = 0.003
"""The least to give each of a chunk's ``calls``, or their own cost would leave no time for work."""


class Pace:
    """Choose how much ``work`` the next chunk of a compiled loop gets, from the last one's time.

    With several processes the amount is ``fixed``, since all must cut a run into the same chunks.
    """

    def __init__(self, fixed: bool = False, calls: int = 1) -> None:
        self.work = 64.0 if fixed else 16.0
        self._fixed, self._aim = fixed, max(_CHUNK_SECONDS, calls * _CALL_SECONDS)
        self._began = 0.0

    def start(self) -> None:
        self._began = time.perf_counter()

    def stop(self, done: float) -> float:
        """Note that the chunk did this much work. Returns the seconds that it took."""
        seconds = time.perf_counter() - self._began
        if not self._fixed:
            self.work = done * self._aim / seconds
        return seconds


class Progress:
    """Reports one stage of a run after another, on standard error.

    Args:
        wanted: ``None`` shows a bar in a terminal or a notebook. ``True`` also writes plain lines
            where the output goes to a log. ``False`` shows nothing, not even what `say` is given.
    """

    def __init__(self, wanted: bool | None) -> None:
        if wanted is not None and not isinstance(wanted, bool):
            raise TypeError(f"progress must be True, False or None; got {wanted!r}.")
        watched = _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
        self._draws_bar = watched and wanted is not False
        self._writes_log = not watched and wanted is True
        self._silent = wanted is False or sys.stderr is None
        self._bar: Any = None
        self._stage = self._unit = ""
        self._total: int | None = None
        self._done = 0
        self._logged_at = 0.0

    def start(self, stage: str, total: int | None, unit: str, done: int = 0) -> None:
        """End the current stage and begin another. ``total`` is ``None`` if it is not known."""
        self.close()
        self._stage, self._total, self._unit = stage, total, unit
        self._done, self._logged_at = done, time.monotonic()
        if self._draws_bar:
            self._bar = _bar_class()(
                desc=stage,
                total=total,
                initial=done,
                unit=f" {unit}",
                leave=False,
                delay=_BAR_DELAY,
            )

    def advance(self, count: int, note: str = "") -> None:
        self._done += count
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(count)
        if time.monotonic() - self._logged_at > _LOG_INTERVAL:
            self._log()

    def say(self, line: str) -> None:
        """Write a line that matters even where there is no bar."""
        if self._bar is not None:
            self._bar.write(line, file=sys.stderr)
        elif not self._silent:
            print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        if self._stage:
            self._log()
        self._bar, self._stage = None, ""

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _log(self) -> None:
        self._logged_at = time.monotonic()
        if self._writes_log:
            total = "" if self._total is None else f" of {self._total:,}"
            print(f"{self._stage}: {self._done:,}{total} {self._unit}", file=sys.stderr, flush=True)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None) is not None


def _bar_class() -> Any:
    widgets = _in_notebook() and importlib.util.find_spec("ipywidgets") is not None
    return importlib.import_module("tqdm.notebook" if widgets else "tqdm").tqdm
