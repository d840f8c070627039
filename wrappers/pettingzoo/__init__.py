"""The PettingZoo environments, in which each train is an agent."""
