"""What run folders and results folders share: one writer at a time, and errors that name the file."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from flatgym.core.errors import FlatgymError

LOCK = ".lock"


@contextlib.contextmanager
def locked(folder: Path, refusal: str) -> Iterator[None]:
    """Makes the folder if need be. `refusal` is the error if another process holds it."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / LOCK).acquire(blocking=False)
    except Timeout:
        raise FlatgymError(refusal) from None
    with lock:
        yield


@contextlib.contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """The error of a full disk names no file by itself."""
    try:
        yield
    except OSError as error:
        if error.errno and not error.filename:
            error.filename = str(path)
        raise
