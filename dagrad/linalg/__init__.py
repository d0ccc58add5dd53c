"""Linear algebra and minimisers on pytrees."""

from dagrad.linalg.cg import conjugate_gradients
from dagrad.linalg.dense import matmul

__all__ = ["conjugate_gradients", "matmul"]
