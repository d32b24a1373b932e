"""An append-only file of records, each a mapping from names to arrays. See docs/saved-format.md.

The file is a sequence of ``.npy`` arrays. The first is a header that says how many bytes count and
gives their checksum. Each later one holds the bytes of an ``.npz`` archive: one record. New records
are flushed to disk before the header is rewritten to include them, so a crash at any moment leaves
the last complete state.
"""

import contextlib
import io
import os
import stat
import sys
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

if sys.platform != "win32":
    import fcntl

VERSION = 5
_MAGIC = int.from_bytes(b"stochax\0", "little")

Record = dict[str, np.ndarray]


class Header(NamedTuple):
    end: int
    checksum: int
    version: int = VERSION

    def encoded(self) -> bytes:
        return _npy(np.array([_MAGIC, self.version, self.end, self.checksum], "<u8"))


def as_folder(name: str, path: Any) -> Path:
    """A folder for many files, which is made if its parent exists."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f'{name} must be the path of a folder, such as "runs"; got {path!r:.60}.')
    path = Path(path).expanduser().resolve()
    if not (path.is_dir() if path.exists() else path.parent.is_dir()):
        raise ValueError(
            f"With sx.Each, {name} must name a folder, in one that exists; got {path}."
        )
    path.mkdir(exist_ok=True)
    return path


def as_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f'{name} must be the path of a file, such as "run.stochax"; got {path!r:.60}.'
        )
    path = Path(path).expanduser().resolve()
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"{name} must name a file in a folder that exists; got {path}.")
    if path.exists() and not path.is_file():
        raise ValueError(
            f"{name} must be a regular file, and {path} is a pipe, a socket or a device. Choose "
            "another path."
        )
    return path


def read(path: Path) -> Iterator[tuple[int, Record]]:
    """Each record with the file's format version, once all of it is known to be intact."""
    with path.open("rb") as file:
        header = _read_header(file, path)
        first, checksum = file.tell(), 0
        while block := file.read(max(0, min(2**24, header.end - file.tell()))):
            checksum = zlib.crc32(block, checksum)
        if (file.tell(), checksum) != header[:2]:
            raise ValueError(
                f"{path} is damaged: it was cut short or changed. It has been left as it is. "
                "Restore it from a copy, or choose another path to start again."
            )
        file.seek(first)
        while file.tell() < header.end:
            with np.load(io.BytesIO(np.load(file).tobytes())) as record:
                yield header.version, dict(record)


def write(path: Path, records: Iterable[Record]) -> None:
    """Replace a file as a whole, or leave it as it was."""
    with contextlib.ExitStack() as held:
        try:
            if path.exists() and sys.platform != "win32":
                _lock(held.enter_context(path.open("rb")), path)
        except OSError as error:
            raise _explained(error, path) from error
        _replace(path, records).close()


def _replace(path: Path, records: Iterable[Record]) -> BinaryIO:
    """Write a new file with the owner and mode of the old, and return it open and locked."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.partial")
    with contextlib.ExitStack() as undo:
        try:
            old = path.stat() if path.exists() else None
            draft.touch(0o600 if old else 0o666)
            undo.callback(draft.unlink, missing_ok=True)
            file = undo.enter_context(draft.open("w+b", buffering=0))
            if old:
                with contextlib.suppress(AttributeError, OSError):
                    os.chown(draft, old.st_uid, old.st_gid)
                draft.chmod(stat.S_IMODE(old.st_mode))
            _lock(file, path)
            _write_all(file, Header(len(Header(0, 0).encoded()), 0).encoded())
            _append(file, draft, records)
            if sys.platform == "win32":  # which renames no open file
                file.close()
            draft.replace(path)
        except OSError as error:
            raise _explained(error, path) from error
        undo.pop_all()
    return file


class Appender:
    """A file that is open for more records, and locked against other writers."""

    def __init__(self, path: Path) -> None:
        if not path.exists() or not path.stat().st_size:
            write(path, [])
        self.path = path
        self._file: BinaryIO = path.open("r+b", buffering=0)
        _lock(self._file, path)

    def header(self) -> Header:
        return _read_header(self._file, self.path)

    def append(self, records: Iterable[Record]) -> None:
        """Add all of the records, or none."""
        try:
            _append(self._file, self.path, records)
        except OSError as error:
            with contextlib.suppress(OSError):
                self._file.truncate(self.header().end)
            raise _explained(error, self.path) from error

    def rewrite(self, records: Iterable[Record]) -> None:
        """Replace all that the file holds, in the newest format, and keep it locked."""
        old = self._file
        if sys.platform == "win32":
            old.close()
        new = _replace(self.path, records)
        self._file = self.path.open("r+b", buffering=0) if new.closed else new
        old.close()

    def close(self) -> None:
        self._file.close()


def _lock(file: BinaryIO, path: Path) -> None:
    """Hold the file until it is closed, where the system has such locks."""
    try:
        if sys.platform != "win32":
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise ValueError(f"Another run is writing to {path}. Give each its own file.") from None
    except OSError:  # this file system has no locks
        pass


def _append(file: BinaryIO, path: Path, records: Iterable[Record]) -> None:
    end, checksum, _ = _read_header(file, path)
    file.seek(end)
    for record in records:
        archive, arrays = io.BytesIO(), {name: np.asarray(array) for name, array in record.items()}
        np.savez(archive, **arrays)  # type: ignore[arg-type]
        data = _npy(np.frombuffer(archive.getbuffer(), np.uint8))
        _write_all(file, data)
        end, checksum = end + len(data), zlib.crc32(data, checksum)
    file.truncate()  # whatever an earlier crash left behind
    os.fsync(file.fileno())
    file.seek(0)
    _write_all(file, Header(end, checksum).encoded())
    os.fsync(file.fileno())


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
    if not 1 <= version <= VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this stochax reads none above {VERSION}. "
            "Upgrade to a newer stochax."
        )
    return Header(end, checksum, version)


def _npy(array: np.ndarray) -> bytes:
    """An array in version 1.0 of NumPy's format, with a fixed header that no NumPy can change."""
    description = (
        f"{{'descr': '{array.dtype.str}', 'fortran_order': False, 'shape': {array.shape}}}"
    )
    return b"\x93NUMPY\x01\x00\x76\x00" + f"{description:117}\n".encode() + array.tobytes()


def _write_all(file: BinaryIO, data: bytes) -> None:
    left = memoryview(data)
    while left:
        left = left[file.write(left) :]


def _explained(error: OSError, path: Path) -> OSError:
    message = f"Could not write {path}: {error.strerror}. What it held before is intact"
    return OSError(error.errno, f"{message}. Free some space, or choose another path.")
