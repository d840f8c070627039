"""Where flatgym caches things, and how it writes a file without ever leaving half of one."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    """The folder that holds compiled kernels and generated maps.

    It is `FLATGYM_CACHE` if that variable is set, and otherwise lies in the user's cache folder. Deleting it loses
    nothing but time.
    """
    return Path(os.environ.get("FLATGYM_CACHE") or platformdirs.user_cache_dir("flatgym"))


@contextlib.contextmanager
def naming_errors(path: Path) -> Iterator[None]:
    """An `OSError` from within names `path`. By itself a full disk names no file."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


def write_atomically(path: Path, content: bytes | str) -> None:
    """Readers, in any process, see the old file or the new one. A failure raises an `OSError` that names `path`."""
    draft = path.parent / f".{path.name[:40]}.{uuid.uuid4().hex}.tmp"
    with naming_errors(path):
        with contextlib.suppress(FileExistsError):  # a file in the folder's place: `open` says so more clearly
            path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()
