"""The Stable-Baselines3 environments, which sb3-contrib's `MaskablePPO` takes as they are."""

from flatgym.wrappers.sb3.dispatch import DispatchVecEnv, sb3_env
from flatgym.wrappers.sb3.trains import TrainsVecEnv, sb3_trains_env

__all__ = ["DispatchVecEnv", "TrainsVecEnv", "sb3_env", "sb3_trains_env"]
