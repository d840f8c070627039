"""Policies that do not learn: rules, planners and optimal solvers."""
