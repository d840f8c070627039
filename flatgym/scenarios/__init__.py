"""Where episodes come from: suites, generator settings, files, drawings and RailEnvs."""
