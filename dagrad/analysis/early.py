"""The methods of the 1950s, as baselines. They use distances alone, and no covariance."""

import abc
import itertools
from collections.abc import Callable
from typing import Any, Literal, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dagrad._core import tree
from dagrad._core.checks import check_choice, not_positive, refuse
from dagrad._core.conversion import as_float
from dagrad._core.tree import Vector
from dagrad.analysis._base.method import Method, Solution, direct, require_one_time
from dagrad.analysis._base.window import Window
from dagrad.errors import InputError
from dagrad.grids import LatLon, SpherePoints
from dagrad.grids.base import Grid, unit_vectors
from dagrad.linalg.dense import matmul
from dagrad.linalg.maps import tabulate
from dagrad.observations.instrument import Observations
from dagrad.observations.operators import Interpolate, Select, Sparse
from dagrad.problem import Problem

Offsets = Float[Array, "p e"]  # from one grid point to each observation


def _radii(value: Any) -> Array:
    radii = as_float(value, "radius")
    refuse([not_positive(radii, "radius")])
    return radii


class _Network:
    """The observations of one field, seen from each of its points."""

    def __init__(self, window: Window, name: str) -> None:
        grids = [g for g in window.problem._grids() if g.size == tree.size(window.background)]
        if not grids:
            raise InputError(f"{name} analyses one field on a grid; give `Problem(grid=...)`.")
        self.window, self.grid = window, grids[0]
        self.present = tree.flatten(window.present)
        places = jnp.vstack([_positions(each, self.grid, name) for each in window.instruments])
        places = jnp.where(self.present[:, None], places, self.grid._positions()[0])
        self.sites = self.grid._embed(places.astype(window.dtype))

    def departures(self, state: Vector) -> Float[Array, " p"]:
        return tree.flatten(self.window.departures(self.window.observe(state)))

    def corrected(self, state: Vector, at_point: Callable[[Offsets, Array], Array]) -> Vector:
        """The state plus `at_point(offsets, position)` at each point."""
        positions = jnp.asarray(self.grid._positions(), self.window.dtype)

        def increment(i: Array) -> Array:
            columns = zip(
                (self.sites - self.grid._embed(positions[i])).T, self.grid._periods, strict=True
            )
            wrapped = [x if L is None else (x + L / 2) % L - L / 2 for x, L in columns]
            return at_point(jnp.stack(wrapped, axis=1), positions[i])

        flat = tabulate(jax.checkpoint(increment), self.grid.size, 128 * len(self.sites))
        return tree.add(state, tree.unflatten(flat, state))


def _positions(each: Observations, grid: Grid, name: str) -> Float[Array, "p d"]:
    operator, place = each.operator, jax.tree.map(lambda a: a[0], each._places())
    if isinstance(operator, Sparse):  # beside land it is wrapped
        operator = getattr(operator, "inner", operator)
    if each.positions is not None:
        found = each.positions
    elif isinstance(operator, Interpolate):
        found = place if operator.points is None else operator.points
    elif isinstance(operator, Select):
        found = jnp.asarray(grid._positions())[operator._stencil(grid.shape, place).indices[:, 0]]
    else:
        raise InputError(
            f"{name} needs to know where values lie; give `Observations(positions=...)`."
        )
    return found.reshape(each._shape[1], -1)


class _Early(Method):
    @abc.abstractmethod
    def _analyse(self, network: _Network) -> Vector: ...

    def _is_optimal(self) -> bool:
        return False

    def _solve(self, problem: Problem, throw: bool) -> Solution:
        require_one_time(problem, name := type(self).__name__)
        window = Window(problem)
        state = self._analyse(_Network(window, name))
        misfit = window.departures(window.observe(state))
        Jo = tree.dot(misfit, window.R._solve(misfit)) / 2
        return direct(window, tree.add(state, window.background, -1), jnp.zeros_like(Jo), Jo)

    def _covariance(self, problem: Problem, state: Vector) -> NoReturn:
        raise InputError(f"{type(self).__name__} estimates no error; use OptimalInterpolation.")


def _cressman(squared: Array, radius: Array) -> Array:
    return jnp.maximum(radius**2 - squared, 0) / (radius**2 + squared)


class SuccessiveCorrection(_Early):
    """Passes that each add a weighted mean of the departures from the last.

    Args:
        radius: R, in the grid's unit; or a list, with one for each pass.
        weights: at distance r, "cressman" (1959) is (R² − r²)/(R² + r²) within R, and "barnes"
            (1964) is exp(−r²/R²). "bergthorsson" (and Döös 1955) is 1/(1 + (r/R)⁸) over the
            observation's variance, and the background counts too, by one over its own.
        cutoff: leave out observations beyond this distance. A point with none stays as it is.
    """

    radius: Any = eqx.field(converter=_radii)
    weights: Literal["cressman", "barnes", "bergthorsson"] = eqx.field(
        default="cressman", static=True
    )
    cutoff: float = eqx.field(default=float("inf"), static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_choice(self.weights, "weights", ("cressman", "barnes", "bergthorsson"))
        if not self.cutoff > 0:
            raise InputError(f"cutoff must be a positive distance, not {self.cutoff}.")

    def _analyse(self, network: _Network) -> Vector:
        window, statistical = network.window, self.weights == "bergthorsson"
        precision = 1 / tree.flatten(window.R._diagonal())
        prior = 0
        if statistical and window.B is not None:
            prior = 1 / tree.flatten(window.B._diagonal()).mean()

        def one_pass(state: Vector, radius: Array) -> tuple[Vector, None]:
            d = network.departures(state)

            def at_point(offsets: Offsets, _: Array) -> Array:
                squared = (offsets**2).sum(1)
                near = network.present & (squared <= self.cutoff**2)
                if self.weights == "barnes":  # relative to the nearest, or all could underflow
                    least = jax.lax.stop_gradient(jnp.where(near, squared, jnp.inf).min())
                    w = jnp.exp(jnp.where(near, least - squared, 0) / radius**2)
                elif statistical:
                    w = precision / (1 + (squared / radius**2) ** 4)
                else:
                    w = _cressman(squared, radius)
                total = prior + (near * w).sum()
                return (near * w * d).sum() / jnp.where(total > 0, total, 1)

            return network.corrected(state, at_point), None

        return jax.lax.scan(one_pass, window.background, self.radius.ravel().astype(window.dtype))[
            0
        ]


class PolynomialFit(_Early):
    """At each point, the polynomial that best fits the departures within `radius`.

    Panofsky (1949) fitted the observations alone. Gilchrist and Cressman (1954) fitted locally,
    and added the background, which here has `background_weight` as one observation at the
    point would have 1. Observations are weighted as in Cressman's scheme.
    """

    radius: Any = eqx.field(converter=_radii)
    degree: int = eqx.field(default=2, static=True)
    background_weight: float = eqx.field(default=0.0, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_choice(self.degree, "degree", range(4))
        if self.radius.ndim or not self.background_weight >= 0:
            raise InputError("Give one radius, and a background_weight of 0 or more.")

    def _analyse(self, network: _Network) -> Vector:
        window = network.window
        d, radius = network.departures(window.background), self.radius.astype(window.dtype)

        def at_point(offsets: Offsets, position: Array) -> Array:
            w = network.present * _cressman((offsets**2).sum(1), radius)
            if isinstance(network.grid, LatLon | SpherePoints):
                lat, lon = position
                axes = [unit_vectors(0 * lat, lon + 90), unit_vectors(lat + 90, lon)]
                offsets = matmul(offsets, jnp.array(axes).T)
            columns = jnp.clip(offsets / radius, -1, 1).T
            powers = (
                itertools.combinations_with_replacement(columns, n) for n in range(self.degree + 1)
            )
            terms = [
                jnp.stack([jnp.ones_like(d), *each]).prod(0) for each in itertools.chain(*powers)
            ]
            A = jnp.stack(terms)
            # With too few observations, this ridge lowers the degree instead of failing.
            ridge = jnp.full(len(A), jnp.finfo(d.dtype).eps ** 0.6 * w.sum())
            ridge = ridge.at[0].set(self.background_weight) + (w.sum() == 0)
            return jnp.linalg.solve(matmul(A * w, A.T) + jnp.diag(ridge), matmul(A, w * d))[0]

        return network.corrected(window.background, at_point)
