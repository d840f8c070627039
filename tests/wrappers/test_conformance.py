"""The checks that PettingZoo, Gymnasium and SB3 ship, for every observation and every mask."""

import subprocess
import sys
from functools import partial
from itertools import zip_longest

import gymnasium
import pettingzoo
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test, render_test, seed_test, state_test

import flatgym
from flatgym.masks.registry import MASKS
from flatgym.observations.registry import OBSERVATIONS
from support import CHECKOUT
from support.environments import SMALL

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # advice, such as that a Dict space is no Box

# Each mask compiles separately, so this is every observation and every mask at least once, not their product.
PAIRS = list(zip_longest(OBSERVATIONS, sorted(MASKS, key=lambda mask: mask != "cpr")))
SETTINGS = [{"observation": observation or "binary_tree", "mask": mask or "cpr"} for observation, mask in PAIRS]
SETTINGS += [{"plain_box": True}, {"engine": "flatland"}]
every_setting = pytest.mark.parametrize(
    "settings", SETTINGS, ids=lambda settings: "-".join(map(str, settings.values()))
)


@every_setting
def test_pettingzoo(settings):
    aec, parallel = partial(flatgym.env, SMALL, **settings), partial(flatgym.parallel_env, SMALL, **settings)
    api_test(aec(), num_cycles=200)
    parallel_api_test(parallel())
    seed_test(aec, num_cycles=20)
    parallel_seed_test(parallel, num_cycles=5)
    state_test(aec(), parallel(), num_cycles=3)
    render_test(aec)


def test_pettingzoo_with_fixed_agents():
    api_test(flatgym.env(SMALL, fixed_agents=True))
    parallel_api_test(flatgym.parallel_env([SMALL, flatgym.Scenario(maps=2, trains=2)], fixed_agents=True))


@every_setting
def test_gymnasium(settings):
    check_env(gymnasium.make("flatgym/Dispatch-v0", scenario=SMALL, **settings).unwrapped)


@every_setting
def test_stable_baselines(settings):
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    checker.check_env(gymnasium.make("flatgym/Dispatch-v0", scenario=SMALL, **settings))


def test_registries_make_our_environments():
    assert isinstance(pettingzoo.make("aec", "flatgym/trains-v0", scenario=SMALL), flatgym.env)
    assert isinstance(pettingzoo.make("parallel", "flatgym/trains_v0", scenario=SMALL), flatgym.parallel_env)
    assert isinstance(gymnasium.make_vec("flatgym/Dispatch-v0", 2, scenario=SMALL), flatgym.vector_env)


@pytest.mark.parametrize("modules", ["flatgym, gymnasium", "gymnasium, flatgym"])
def test_importing_registers_and_loads_nothing_heavy(modules):
    script = (
        f"import sys, {modules}; gymnasium.spec('flatgym/Dispatch-v0');"
        "print(*{'numba', 'torch', 'flatland', 'ray'} & set(sys.modules))"
    )
    result = subprocess.run([sys.executable, "-c", script], cwd=CHECKOUT, capture_output=True, text=True, check=True)
    assert result.stdout.strip() == ""
