"""The scripts in examples/, run as a user would run them."""

import importlib.util
import json
import os
import re
import runpy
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


@needs("torch")
def test_single_file_ppo_follows_each_trains_own_decisions():
    import torch

    example = runpy.run_path(str(EXAMPLES / "ppo_single_file.py"))
    # Episode 0 has ended. In episode 1, train 0's second decision has no reward yet.
    rows = [(0, 0, 0.0), (1, 0, 1.0), (0, 1, 0.0), (0, 0, -2.0), (1, 0, 4.0)]
    decisions = dict(zip(("episode", "train", "earned"), map(torch.tensor, zip(*rows, strict=True)), strict=True))
    values, args = torch.tensor([1.0, 2.0, 3.0, 4.0, 5.0]), example["Args"](reward_scale=2, gae_lambda=0.5)
    advantages, is_finished = example["estimate_advantages"](decisions, values, {0: [3.0, -1.0]}, args)
    assert advantages.tolist() == [(-4 + 4 - 1) + 0.5 * 6, 6 + 5 - 2, -2 - 3, 10 - 4, 0]
    assert is_finished.tolist() == [True, True, True, True, False]


@needs("torch", "tensorboard")
def test_single_file_ppo(tmp_path):
    budget = "--scenario flatland3/0/1 --steps 1024 --num-envs 2 --rollout-steps 256 --tests 0 --levels 0"
    printed = python(EXAMPLES / "ppo_single_file.py", *budget.split(), "--out", tmp_path)
    assert re.search(rf"\d decisions: score {NUMBER}", printed) and next(tmp_path.glob("events.out.tfevents.*"))
    episodes = json.loads((tmp_path / "report" / "results.json").read_text())["episodes"]
    assert {episode["policy"]: bool(episode["error"]) for episode in episodes} == {"ppo": False, "cpr": False}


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
