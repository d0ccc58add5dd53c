"""The linear analysis by QR factorisation, which squares no condition number."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dagrad._core import tree
from dagrad._core.tree import Scalar, Vector
from dagrad._tracing.rules import vanishing
from dagrad.analysis._base.method import Solution, direct, refuse_large
from dagrad.analysis._base.window import Observed, Window
from dagrad.covariance.base import inverse_of
from dagrad.covariance.nonlinear import require_linear, root_of, unrooted
from dagrad.errors import InputError
from dagrad.linalg.dense import matmul, positive_qr
from dagrad.linalg.implicit import detached
from dagrad.linalg.maps import linearise, matrix_of, tabulate, transpose
from dagrad.linalg.precision import epsilon, negligible

# Entries, for a method that turns to this form only when it must. Room for them is set aside
# for every case of a batch, used or not.
_AFFORDABLE, _AFFORDABLE_IN_BATCH = 2**24, 2**19
_REFINEMENTS = 3


def is_affordable(window: Window, times: int = 1) -> bool:
    """Whether the problem is small enough to solve in this form, so many times over."""
    like = window.background if window.B is None else window.B.control_structure
    sizes = tree.size(like), tree.size(window.R.control_structure)
    entries = max(sum(sizes), tree.size(window.background)) * min(sizes)
    limit = _AFFORDABLE_IN_BATCH if window.problem.may_be_batched else _AFFORDABLE
    if entries * max(1, times / 16) > limit:
        return False
    try:
        jax.eval_shape(lambda: window.B and window.B.root(tree.zeros(like)))
    except InputError:  # on a very fine grid, B may have entries but no root
        return False
    return True


class SquareRoot:
    """Least squares on the whitened data [G; I] χ = [d; 0], where G = R^-½ H U and B = U Uᵀ.

    With fewer observations than unknowns it factorises [Gᵀ; I], which is smaller. H is
    linearised `at` a state, by default the background.
    """

    def __init__(self, window: Window, at: Vector = None) -> None:
        self.window, B, R = window, window.B, window.R
        self.like = window.background if B is None else B.control_structure
        self.U = (lambda x: x) if B is None else root_of(require_linear(B))
        self.Ut = transpose(self.U, self.like)
        self.size, self.count = tree.size(self.like), tree.size(R.control_structure)
        self.dual = B is not None and self.count < self.size
        columns = self.count if self.dual else self.size
        refuse_large(max(self.count + self.size, tree.size(window.background)) * columns)

        self.weigh, self.whiten = inverse_of(R), window.whitener()
        at = window.background if at is None else at
        self.predicted, self.H, self.Ht = linearise(window.observe, at)
        item_bytes = 4 * tree.nbytes(window.background)
        if self.dual:
            flat = jax.ShapeDtypeStruct((self.count,), window.dtype)
            top = matrix_of(lambda v: self.Ut(self._pull(v)), flat, item_bytes)
        else:
            top = matrix_of(lambda v: self.whiten(self.H(self.U(v))), self.like, item_bytes)
        stacked = jnp.vstack([top, (B is not None) * jnp.eye(columns, dtype=window.dtype)])
        # With columns of unit length, the rank does not depend on the units of the state.
        self.lengths = jax.lax.stop_gradient(jnp.linalg.norm(stacked, axis=0))
        self.scale = 1 / jnp.where(self.lengths > 0, self.lengths, 1)
        self.Q, self.T = positive_qr(stacked * self.scale)

    def _divide(self, v: Array, transposed: bool = False) -> Array:
        """By the triangular factor."""
        if transposed:
            return jax.scipy.linalg.solve_triangular(self.T, self.scale * v, trans="T")
        return self.scale * jax.scipy.linalg.solve_triangular(self.T, v)

    def fit(self, d: Float[Array, " count"]) -> tuple[Array, Float[Array, " count"]]:
        """The control that fits whitened departures, and what it leaves of them."""
        if self.dual:
            both = matmul(self.Q, self._divide(d, transposed=True))
            return both[: self.size], both[self.size :]
        projected = matmul(d, self.Q[: self.count])
        return self._divide(projected), d - matmul(self.Q[: self.count], projected)

    def state_of(self, control: Float[Array, " m"]) -> Vector:
        return self.U(tree.unflatten(control, self.like))

    def error(self, prior: Array, noise: Array) -> Float[Array, " m"]:
        """In the control, from whitened errors of the background and the observations."""
        if self.dual:
            both = jnp.concatenate([prior, -noise])
            return prior - matmul(self.Q[: self.size], matmul(both, self.Q))
        return self._divide(matmul(jnp.concatenate([noise, prior]), self.Q))

    def _error_transpose(self, v: Float[Array, " m"]) -> tuple[Array, Array]:
        like = [jax.ShapeDtypeStruct((n,), v.dtype) for n in (self.size, self.count)]
        return jax.linear_transpose(self.error, *like)(v)

    def root(self, prior: Vector, noise: Vector) -> Vector:
        """An analysis error, from controls of B, if there is one, and of R."""
        prior = tree.zeros(self.like) if prior is None else prior
        return self.state_of(self.error(tree.flatten(prior), tree.flatten(noise)))

    def root_rows(self, x: Vector) -> tuple[Array, Array]:
        return self._error_transpose(tree.flatten(self.Ut(x)))

    def apply(self, x: Vector) -> Vector:
        """The analysis error covariance times x."""
        product = self.state_of(self.error(*self.root_rows(x)))
        return tree.add(product, self._unseen(self._kept(x))) if self._may_vanish else product

    def variances(self, at_once: int | None = None) -> Vector:
        """As sums of squares: B less what is explained would lose the small ones."""
        like = self.window.background

        def variance(index: Array) -> Array:
            unit = tree.unit(index, like)
            rows = self.root_rows(unit)
            total = tree.dot(rows, rows)
            if not self._may_vanish:
                return total
            kept = self._kept(unit)
            return total + tree.dot(kept, self._unrooted(kept))

        item_bytes = 4 * (tree.nbytes(like) + self.Q.itemsize * len(self.Q))
        return tree.unflatten(tabulate(variance, tree.size(like), item_bytes, at_once), like)

    def gain(self, d: Observed) -> Vector:
        """K d"""
        return self.state_of(self.fit(self.whiten(d))[0])

    @property
    def _may_vanish(self) -> bool:
        return self.window.B is not None and self.window.problem.errors_may_move

    def _unrooted(self, x: Vector) -> Vector:
        assert self.window.B is not None
        return unrooted(self.window.B, x)

    def _kept(self, x: Vector) -> Vector:
        """(I − K H)ᵀ x"""
        return tree.add(x, transpose(lambda v: self.gain(self.H(v)), x)(x), -1)

    def _unseen(self, x: Vector) -> Vector:
        """(I − K H) E x, where E is the part of B that is zero, but has a derivative."""
        shift = self._unrooted(x)
        return vanishing(tree.add(shift, self.gain(self.H(shift)), -1))

    def _pull(self, left: Float[Array, " count"]) -> Vector:
        """Hᵀ R⁻¹ r, from the whitened residual."""
        return self.Ht(transpose(self.whiten, self.window.values)(left))

    def is_determined(self) -> Bool[Array, ""] | bool:
        if self.window.B is not None:
            return True
        T = jax.lax.stop_gradient(self.T)
        singular = jnp.linalg.svdvals(jnp.nan_to_num(T))
        floor = 8 * len(T) ** 0.5 * jnp.finfo(T.dtype).eps * singular[0]
        return (singular[-1] > floor) | ~jnp.isfinite(T).all()

    def _refined(self, control: Array, left: Array, d: Observed) -> tuple[Array, Bool[Array, ""]]:
        """Exact observations that disagree magnify the rounding of G. The operators correct it."""
        eps, prior = epsilon(control.dtype), float(self.window.B is not None)

        def improve(control: Array, _: None) -> tuple[Array, Scalar]:
            residual = tree.add(d, self.H(self.state_of(control)), -1)
            downhill = tree.flatten(self.Ut(self.Ht(self.weigh(residual)))) - prior * control
            rows = self._error_transpose(downhill)
            return control + self.error(*rows), tree.norm(rows)

        better, sizes = jax.lax.scan(improve, control, length=_REFINEMENTS)
        allowed = negligible(self.count)
        needed = prior * eps * self.lengths.max() * tree.norm(left) > allowed / 4
        settled = sizes[1:].max() <= allowed + 4 * eps * tree.norm(self.whiten(d))
        return jax.lax.stop_gradient((jnp.where(needed, better - control, 0), ~needed | settled))

    def _fitted(self) -> tuple[Array, Array, Bool[Array, ""]]:
        d = self.window.departures(self.predicted)
        control, left = self.fit(self.whiten(d))
        correction, precise = detached(lambda: self._refined(control, left, d))
        return control + correction, left, precise

    def solution(self) -> Solution:
        control, left, precise = self._fitted()
        increment = self.state_of(control)
        if self._may_vanish:
            increment = tree.add(increment, self._unseen(self._pull(left)))
        Jb = (self.window.B is not None) * tree.dot(control, control) / 2
        Jo, determined = tree.dot(left, left) / 2, self.is_determined()
        return direct(self.window, increment, Jb, Jo, determined=determined, precise=precise)

    def deviance(self) -> Scalar:
        """dᵀS⁻¹d + log det(R⁻¹S), where S = H B Hᵀ + R; or NaN if the precision cannot give it."""
        control, left, precise = self._fitted()
        total = tree.dot(control, control) + tree.dot(left, left)
        total += 2 * jnp.log(jnp.diag(self.T) / self.scale).sum()
        if self._may_vanish:

            def form(left: Array) -> Scalar:
                pull = self._pull(left)
                return tree.dot(pull, self._unrooted(pull))

            def trace_term(i: Array) -> Scalar:
                unit = (jnp.arange(self.count) == i).astype(left.dtype)
                pulls = self._pull(unit), self._pull(self.fit(unit)[1])
                return tree.dot(pulls[0], self._unrooted(pulls[1]))

            trace = tabulate(trace_term, self.count, 8 * tree.nbytes(self.window.background)).sum()
            total += vanishing(trace - form(left))
        return jnp.where(precise, total, jnp.nan)
