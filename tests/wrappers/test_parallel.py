"""What `parallel_env` and its AEC form promise."""

import numpy as np
import pytest

import flatgym
from flatgym import DrawnTrain, FlatgymError, drawn_scenario
from support.environments import SMALL, episode, frozen, line, play_on, rail_env, returns

HEAD_ON = line(("A", "east", "C"), ("C", "west", "A"))


def test_a_step_runs_to_the_next_real_decision():
    drawing = r"""
           /--B-
        -A-<--C-
    """
    env = flatgym.parallel_env(drawn_scenario(drawing, [DrawnTrain("A", "east", "C")]), mask="valid")
    observations, infos = env.reset(seed=0)
    assert observations["train_0"]["action_mask"].tolist() == [1, 0, 1]
    assert (infos["train_0"]["time"], infos["train_0"]["deciding"]) == (1, True)

    observations, _, _, _, infos = env.step({"train_0": 0})  # it enters the map in step 2, and the fork in step 4
    assert observations["train_0"]["action_mask"].tolist() == [1, 1, 1]
    assert infos["train_0"]["time"] == 4

    _, rewards, terminations, truncations, infos = env.step({"train_0": 1})
    assert (rewards, terminations, truncations) == ({"train_0": 0}, {"train_0": True}, {"train_0": False})
    assert infos["train_0"] == {
        "time": 7,
        "deciding": False,
        "arrived": True,
        "deadlocked": False,
        "overridden": False,
        "action": 1,
    }
    assert env.agents == []


@pytest.mark.parametrize("engine", ["compiled", "flatland"])
def test_of_two_choices_that_exclude_each_other_the_second_is_overridden(engine):
    env = flatgym.parallel_env(HEAD_ON, engine=engine)
    observations, _ = env.reset(seed=0)
    assert [seen["action_mask"][0] for seen in observations.values()] == [1, 1]
    *_, infos = env.step({"train_0": 0, "train_1": 0})
    assert [(info["action"], info["overridden"]) for info in infos.values()] == [(0, False), (2, True)]
    assert infos["train_0"]["arrived"]
    *_, infos = env.step({"train_1": 0})
    assert (infos["train_1"]["arrived"], infos["train_1"]["overridden"]) == (True, False)


def test_a_deadlock_is_reported_and_ends_only_at_the_limit():
    env = flatgym.parallel_env(HEAD_ON, mask="valid")
    env.reset(seed=0)
    _, _, terminations, truncations, infos = env.step({"train_0": 0, "train_1": 0})
    assert [(info["deadlocked"], info["time"]) for info in infos.values()] == [(True, 20)] * 2
    assert all(truncations.values()) and not any(terminations.values())


def test_arrival_in_the_last_step_terminates_and_does_not_truncate():
    env = flatgym.parallel_env(line(("A", "east", "B"), ("B", "west", "A", 1, 50), step_limit=5))
    env.reset(seed=0)
    _, _, terminations, truncations, infos = env.step({"train_0": 0})
    assert infos["train_0"]["time"] == 5
    assert (terminations, truncations) == ({"train_0": True, "train_1": False}, {"train_0": False, "train_1": True})


def test_an_episode_without_a_decision_ends_in_its_first_step():
    env = flatgym.parallel_env(line(("A", "east", "B", 1, 50)))
    _, infos = env.reset(seed=0)
    assert env.agents == ["train_0"] and not infos["train_0"]["deciding"]
    _, rewards, _, truncations, _ = env.step({})
    assert (rewards, truncations) == ({"train_0": -4}, {"train_0": True})


def test_masks_and_endings_over_an_episode():
    env = flatgym.parallel_env(SMALL)
    start, *steps = episode(env, 1)
    ended = []
    for observations, _, terminations, truncations, infos in steps:
        assert not set(ended) & set(observations)
        for agent, info in infos.items():
            assert env.observation_space(agent).contains(observations[agent])
            assert (observations[agent]["action_mask"].sum() > 1) == info["deciding"]
            assert observations[agent]["action_mask"].any()
            assert terminations[agent] == info["arrived"]
            ended += [agent] * (terminations[agent] + truncations[agent])
    assert sorted(ended) == sorted(start[0]) == env.possible_agents
    assert all(any(info["deciding"] for info in step[-1].values()) for step in steps[:-1])


@pytest.mark.parametrize("seed", [0, 1])
def test_returns_equal_the_raw_rail_envs(seed):
    """A RailEnv that flatgym never touched is given the very actions that the choices became."""
    watched = rail_env()
    actions, step = [], watched.step
    watched.step = lambda given: actions.append(given) or step(given)
    _, *steps = episode(flatgym.parallel_env(watched, engine="flatland"), seed)
    _, *twin_steps = episode(flatgym.parallel_env(rail_env(), engine="compiled"), seed)

    raw = rail_env()
    raw.reset(random_seed=seed)
    expected = returns((None, {f"train_{k}": r for k, r in raw.step(given)[1].items()}) for given in actions)
    assert raw.dones["__all__"] and any(expected.values())
    assert returns(steps) == returns(twin_steps) == expected


@pytest.mark.parametrize("mask", ["valid", "cpr"])
def test_the_engines_give_the_same_episode(mask):
    compiled, flatland = (
        episode(flatgym.parallel_env(SMALL, mask=mask, reward="shaped", engine=engine), 3)
        for engine in ("compiled", "flatland")
    )
    assert frozen(compiled) == frozen(flatland)


@pytest.mark.parametrize(("scenario", "engine"), [(lambda: SMALL, "auto"), (rail_env, "auto"), (rail_env, "flatland")])
def test_a_seed_gives_one_episode_on_a_new_env_and_a_used_one(scenario, engine):
    new, used = (flatgym.parallel_env(scenario(), engine=engine) for _ in range(2))
    other = used.reset(seed=5)
    play_on(used, other[0], steps=10)
    first = episode(new, 0)
    assert frozen(first) == frozen(episode(used, 0))
    assert frozen(first[0]) != frozen(other)
    following = frozen(new.reset())
    assert following == frozen(used.reset()) != frozen(first[0])


def test_unseeded_envs_differ():
    first, second = (flatgym.parallel_env(SMALL).reset() for _ in range(2))
    assert frozen(first) != frozen(second)


def test_a_rail_env_is_first_played_as_it_was_set_up():
    own = rail_env()
    own.reset(random_seed=4)
    for agent in own.agents:
        agent.earliest_departure = 9
    _, infos = flatgym.parallel_env(own).reset()
    assert infos["train_0"]["time"] == 9


def test_a_saved_file_is_a_scenario(tmp_path):
    from flatland.envs.persistence import RailEnvPersister

    own = rail_env()
    own.reset(random_seed=4)
    RailEnvPersister.save(own, str(tmp_path / "mine.pkl"))
    env = flatgym.parallel_env(tmp_path / "mine.pkl")
    assert len(returns(episode(env, 0)[1:])) == 4
    assert np.array_equal(env.engine.instance.network.grid, own.rail.grid)


def test_plain_box_moves_the_mask_to_the_info():
    observations, _ = flatgym.parallel_env(SMALL).reset(seed=2)
    boxes, infos = flatgym.parallel_env(SMALL, plain_box=True).reset(seed=2)
    rebuilt = {agent: {"observation": boxes[agent], "action_mask": infos[agent]["action_mask"]} for agent in boxes}
    assert frozen(rebuilt) == frozen(observations)


def test_fixed_agents_all_end_together_with_the_same_returns():
    scenario = [line(("A", "east", "B"), ("C", "west", "B", 1, 9, 10)), line(*[("A", "east", "B")] * 3)]
    _, *steps = episode(flatgym.parallel_env(scenario, fixed_agents=True), 0)
    _, *usual = episode(flatgym.parallel_env(scenario), 0)
    assert len(steps) > 1 and all(len(part) == 3 for step in steps for part in step)
    assert not any(ended for step in steps[:-1] for part in step[2:4] for ended in part.values())
    assert all(steps[-1][2].values()) and not any(steps[-1][3].values())
    assert returns(steps) == {**returns(usual), "train_2": 0}
    assert returns(usual)["train_1"] < 0


def test_observations_are_not_overwritten_by_later_steps():
    env = flatgym.parallel_env(SMALL)
    start = env.reset(seed=0)
    before = frozen(start)
    play_on(env, start[0], steps=5)
    assert frozen(start) == before


def test_the_aec_form_plays_the_same_episode():
    _, *steps = episode(flatgym.parallel_env(SMALL), 1)
    env, earned = flatgym.env(SMALL), dict.fromkeys(returns(steps), 0.0)
    env.reset(seed=1)
    actions = {agent: iter([step[-1][agent]["action"] for step in steps if agent in step[-1]]) for agent in earned}
    for agent in env.agent_iter():
        _, reward, terminated, truncated, _ = env.last()
        earned[agent] += reward
        env.step(None if terminated or truncated else next(actions[agent]))
    assert earned == returns(steps)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"observation": "trees"}, "unknown observation 'trees'; choose from binary_tree, "),
        ({"mask": None}, "unknown mask None; choose from valid, "),
        ({"reward": "dense"}, "unknown reward 'dense'; choose from flatland, "),
        ({"engine": "fast"}, "unknown engine 'fast'; choose from auto, compiled, flatland"),
        ({"render_mode": "svg"}, "unknown render_mode 'svg'; choose from human, rgb_array, ansi"),
        ({"obs": "tree"}, "unknown argument 'obs'; choose from scenario, observation, "),
        ({"observation": "graph", "plain_box": True}, "plain_box needs an observation of one array"),
    ],
)
def test_a_wrong_argument_names_the_choices(settings, message):
    with pytest.raises(FlatgymError, match=message):
        flatgym.parallel_env(HEAD_ON, **settings)


@pytest.mark.parametrize("action", [3, -1, 0.5, 1.0, "left", None, [0, 1], np.eye(2), np.int8(7)])
def test_a_wrong_action_is_refused_in_one_line_and_changes_nothing(action):
    env, aec = flatgym.parallel_env(HEAD_ON), flatgym.env(HEAD_ON)
    env.reset(seed=0), aec.reset(seed=0)
    message = r"^unknown action .* for train_\d; choose from 0 left, 1 right, 2 stop$"
    with pytest.raises(FlatgymError, match=message):
        env.step({"train_0": 0, "train_1": action})
    with pytest.raises(FlatgymError, match=message):
        aec.step(action)
    assert aec.agent_selection == "train_0"
    assert env.step({"train_0": np.array([2]), "train_1": np.uint8(2)})[-1]["train_0"]["time"] == 3


def test_observations_too_large_for_memory_are_refused():
    crowded = flatgym.Scenario(width=500, height=500, trains=5000)
    with pytest.raises(FlatgymError, match="for each of 5,000 trains is above the limit"):
        flatgym.parallel_env(crowded, observation="global")
    with pytest.raises(FlatgymError, match="for each of 5,000 trains is above the limit"):
        flatgym.wrappers.Observe(flatgym.wrappers.FiveActionEnv(crowded), "global")


def test_other_misuse_is_named():
    env, aec = flatgym.parallel_env(HEAD_ON), flatgym.env(HEAD_ON)
    turns = lambda: aec.step(0), lambda: aec.observe("train_0"), aec.last, aec.agent_iter, aec.state
    for call in (lambda: env.step({}), env.state, env.render, *turns):
        with pytest.raises(FlatgymError, match=r"call reset\(\)"):
            call()
    with pytest.raises(FlatgymError, match="seed must be a whole number"):
        env.reset(seed=-1)
    env.reset(seed=np.int64(3))
    for actions, message in [
        ({0: 0}, "unknown agent 0; choose from train_0 to train_1"),
        ({"train_0": 0}, "train_1 is deciding, but was given no action"),
        ([0, 0], "actions must be a dict"),
    ]:
        with pytest.raises(FlatgymError, match=message):
            env.step(actions)
