"""Options as people type them, such as `depth=3` or `mask=slots`, and guesses at a mistyped name."""

import ast
import difflib
import re
from collections.abc import Iterable, Sequence
from typing import Any

from flatgym.core.errors import require


def read_options(field: str, pairs: Iterable[str]) -> dict[str, Any]:
    """A value is a Python literal, true, false or none. Anything else is text."""
    options = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        require(name.strip() and equals, field, pair, "name=number, name=true or name=text")
        options[name.strip().replace("-", "_")] = _value(text.strip())
    return options


def did_you_mean(word: str, names: Sequence[str]) -> str:
    """A hint to put after an unknown flag or key, or "". A name whose group was left out comes first."""
    in_groups = [name for name in names if _bare(name) == _bare(word)]
    guesses = in_groups or difflib.get_close_matches(word, names, 1)
    return f" (did you mean {' or '.join(guesses)}?)" if guesses else ""


def _bare(name: str) -> str:
    return re.sub(r"^.*\.|^-+", "", name).replace("_", "-")


def _value(text: str) -> Any:
    is_keyword = text.lower() in ("true", "false") or text == "none"
    try:
        return ast.literal_eval(text.capitalize() if is_keyword else text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text
