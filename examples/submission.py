"""A planner or a trained run as a Flatland submission: a `RailEnvPolicy` and its observation builder.

Copy this file, and set DISPATCHER below. For a trained run, copy its folder to lie beside the file; only
best.safetensors is needed. Wherever it plays, flatgym must be installed. Flatland's own runner then takes both classes:

    mkdir played
    PYTHONPATH=. flatland-trajectory-generate-from-policy --data-dir played --seed 1 \
        --policy submission.Submission --obs-builder submission.Observation

The first episode on a machine compiles kernels, which can take a minute. If the organisers limit the time for a step,
run `python submission.py` while you build your image. It plays one small episode, and the kernels stay cached.
"""

import tempfile
from pathlib import Path

from flatland.env_generation.env_generator import env_generator
from flatland.envs.observations import FullEnvObservation
from flatland.envs.rail_env_policy import RailEnvPolicy
from flatland.trajectories.policy_runner import PolicyRunner

import flatgym

DISPATCHER = "lns"  # a policy's name, or a run folder beside this file
OPTIONS = {}  # such as {"rounds": 200} for lns, or {"trust_code": True} for a run with your own observation or network


class Observation(FullEnvObservation):
    """Gives each train the `RailEnv`, from which flatgym builds the observation that the run was trained on.

    flatgym reads only what a dispatcher may know, and never the malfunctions to come.
    """


class Submission(RailEnvPolicy):
    """The runner builds it with no arguments. One object can play any number of episodes, one after the other."""

    def __init__(self, dispatcher=DISPATCHER):
        run = Path(__file__).parent / dispatcher
        self.policy = flatgym.policy(run if run.exists() else dispatcher, **OPTIONS)

    def act_many(self, handles, observations, **kwargs):
        return self.policy.act_many(handles, observations)


def play(policy, env):
    """One episode in Flatland's runner. Returns its score and the share of trains that arrived."""
    with tempfile.TemporaryDirectory() as folder:
        trajectory = PolicyRunner.create_from_policy(policy, Path(folder), env, snapshot_interval=0)
        result = trajectory.trains_arrived_lookup()
    return result["normalized_reward"], result["success_rate"]


if __name__ == "__main__":
    env, _, _ = env_generator(seed=1, obs_builder_object=Observation())
    print("score {:.4f}, arrived {:.0%}".format(*play(Submission(), env)))
