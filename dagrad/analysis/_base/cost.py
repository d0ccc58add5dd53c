"""The variational cost function, in the control variable."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from dagrad._core import tree
from dagrad._core.checks import check_choice
from dagrad._core.partition import replaced
from dagrad._core.tree import Scalar, Vector
from dagrad._minimise.minimum import Expansion
from dagrad._tracing.meshes import on_any_mesh, readable_on_any_mesh
from dagrad.analysis._base.misfit import Misfit
from dagrad.analysis._base.screening import screened
from dagrad.analysis._base.window import Observed, Window, widest
from dagrad.covariance.nonlinear import is_linear, root_of, unrooted
from dagrad.forecast import STORAGES, Model, Storage
from dagrad.linalg.implicit import detached
from dagrad.linalg.maps import linearise
from dagrad.linalg.precision import epsilon
from dagrad.observations import tables
from dagrad.prepare import as_system, at_one_precision
from dagrad.problem import Problem
from dagrad.system import System, anchor_of
from dagrad.view import PLAIN

_PROBES = 8


@readable_on_any_mesh
class CostFunction:
    """J(χ) = ½ χᵀχ + ½ dᵀR⁻¹d, where d = y − H(xb + B^½ χ) over the whole window.

    Under a law that is not Gaussian, the second term is −log p(d), less its value at 0. Without a
    background error, χ = x − xb and the first term is absent. Call it on a control vector, from
    `start` on, and give the minimum to `state`. B and R are factorised once, here.

    Args:
        problem: the one whose cost this is.
        trajectory: as in `Var4D`.
    """

    @on_any_mesh
    def __init__(self, problem: Problem | System, *, trajectory: Storage = "auto") -> None:
        check_choice(trajectory, "trajectory", STORAGES)
        self._window = window = Window(screened(as_system(problem)), trajectory=trajectory)
        self._like = window.background if window.B is None else window.B.control_structure
        self._root = (lambda x: x) if window.B is None else root_of(window.B)
        self._misfit = Misfit(window)
        self._softened: Array | bool = False  # whether laws give way to their convex stand-ins
        self._included: Observed | None = None  # which observations count, if not all
        self._background = window.background
        self._anchor = PLAIN if isinstance(problem, System) else anchor_of(window.problem)

    @property
    def has_background(self) -> bool:
        """Whether the cost has the term Jb."""
        return self._window.B is not None

    @property
    def start(self) -> Vector:
        """The control vector of the background."""
        return tree.zeros(self._like)

    def state(self, control: Vector) -> Vector:
        """x = xb + B^½ χ, in the form of the problem's background.

        Args:
            control: χ, shaped like `start`. It is in standard deviations of the background.
        """
        return self._anchor.lift(self._fields(control))

    def _fields(self, control: Vector) -> Vector:
        return tree.add(self._background, self._root(control))

    def __call__(self, control: Vector) -> Scalar:
        return self.background_cost(control) + self.observation_cost(control)

    def background_cost(self, control: Vector) -> Scalar:
        """Jb = ½ χᵀχ, the term that holds the state near the background.

        Args:
            control: as in `state`.
        """
        if not self.has_background:
            return jnp.zeros((), self._window.dtype)
        return tree.dot(control, control) / 2

    def observation_cost(self, control: Vector) -> Scalar:
        """Jo, the term that draws the state to the observations.

        Args:
            control: as in `state`.
        """
        return self._cost_of(self._observe(self._window, self._fields(control)))

    def _observe(self, window: Window, x: Vector) -> Observed:
        """Where the observations are left out, H(x) is y."""
        predicted = window.observe(x)
        if self._included is None:
            return predicted
        return list(map(jnp.where, self._included, predicted, window.values))

    def _cost_of(self, predicted: Observed) -> Scalar:
        return self._misfit(self._window.departures(predicted), self._softened)


class Cost(CostFunction):
    """The same cost, with what the minimisers and the derivative of a minimum need."""

    def __init__(
        self,
        system: System,
        trajectory: Storage,
        inner_model: Model | None = None,
        *,
        equilibrate: bool = True,
    ) -> None:
        super().__init__(system, trajectory=trajectory)
        self.window, self.misfit = self._window, self._misfit
        if equilibrate and not self.has_background:
            self._root = functools.partial(tree.multiply, detached(self._equilibrating_scales))
        # The inner loops may use the tangent of a cheaper model.
        self._inner = self.window
        if inner_model is not None:
            cheaper = at_one_precision(dataclasses.replace(system, model=inner_model))
            self._inner = Window(cheaper, trajectory=trajectory)

    @property
    def has_floor(self) -> bool:
        return self.has_background and self._misfit.is_convex

    @property
    def nbytes(self) -> int:
        return widest(self.window) * self.window.dtype.itemsize

    def increment(self, control: Vector) -> Vector:
        return self._root(control)

    @property
    def count(self) -> Int[Array, ""]:
        return tree.flatten(self._included or self.window.present).sum()

    def until(self, share: Scalar) -> Self:
        steps = list(map(tables.step_of_each, self.window.instruments))
        pairs = list(zip(steps, self.window.present, strict=True))
        last = jnp.stack([jnp.where(present, at, 0).max() for at, present in pairs]).max()
        included = [present & (at <= jnp.ceil(share * last)) for at, present in pairs]
        return self._with(_included=included)

    def softened(self, when: Array) -> Self:
        return self._with(_softened=when)

    def _with(self, **attributes: PyTree) -> Self:
        return replaced(self, **attributes)

    def _equilibrating_scales(self) -> Vector:
        """With no background, they give the Hessian about 1 on its diagonal, in any units."""
        window = self._window
        adjoint = linearise(window.observe, window.background)[2]
        noise = window.R.sample(jax.random.key(0), _PROBES)  # any draws serve
        pulls = jax.vmap(lambda e: adjoint(self._misfit.weigh(e)))(noise)
        sizes = jax.tree.map(lambda a: abs(a).mean(0), pulls)
        return jax.tree.map(lambda a: 1 / jnp.where((a > 0) & (a < jnp.inf), a, 1), sizes)

    def shifted(self, control: Vector) -> Self:
        """The same cost, with the derivative that its minimum has at a variance of zero.

        There B^½ has none. But xa = xb − B ∇Jo, so the rest of B acts as a shift of xb.
        """
        B = self._window.B
        if B is None or not is_linear(B) or not self._window.problem.errors_may_move:
            return self
        slope = detached(
            lambda: jax.grad(lambda x: self._cost_of(self._window.observe(x)))(self.state(control))
        )
        return self._with(_background=tree.add(self._background, unrooted(B, slope), -1))

    def quadratic(self, about: Vector) -> Callable[[Vector], Scalar]:
        """J with the decoder, the model and the operators linearised at this control's state."""
        fixed = jax.lax.stop_gradient(self.state(about))

        def cost(control: Vector) -> Scalar:
            x = tree.add(*jax.jvp(self.state, (about,), (tree.add(control, about, -1),)))
            predicted = jax.jvp(self._window.observe, (fixed,), (tree.add(x, fixed, -1),))
            return self.background_cost(control) + self._cost_of(tree.add(*predicted))

        return cost

    def expand(self, control: Vector) -> Expansion:
        window = self._window
        x, spread, gather = linearise(self.state, control)
        predicted, tangent, adjoint = linearise(functools.partial(self._observe, window), x)
        Jo, weighted, weigh = self._misfit.expand(window.departures(predicted), self._softened)
        Jb, prior = self.background_cost(control), float(self.has_background)
        pull = adjoint(weighted)
        gradient = tree.add(tree.scale(prior, control), gather(pull), -1)
        if self._inner is not window:
            _, tangent, adjoint = linearise(functools.partial(self._observe, self._inner), x)
        # The state and each departure are rounded at the size of their values.
        eps = epsilon(window.dtype)
        exposure = tree.dot(*jax.tree.map(jnp.abs, ((window.values, x), (weighted, pull))))
        # A law's terms are differences of logarithms, each of order 1.
        exposure += 0 if self._misfit.is_gaussian else tree.size(window.values)
        return Expansion(
            Jb,
            Jo,
            eps * (Jb + abs(Jo) + exposure) + self._misfit.noise**2,
            self._misfit.noise,
            gradient,
            lambda v: tree.add(gather(adjoint(weigh(tangent(spread(v))))), v, prior),
            lambda v: window.whitener()(tangent(spread(v))),
        )
