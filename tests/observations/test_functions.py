"""A user's own observation function, in numba and in plain Python."""

import copy
import pickle
from dataclasses import replace

import numba
import numpy as np
import pytest
from gymnasium import spaces

import flatgym
from flatgym import FlatgymError, Scenario
from flatgym.agents.policy import play
from flatgym.engines.engine import new_engine
from flatgym.observations.facts import FACTS
from flatgym.scenarios.sources import open_source

ROUGH = Scenario(maps=2, trains=8, cities=3, intermediate_stops=1, malfunction_interval=40, step_limit=70)
BROKEN_FROM = 10  # the step


def plain(state, train):
    row = np.zeros(FACTS + 8, np.float32)
    row[:FACTS] = state.facts
    route, against = state.offers.nodes_of(0), 0
    for node in route[1:]:
        against += state.routes_through[state.track[node].opposite] > 0
    own = train, state.time, state.trains.on_map.sum(), against / max(len(route) - 1, 1), state.mask[0], state.mask[1]
    row[FACTS:] = np.array((*own, len(state.routes.times_of(train)), state.trains[train]["repair"]))
    return row


compiled = numba.njit(plain)


def faulty(state, train):
    """The step limit picks the fault, so that one compiled function serves for all."""
    fault = state.step_limit - 70 if state.time >= BROKEN_FROM else 0
    if fault == 1:
        raise KeyError("my own mistake")
    return np.full(3 if fault == 2 else 2, (0.0, 0.0, 0.0, np.nan, 1e300)[fault])


compiled_faulty = numba.njit(faulty)


def vector_steps(observation, **settings):
    env = flatgym.vector_env(3, settings.pop("scenario", ROUGH), observation=observation, **settings)
    seen, infos = env.reset(seed=0)
    for _ in range(150):
        yield seen, infos
        seen, *_, infos = env.step(seen["action_mask"].argmax(axis=1))


def parallel_steps(observation, **settings):
    env = flatgym.parallel_env(settings.pop("scenario", ROUGH), observation=observation, **settings)
    seen, _ = env.reset(seed=1)
    while env.agents:
        assert all(env.observation_space(agent).contains(seen[agent]) for agent in seen)
        yield np.array([parts["observation"] for parts in seen.values()])
        seen, *_ = env.step({agent: seen[agent]["action_mask"].argmax() for agent in env.agents})


@pytest.mark.parametrize("function", [plain, compiled])
def test_a_function_sees_the_asked_train_as_the_built_in_facts_do(function):
    facts_alone = vector_steps("binary_tree", observation_options={"depth": 0})
    contested = flatgym.FACT_NAMES.index("left_contested")
    for (own, infos), (facts, _) in zip(vector_steps(function), facts_alone, strict=True):
        rows, asked = own["observation"], infos["deciding"]
        assert np.array_equal(rows[:, :FACTS], facts["observation"])
        assert np.array_equal(rows[asked, FACTS : FACTS + 2], np.c_[infos["train"], infos["time"]][asked])
        assert np.array_equal(rows[:, FACTS + 3], rows[:, contested])
        assert np.array_equal(rows[:, FACTS + 4 : FACTS + 6], own["action_mask"][:, :2])


def test_numba_and_python_give_the_same_on_both_engines_and_by_name():
    runs = parallel_steps(plain), parallel_steps(f"{__name__}:compiled"), parallel_steps(compiled, engine="flatland")
    steps = [all(np.array_equal(first, other) for other in others) for first, *others in zip(*runs, strict=True)]
    assert len(steps) > 10 and all(steps)


def test_the_state_agrees_with_itself():
    seen = set()

    def check(state, train):
        me, service = state.trains[train], state.timetable[train]
        seen.add((me.on_map, me.arrived))
        assert (train in state.occupant) == me.on_map
        forecast, route = state.forecast.nodes_of(train), state.routes.nodes_of(train)
        assert (len(forecast) > 0) == me.on_map and len(forecast) <= 31
        if not me.arrived:
            here = state.track[me.node]
            assert (here.row, here.column, here.heading) == (me.row, me.column, me.heading)
            assert state.occupant[here.cell] == train if me.on_map else me.node == service.start
            assert me.cells_to_go == state.distance[me.goal, me.node] and me.goal == state.legs[me.leg].goal
            assert state.time < me.earliest_move <= me.earliest_arrival and me.speed <= service.top_speed
        for nodes in forecast, route, state.offers.nodes_of(0), state.offers.nodes_of(1):
            assert len(nodes) == 0 or nodes[0] == me.node
            assert ((state.track.left[nodes[:-1]] == nodes[1:]) | (state.track.right[nodes[:-1]] == nodes[1:])).all()
        return 0

    list(parallel_steps(check, scenario=Scenario(maps=1, trains=4, intermediate_stops=1, malfunction_interval=40)))
    assert seen == {(False, False), (True, False), (False, True)}


def arrays_in(value):
    return [array for part in value for array in arrays_in(part)] if isinstance(value, tuple) else [value]


def test_the_state_is_read_only_and_does_not_tell_of_malfunctions_to_come():
    def first_state(instance):
        states = []
        flatgym.parallel_env(instance, observation=lambda state, train: states.append(state) or 0).reset()
        return [array for array in arrays_in(states[-1]) if not isinstance(array, int)]

    instance = open_source(ROUGH).draw(0)
    later = instance.breakdowns["time"] > 30
    assert later.any()
    states = first_state(instance), first_state(replace(instance, breakdowns=instance.breakdowns[~later]))
    assert all(not one.flags.writeable and np.array_equal(one, other) for one, other in zip(*states, strict=True))


def writes_a_field(state, train):
    state.trains[train].repair = 0
    return 0


def writes_an_item(state, train):
    state.track[0]["left"] = 0
    return 0


def writes_a_column(state, train):
    state.routes.nodes[train, 0] = 0
    return 0


@pytest.mark.parametrize("prepare", [lambda function: function, numba.njit], ids=["python", "numba"])
@pytest.mark.parametrize("function", [writes_a_field, writes_an_item, writes_a_column])
def test_a_write_is_refused(function, prepare):
    with pytest.raises(FlatgymError, match=f"{function.__name__} raised .*read-?only"):
        flatgym.parallel_env(ROUGH, observation=prepare(function))


@pytest.mark.parametrize("steps", [vector_steps, parallel_steps])
@pytest.mark.parametrize("function", [faulty, compiled_faulty])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (1, "raised KeyError: 'my own mistake'"),
        (2, r"returned the shape \(3,\), but its space has the shape \(2,\)"),
        (3, r"returned NaN at index \[0\]"),
        (4, r"returned 1e\+300 at index \[0\]"),
    ],
)
def test_a_fault_in_mid_episode_names_the_function(steps, function, fault, message):
    scenario = Scenario(maps=1, trains=4, step_limit=70 + fault)
    with pytest.raises(FlatgymError, match=rf"^observation function \S+:faulty {message}.*\(train \d, step \d\d\)$"):
        list(steps(function, scenario=scenario))


@pytest.mark.parametrize(
    ("observation", "options", "message"),
    [
        (lambda state, train: None, None, "<lambda> must return an array of numbers, but returned None"),
        (lambda state, train: {"a": 1}, None, "must return an array of numbers"),
        (lambda state, train: [[1], [1, 2]], None, "must return an array of numbers"),
        (lambda state, train: [], None, "must return an array of numbers"),
        (lambda state: 1, None, "<lambda> raised TypeError"),
        (plain, {"depth": 1}, "unknown option of an observation function 'depth'; choose from space"),
        (plain, {"space": spaces.Discrete(2)}, "the option space must be a Box"),
        (plain, [1], "observation_options must be a dict"),
        (Scenario, None, "observation must be a name, a function"),
        (f"{__name__}:BROKEN_FROM", None, "observation must be a name, a function"),
        (f"{__name__}:missing", None, "observation: cannot load"),
    ],
)
def test_a_wrong_function_or_option_is_refused_at_once(observation, options, message):
    with pytest.raises(FlatgymError, match=message):
        flatgym.parallel_env(ROUGH, observation=observation, observation_options=options)


def test_a_given_space_is_kept_with_its_shape_and_type():
    space = spaces.Box(0, 9, (2, 2), np.uint8)
    settings = {"observation_options": {"space": space}, "plain_box": True}
    env = flatgym.vector_env(2, ROUGH, observation=lambda state, train: [[train, 1], [2, 3]], **settings)
    seen, infos = env.reset(seed=0)
    assert env.single_observation_space == space and env.observation_space.contains(seen)
    assert seen.tolist() == [[[train, 1], [2, 3]] for train in infos["train"]]


def test_a_policy_sees_what_the_vector_env_shows():
    rows = []

    def go(seen):
        rows.append(seen["observation"])
        return seen["action_mask"].argmax()

    instance = open_source(ROUGH).draw(0)
    play(flatgym.as_policy(go, observation=f"{__name__}:compiled").policy, new_engine(instance))
    shown = [seen["observation"][0] for seen, _ in vector_steps(plain, scenario=instance)]
    assert len(rows) > 10 and np.array_equal(rows, shown[: len(rows)])


@pytest.mark.parametrize("function", [plain, compiled])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_alike(function, duplicate):
    env = flatgym.vector_env(2, ROUGH, observation=function)
    seen, _ = env.reset(seed=0)
    twin = duplicate(env)
    for _ in range(30):
        choices = seen["action_mask"].argmax(axis=1)
        seen = env.step(choices)[0]
        assert np.array_equal(seen["observation"], twin.step(choices)[0]["observation"])
