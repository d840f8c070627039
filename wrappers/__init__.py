"""The PettingZoo, Gymnasium, SB3 and RLlib faces of the core, and its parts as separate PettingZoo wrappers."""

from flatgym.wrappers.layers import Choices, DecisionsOnly, EpisodeStatistics, Mask, Observe, ShapeReward
from flatgym.wrappers.pettingzoo.five_actions import FiveActionEnv

__all__ = ["Choices", "DecisionsOnly", "EpisodeStatistics", "FiveActionEnv", "Mask", "Observe", "ShapeReward"]
