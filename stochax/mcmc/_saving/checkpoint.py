"""Keep a file up to date with a run, and resume the run from it."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stochax._core.reporting.notices import Notice, issue
from stochax._results import archive
from stochax.mcmc._saving.stored import Stored

_MIN_INTERVAL, _MAX_INTERVAL = 0.5, 60.0


class Checkpoint:
    """A run's file.

    Attributes:
        stored: What the file is known to hold.
        failure: Why the last write failed, if it did.
    """

    def __init__(self, path: Path, shared: bool) -> None:
        """``shared`` says that other processes run the same chains. Only the first one writes."""
        self.path = path
        self.stored: Stored | None = None
        self.failure: Notice | None = None
        self._writes = not shared or jax.process_index() == 0
        self._file: archive.Appender | None = None
        self._header: archive.Header | None = None
        self._opened_at = self._next_save = 0.0

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Lock the file, and read it if it has changed since this run last saw it."""
        self._file = archive.Appender(self.path) if self._writes else None
        try:
            self.refresh()
            self._opened_at = self._next_save = time.monotonic()
            yield
        finally:
            if self._file is not None:
                self._file.close()

    def refresh(self) -> None:
        header = self._file.header() if self._file else None
        if header is None or header != self._header:
            exists = self.path.exists() and self.path.stat().st_size
            self.stored, self._header = Stored.read(self.path) if exists else None, header

    def save_if_due(self, contents: Callable[[], Stored]) -> None:
        """Save often at first, and later so that a crash loses 5% of the run or a minute."""
        began = time.monotonic()
        if began >= self._next_save:
            self.save(contents())
            now = time.monotonic()
            interval = min(max(0.05 * (now - self._opened_at), _MIN_INTERVAL), _MAX_INTERVAL)
            self._next_save = now + max(interval, 10 * (now - began))

    def save(self, contents: Stored) -> None:
        """Bring the file up to date. If that fails the run goes on, with its draws in memory."""
        if self._file is None:
            return
        try:
            self._update(self._file, contents)
        except (OSError, ValueError) as error:
            first, cause = self.failure is None, getattr(error, "strerror", None) or error
            self.failure = Notice(
                "checkpoint_failed",
                f"{cause} The run goes on in memory, and fit.save(path) can store it.",
            )
            issue([self.failure] * first)
        else:
            self.failure = None

    def _update(self, file: archive.Appender, contents: Stored) -> None:
        """Add what is new to the file at the path, which may have been deleted or replaced."""
        header, old = file.header(), self.stored
        if header != self._header:
            old = Stored.read(self.path)
            if old and not any(ours and _same_run(old, ours) for ours in (contents, self.stored)):
                raise ValueError(
                    f"The checkpoint {self.path} was replaced by the file of another run, which "
                    "has been left as it is."
                )
            self.stored, self._header = old, header
        if old and _covers(old, contents):
            return
        if old and header.version == archive.VERSION and _continues(old, contents):
            file.append(contents.records(since=old))
        else:
            file.rewrite(contents.records())
        self.stored, self._header = contents, file.written


def _same_run(first: Stored, second: Stored) -> bool:
    values: list[Any] = [each.arrays.get("model/logdensity") for each in (first, second)]
    return first.identity == second.identity and np.array_equal(*values)


def _continues(old: Stored, new: Stored) -> bool:
    """Whether ``new`` only adds to ``old``. A run of an earlier release may gain statistics."""
    alike = not old.samples.filled or old.samples.stats.keys() == new.samples.stats.keys()
    return bool(old.progress) and not old.is_old and alike


def _covers(old: Stored, new: Stored) -> bool:
    """Whether a file that holds ``old`` would gain nothing from ``new``."""
    return old.samples.filled > new.samples.filled or (
        old.progress == new.progress
        and (old.report == new.report or old.report.draws > new.report.draws)
    )
