"""A user's program, written against release 0.1.0. It uses every public name, argument and flag of that release.

It is frozen: if it fails, mend flatgym, and leave this file alone. To see that it passes on the release itself, run
`PYTHONPATH=CHECKOUT python frozen_program.py` with a checkout of commit d29054a.
"""

import contextlib
import copy
import csv
import importlib
import importlib.resources
import io
import json
import os
import pickle
import re
import runpy
import signal
import sys
import tempfile
from pathlib import Path
from unittest import mock

import gymnasium
import numpy as np
import pettingzoo

import flatgym

CHECKOUT = Path(flatgym.__file__).parents[1]
INSTANCE = "flatland3/0/0"
FIGURES = ["score", "arrived", "on_time", "deadlocked", "policy_seconds"]
SETTINGS = {
    "observation": "binary_tree",
    "observation_options": {"depth": 1},
    "mask": "cpr",
    "reward": "shaped",
    "engine": "compiled",
    "plain_box": True,
    "render_mode": "ansi",
}
PARTS = []

# What the release gave.
PLAIN_RETURN = -662
NAMED_RETURNS = {"flatland": 0, "waelter-steps": 61, "waelter": 102, "shaped": 10.21, "team": 0, "congestion": -0.212}
EVERY_TERM_RETURN = 2.383
CPR_SCORE = 0.9324


def part(function):
    """Each part runs in an empty working directory."""
    PARTS.append(function)
    return function


def passing_loop():
    trains = [
        flatgym.DrawnTrain("B", "east", "D"),
        flatgym.DrawnTrain(
            start="C",
            heading="west",
            target="A",
            speed=0.5,
            earliest_departure=2,
            latest_arrival=50,
            stops=[("B", 0, 45)],
        ),
    ]
    drawing = r"""
            /--\
        -AB-<-->-CD-
    """
    return flatgym.drawn_scenario(drawing=drawing, trains=trains, step_limit=60, breakdowns=[(4, 0, 10)])


def rail_env(trains=2):
    from flatland.envs.line_generators import sparse_line_generator
    from flatland.envs.observations import FullEnvObservation
    from flatland.envs.rail_env import RailEnv
    from flatland.envs.rail_generators import sparse_rail_generator

    generators = sparse_rail_generator(max_num_cities=2), sparse_line_generator()
    env = RailEnv(30, 30, *generators, number_of_agents=trains, obs_builder_object=FullEnvObservation())
    env.reset(random_seed=1)
    return env


def play(env):
    """The team's return and the last infos, when every train takes its first allowed choice."""
    observations, infos = env.reset(seed=0)
    total = 0.0
    while env.agents:
        masks = {agent: infos[agent].get("action_mask") for agent in env.agents}
        masks = {agent: observations[agent]["action_mask"] if mask is None else mask for agent, mask in masks.items()}
        observations, rewards, _, _, infos = env.step({agent: mask.argmax() for agent, mask in masks.items()})
        total += sum(rewards.values())
    return total, infos


def command(script, flags, expected=0):
    """Runs train.py or evaluate.py, and returns what it printed."""
    code, printed, handler = 0, io.StringIO(), signal.getsignal(signal.SIGINT)
    with mock.patch("sys.argv", [script, *flags.split()]), contextlib.redirect_stdout(printed):
        try:
            runpy.run_path(str(CHECKOUT / script), run_name="__main__")
        except SystemExit as ending:
            code = ending.code or 0
        finally:
            signal.signal(signal.SIGINT, handler)
    assert code == expected, f"{script} {flags} exited with {code}"
    return printed.getvalue()


def read_json(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def holds(table, expected):
    """Later releases may add keys."""
    return all(
        holds(table[key], value) if isinstance(value, dict) else table[key] == value for key, value in expected.items()
    )


@part
def import_paths():
    for name in ("agents", "rail", "rendering", "rewards", "wrappers"):
        assert getattr(flatgym, name) is importlib.import_module(f"flatgym.{name}")
    from flatgym.agents.optimal import Result, Solver
    from flatgym.agents.policy import Policy
    from flatgym.rendering import Renderer
    from flatgym.rewards import Reward, RewardFacts

    assert all(isinstance(kind, type) for kind in (Result, Solver, Policy, Renderer))
    assert (Reward, RewardFacts) == (flatgym.Reward, flatgym.RewardFacts)
    everything = {}
    exec("from flatgym import *", everything)
    assert {"parallel_env", "Scenario", "policy"} <= set(everything)
    assert isinstance(flatgym.__version__, str)
    with mock.patch.dict(os.environ, FLATGYM_CACHE="elsewhere"):
        assert flatgym.cache_folder() == Path("elsewhere")


@part
def parallel_environment():
    env = flatgym.parallel_env()
    total, infos = play(env)
    assert total == PLAIN_RETURN
    assert {"time", "deciding", "arrived", "deadlocked", "action", "overridden"} <= set(infos.popitem()[1])
    assert env.possible_agents == [f"train_{train}" for train in range(7)]
    assert env.observation_space("train_0")["observation"].shape == (147,) and env.action_space("train_0").n == 3
    assert env.state().shape == (44, 30, 30)
    assert play(copy.deepcopy(env))[0] == play(pickle.loads(pickle.dumps(env)))[0] == total
    assert play(pettingzoo.make("parallel", "flatgym/trains-v0", scenario="flatland3/0"))[0] == total
    assert play(flatgym.parallel_env(engine="flatland"))[0] == total

    env = flatgym.parallel_env(scenario=INSTANCE, fixed_agents=True, **SETTINGS)
    assert set(play(env)[1]) == set(env.possible_agents)
    assert isinstance(env.render(), str)
    env = flatgym.parallel_env(INSTANCE, engine="auto", render_mode="rgb_array")
    env.reset()
    assert env.render().dtype == np.uint8
    assert flatgym.parallel_env(INSTANCE, render_mode="human").render_mode == "human"
    env.close()
    try:
        flatgym.parallel_env(mask="unknown")
    except flatgym.FlatgymError as error:
        assert isinstance(error, ValueError)
    else:
        raise AssertionError("an unknown mask was accepted")


@part
def aec_environment():
    assert isinstance(pettingzoo.make("aec", "flatgym/trains-v0"), pettingzoo.AECEnv)
    env = flatgym.env(scenario=INSTANCE, fixed_agents=False, **SETTINGS)
    env.reset(seed=0)
    for _ in env.agent_iter():
        _, _, terminated, truncated, info = env.last()
        env.step(None if terminated or truncated else info["action_mask"].argmax())
    assert not env.agents


@part
def one_dispatcher():
    env = gymnasium.make("flatgym/Dispatch-v0", scenario=INSTANCE, **SETTINGS)
    (observation, info), total, ended = env.reset(seed=0), 0.0, False
    assert observation.shape == (83,)
    while not ended:
        _, reward, terminated, truncated, info = env.step(env.action_masks().argmax())
        total, ended = total + reward, terminated or truncated
    assert np.isclose(total, info["returns"].sum())
    assert {"train", "deciding", "time", "arrived", "deadlocked", "action", "overridden"} <= set(info)
    assert {"score", "arrived", "on_time", "deadlocked", "steps", "trains"} <= set(info["statistics"])


@part
def vector_environments():
    for mode in gymnasium.vector.AutoresetMode:
        envs = flatgym.vector_env(num_envs=2, scenario=INSTANCE, autoreset_mode=mode.value, **SETTINGS)
        assert envs.metadata["autoreset_mode"] == mode
        envs.reset(seed=0)
        observations, *_, infos = envs.step(envs.action_masks().argmax(axis=1))
        assert observations.shape == (2, 83) and infos["train"].shape == infos["time"].shape == (2,)
    assert flatgym.vector_env(2).metadata["autoreset_mode"].value == "NextStep"
    assert gymnasium.make_vec("flatgym/Dispatch-v0", 3).reset(seed=0)[0]["action_mask"].shape == (3, 3)

    envs = flatgym.sb3_env(num_envs=2, scenario=INSTANCE, **SETTINGS)
    envs.reset()
    observations, rewards, dones, infos = envs.step(envs.action_masks().argmax(axis=1))
    assert observations.shape == (2, 83) and len(rewards) == len(dones) == len(infos) == 2


@part
def rllib_environment():
    observations, _ = flatgym.rllib_env().reset(seed=0)
    assert all(set(seen) == {"observations", "action_mask"} for seen in observations.values())
    env = flatgym.rllib_env(config={"scenario": INSTANCE, "fixed_agents": False, **SETTINGS})
    observations, infos = env.reset(seed=0)
    terminations = env.step({agent: infos[agent]["action_mask"].argmax() for agent in observations})[2]
    assert terminations["__all__"] is False


@part
def observations_and_masks():
    from flatland.core.env_observation_builder import ObservationBuilder
    from flatland.envs.observations import TreeObsForRailEnv

    def first(observation, **options):
        env = flatgym.parallel_env(INSTANCE, observation=observation, observation_options=options)
        return env.reset(seed=0)[0]["train_0"]

    class Handle(ObservationBuilder):
        def reset(self, env=None):
            pass

        def get(self, handle=0):
            return np.array([handle + 1.0])

    assert first("tree")["observation"].shape == (289,)
    assert first("tree", depth=1, joins=True, partitioned=True, facts=True)["observation"].shape == (2, 84)
    assert first("pairwise")["observation"].shape == (65,)
    assert first("pairwise", facts=False)["observation"].shape == (4,)
    assert first("global", facts=True)["facts"].shape == (51,)
    assert first("global")["observation"].shape == (44, 30, 30)
    assert "F" in first(TreeObsForRailEnv(max_depth=1))["observation"].childs
    assert first(Handle(), space=gymnasium.spaces.Box(0, 9, (1,)))["observation"] == [1]

    graph = first("graph", max_nodes=400, route_nodes=4)
    shapes = {"nodes": (400, 8), "edges": (800, 9), "edge_index": (2, 800), "counts": (2,), "facts": (51,)}
    shapes |= {"places": (4,), "approach": (4,), "routes": (2, 4), "route_times": (2, 4), "action_mask": (3,)}
    assert {name: array.shape for name, array in graph.items()} == shapes
    batch = flatgym.to_geometric(observations=[graph, graph])
    assert batch.x.shape == (2 * graph["counts"][0], 8) and batch.edge_attr.shape[1] == 9
    assert batch.places.shape == (2, 4)

    for mask in ("valid", "intersection", "cpr", "slots"):
        infos = play(flatgym.parallel_env(passing_loop(), mask=mask))[1]
        assert mask in ("valid", "intersection") or all(info["arrived"] for info in infos.values())


@part
def rewards():
    def total(reward):
        return round(play(flatgym.parallel_env(passing_loop(), reward=reward))[0], 3)

    assert [total(name) for name in NAMED_RETURNS] == list(NAMED_RETURNS.values())
    weights = "flatland timetable step cell progress arrival arrival_by_limit deadlock stop waiting blocking"
    every_term = dict.fromkeys([*weights.split(), "booking_ahead"], 1.0)
    assert total(flatgym.Reward(**every_term, foresight=True, per_limit=True, team_share=0.5)) == EVERY_TERM_RETURN

    def own(facts):
        assert isinstance(facts, flatgym.RewardFacts) and facts.time <= facts.step_limit == 60
        assert len(facts.moved) == len(facts.deadlocked) == len(facts.cells_to_go) == 2
        return facts.flatland + 10 * facts.arrived

    assert total(own) == total(flatgym.Reward(flatland=1, arrival=10))


@part
def wrappers():
    from flatgym.wrappers import Choices, DecisionsOnly, EpisodeStatistics, FiveActionEnv, Mask, Observe, ShapeReward

    env = FiveActionEnv(scenario=INSTANCE, engine="auto", render_mode="ansi")
    assert env.action_space("train_0").n == FiveActionEnv().action_space("train_0").n == 5
    env = DecisionsOnly(env=ShapeReward(env=Choices(env=env), reward="shaped"))
    env = EpisodeStatistics(env=Observe(env=Mask(env=env, mask="cpr"), observation="binary_tree", depth=1))
    total, infos = play(env)
    assert np.isclose(total, play(flatgym.parallel_env(INSTANCE, reward="shaped"))[0])
    assert {"return", "statistics"} <= set(infos.popitem()[1])
    assert np.isclose(total, play(Observe(Mask(DecisionsOnly(ShapeReward(Choices(FiveActionEnv(INSTANCE)))))))[0])


@part
def scenarios():
    from flatland.envs.persistence import RailEnvPersister

    settings = flatgym.Scenario(
        width=30,
        height=30,
        trains=3,
        cities=2,
        rail_pairs_in_city=2,
        rails_between_cities=2,
        grid_mode=False,
        level_free_share=0.0,
        intermediate_stops=0,
        speeds={1.0: 0.5, 0.5: 0.5},
        malfunction_interval=100,
        malfunction_duration=(2, 5),
        step_limit=200,
        seed=1,
        maps=1,
    )
    assert flatgym.Scenario().trains == 7
    Path("saves").mkdir()
    RailEnvPersister.save(rail_env(), "saves/Test_0_Level_0.pkl")
    packaged = importlib.resources.files("env_data.tests") / "test_002.mpk"  # flatland-rl 4.3.0 cannot write this kind
    Path("save.mpk").write_bytes(packaged.read_bytes())
    Path("metadata.csv").write_text("test_id,env_id,n_agents,x_dim,y_dim,n_cities,seed\nTest_0,Level_0,4,30,30,2,1\n")
    for scenario, trains in [
        (settings, 3),
        ("flatland3/0/0-1", 7),
        ("vrsp2019/0/0", 50),
        ("saves/Test_0_Level_0.pkl", 2),
        (Path("save.mpk"), 2),
        ("saves", 2),
        ("metadata.csv", 4),
        (rail_env(), 2),
        ([passing_loop(), "save.mpk"], 2),
    ]:
        assert len(flatgym.parallel_env(scenario).reset(seed=0)[0]) == trains


@part
def rail_graphs():
    from flatgym.rail import RailGraph, Trip, rail_graph

    graph = rail_graph(scenario=INSTANCE, seed=0)
    trip = graph.trips[0]
    assert isinstance(graph, RailGraph) and trip == Trip(start=trip.start, target=trip.target)
    path = graph.shortest_path(start=trip.start, target=trip.target, junctions_only=False)
    assert len(path) - 1 == graph.distance_map(target=trip.target)[trip.start]
    assert graph.deviation_paths(start=trip.start, target=trip.target, junctions_only=True)
    assert len(graph.junction_graph()) < len(graph.cell_graph())
    assert {"is_fork", "is_switch", "is_target"} <= set(graph.cell_graph().nodes[path[0]])
    assert {"side", "weight"} <= set(graph.cell_graph().edges[path[0], path[1]])


@part
def policies():
    from flatland.envs.rail_env_policy import RailEnvPolicy

    solver = {"objective": "makespan", "time_limit": 5}
    planner = {"orders": ["due", "-conflicts+path"], "on_malfunction": "replan", "arrival_bonus": 0.4}
    options = {
        "idle": {},
        "random": {"mask": "cpr", "seed": 1},
        "shortest-path": {"priority": "handle"},
        "cpr": {"priority": "status+speed+path"},
        "slots": {"priority": "free-steps"},
        "pp": {**planner, "group": 2},
        "lns": {**planner, "rounds": 5, "seconds": None, "repair_share": 0.2, "neighbourhood": 2, "seed": 1},
        "cbs": {**solver, "tie_break": "C"},
        "cbs-corridor": {**solver, "tie_break": "D", "prune": False},
        "od-id": {**solver, "search": "od"},
        "anytime": {**solver, "max_group": 2},
        "milp": solver,
        **{name: {} for name in ("dqn-cpr", "ppo-cpr", "gnn-cpr", "dqn-slots")},
    }
    env = rail_env(trains=1)
    for name, own in options.items():
        assert isinstance(getattr(flatgym.agents, name.replace("-", "_"))(), RailEnvPolicy)
        policy, dones = flatgym.policy(name=name, **own), {"__all__": False}
        observations, _ = env.reset(False, False)
        while not dones["__all__"]:
            observations, _, dones, _ = env.step(policy.act_many([0], observations=list(observations.values())))
        assert isinstance(policy.note, str)
        assert name == "random" or (env.agents[0].state.name == "DONE") == (name != "idle"), name


OWN_POLICIES = """
import numpy as np
from flatland.envs.observations import FullEnvObservation
from flatland.envs.rail_env_action import RailEnvActions
from flatland.envs.rail_env_policy import RailEnvPolicy

from flatgym.agents.policy import Policy


class Staggered(RailEnvPolicy):
    def __init__(self, gap=10):
        self.gap, self.note = gap, f"gap {gap}"

    def act_many(self, handles, observations, **kwargs):
        time = observations[0]._elapsed_steps
        return {train: RailEnvActions.MOVE_FORWARD for train in handles if time >= train * self.gap}


class Still(Policy):
    def start(self, world):
        self.trains = len(world.trains)

    def act(self):
        return np.zeros(self.trains, np.int8)


class Broken(Staggered):
    def act_many(self, handles, observations, **kwargs):
        raise RuntimeError("broken on purpose")


def builder():
    return FullEnvObservation()
"""


@part
def evaluating():
    Path("frozen_policies.py").write_text(OWN_POLICIES)
    own = "frozen_policies:Staggered,gap=30,obs_builder=frozen_policies:builder frozen_policies:Still"
    flags = "--suite flatland3 --tests 0 --levels 0-1 --reference idle --replay 0/0 --replay 0/1 --engine auto"
    command("evaluate.py", f"cpr idle baseline {own} {flags} --workers 0 --out report --gif episode.gif")
    results = read_json("report/results.json")
    assert {"format", "versions", "settings", "reference", "episodes", "summary"} <= set(results)
    assert {"episodes", "failed", *FIGURES, "intervals", "differences"} <= set(results["summary"]["cpr"])
    assert round(results["summary"]["cpr"]["score"], 4) == CPR_SCORE and results["reference"] == "idle"
    assert results["summary"]["frozen_policies:Still"]["score"] == results["summary"]["idle"]["score"]
    with Path("report/results.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 10 and "gap 30" in {row["note"] for row in rows}
    assert {"policy", "instance", "test", "level", "trains", *FIGURES, "note", "error"} <= set(rows[0])
    assert Path("report/report.html").exists() and Path("episode.gif").read_bytes().startswith(b"GIF")

    command("evaluate.py", "cpr --scenario flatland3/0 --validation --episodes 2 --salt 5 --workers 0 --out draws")
    assert len(read_json("draws/results.json")["episodes"]) == 2
    command("evaluate.py", f"frozen_policies:Broken --scenario {INSTANCE} --workers 0", expected=1)
    command("evaluate.py", "unknown", expected=2)
    assert re.search(r"--ray\b", command("evaluate.py", "--help"))


BRIEF = f"--scenario {INSTANCE} --validations 1 --validation-episodes 1"
DEFAULTS = {
    "agent": "dqn",
    "envs": 12,
    "gamma": 1.0,
    "reward_scale": 10.0,
    "warm_start": "none",
    "warm_steps": 200_000,
    "seed": 1,
    "device": "cpu",
    "network": {"hidden": [64, 64], "partitioned": True},
    "dqn": {
        "double": True,
        "dueling": True,
        "bellman": "max",
        "bellman_temperature": 0.05,
        "exploration": "epsilon",
        "epsilon": [0.05, 0.005],
        "temperature": [0.05, 0.005],
        "replay": "uniform",
        "replay_size": 300_000,
        "n_step": 8,
        "gap": 0.5,
        "learning_rate": [2e-3, 1e-4],
        "batch_size": 512,
        "replay_ratio": 3.0,
        "target_period": 50,
        "learning_starts": 20_000,
    },
    "gnn": {"width": 16, "rounds": 2, "period": 16},
    "ppo": {
        "rollout": 65_536,
        "epochs": 3,
        "batch_size": 1024,
        "learning_rate": [2e-3, 3e-4],
        "gae_lambda": 0.9,
        "clip_range": 0.2,
        "entropy": 0.01,
    },
    "curriculum": False,
    "observation": "auto",
    "observation_options": [],
    "mask": "cpr",
    "reward": "congestion",
    "reward_options": [],
    "arrival_weight": 0.2,
    "checkpoint_seconds": 30.0,
    "threads": 1,
}


@part
def training_defaults():
    command("train.py", f"{BRIEF} --steps 100")
    (run,) = Path("runs").iterdir()
    assert holds(read_json(run / "config.json")["settings"], DEFAULTS)
    assert all((run / name).exists() for name in ("best.safetensors", "last.safetensors", "curve.csv", "baselines"))
    command("train.py", f"--resume {run} --minutes 0.001")
    command("evaluate.py", f"{run} {run}/last.safetensors --scenario {INSTANCE} --workers 0")
    assert flatgym.policy(run).note == ""
    command("train.py", f"{BRIEF} --out {run}", expected=2)
    assert re.search(r"--ray\b", command("train.py", "--help"))


@part
def training_flags():
    flags = f"""
        {BRIEF} --scenario {INSTANCE} flatland3/0/1 --curriculum --agent dqn --envs 2 --gamma 0.99 --reward-scale 5
        --warm-start always-go --warm-steps 50 --seed 3 --device cpu --observation binary_tree
        --observation-options depth=1 --mask cpr --reward shaped --reward-options team_share=0.5 --steps 400
        --arrival-weight 0.1 --checkpoint-seconds 5 --threads 1 --network.hidden 8 4 --network.no-partitioned
        --dqn.no-double --dqn.no-dueling --dqn.bellman softmax --dqn.bellman-temperature 0.1
        --dqn.exploration boltzmann --dqn.epsilon 0.2 0.1 --dqn.temperature 0.2 0.1 --dqn.replay prioritized
        --dqn.replay-size 1000 --dqn.n-step 2 --dqn.gap 0 --dqn.learning-rate 0.001 0.0005 --dqn.batch-size 16
        --dqn.replay-ratio 1 --dqn.target-period 5 --dqn.learning-starts 50 --out dqn
    """
    command("train.py", flags)
    expected = {"gamma": 0.99, "network": {"hidden": [8, 4], "partitioned": False}, "dqn": {"double": False}}
    assert holds(read_json("dqn/config.json")["settings"], expected)

    flags = """--agent ppo --no-curriculum --network.partitioned --ppo.rollout 240 --ppo.epochs 1 --ppo.batch-size 60
        --ppo.learning-rate 0.001 0.0005 --ppo.gae-lambda 0.8 --ppo.clip-range 0.1 --ppo.entropy 0"""
    command("train.py", f"{BRIEF} {flags} --steps 240 --out ppo")
    assert holds(read_json("ppo/config.json")["settings"], {"agent": "ppo", "ppo": {"gae_lambda": 0.8}})

    flags = "--agent gnn --observation graph --gnn.width 4 --gnn.rounds 1 --gnn.period 8 --dqn.double --dqn.dueling"
    command("train.py", f"{BRIEF} {flags} --steps 100 --out gnn")
    assert holds(read_json("gnn/config.json")["settings"], {"gnn": {"width": 4, "rounds": 1, "period": 8}})


@part
def training_files_and_presets():
    Path("run.toml").write_text("steps = 1e2\nreward_options = { waiting = -0.5 }\n\n[dqn]\nn_step = 3\n")
    command("train.py", f"{BRIEF} --config run.toml --seeds 4 --out seeds")
    assert holds(read_json("seeds/seed-4/config.json")["settings"], {"steps": 100, "seed": 4, "dqn": {"n_step": 3}})
    for preset in ("waelter", "kopacz", "calbi", "dqn-cpr", "ppo-cpr", "gnn-cpr", "dqn-slots"):
        command("train.py", f"--preset {preset} {BRIEF} --steps 60 --ppo.rollout 60 --envs 2 --out {preset}")
        assert Path(preset, "best.safetensors").exists()


if __name__ == "__main__":
    print(flatgym.__file__)
    for function in PARTS:
        if function.__name__ in (sys.argv[1:] or [function.__name__]):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                function()
            print(function.__name__, "passed", flush=True)
