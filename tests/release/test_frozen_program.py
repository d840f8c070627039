"""A program written against the release keeps working."""

import importlib.util
import sys

import pytest

from release import frozen_program

NEEDS = {"rllib_environment": "ray", "evaluating": "flatland_baselines"}


@pytest.mark.parametrize("part", frozen_program.PARTS, ids=lambda part: part.__name__)
def test_it_still_runs(part, tmp_path, monkeypatch):
    if not importlib.util.find_spec(package := NEEDS.get(part.__name__, "torch")):
        pytest.skip(f"needs {package}")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())  # the commands add the working directory
    part()
