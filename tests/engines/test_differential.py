"""The compiled engine against plain flatland-rl. benchmarks/differential.py runs far more of the same."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from flatgym.engines.engine import CompiledEngine, FlatlandEngine
from flatgym.scenarios.io.railenv import read_rail_env
from support.differential import assert_same_world, compare, compare_episode, missing, random_env

pytestmark = pytest.mark.filterwarnings("ignore:some trains face")


def test_the_twin_matches_flatland_on_every_cell_state_and_event(tmp_path):
    covered = sum((compare_episode(seed, tmp_path) for seed in range(40)), Counter())
    assert missing(covered) == []


@pytest.mark.parametrize("thorough", [True, False])
def test_the_comparison_notices_a_difference(thorough):
    env = random_env(1)
    instance = read_rail_env(env)
    late = instance.trains[0]._replace(earliest_departure=instance.trains[0].earliest_departure + 5)
    with pytest.raises(AssertionError, match="train 0"):
        compare(env, 1, replace(instance, trains=(late, *instance.trains[1:])), thorough=thorough)


@pytest.mark.parametrize("seed", range(1, 13))
def test_the_flatland_engine_rebuilds_an_instance_that_has_no_rail_env(seed):
    env = random_env(seed)
    compare(env, seed, most_steps=seed % 2 * 25, thorough=False)  # every other one is under way
    instance = read_rail_env(env)
    twin, plain, random = CompiledEngine(instance), FlatlandEngine(instance), np.random.default_rng(seed)
    while not plain.over:
        actions = random.integers(5, size=len(instance.trains))
        twin.step(actions)
        plain.step(actions)
        assert_same_world(twin.world, plain.world)
    assert plain.world.trains["total_reward"].sum() < 0
