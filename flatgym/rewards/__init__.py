"""What a train earns."""

from flatgym.rewards.terms import REWARDS, Reward, RewardFacts

__all__ = ["REWARDS", "Reward", "RewardFacts"]
