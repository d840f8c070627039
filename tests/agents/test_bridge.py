"""`flatgym.policy` on plain flatland-rl, with none of our engines in the loop."""

from fractions import Fraction

import numpy as np
import pytest
from click.testing import CliRunner
from flatland.envs.rail_env_action import RailEnvActions
from flatland.trajectories.policy_runner import generate_trajectory_from_policy
from flatland.trajectories.trajectories import Trajectory

import flatgym
from flatgym import FlatgymError
from flatgym.agents.policy import play
from flatgym.agents.registry import new_policy
from flatgym.engines.engine import new_engine
from flatgym.scenarios.io.railenv import read_rail_env, reset_rail_env
from flatgym.scenarios.sources import open_source
from support import CHECKOUT
from support.environments import rail_env


def ready_env(seed):
    env = rail_env(trains=6)
    reset_rail_env(env, seed)
    return env


def on_flatland(policy, env):
    """The score and each train's arrival."""
    handles, totals = env.get_agent_handles(), np.zeros(env.get_num_agents())
    while not env.dones["__all__"]:
        rewards = env.step(policy.act_many(handles, [env] * len(handles)))[1]
        totals += [rewards[handle] for handle in handles]
    score = env.rewards.normalize(*totals, num_agents=len(handles), max_episode_steps=env._max_episode_steps)
    return score, [agent.arrival_time or -1 for agent in env.agents]


@pytest.mark.parametrize("name", ["idle", "random", "shortest-path", "cpr", "slots", "pp", "lns"])
def test_flatland_gives_the_figures_of_our_own_loop_episode_after_episode(name):
    policy, env = flatgym.policy(name), ready_env(1)
    for seed in (1, 2):
        reset_rail_env(env, seed)
        engine = new_engine(read_rail_env(env), "compiled")
        ours = play(new_policy(name), engine)
        assert engine.world.trains["breakdowns"].any()
        assert on_flatland(policy, env) == (pytest.approx(ours.score), engine.world.trains["arrival"].tolist())


def test_asking_twice_in_a_step_changes_nothing():
    policy, env = flatgym.policy("random"), ready_env(1)
    expected = on_flatland(flatgym.policy("random"), ready_env(1))[1]
    while not env.dones["__all__"]:
        env.step({train: policy.act_many([train], {train: env})[train] for train in env.get_agent_handles()})
    assert [agent.arrival_time or -1 for agent in env.agents] == expected


def test_misuse_is_named():
    env = ready_env(1)
    with pytest.raises(FlatgymError, match="FullEnvObservation"):
        flatgym.policy("pp").act_many([0], [None])
    with pytest.raises(FlatgymError, match="act_many"):
        flatgym.policy("pp").act(env)


def test_a_rail_env_whose_contents_were_replaced_is_planned_anew():
    policy, env = flatgym.policy("pp"), ready_env(1)
    policy.act_many([0], [env])
    env.clone_from(ready_env(2))
    twin = ready_env(1)
    twin.clone_from(ready_env(2))
    assert on_flatland(policy, env) == on_flatland(flatgym.policy("pp"), twin)


@pytest.mark.parametrize("name", ["cpr", "slots", "pp"])
def test_trains_that_did_not_get_their_orders_still_arrive(name):
    policy, env = flatgym.policy(name), ready_env(1)
    env._max_episode_steps *= 3
    while not any(agent.state.is_on_map_state() for agent in env.agents):
        policy.act_many([0], [env])
        env.step(dict.fromkeys(env.get_agent_handles(), RailEnvActions.MOVE_FORWARD))
    assert min(on_flatland(policy, env)[1]) > 0


@pytest.mark.parametrize("name", ["cpr", "slots", "net-gain", "pp", "lns", "cbs"])
def test_gradual_braking_is_refused_by_name(name):
    env = ready_env(1)
    env.braking_delta = Fraction(-1, 8)
    with pytest.raises(FlatgymError, match="braking_delta"):
        flatgym.policy(name, **({"time_limit": 1e-9} if name == "cbs" else {})).act_many([0], [env])


@pytest.mark.parametrize("name", ["cpr", "slots", "pp"])
def test_gradual_acceleration_only_delays_trains(name):
    env = ready_env(1)
    env.acceleration_delta, env._max_episode_steps = Fraction(1, 8), 10 * env._max_episode_steps
    assert min(on_flatland(flatgym.policy(name), env)[1]) > 0


def test_a_solvers_fallback_shows_in_the_note():
    policy, env = flatgym.policy("cbs", time_limit=1e-9), ready_env(1)
    policy.act_many([0], [env])
    assert "fell back to pp" in policy.note


def test_policies_have_dotted_names():
    assert flatgym.agents.shortest_path().policy.mask == "valid"
    with pytest.raises(AttributeError, match=r"'lsn'.*lns"):
        flatgym.agents.lsn()


def test_flatlands_trajectory_command_runs_lns_as_documented(tmp_path, monkeypatch):
    manual = (CHECKOUT / "docs" / "planners.md").read_text(encoding="utf-8").replace("\\\n", "")
    command = next(line for line in manual.splitlines() if line.startswith("flatland-trajectory-generate-from-policy"))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "trajectory").mkdir()
    CliRunner().invoke(generate_trajectory_from_policy, command.split()[1:], catch_exceptions=False)
    trajectory = Trajectory.load_existing(tmp_path / "trajectory", "lns")
    ours = play(new_policy("lns"), new_engine(open_source(next(tmp_path.rglob("lns.pkl"))).draw(None)))
    assert trajectory.trains_arrived["success_rate"].tolist() == [pytest.approx(ours.arrived)]
    assert trajectory.trains_arrived["normalized_reward"].tolist() == [pytest.approx(ours.score)]
    assert ours.arrived > 0.8
