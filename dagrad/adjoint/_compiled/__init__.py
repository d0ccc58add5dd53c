"""Calls into Fortran and C, in a process that may crash."""
