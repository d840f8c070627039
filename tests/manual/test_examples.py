"""The scripts in examples/, run as a user would run them."""

import importlib.util
import os
import re
import subprocess
import sys
import tempfile

import pytest

from support import CHECKOUT
from support.ray_nodes import loopback_environment

EXAMPLES = CHECKOUT / "examples"
NUMBER = r"-?\d+\.\d+"  # and so not nan

# It starts no Ray, and a request would only reach the mock.
RAYS_FIRST_MOVES = """
import os, runpy, sys
from unittest import mock

runpy.run_path(sys.argv[1])["keep_ray_local"](sys.argv[2])
assert "ray" not in sys.modules
with mock.patch("requests.Session.request") as request:
    from ray._common.usage import usage_lib
    from ray._private.ray_constants import ENABLE_RAY_CLUSTER

    usage_lib.get_cluster_config_to_report(os.path.expanduser("~/ray_bootstrap_config.yaml"))
print(request.called, usage_lib.usage_stats_enabled(), ENABLE_RAY_CLUSTER)
"""


def needs(*modules):
    missing = [module for module in modules if importlib.util.find_spec(module) is None]
    return pytest.mark.skipif(bool(missing), reason=f"needs {', '.join(missing)}")


def python(*arguments, environment=os.environ):
    paths = os.pathsep.join(filter(None, [str(CHECKOUT), os.environ.get("PYTHONPATH")]))
    command, environment = [sys.executable, *map(str, arguments)], environment | {"PYTHONPATH": paths}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_own_rail_env():
    whole, stack = (line.split(": ")[1] for line in python(EXAMPLES / "own_rail_env.py").splitlines())
    assert whole == stack
    assert re.fullmatch(rf"score {NUMBER}, arrived [1-9]\d*%, deadlocked 0%", whole)


@needs("sb3_contrib")
def test_maskable_ppo():
    assert re.search(rf"on 1024 transitions; .* {NUMBER}", python(EXAMPLES / "maskable_ppo.py", 1024))


@needs("stable_baselines3", "supersuit")
def test_supersuit():
    assert re.search(rf"on 1792 transitions; .* {NUMBER}", python(EXAMPLES / "supersuit_ppo.py", 1792))


@needs("ray")
def test_the_rllib_example_keeps_ray_from_calling_out(tmp_path):
    plain = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    printed = python("-c", RAYS_FIRST_MOVES, EXAMPLES / "rllib_ppo.py", tmp_path, environment=plain)
    assert printed.split() == ["False"] * 3


@needs("ray", "torch")
def test_rllib():
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        printed = python(EXAMPLES / "rllib_ppo.py", 1, environment=loopback_environment(home))
    assert re.search(rf"iteration 1: mean team return {NUMBER}, loss {NUMBER}", printed)
