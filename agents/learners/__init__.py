"""DQN, its graph form and PPO. Running a trained dense network needs no torch."""
