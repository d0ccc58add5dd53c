"""Analyses of real reports, cycled through time."""
