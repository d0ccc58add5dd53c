"""The Gauss-Newton Hessian of the cost, in the control variable."""

from jaxtyping import ArrayLike

from dagrad._core import tree
from dagrad._core.tree import Vector
from dagrad.analysis._base.cost import Cost
from dagrad.forecast import Storage
from dagrad.linalg import implicit
from dagrad.linalg.maps import linearise, transpose
from dagrad.system import System

_FAILURE = (
    "The solve for the analysis error did not converge: the Hessian is singular or nearly so. "
    "Give a `background_error`, or use float64."
)


class Hessian:
    """The pieces of A = I + Uᵀ Hᵀ R⁻¹ H U at one state."""

    def __init__(self, problem: System, at: Vector, storage: Storage, throw: bool) -> None:
        self.failure = _FAILURE if throw else None
        cost = Cost(problem, storage)
        self.window, self.control = cost.window, cost.start
        self.U, self.weigh, self.prior = (
            cost.increment,
            cost.misfit.weigh,
            float(cost.has_background),
        )
        self.Ut = transpose(self.U, self.control)
        self.predicted, self.H, self.Ht = linearise(self.window.observe, at)

    def pull(self, v: Vector) -> Vector:
        """Hᵀ R⁻¹ H U v"""
        return self.Ht(self.weigh(self.H(self.U(v))))

    def hessian(self, v: Vector) -> Vector:
        return tree.add(self.Ut(self.pull(v)), v, self.prior)

    def solve(
        self, v: Vector, tolerance: ArrayLike | None = None, limit: int = implicit.MAX_ITERATIONS
    ) -> Vector:
        """A⁻¹ v: to rounding, or roughly to a given tolerance."""
        rough = tolerance is not None
        return implicit.solve(
            self.hessian, v, failure=self.failure, tolerance=tolerance, rough=rough, limit=limit
        )
