"""Prints a pin for each lower bound in pyproject.toml, unless that very version is installed."""

import tomllib
from importlib.metadata import version
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in map(Requirement, project["dependencies"] + extras["train"] + extras["ray"]):
    for bound in requirement.specifier:
        if bound.operator == ">=" and Version(bound.version) != Version(Version(version(requirement.name)).public):
            print(f"{requirement.name}=={bound.version}")
