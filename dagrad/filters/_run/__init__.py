"""The loop that runs a filter, its records and its checkpoints."""
