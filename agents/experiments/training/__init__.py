"""The one training loop, its settings, its run folder and its logs."""
