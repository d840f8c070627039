"""Readers of users' scenarios: Flatland's saves, tables of settings, and live RailEnvs."""
