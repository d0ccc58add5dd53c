"""From Fortran source to routines that can be called: read it, wrap it, build it."""
