"""Compiles two kernels at once. numba compiles one at a time, so a second process puts the other in the disk cache."""

import importlib
import os
import pickle
import subprocess
import sys
import tempfile
from subprocess import DEVNULL
from typing import Any

import numba

from flatgym.core.kernel_cache import is_missing

Call = tuple[Any, ...]  # a kernel, and then arguments of the types that it will get


def compile_side_by_side(here: Call, elsewhere: Call) -> None:
    """It does nothing unless both are missing. If the second process fails, its kernel is compiled on first use."""
    if getattr(here[0], "overloads", True) or _cores() < 2 or not sys.executable or getattr(sys, "frozen", False):
        return
    ours, theirs = (tuple(map(numba.typeof, call[1:])) for call in (here, elsewhere))
    if not (is_missing(here[0], ours) and is_missing(elsewhere[0], theirs)):
        return
    command = [sys.executable, "-P", "-m", __name__, elsewhere[0].__module__, elsewhere[0].__name__]
    variables = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    try:
        with tempfile.TemporaryFile() as signature:  # a pipe would hold us up until the other process has started
            pickle.dump(theirs, signature)
            signature.seek(0)
            process = subprocess.Popen(command, stdin=signature, stdout=DEVNULL, stderr=DEVNULL, env=variables)
    except OSError:
        return
    try:
        here[0].compile(ours)
        process.wait()
    finally:
        process.kill()
        process.wait()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


if __name__ == "__main__":
    getattr(importlib.import_module(sys.argv[1]), sys.argv[2]).compile(pickle.load(sys.stdin.buffer))
