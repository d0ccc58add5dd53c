"""Minimisers, their stopping rule, and the derivative of a minimum."""
