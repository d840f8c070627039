"""Lists of numbers as people type them: 0-4,9."""

import re
from collections.abc import Collection

from flatgym.core.errors import require

_MOST = 100_000


def parse_span(text: str, field: str, choices: Collection[int] | None = None) -> list[int]:
    """The numbers that `text` names, in order and each once."""
    numbers: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*([0-9]{1,18})\s*(?:-\s*([0-9]{1,18})\s*)?", part)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        require(0 < len(span) <= _MOST, field, text, "numbers and ranges such as 0-4,9")
        numbers.update(span)
        require(len(numbers) <= _MOST, field, text[:80], f"at most {_MOST:,} numbers")
    if choices is not None:
        require(numbers <= set(choices), field, text, f"among {', '.join(map(str, sorted(choices)))}")
    return sorted(numbers)
