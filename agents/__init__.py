"""Planners, learners, and the loops that train and evaluate them."""
