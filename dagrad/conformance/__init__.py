"""Checks that a subclass keeps the promises of its base."""
