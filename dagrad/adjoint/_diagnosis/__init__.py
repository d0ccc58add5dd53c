"""From a failed test to the routine and the entries that are wrong."""
