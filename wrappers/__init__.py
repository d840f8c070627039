"""The PettingZoo, Gymnasium, SB3 and RLlib faces of the core, and its parts as separate PettingZoo wrappers."""

from flatgym.wrappers.layers.choices import Choices
from flatgym.wrappers.layers.decisions_only import DecisionsOnly
from flatgym.wrappers.layers.episode_statistics import EpisodeStatistics
from flatgym.wrappers.layers.mask import Mask
from flatgym.wrappers.layers.observe import Observe
from flatgym.wrappers.layers.shape_reward import ShapeReward
from flatgym.wrappers.pettingzoo.five_actions import FiveActionEnv

__all__ = ["Choices", "DecisionsOnly", "EpisodeStatistics", "FiveActionEnv", "Mask", "Observe", "ShapeReward"]
