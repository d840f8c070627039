"""Reads users' files, however Windows or a spreadsheet saved them."""

import codecs
import os
import tomllib
from pathlib import Path
from typing import Any

from flatgym.errors import FlatgymError

MAX_TEXT_BYTES = 16 * 2**20

_MARKS = {  # the longest first, as UTF-32's mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: str | os.PathLike, limit: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            content = file.read(limit + 1) if os.fstat(file.fileno()).st_size <= limit else None
    except OSError as error:
        raise FlatgymError(f"{path}: {error.strerror}") from None
    if content is None or len(content) > limit:
        raise FlatgymError(f"{path}: the file is larger than the limit of {limit // 2**20} MB")
    return content


def read_text(path: str | os.PathLike) -> str:
    """A file in UTF-8, UTF-16, UTF-32 or Windows-1252, with its lines ending in a line feed."""
    content = read_bytes(path, MAX_TEXT_BYTES)
    for encoding in _likely_encodings(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise FlatgymError(f"{path}: this is not a text file, or it is cut off; save it as UTF-8")


def read_toml(path: str | os.PathLike) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise FlatgymError(f"{path}: not valid TOML: {error}") from None


def _likely_encodings(content: bytes) -> list[str]:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return [encoding]
    if b"\0" in content[:2]:  # UTF-16 with no mark: the first character is ASCII in all our formats
        return ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    return ["utf-8", "cp1252"]
