"""docs/architecture.md against the code: what is public, and which way imports point."""

import importlib
import re
import subprocess
import sys

import pytest

import flatgym
from support import CHECKOUT

MANUAL = (CHECKOUT / "docs" / "architecture.md").read_text(encoding="utf-8")
PUBLIC = {
    module: set(re.findall(r"`(\w+)`", names))
    for module, names in re.findall(r"^\| `(flatgym[\w.]*)` \| (.*) \|$", MANUAL, re.MULTILINE)
}


def imports(folder):
    """Each file's name, with every module and name that it imports."""
    for path in (CHECKOUT / folder).rglob("*.py"):
        for parent, names in re.findall(r"^ *(?:from (\S+) )?import (.*)", path.read_text("utf-8"), re.MULTILINE):
            for name in re.findall(r"[\w.]+|\(", names.partition("#")[0]):
                yield path.name, f"{parent}.{name}".lstrip(".")


def test_the_manual_lists_exactly_what_is_exported():
    exported = {name: set(importlib.import_module(name).__all__) for name in ("flatgym.wrappers", "flatgym.rail")}
    assert {"flatgym": set(flatgym._HOMES), **exported} == PUBLIC


def test_dotted_names_need_no_import_of_their_own():
    code = "import flatgym; flatgym.agents.lns, flatgym.rail.rail_graph, flatgym.wrappers.Mask"
    subprocess.run([sys.executable, "-c", code], cwd=CHECKOUT, check=True)


def test_the_examples_import_only_what_is_public():
    public = {f"{module}.{name}" for module, names in PUBLIC.items() for name in names}
    used = {name for _, name in imports("examples") if name.startswith("flatgym.")}
    assert used and used <= public


@pytest.mark.parametrize(
    ("folder", "above"), [("flatgym", ("flatgym.agents", "flatgym.wrappers")), ("wrappers", "flatgym.agents")]
)
def test_no_import_points_upward(folder, above):
    assert [found for found in imports(folder) if found[1].startswith(above)] == []
