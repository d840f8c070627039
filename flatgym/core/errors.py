"""How flatgym speaks up: the one error that bad input raises, the checks that word it, and notices."""

import functools
import logging
from collections.abc import Hashable, Mapping
from typing import TypeVar

Value = TypeVar("Value")


class FlatgymError(ValueError):
    """The error that bad input raises. Its message is one line that names the file, field or flag."""


def pick(table: Mapping[str, Value], name: object, what: str) -> Value:
    """Look a user's name up in a table of names."""
    if not isinstance(name, str) or name not in table:
        raise FlatgymError(f"unknown {what} {name!r}; choose from {', '.join(table)}")
    return table[name]


def require(condition: object, field: str, value: object, expectation: str) -> None:
    if not condition:
        raise FlatgymError(f"{field} must be {expectation}, not {value!r}")


@functools.cache
def say_once(notice: str, about: Hashable = None) -> None:
    """Log a notice, unless this process has already logged it about the same thing."""
    logging.getLogger("flatgym").warning("flatgym: %s", notice)
