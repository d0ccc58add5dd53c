"""Reading Fortran: what its names stand for, and the part of a code base that a routine reaches."""
