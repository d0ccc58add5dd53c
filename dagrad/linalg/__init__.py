"""Linear algebra and minimisers on pytrees."""

from dagrad.linalg.cg import conjugate_gradients

__all__ = ["conjugate_gradients"]
