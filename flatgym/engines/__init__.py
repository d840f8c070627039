"""Two ways to advance a `World` by Flatland's actions: a real RailEnv, and its compiled twin."""
