"""Reads users' files, however Windows or a spreadsheet saved them."""

import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from flatgym.core.errors import FlatgymError, say_once

MAX_TEXT_BYTES = 16 * 2**20

_MARKS = {  # the longest first, as UTF-32's mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Not 1,000, which may be a thousand.
_DECIMAL_COMMA = re.compile(
    r"^([ \t]*[\w.-]+[ \t]*=[ \t]*[+-]?(?![1-9][0-9]{0,2},[0-9]{3}\b)[0-9]+),([0-9]+)(?=([eE][+-]?[0-9]+)?[ \t]*(#|$))",
    re.MULTILINE,
)
_BACKSLASH_HINT = "write a path with / or in 'single quotes'"
_HINTS = {
    r"\\": _BACKSLASH_HINT,
    "[\u2018\u2019\u201c\u201d\u201e]": "use straight quotes",
    "\u00a0": "the line holds a no-break space",
    r"=\s*[0-9]+,[0-9]": "the comma is ambiguous: write a number with a decimal point and no thousands separator",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*[A-Za-z]": "put text in quotes",
    r"^[^=\[]+$": "write key = value, and begin a title with #",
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
    encodings = _likely_encodings(content)
    for encoding in encodings:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if encoding == "cp1252":
                say_once(f"{path} is not UTF-8, so it is read as Windows-1252")
            return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    line = re.split("[\0\ufffd]", content.decode(encodings[0], "replace"), maxsplit=1)[0].count("\n") + 1
    raise FlatgymError(f"{path}: line {line}: the file is not text, is cut off, or mixes encodings; save it as UTF-8")


def read_toml(path: str | os.PathLike) -> dict[str, Any]:
    """A TOML file, in which a lone number may have a decimal comma."""
    text = _DECIMAL_COMMA.sub(r"\1.\2", read_text(path))
    try:
        settings = tomllib.loads(text)
        _refuse_mangled_paths(settings)
    except tomllib.TOMLDecodeError as error:
        raise FlatgymError(f"{path}: not valid TOML: {error}{_hint(text, str(error))}") from None
    except RecursionError:
        raise FlatgymError(f"{path}: not valid TOML: it is nested too deeply") from None
    except ValueError as error:
        raise FlatgymError(f"{path}: {error}") from None
    if not settings:
        say_once(f"{path} holds no settings")
    return settings


def _hint(text: str, error: str) -> str:
    place = re.search(r"at line ([0-9]+)", error)
    line = text.split("\n")[int(place[1]) - 1 if place else -1][:200]
    return next((f"; {hint}" for sign, hint in _HINTS.items() if re.search(sign, line)), "")


def _refuse_mangled_paths(value: Any, key: str = "") -> None:
    r"""In double quotes, "runs\new" is valid TOML and holds a line break."""
    if isinstance(value, str) and re.search(r"[\b\t\n\f\r]", value):
        raise ValueError(f"{key!r} holds a control character, in {value[:80]!r}; {_BACKSLASH_HINT}")
    if isinstance(value, dict | list):
        for name, member in value.items() if isinstance(value, dict) else ((key, member) for member in value):
            _refuse_mangled_paths(member, name)


def _likely_encodings(content: bytes) -> list[str]:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return [encoding]
    if b"\0" in content[:2]:  # UTF-16 with no mark: the first character is ASCII in all our formats
        return ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    holds_utf8 = not content.decode("utf-8", "ignore").isascii()
    return ["utf-8"] if holds_utf8 else ["utf-8", "cp1252"]
