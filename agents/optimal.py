"""A short name for `flatgym.agents.baselines.optimal`."""

from flatgym.agents.baselines.optimal import Result, Solver

__all__ = ["Result", "Solver"]
