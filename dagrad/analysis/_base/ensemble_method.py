"""The base of the methods that run an ensemble through the whole window, time and again."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from dagrad._core import tree
from dagrad._core.checks import (
    as_count,
    check_max_failed,
    fail_if,
    finite_rows,
    not_a_share,
    refuse,
)
from dagrad._core.conversion import setting
from dagrad._core.seeds import as_seed
from dagrad._core.status import Status, first_of
from dagrad._core.tree import Vector
from dagrad._ensemble.draws import Members, centred
from dagrad._ensemble.geometry import (
    Geometry,
    Taper,
    by_rows,
    if_localised,
    width_faults,
    widths,
)
from dagrad._ensemble.positions import of_rows, placed, with_spread
from dagrad._ensemble.survivors import Survivors
from dagrad.analysis._base.method import Solution, Windowed
from dagrad.analysis._base.sample import Sample, is_imprecise
from dagrad.analysis._base.window import Forced, Window
from dagrad.covariance import Covariance
from dagrad.covariance.ensemble import Ensemble, count_members
from dagrad.covariance.nonlinear import is_linear, root_of
from dagrad.errors import InputError
from dagrad.linalg.maps import tabulate
from dagrad.linalg.precision import mean_and_anomalies
from dagrad.models.keys import with_own_keys
from dagrad.observations import tables
from dagrad.prepare import as_system
from dagrad.states import as_arrays, fill_masked
from dagrad.system import System
from dagrad.view import members_like


class Round(NamedTuple):
    members: Members
    status: Int[Array, ""]
    failed: Int[Array, ""]


class EnsembleMethod(Windowed):
    """A method that corrects an ensemble several times over, and takes no derivative of the model.

    A subclass defines `rounds` and `update`. It then works in `analyse`, and a round at a time in
    `update`.

    Args:
        members: how many are drawn from the background's error. The default is 100.
        ensemble: in place of those draws, your own members on a leading axis.
        key: for the draws. By default `analyse` uses a fixed one, so that it gives the same twice.
        half_width, vertical_half_width: localise by distance, as in `LETKF`.
        min_correlation: localise by correlation, which needs no positions. An observation moves an
            unknown only if the size of their sample correlation is near this or above: not at all
            at two thirds of it, and fully at four thirds. With 0 it is off. By default it is
            3/√members, if there is no `half_width` and the members are too few.
        max_failed: the share of the members that may be left out in one round, as in `ETKF`.
        sub_window: with a model error, the number of steps for which it stays the same.
    """

    members: int | None = eqx.field(default=None, static=True)
    ensemble: Vector = eqx.field(
        default=None, kw_only=True, converter=lambda given: as_arrays(given, "ensemble")
    )
    key: Any = eqx.field(default=None, kw_only=True, converter=as_seed)
    half_width: Any = eqx.field(default=None, kw_only=True, converter=widths("half_width"))
    vertical_half_width: Any = eqx.field(
        default=None, kw_only=True, converter=widths("vertical_half_width")
    )
    min_correlation: Any = eqx.field(
        default=None, kw_only=True, converter=setting("min_correlation")
    )
    max_failed: float = eqx.field(default=0.25, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.members is not None:
            as_count(self.members, "members", least=2)
        if self.ensemble is not None and self.members not in (None, count_members(self.ensemble)):
            raise InputError(f"members is {self.members}, but the ensemble has another number.")
        check_max_failed(self.max_failed)
        refuse(width_faults(self.half_width, self.vertical_half_width))
        if self.min_correlation is not None:
            refuse([not_a_share(self.min_correlation, "min_correlation")])

    @property
    @abc.abstractmethod
    def rounds(self) -> int:
        """How many times the members are run and corrected."""

    @abc.abstractmethod
    def update(self, sample: Sample, index: Int[Array, ""]) -> Members:
        """The members after one round, as flat rows.

        Args:
            sample: the members, and their departures from the observations.
            index: which round this is, from 0.
        """

    def pose(self, problem: System) -> System:
        problem = as_system(problem)
        given, posed = self.ensemble, super().pose(problem)
        if (
            given is None
            or problem.anchor
            or not tree.same_shapes(tree.take(given, 0), problem.background)
        ):
            return posed
        empty = jnp.isnan(jax.vmap(tree.flatten)(fill_masked(problem.land, given, 0))).all(0)
        message = "ensemble has an entry that is NaN in every member, but not in the background."
        return fail_if(posed, empty.any() & ~empty.all(), message)

    def covariance(self, problem: System, state: Vector) -> Covariance:
        """That of the members. The default would differentiate every round, at great cost."""
        return Ensemble(self.solve(Window(problem)).ensemble)

    def solve(self, window: Window) -> Solution:
        layout, xb = tree.Layout(window.background), tree.flatten(window.background)
        method = tree.cast(self, window.dtype)
        members, state_of = _prior(method, window)
        taper, problem = taper_of(method, window, members), window.problem

        def predict(member: Array, row: Array) -> Array:
            seen = window
            if problem.anchor is not None:
                state = with_own_keys(problem.model, problem.anchor.state, member)
                anchor = dataclasses.replace(problem.anchor, state=state)
                seen = Window(dataclasses.replace(problem, anchor=anchor))
            return tree.flatten(seen.observe(layout.unflatten(state_of(row))))

        def one(members: Members, index: Array) -> tuple[Members, tuple[Array, Array]]:
            predicted = tabulate(lambda i: predict(i, members[i]), len(members), xb.nbytes)
            after, status, failed = corrected(method, window, taper, members, predicted, index)
            return after, (status, failed)

        members, (statuses, failed) = jax.lax.scan(one, members, jnp.arange(self.rounds))
        members = jax.vmap(state_of)(members)
        mean, rest, _ = mean_and_anomalies(members)
        return Solution(
            layout.unflatten(mean + rest),
            statuses[jnp.argmax(statuses != Status.CONVERGED)],
            self.rounds,
            ensemble=layout.unflatten(members),
            failed_members=failed.sum(dtype=jnp.int32),
        )


def corrected(
    method: EnsembleMethod,
    window: Window,
    taper: Taper | None,
    members: Members,
    predicted: Float[Array, "N p"],
    index: Int[Array, ""],
) -> Round:
    survivors, key = Survivors.of((members, predicted), method.max_failed), _key(method, index + 1)
    sample = Sample(window, members, predicted, key, survivors, taper, method.min_correlation)
    after = method.update(sample, index).astype(members.dtype)
    cases = (
        (~finite_rows([after]).all(), Status.NOT_FINITE),
        (is_imprecise(sample), Status.IMPRECISE),
    )
    return Round(after, first_of(*cases, otherwise=Status.CONVERGED), survivors.failed)


def _key(method: EnsembleMethod, index: ArrayLike) -> Array:
    seed = jnp.zeros(2, jnp.uint32) if method.key is None else method.key
    # A stream of its own, apart from what the user draws from the same key.
    key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), 2**31 - 1)
    return jax.random.fold_in(key, index)


def _prior(method: EnsembleMethod, window: Window) -> tuple[Members, Any]:
    """What is corrected, and a function that turns a row of it into the flat unknowns."""
    xb, B, problem = tree.flatten(window.background), window.B, window.problem
    given, forced = method.ensemble, isinstance(window.background, Forced)
    count = (method.members or 100) if given is None else count_members(given)
    draws = None
    if given is None or forced:
        if B is None:
            raise InputError(f"{type(method).__name__} needs a background_error, or an `ensemble`.")
        root, control = root_of(B), tree.Layout(B.control_structure)
        white = jax.random.normal(_key(method, 0), (count, control.size), window.dtype)

        def state_of(row: Array) -> Array:
            return xb + tree.flatten(root(control.unflatten(row)))

        white = centred(white)
        if given is None and not is_linear(B):
            # The control is corrected, so that a positive field stays so, and a decoded one real.
            if method.half_width is not None:
                raise InputError(
                    "The control of a decoder or a change of variable has no places. Localise by "
                    "`min_correlation`, or give an `ensemble`."
                )
            return white, state_of
        draws = jax.vmap(state_of)(white)
    if given is not None:
        like = method.initial(window.background)
        if problem.anchor is not None:
            given = jax.vmap(problem.anchor.fields)(members_like(problem.anchor, given, None))
        elif not tree.same_shapes(tree.take(given, 0), like):
            raise InputError(
                f"ensemble has shape {tree.shapes(given)}, but its members must be like the "
                f"background, {tree.shapes(like)}."
            )
        given = jax.vmap(tree.flatten)(given).astype(window.dtype)
        # Land is NaN in every member. But if all entries are, then the members have failed.
        land = jnp.isnan(given).all(0)
        given = jnp.where(land & ~land.all(), xb[: given.shape[1]], given)
        draws = given if draws is None else draws.at[:, : given.shape[1]].set(given)
    return draws, lambda row: row  # type: ignore


def taper_of(method: EnsembleMethod, window: Window, members: Members) -> Taper | None:
    problem, unknowns = window.problem, window.background
    if isinstance(unknowns, Forced):
        problem = dataclasses.replace(problem, background=unknowns.state, background_error=None)
    geometry = if_localised(problem, method.half_width, method.vertical_half_width)
    if geometry is None:
        return None
    problem = with_spread(problem, lambda: members[:, : tree.size(problem.background)])
    if isinstance(unknowns, Forced):
        geometry = _with_errors(geometry, unknowns)
    counts = [tables.shape(each)[0] for each in window.instruments]
    geometry = by_rows(tree.cast(geometry, window.dtype), window.instruments, counts)
    found = of_rows(problem, geometry, list(map(jnp.arange, counts)))
    places, unplaced = placed(found, tree.flatten(window.present), geometry)
    if window.throw:
        return Taper(geometry, fail_if(places, *unplaced))
    return Taper(geometry, tree.scale(jnp.where(unplaced.found, jnp.nan, 1), places))


def _with_errors(geometry: Geometry, unknowns: Forced) -> Geometry:
    """A model error lies where the entry that it is added to does."""
    sites = tree.Layout(unknowns.state).unflatten(jnp.asarray(geometry.sites))
    errors = jax.tree.map(lambda a, rows: jnp.broadcast_to(a, rows.shape), sites, unknowns.errors)
    return dataclasses.replace(geometry, sites=tree.flatten((sites, errors)))
