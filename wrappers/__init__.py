"""PettingZoo, Gymnasium, Stable-Baselines3 and RLlib faces of the core."""
