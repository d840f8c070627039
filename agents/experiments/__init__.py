"""Training runs, evaluations and their reports, on one machine or a cluster."""
