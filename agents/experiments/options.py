"""Settings as people write them: options such as `depth=3`, values of a given type, and mistyped names."""

import ast
import difflib
import numbers
import re
import typing
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from flatgym.core.errors import FlatgymError, require


def read_options(field: str, pairs: Iterable[str]) -> dict[str, Any]:
    """A value is a Python literal, true, false or none. Anything else is text."""
    options = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        require(name.strip() and equals, field, pair, "name=number, name=true or name=text")
        options[name.strip().replace("-", "_")] = _value(text.strip())
    return options


def typed(value: Any, kind: Any, name: str) -> Any:
    """A value from a file or a call, as the type `kind` of the setting `name`. One item will do for a tuple."""
    import pydantic  # --help does not need it

    if typing.get_origin(kind) is tuple:
        given = tuple(map(_whole, value if isinstance(value, list | tuple) else [value]))
    else:
        given = _whole(value)
    try:  # strictly, or `true` would pass for 1; but a path may come as text
        return pydantic.TypeAdapter(kind).validate_python(given, strict=kind != Path | None)
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
        reason = "the list is too short" if problem["type"] == "missing" else problem["msg"]
        raise FlatgymError(f"{name} cannot be {value!r}: {reason[0].lower()}{reason[1:]}") from None


def did_you_mean(word: str, names: Sequence[str]) -> str:
    """A hint to put after an unknown flag or key, or "". A name whose group was left out comes first."""
    in_groups = [name for name in names if _bare(name) == _bare(word)]
    guesses = in_groups or difflib.get_close_matches(word, names, 1)
    return f" (did you mean {' or '.join(guesses)}?)" if guesses else ""


def _bare(name: str) -> str:
    return re.sub(r"^.*\.|^-+", "", name).replace("_", "-")


def _whole(value: Any) -> Any:
    """TOML reads 2e6 as a float, and numpy has integers of its own."""
    is_whole = value.is_integer() if isinstance(value, float) else isinstance(value, numbers.Integral)
    return int(value) if is_whole and not isinstance(value, bool) else value


def _value(text: str) -> Any:
    is_keyword = text.lower() in ("true", "false") or text == "none"
    try:
        return ast.literal_eval(text.capitalize() if is_keyword else text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text
