"""Whole analyses of real reports. `dagrad.experiments` exports them."""
