"""What the command lines share: one line for a mistake, and a quiet Ctrl-C."""

import contextlib
import dataclasses
import io
import re
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import tyro

from flatgym.agents.experiments.interrupts import INTERRUPTED, quitting_at_once
from flatgym.agents.experiments.options import did_you_mean
from flatgym.core.errors import FlatgymError

Settings = TypeVar("Settings")

BAD_INPUT = 2  # an exit code


@contextlib.contextmanager
def command_line() -> Iterator[None]:
    """Wrap a command's whole body. Errors and warnings take one line each."""
    report = threading.excepthook  # TensorBoard's thread passes a failed write on to us, and need not print it too
    threading.excepthook = lambda failure: None if isinstance(failure.exc_value, OSError) else report(failure)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="replace")  # a log file's code page may lack some letters
    try:
        with quitting_at_once(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            yield
    except (FlatgymError, OSError) as error:
        names_a_file = isinstance(error, OSError) and error.filename
        print("error:", f"{error.filename}: {error.strerror}" if names_a_file else error, file=sys.stderr)  # type: ignore[union-attr]
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt as interrupt:
        print("interrupted", *interrupt.args, sep=": ", file=sys.stderr)
        sys.exit(INTERRUPTED)
    finally:
        threading.excepthook = report


def parse_flags(kind: type[Settings], arguments: Sequence[str] | None, default: Settings | None = None) -> Settings:
    """A dataclass from the command line, starting from `default` if there is one. A mistake raises `FlatgymError`."""
    complaint = io.StringIO()
    try:
        with contextlib.redirect_stderr(complaint):
            settings, unknown = tyro.cli(
                kind,
                args=arguments,
                prog=Path(sys.argv[0]).name,
                default=tyro.MISSING_NONPROP if default is None else default,
                return_unknown_args=True,
                config=(tyro.conf.DisallowNone,),
                registry=_whole_numbers(),
            )
    except SystemExit as ending:
        if not ending.code:  # --help
            raise
        raise FlatgymError(_one_line(complaint.getvalue())) from None
    if unknown:
        raise FlatgymError(_about_unknown(unknown[0], kind))
    return settings


def _whole_numbers() -> tyro.constructors.ConstructorRegistry:
    """Lets every whole number be written as in 2e6."""

    def read(words: list[str]) -> int:
        with contextlib.suppress(ValueError):
            return int(words[0])
        if not float(words[0]).is_integer():
            raise ValueError(f"{words[0]} is not a whole number")
        return int(float(words[0]))

    spec = tyro.constructors.PrimitiveConstructorSpec(
        nargs=1,
        metavar="INT",
        instance_from_str=read,
        is_instance=lambda value: isinstance(value, int),
        str_from_instance=lambda value: [str(value)],
    )
    registry = tyro.constructors.ConstructorRegistry()
    registry.primitive_rule(lambda field: spec if field.type is int else None)
    return registry


def _one_line(box: str) -> str:
    """The first part of tyro's boxed message, without its title and frame. The frame may be ASCII."""
    _title, *lines = re.sub(r"\x1b\[[0-9;]*m", "", box).strip().splitlines() or [""]
    parts = re.split(r"\S?[-─]{9,}\S?", " ".join(line.strip("│| ") for line in lines))
    text = " ".join(next(filter(str.strip, parts), "").split())
    if mistyped := re.match(r"Error parsing (\S+): no type matching (.+) could be instantiated from \[(.*?)\]\.", text):
        text = "{} must be {}, not {}".format(*mistyped.groups())
    return f"{text.rstrip('.')}; see --help"


def _about_unknown(word: str, kind: type) -> str:
    if not word.startswith("-"):
        return f"unexpected argument {word!r}; see --help"
    flag, flags = word.partition("=")[0], _flags(kind)
    hint = did_you_mean(flag.replace("--no-", "--"), flags)
    return f"unknown flag {flag}{hint}; choose from {', '.join(flags)}"


def _flags(kind: type, prefix: str = "--") -> list[str]:
    flags = []
    for field in dataclasses.fields(kind):
        flag, markers = prefix + field.name.replace("_", "-"), getattr(field.type, "__metadata__", ())
        if isinstance(field.type, type) and dataclasses.is_dataclass(field.type):
            flags += _flags(field.type, f"{flag}.")
        elif not {tyro.conf.Positional, tyro.conf.Suppress} & set(markers):
            flags.append(flag)
    return flags
