"""Planners for small instances that prove their plans optimal, and one that trades the proof for speed."""

from flatgym.agents.baselines.optimal.solver import Result, Solver

__all__ = ["Result", "Solver"]
