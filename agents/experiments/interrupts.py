"""Three ways to answer Ctrl-C. SIGTERM counts as Ctrl-C."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

INTERRUPTED = 130  # an exit code


def quitting_at_once() -> contextlib.AbstractContextManager[None]:
    """For a command with nothing to save. An exception inside an import or the compiler could print a traceback."""
    return _handled_by(_quit, replacing=lambda handler: handler not in (signal.SIG_IGN, None))


def raising_interrupt() -> contextlib.AbstractContextManager[None]:
    """Python's usual KeyboardInterrupt, for a part of a command that has workers to stop."""
    return _handled_by(signal.default_int_handler, replacing=lambda handler: handler is _quit)


@contextlib.contextmanager
def deferring_interrupt() -> Iterator[threading.Event]:
    """A first Ctrl-C only sets the event, so that no update is cut in half. A second one interrupts."""
    interrupted = threading.Event()

    def note(*_: object) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt
        interrupted.set()

    with _handled_by(note, replacing=lambda handler: handler in (_quit, signal.default_int_handler)):
        yield interrupted


def _quit(*_: object) -> None:
    os.write(2, b"interrupted\n")
    os._exit(INTERRUPTED)


@contextlib.contextmanager
def _handled_by(handler: Callable[..., Any], replacing: Callable[[Any], bool]) -> Iterator[None]:
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, handler) for number in numbers if replacing(signal.getsignal(number))}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)
