"""Keep a file up to date with a run, and resume the run from it."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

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
        """Append what is new. If that fails the run goes on, since its draws are in memory."""
        old = self.stored
        nothing_new = (
            old is not None
            and old.progress == contents.progress
            and (old.report == contents.report or old.report.draws > contents.report.draws)
        )
        if self._file is None or nothing_new:
            return
        try:
            if old is None or old.is_old or self._file.header().version < archive.VERSION:
                self._file.rewrite(contents.records())
            else:
                self._file.append(contents.records(since=old))
        except OSError as error:
            first, message = self.failure is None, f"{error.strerror} The run goes on in memory"
            self.failure = Notice(
                "checkpoint_failed", f"{message}, and fit.save(path) can store it."
            )
            issue([self.failure] * first)
        else:
            self.stored, self._header, self.failure = contents, self._file.header(), None
