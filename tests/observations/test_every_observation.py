import pickle
import re

import numpy as np
import pytest

import flatgym
from flatgym import DrawnTrain, FlatgymError, Scenario, drawn_scenario
from flatgym.core.jit import NONE
from flatgym.episode.episode import EnvConfig, Episode
from flatgym.observations import binary_tree, facts, graph_features, pairwise, state, tree
from flatgym.observations.registry import OBSERVATIONS
from support import CHECKOUT
from support.scenes import YARD, dispatched, fine, look, named, of_limit

ROUGH = Scenario(maps=2, trains=8, cities=3, intermediate_stops=1, malfunction_interval=40, step_limit=70)
MANUAL = (CHECKOUT / "docs" / "observations.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("observation", OBSERVATIONS)
def test_both_engines_give_the_same_values_inside_the_space(observation):
    envs = [flatgym.parallel_env(ROUGH, observation=observation, engine=name) for name in ("compiled", "flatland")]
    random, seen, steps = np.random.default_rng(0), [env.reset(seed=1)[0] for env in envs], 0
    while envs[0].agents:
        actions = {agent: random.choice(np.flatnonzero(seen[0][agent]["action_mask"])) for agent in envs[0].agents}
        seen, steps = [env.step(actions)[0] for env in envs], steps + 1
        for agent, parts in seen[0].items():
            assert envs[0].observation_space(agent).contains(parts)
            assert all(np.array_equal(part, seen[1][agent][name]) for name, part in parts.items())
    assert steps > 20


@pytest.mark.parametrize("observation", OBSERVATIONS)
def test_a_row_does_not_depend_on_what_was_observed_before(observation):
    config = EnvConfig(ROUGH, observation)
    used = Episode(config, config.source.draw(2))
    used.start_rounds()
    unused, trains = pickle.loads(pickle.dumps(used)), np.arange(ROUGH.trains)
    while used.world.clock["time"][0] < 15:
        used.writer.observe(trains)
        for episode in used, unused:
            episode.play_round(episode.dispatch.statuses["mask"].argmax(axis=1))
    assert not used.engine.over
    assert np.array_equal(used.writer.observe(trains), unused.writer.observe(trains[::-1])[::-1])


@pytest.mark.parametrize("observation", OBSERVATIONS)
def test_a_train_sees_the_same_when_it_is_asked_alone(observation):
    config = EnvConfig(ROUGH, observation)
    by_rounds, by_turns = (Episode(config, config.source.draw(2)) for _ in range(2))
    by_rounds.start_rounds()
    train = by_turns.next_turn()
    assert train != NONE
    assert np.array_equal(by_rounds.writer.observe(np.arange(8))[train], by_turns.writer.observe_asked(train)[0])


@pytest.mark.parametrize("observation", OBSERVATIONS)
@pytest.mark.parametrize(
    "drawing", ["/A\\  -B-\n\\-/", "-A-B-"], ids=["a ring that never reaches the target", "arrived"]
)
def test_trains_with_nowhere_to_go_have_finite_values(observation, drawing):
    scene = dispatched(drawn_scenario(drawing, [DrawnTrain("A", "east", "B")]), 4)
    values = [part for part in look(scene, observation).values() if part.dtype == np.float32]
    assert all((np.abs(part) <= 1).all() for part in values)


def test_the_facts_of_a_train_on_its_way():
    train = DrawnTrain("A", "east", "D", speed=0.5, latest_arrival=40)
    row = look(dispatched(drawn_scenario(YARD, [train]), 4), "binary_tree")["observation"][0]
    own = {
        "off_map": 0,
        "speed": 0.5,
        "clock": 0.04,
        "trip": of_limit(24),
        "is_due": 1,
        "due_slack_fine": fine(40 - 28),
    }
    assert {name: named(facts.TrainFacts, row)[name] for name in own} == pytest.approx(own)
    left = named(facts.ChoiceFacts, row[facts.TRAIN_FACTS :])
    assert (left["reaches"], left["is_current"], left["detour"], left["delay"]) == (1, 1, 0, 0)
    assert not row[facts.TRAIN_FACTS + facts.CHOICE_FACTS : facts.FACTS].any()


@pytest.mark.parametrize("observation", ["binary_tree", "tree", "pairwise"])
def test_a_partition_covers_each_column_once(observation):
    observer = EnvConfig(ROUGH, observation).observer
    assert sorted(np.concatenate(observer.partition)) == list(range(observer.size))
    assert len(observer.partition.left) == len(observer.partition.right)


@pytest.mark.parametrize(
    ("observation", "options", "message"),
    [
        ("tree", {"deep": 2}, "unknown tree option 'deep'; choose from depth, joins, partitioned, facts"),
        ("tree", {"depth": 2.5}, "depth must be a whole number from 0 to 8, not 2.5"),
        ("pairwise", {"facts": "no"}, "facts must be True or False, not 'no'"),
        ("graph", {"max_nodes": 0}, "max_nodes must be a whole number"),
        ("binary_tree", [3], "observation_options must be a dict"),
    ],
)
def test_a_wrong_option_is_named(observation, options, message):
    with pytest.raises(FlatgymError, match=message):
        flatgym.parallel_env(ROUGH, observation=observation, observation_options=options)


def test_the_manual_names_every_feature_and_the_right_sizes():
    tables = facts.TrainFacts, facts.ChoiceFacts, binary_tree.Section, tree.Properties, tree.Joining
    tables += pairwise.Estimates, pairwise.Conflicts, graph_features.NodeFeatures, graph_features.EdgeFeatures
    assert [name for table in tables for name in table._fields if f"`{name}`" not in MANUAL] == []
    sizes = re.findall(r"\(#(\w+)\).*`observation` \((\d+)\)", MANUAL)
    assert sizes == [
        (name, str(EnvConfig(ROUGH, name).observer.size)) for name in OBSERVATIONS if name not in ("graph", "global")
    ]


def test_the_manual_has_a_picture_of_each_observation_and_every_field_of_the_state():
    assert all(f"(pictures/{name}.png)" in MANUAL for name in OBSERVATIONS)
    assert all((CHECKOUT / "docs" / path).is_file() for path in re.findall(r"pictures/\w+\.png", MANUAL))
    assert [name for name in flatgym.State._fields if f"`{name}`" not in MANUAL] == []
    for row in state.TRAIN_VIEW, state.TIMETABLE_VIEW, state.LEG_VIEW, state.NODE_VIEW:
        assert [name for name in row.names if f"`{name}`" not in flatgym.State.__doc__] == []


@pytest.mark.parametrize(
    "example", re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL), ids=["tree", "own", "extended", "graph", "rail"]
)
def test_the_manuals_examples_run(example):
    if "torch" in example:
        pytest.importorskip("torch_geometric")
    exec(example, {})
