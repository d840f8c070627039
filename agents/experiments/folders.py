"""What run folders and results folders share: one writer at a time."""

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
