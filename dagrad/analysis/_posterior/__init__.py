"""How sure an analysis is, at any size."""
