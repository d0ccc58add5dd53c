"""Error statistics and quality control, from the observations themselves."""
