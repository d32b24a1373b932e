"""Check the paths that a user gives for files and folders."""

import os
from pathlib import Path
from typing import Any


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
