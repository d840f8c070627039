"""The parts of `parallel_env` as separate wrappers over a `FiveActionEnv`. Each works without the others."""
