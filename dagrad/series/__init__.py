"""Whole analyses of time series. `dagrad.experiments` exports them."""
