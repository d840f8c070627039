"""Train one policy, shared by all trains, with RLlib's PPO on a local Ray. It needs the `ray` and `train` extras.

python examples/rllib_ppo.py [iterations]
"""

import os
import site
import sys
import tempfile
from pathlib import Path

import flatgym


def keep_ray_local(home: str) -> None:
    """Ray then speaks to loopback alone. Call this before importing it.

    Even with usage statistics off, Ray asks three clouds' metadata services where it runs, unless it finds a cluster
    file in the home folder. So it gets a home of its own, with an empty one.
    """
    Path(home, "ray_bootstrap_config.yaml").write_text("{}")
    os.environ.update(
        FLATGYM_CACHE=str(flatgym.cache_folder()),  # this and the next would move with the home
        PYTHONUSERBASE=site.getuserbase(),
        HOME=home,
        USERPROFILE=home,
        RAY_AUTH_MODE="token",  # Ray makes a throwaway one in this home
        RAY_USAGE_STATS_ENABLED="0",
        RAY_USAGE_STATS_REPORT_URL="off",
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",  # on any system: use 127.0.0.1, not the outward address
    )


def train(iterations: int = 10) -> None:
    import ray
    from ray.rllib.algorithms.ppo import PPOConfig
    from ray.rllib.core.rl_module.rl_module import RLModuleSpec
    from ray.rllib.examples.rl_modules.classes.action_masking_rlm import ActionMaskingTorchRLModule

    settings = {"scenario": flatgym.Scenario(trains=7, maps=2), "reward": "shaped", "observe": "deciding"}
    config = (
        PPOConfig()
        .environment(flatgym.rllib_env, env_config=settings)
        .multi_agent(policies={"train"}, policy_mapping_fn=lambda agent, episode, **_: "train")
        .rl_module(rl_module_spec=RLModuleSpec(ActionMaskingTorchRLModule))
        .env_runners(num_env_runners=1, batch_mode="complete_episodes", sample_timeout_s=600)  # it may have to compile
        .training(train_batch_size_per_learner=256, minibatch_size=128, num_epochs=4)
    )
    with ray.init("local", num_cpus=2, include_dashboard=False):
        algorithm = config.build_algo()
        for iteration in range(1, iterations + 1):
            result = algorithm.train()
            team, loss = result["env_runners"]["episode_return_mean"], result["learners"]["train"]["total_loss"]
            print(f"iteration {iteration}: mean team return {team:.3f}, loss {loss:.3f}")
        algorithm.stop()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        keep_ray_local(folder)
        train(*map(int, sys.argv[1:]))
