"""The Gaussian about an analysis, and the algebra of its precision."""

import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from dagrad._core import tree
from dagrad._core.checks import is_traced
from dagrad._core.partition import replaced
from dagrad._core.tree import Map, Vector
from dagrad.analysis._base.hessian import Hessian
from dagrad.analysis._base.method import Method
from dagrad.analysis._base.solved import Solved
from dagrad.analysis._base.square_root import SquareRoot, is_affordable
from dagrad.analysis._base.window import Forced, Path, Window
from dagrad.analysis.variational import Var4D, Variational
from dagrad.covariance import Covariance
from dagrad.linalg import implicit
from dagrad.linalg.blocks import Allowed, Rows, orthonormal, solve_together
from dagrad.linalg.dense import matmul
from dagrad.linalg.maps import blocks, tabulate, transpose
from dagrad.models.stepping import is_costly
from dagrad.prepare import Restore
from dagrad.system import System

T = TypeVar("T")
_WIDEST, _BLOCK_BYTES = 80, 2**27  # of the rows that are solved for together
_ITERATIONS = 8  # that a block seldom takes fewer of


class Laplace(eqx.Module):
    """All that the error of an analysis depends on."""

    posed: System
    system: System  # the same, with B and R Gaussian about the analysis
    method: Method
    restore: Restore
    unknowns: Vector
    control: Vector
    ensemble: Vector
    learnt: Map | None
    is_stiff: bool = eqx.field(static=True)  # so that the dense form serves wherever it fits

    def __init__(self, solved: Solved) -> None:
        self.posed = solved.posed()
        self.system = solved.linearised(self.posed)
        self.method, self.restore, self.unknowns = solved.method, solved.restore, solved.unknowns
        self.control, self.ensemble, self.learnt = solved.control, solved.ensemble, solved.learnt
        self.is_stiff = False

    @property
    def is_minimum(self) -> bool:
        """Whether its error is the inverse Hessian. Any other method knows its own."""
        is_global = self.method.is_optimal and getattr(self.method, "radius", None) is None
        return is_global or isinstance(self.method, Variational)

    @property
    def is_stacked(self) -> bool:
        """Whether its unknowns are the fields at several times, as in EnVar."""
        first = self.method.initial(self.unknowns)
        return not isinstance(self.unknowns, Forced | Path) and not tree.same_shapes(
            first, self.unknowns
        )

    def by_entry(self, shares: Vector) -> Vector:
        """From shares of the unknowns to those of the fields. In a stack, all times count."""
        if self.is_stacked:
            return jax.tree.map(lambda a: a.sum(0), shares)
        return self.method.initial(shares)

    @property
    def at(self) -> Vector:
        """Where the model and the operators are linearised."""
        return self.unknowns if self.method.relinearises else self.system.background

    def state(self, unknowns: Vector) -> PyTree:
        return self.restore.state(self.method.initial(unknowns))

    def covariance(self) -> Covariance:
        return self.method.covariance(self.system, self.unknowns)

    def factorised(self, count: int) -> SquareRoot | None:
        """The dense form, if that costs less than the iterations for so many rows."""
        system = self.system
        window = Window(system)
        like = system.background if window.B is None else window.B.control_structure
        least = 32 if is_costly(system.model, system.background, system.last_step) else 256
        is_small = min(tree.size(like), tree.size(window.values)) <= max(least, _ITERATIONS * count)
        is_wanted = is_small or self.is_stiff
        return SquareRoot(window, self.at) if is_wanted and is_affordable(window) else None


def retried(laplace: Laplace, work: Callable[[Laplace], T]) -> T:
    """In a plain call, the dense form takes over if the problem is too stiff for iterations."""
    found = work(laplace)
    if is_traced(found) or not any(np.isnan(a).any() for a in jax.tree.leaves(found)):
        return found
    return work(replaced(laplace, is_stiff=True))


class Precision(Hessian):
    """A = I + GᵀG on flat controls, where G = R^-½ H U. With no background the I is absent."""

    def __init__(self, laplace: Laplace) -> None:
        storage = laplace.method.trajectory if isinstance(laplace.method, Var4D) else "auto"
        super().__init__(laplace.system, laplace.at, storage, throw=False)
        self._learnt, self.whiten = laplace.learnt, self.window.whitener()
        self.whiten_transpose = transpose(self.whiten, self.window.values)
        self.size, self.count = tree.size(self.control), tree.size(self.window.R.control_structure)

    def increment(self, v: Float[Array, " n"]) -> Vector:
        return self.U(tree.unflatten(v, self.control))

    def G(self, v: Float[Array, " n"]) -> Float[Array, " p"]:
        return self.whiten(self.H(self.increment(v)))

    def Gt(self, w: Float[Array, " p"]) -> Float[Array, " n"]:
        return tree.flatten(self.Ut(self.Ht(self.whiten_transpose(w))))

    def product(self, rows: Rows, weight: ArrayLike = 1) -> Rows:
        """With the observations' term times a `weight`."""

        def data(v: Array) -> Array:
            return tree.flatten(self.Ut(self.pull(tree.unflatten(v, self.control))))

        return self.prior * rows + weight * jax.vmap(data)(rows)

    def width(self, count: int) -> int:
        """Of the equal blocks that so many rows are solved in."""
        each = tree.nbytes((self.control, self.window.background, self.window.values))
        most = max(1, min(_WIDEST, self.size, _BLOCK_BYTES // each))
        return math.ceil(count / math.ceil(count / most))

    def solve_rows(self, b: Rows, allowed: Allowed, weight: ArrayLike | None = None) -> Rows:
        """For one block."""

        def product(rows: Rows) -> Rows:
            return self.product(rows, 1 if weight is None else weight)

        if not self.prior:
            alone = jax.vmap(
                lambda v: implicit.solve(lambda x: product(x[None])[0], v, failure=None)
            )
            return alone(b)
        learnt = self._learnt if weight is None else None
        precondition = learnt and jax.vmap(
            lambda r: tree.flatten(learnt(tree.unflatten(r, self.control)))
        )
        return jax.lax.custom_linear_solve(
            product, b, lambda A, b: solve_together(A, b, allowed, precondition), symmetric=True
        )

    def solve_within(self, b: Rows, error: float, weight: ArrayLike | None = None) -> Rows:
        """To this error in the norm of A, held as a share of b so that it suits derivatives."""
        sizes = jnp.linalg.norm(jax.lax.stop_gradient(b), axis=1)
        shares = jnp.minimum(error / sizes, 0.01)
        return self.solve_rows(b, lambda size, _: shares * size, weight)

    def leading(self, rank: int) -> tuple[Float[Array, "r p"], Float[Array, " r"], Rows]:
        """G's singular vectors and values: all of them, or the largest from a random sketch."""
        rank, dtype = min(rank, self.size, self.count), self.window.dtype

        def each(function: Map, rows: Array) -> Array:
            return tabulate(lambda i: function(rows[i]), rank, 4 * tree.nbytes(self.control))

        if rank == self.size:
            basis = jnp.eye(rank, dtype=dtype)
        elif rank == self.count:
            basis = orthonormal(each(self.Gt, jnp.eye(rank, dtype=dtype)))
        else:
            sketch = jax.random.normal(jax.random.key(0), (rank, self.count), dtype)  # any serves
            basis = orthonormal(each(self.Gt, sketch))
            basis = orthonormal(each(lambda v: self.Gt(self.G(v)), basis))
        left, values, right = jnp.linalg.svd(each(self.G, basis).T, full_matrices=False)
        return left.T, values, matmul(right, basis)


def summed_in_blocks(function: Callable[[Int[Array, " k"]], T], count: int, width: int) -> T:
    """The sum of those rows, which are never all held at once."""
    indices = blocks(count, width)

    def add(total: T, block: Array) -> tuple[T, None]:
        def plus(sums: Array, rows: Array) -> Array:
            return sums + jnp.tensordot((block < count).astype(rows.dtype), rows, 1)

        return jax.tree.map(plus, total, function(block)), None

    start = jax.tree.map(
        lambda a: jnp.zeros(a.shape[1:], a.dtype), jax.eval_shape(function, indices[0])
    )
    return jax.lax.scan(add, start, indices)[0]
