"""The tests that a tangent and an adjoint must pass."""
