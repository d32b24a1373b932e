"""An append-only file of records, each a mapping from names to arrays. See docs/saved-format.md.

The file is a sequence of ``.npy`` arrays. The first is a header that says how many bytes count and
gives their checksum. Each later one holds the bytes of an ``.npz`` archive: one record. New records
are flushed to disk before the header is rewritten to include them, so a crash at any moment leaves
the last complete state. A writer holds a lock on the file, so of two writers one wins and the
other gets a ``ValueError``.
"""

import contextlib
import errno
import json
import os
import secrets
import stat
import sys
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from stochax._results import npy

if sys.platform != "win32":
    import fcntl

VERSION = 8
_MAGIC = int.from_bytes(b"stochax\0", "little")

Record = dict[str, np.ndarray]


class Header(NamedTuple):
    end: int
    checksum: int
    version: int = VERSION

    def encoded(self) -> bytes:
        return npy.encoded(np.array([_MAGIC, self.version, self.end, self.checksum], "<u8"))


def as_json(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value, default=lambda number: number.item()).encode(), np.uint8)


def holds_particles(records: list[tuple[int, Record]]) -> bool:
    """Whether they are a result of `tempered_smc` or `approximate`, and not a run of chains."""
    return bool(records) and "particles/0" in records[0][1]


def read(path: Path) -> list[tuple[int, Record]]:
    """Each record with the file's format version."""
    with path.open("rb") as file:
        header = _read_header(file, path)
        first, checksum, records = file.tell(), 0, []
        while block := file.read(max(0, min(2**24, header.end - file.tell()))):
            checksum = zlib.crc32(block, checksum)
        if (file.tell(), checksum) != header[:2]:
            raise _damaged(path, "it was cut short or changed")
        file.seek(first)
        with refusing(path):
            while file.tell() < header.end:
                records.append((header.version, npy.unpacked(file, header.end)))
    return records


@contextlib.contextmanager
def refusing(source: Path | str) -> Iterator[None]:
    """Report any failure to make sense of a file's bytes as damage, with its cause attached."""
    try:
        yield
    except (MemoryError, OSError):  # which are faults of the machine
        raise
    except Exception as error:
        plain = type(error) is ValueError
        why = f"{error!s:.200}".rstrip(".") if plain else "a part of it is missing or malformed"
        raise _damaged(source, why) from error


def write(path: Path, records: Iterable[Record]) -> None:
    """Replace a file as a whole, or leave it as it was."""
    with _explaining(path):
        old = _held(path, "rb") if path.exists() else None
    with old or contextlib.nullcontext():
        _replace(path, old, records).close()


class Appender:
    """The file at a path, open for more records and locked against other writers.

    Attributes:
        written: The header as this writer last left it.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.written: Header | None = None
        self._file: BinaryIO | None = None
        self.header()

    def header(self) -> Header:
        """The header of the file that is at the path by now. If there is none, one is made."""
        with _explaining(self.path):
            if self._file is not None and not _is_at(self._file, self.path):
                self.close()
            if self._file is None and self.path.exists():
                self._file = _held(self.path, "r+b")
            if self._file is None or not _size(self._file):
                self.rewrite([])
            assert self._file is not None
            try:
                header = _read_header(self._file, self.path)
                if _size(self._file) < header.end:
                    raise _damaged(self.path, "it was cut short or changed")
            except ValueError:
                self.close()
                raise
        return header

    def append(self, records: Iterable[Record]) -> None:
        """Add all of the records, or none."""
        assert self._file is not None
        with _explaining(self.path):
            try:
                self.written = _append(self._file, self.path, records)
            except OSError:
                with contextlib.suppress(OSError):
                    self._file.truncate(_read_header(self._file, self.path).end)
                raise

    def rewrite(self, records: Iterable[Record]) -> None:
        """Replace all that the file holds, in the newest format, and keep it locked."""
        new = _replace(self.path, self._file, records)
        self.close()
        self._file = _held(self.path, "r+b") if new.closed else new
        self.written = _read_header(self._file, self.path)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file = None


def _replace(path: Path, old: BinaryIO | None, records: Iterable[Record]) -> BinaryIO:
    """Write a new file with the owner and mode of the old, and return it open and locked.

    ``old`` is the locked file at the path, if there is one.
    """
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    with _explaining(path), contextlib.ExitStack() as tidy, contextlib.ExitStack() as undo:
        draft.touch(0o600 if old else 0o666, exist_ok=False)
        tidy.callback(draft.unlink, missing_ok=True)
        file = undo.enter_context(_held(draft, "r+b"))
        if old:
            like = os.fstat(old.fileno())
            with contextlib.suppress(AttributeError, OSError):
                os.chown(draft, like.st_uid, like.st_gid)
            draft.chmod(stat.S_IMODE(like.st_mode))
        _write_all(file, Header(len(Header(0, 0).encoded()), 0).encoded())
        _append(file, draft, records)
        if sys.platform == "win32":  # which renames no open file
            file.close()
            if old:
                old.close()
        if old:
            draft.replace(path)
        else:
            _create(draft, path)
        undo.pop_all()
    return file


def _create(draft: Path, path: Path) -> None:
    """Give a finished file its name, unless another writer has taken that since."""
    try:
        path.hardlink_to(draft)
    except FileExistsError:
        raise _taken(path) from None
    except OSError:  # this file system has no links
        draft.replace(path)


def _held(path: Path, mode: str) -> BinaryIO:
    """The file at a path, locked until it is closed, where the system has such locks."""
    file: Any = path.open(mode, buffering=0)
    try:
        if sys.platform != "win32":
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
    except OSError:  # this file system has no locks
        pass
    if file.closed or not _is_at(file, path):  # the last holder may have just replaced it
        file.close()
        raise _taken(path)
    return file


def _is_at(file: BinaryIO, path: Path) -> bool:
    """Whether the path still leads to this open file."""
    try:
        return not file.closed and os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


def _size(file: BinaryIO) -> int:
    return os.fstat(file.fileno()).st_size


def _append(file: BinaryIO, path: Path, records: Iterable[Record]) -> Header:
    end, checksum, _ = _read_header(file, path)
    file.seek(end)
    for record in records:
        data = npy.packed(record)
        _write_all(file, data)
        end, checksum = end + len(data), zlib.crc32(data, checksum)
    file.truncate()  # whatever an earlier crash left behind
    os.fsync(file.fileno())
    file.seek(0)
    _write_all(file, Header(end, checksum).encoded())
    os.fsync(file.fileno())
    return Header(end, checksum)


def _read_header(file: BinaryIO, path: Path) -> Header:
    template = Header(0, 0).encoded()
    file.seek(0)
    found = file.read(len(template))
    if len(found) < len(template) or found[:-24] != template[:-24]:
        raise ValueError(
            f"{path} is not a stochax file, or its start is damaged. It has been left as it is. "
            "Choose another path."
        )
    version, end, checksum = np.frombuffer(found[-24:], "<u8").tolist()
    if not version:
        raise _damaged(path, "it has no version")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this stochax reads none above {VERSION}. "
            "Upgrade to a newer stochax."
        )
    return Header(end, checksum, version)


def _write_all(file: BinaryIO, data: bytes) -> None:
    left = memoryview(data)
    while left:
        left = left[file.write(left) :]


def _damaged(source: Path | str, why: str) -> ValueError:
    return ValueError(
        f"{source} is damaged: {why}. It has been left as it is. Restore it from a copy, or choose "
        "another path to start again."
    )


def _taken(path: Path) -> ValueError:
    return ValueError(f"Another run is writing to {path}. Give each its own file.")


@contextlib.contextmanager
def _explaining(path: Path) -> Iterator[None]:
    """Give an error of the system the path that the user knows, and a remedy."""
    try:
        yield
    except OSError as error:
        if isinstance(error.__cause__, OSError):  # it has been explained already
            raise
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space, or choose" if full else "Choose"
        intact = " What it held before is intact." * os.path.exists(path)
        message = f"Could not write {path}: {error.strerror}.{intact} {remedy} another path."
        raise OSError(error.errno, message) from error
