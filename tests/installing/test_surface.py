"""What the project declares against the code: its public names, its dependencies and its version."""

import ast
import importlib
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import flatgym
from support import CHECKOUT
from support.public import DOTTED_NAMES, PUBLIC

PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
REQUIREMENTS = [Requirement(line) for line in PROJECT["dependencies"] + EXTRAS["train"] + EXTRAS["ray"]]


def imports(*folders):
    """The dotted name of everything that the files in these folders import."""
    for path in (path for folder in folders for path in (CHECKOUT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_manual_lists_exactly_what_is_exported():
    exported = {name: set(importlib.import_module(name).__all__) for name in PUBLIC if name != "flatgym"}
    assert {"flatgym": set(flatgym._HOMES), **exported} == PUBLIC


def test_the_reference_has_every_public_name():
    page = (CHECKOUT / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: (\S+)", page, re.MULTILINE)) == DOTTED_NAMES


def test_dotted_names_need_no_import_of_their_own():
    names = "agents.lns", "agents.policy.Policy", "agents.optimal.Solver", "rail.rail_graph", "wrappers.Mask"
    code = f"import flatgym; {', '.join(f'flatgym.{name}' for name in names)}"
    subprocess.run([sys.executable, "-c", code], cwd=CHECKOUT, check=True)


def test_the_examples_import_only_what_is_public():
    used = {name for name in imports("examples") if name.startswith("flatgym.")}
    assert used and used <= {*DOTTED_NAMES, *PUBLIC}


def test_every_library_that_the_package_imports_is_declared():
    declared = {canonicalize_name(requirement.name) for requirement in REQUIREMENTS}
    used = {name.partition(".")[0] for name in imports("flatgym", "agents", "wrappers")}
    providers = packages_distributions()
    for module in used - {"flatgym", *sys.stdlib_module_names}:
        assert declared & set(map(canonicalize_name, providers.get(module, [module]))), module


def test_every_dependency_has_a_lower_bound():
    unbounded = [need.name for need in REQUIREMENTS if not {bound.operator for bound in need.specifier} & {">=", "=="}]
    assert unbounded == ["pyarrow"]  # Ray's own dependency, which we only cap


def test_the_citation_has_this_version():
    assert f"\nversion: {flatgym.__version__}\n" in (CHECKOUT / "CITATION.cff").read_text(encoding="utf-8")
