"""Where flatgym caches things, and how it writes a file without ever leaving half of one."""

import os
import uuid
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    return Path(os.environ.get("FLATGYM_CACHE") or platformdirs.user_cache_dir("flatgym"))


def write_atomically(path: Path, content: bytes | str) -> None:
    """Readers, in any process, see the old file or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
