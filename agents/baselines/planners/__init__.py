"""Planners that scale, and what all planners share: the plan, its validator and its execution."""
