"""The cost function in a control that is centred on the analysis, and whitened there."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dagrad._core import tree
from dagrad._core.tree import Scalar, Vector
from dagrad._tracing.compiled import compiled
from dagrad._tracing.meshes import readable_on_any_mesh
from dagrad.analysis._base.cost import Cost, CostFunction
from dagrad.analysis._posterior.laplace import Laplace, Precision
from dagrad.errors import InputError
from dagrad.linalg.blocks import Rows
from dagrad.linalg.dense import matmul


def control_of(laplace: Laplace) -> Vector:
    if laplace.control is not None:
        return laplace.control
    if not laplace.is_minimum:
        raise InputError("This method finds no minimum of the cost; use Var3D, Var4D or BLUE.")
    if laplace.system.background_error is None:
        return tree.add(laplace.unknowns, laplace.system.background, -1)
    return _linear_control(laplace)


@compiled
def _linear_control(laplace: Laplace) -> Vector:
    """A⁻¹ Gᵀ R^-½ d, for a method that works in the space of the observations."""
    A = Precision(laplace)
    return A.solve(A.Ut(A.Ht(A.weigh(A.window.departures(A.predicted)))))


@compiled
def _shrinking(laplace: Laplace, rank: int) -> tuple[Rows, Float[Array, " r"]]:
    """V and w, with A^-½ = I + Vᵀ diag(w) V."""
    A = Precision(laplace)
    _, values, vectors = A.leading(rank)
    return vectors, jax.lax.rsqrt(A.prior + values**2) - 1


@readable_on_any_mesh
class Whitened(CostFunction):
    """J(χa + A^-½ z) for a flat z, which is ½ zᵀz and a constant if the problem is linear."""

    def __init__(self, laplace: Laplace, control: Vector, rank: int) -> None:
        self._centre = tree.flatten(control)
        if laplace.system.background_error is None:  # the first guess is then only an origin
            moved = dataclasses.replace(laplace.posed, background=laplace.unknowns)
            linear = dataclasses.replace(laplace.system, background=laplace.unknowns)
            laplace = eqx.tree_at(lambda a: (a.posed, a.system), laplace, (moved, linear))
            self._centre = jnp.zeros_like(self._centre)
        self._laplace, self._cost = laplace, Cost(laplace.posed, "auto")
        self._window = self._cost.window
        self._vectors, self._shrink = _shrinking(laplace, rank)

    def _control(self, z: Float[Array, " n"]) -> Vector:
        step = z + matmul(self._shrink * matmul(self._vectors, z), self._vectors)
        return tree.unflatten(self._centre + step, self._cost.start)

    @property
    def start(self) -> Float[Array, " n"]:
        return jnp.zeros_like(self._centre)

    def state(self, control: Vector) -> Vector:
        return self._laplace.state(self._cost.state(self._control(control)))

    def __call__(self, control: Vector) -> Scalar:
        return self._cost(self._control(control))

    def background_cost(self, control: Vector) -> Scalar:
        return self._cost.background_cost(self._control(control))

    def observation_cost(self, control: Vector) -> Scalar:
        return self._cost.observation_cost(self._control(control))
