"""The command line: verbs, Hydra, messages and exit codes."""
