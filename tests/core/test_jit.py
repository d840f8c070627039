"""Kernels in new processes: what the cache notices and survives, and a numba without our internals."""

import os
import resource
import subprocess
import sys

import pytest

from support import CHECKOUT

FILES = {
    "constants.py": "STEP = 3\nUNUSED = 0\n",
    "callee.py": '''
from typing import NamedTuple

from constants import STEP
from flatgym.core.jit import by_type, inline, inner


class Span(NamedTuple):
    low: int
    high: int


@inline
def stepped(value):
    """A docstring."""
    return value + STEP


@inner
def span_length(span):
    return stepped(span.high - span.low)


length = by_type({Span: span_length})
''',
    "caller.py": """
import numpy as np

from callee import Span, length
from flatgym.core.jit import kernel


@kernel
def measure(span, scale):
    return length(span) * scale[0]


def main():
    print(measure(Span(low=1, high=5), np.array([10])), "loaded" if measure.stats.cache_hits else "compiled")
""",
}


class Project:
    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "cache"
        self.variables = {"FLATGYM_CACHE": str(self.cache), "PYTHONPATH": str(CHECKOUT), "NUMBA_DISABLE_JIT": "0"}
        for name, text in FILES.items():
            (folder / name).write_text(text)

    def run(self, first="", **options):
        command = [sys.executable, "-B", "-c", f"{first}\nimport caller; caller.main()"]
        done = subprocess.run(
            command, cwd=self.folder, env=os.environ | self.variables, capture_output=True, text=True, **options
        )
        assert done.returncode == 0, done.stderr
        self.notices = done.stderr
        return done.stdout.strip()

    def edit(self, name, old, new):
        text = (self.folder / name).read_text()
        assert old in text
        (self.folder / name).write_text(text.replace(old, new))


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def test_only_an_edit_that_matters_compiles_again(project):
    assert project.run() == "70 compiled"
    project.edit("callee.py", '"""A docstring."""', '"""Another."""\n    # and a comment')
    project.edit("constants.py", "UNUSED = 0", "UNUSED = 1")
    assert project.run() == "70 loaded" and not project.notices
    project.edit("constants.py", "STEP = 3", "STEP = 2")
    assert project.run() == "60 compiled"
    project.edit("callee.py", "value + STEP", "value - STEP")
    assert project.run() == "20 compiled"
    project.edit("callee.py", "low: int\n    high: int", "high: int\n    low: int")
    assert project.run() == "20 compiled"


def test_a_damaged_file_is_rebuilt(project):
    project.run()
    (path,) = project.cache.rglob("*.nbc")
    whole = path.read_bytes()
    code = whole.index(b"\x7fELF") + 100 if sys.platform == "linux" else len(whole) // 4
    for damaged in (whole[: len(whole) // 2], whole[:code] + bytes(40) + whole[code + 40 :]):
        path.write_bytes(damaged)
        assert project.run() == "70 compiled"
    assert project.run() == "70 loaded"


def test_a_full_cache_costs_only_time(project):
    assert project.run(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))) == "70 compiled"
    assert f"cannot write to {project.cache}" in project.notices
    assert not [path for path in project.cache.rglob("*") if path.is_file()]


def test_a_cache_that_cannot_be_made_costs_only_time(project):
    project.cache.write_text("a file in the folder's place, which stops root too")
    assert project.run() == "70 compiled"
    assert "FLATGYM_CACHE" in project.notices


def test_a_numba_that_cannot_save_kernels_costs_only_time(project):
    assert project.run("from numba.core.compiler import CompileResult; del CompileResult._reduce") == "70 compiled"
    assert "cannot cache" in project.notices


SIDE_BY_SIDE = """
import numpy as np, caller, callee, other
from flatgym.core import two_cores

two_cores._cores = lambda: 2
two_cores.compile_side_by_side((other.largest, 1, 2.5), (caller.measure, callee.Span(1, 5), np.array([10])))
assert other.largest.overloads and not caller.measure.overloads
assert repr(other.largest(1, 2.5)) == "(2.5, 1.0, 1)"
"""
OTHER = """
from flatgym.core.jit import kernel

@kernel
def largest(whole, fraction):
    return max(whole, fraction), min(fraction, whole, 7), max(whole, False)
"""


@pytest.mark.parametrize(("python", "outcome"), [(sys.executable, "loaded"), ("false", "compiled")])
def test_a_second_process_compiles_a_kernel_and_may_fail(project, python, outcome):
    (project.folder / "other.py").write_text(OTHER)
    assert project.run(f"import sys; sys.executable = {python!r}\n{SIDE_BY_SIDE}") == f"70 {outcome}"


EPISODE = """
import flatgym

env = flatgym.parallel_env("flatland3/0/0", mask="valid", reward="congestion")
observations, _ = env.reset(seed=0)
total = 0.0
while env.agents:
    observations, rewards, *_ = env.step({agent: observations[agent]["action_mask"].argmax() for agent in env.agents})
    total += sum(rewards.values()) + sum(float(seen["observation"].sum()) for seen in observations.values())
"""


def test_a_numba_without_our_internals_plays_the_same_episode(project):
    exec(EPISODE, tuned := {})
    project.variables["NUMBA_OPT"] = "0"  # it compiles sooner
    lacking = "import numba.core.codegen; del numba.core.codegen.JITCodeLibrary"
    total, rest = project.run(f"{lacking}\n{EPISODE}\nprint(total)").splitlines()
    assert "more slowly" in project.notices and rest == "70 compiled"
    assert float(total) == tuned["total"]
