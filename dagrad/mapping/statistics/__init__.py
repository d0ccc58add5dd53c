"""Error statistics between places, fitted to the reports."""
