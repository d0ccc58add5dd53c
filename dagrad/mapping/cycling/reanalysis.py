"""`cycle_reports`: forecast, check, analyse, and again."""

import contextlib
import functools
import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from dagrad._core import limits
from dagrad._core.checks import as_count, check_choice
from dagrad._core.conversion import as_duration
from dagrad._data.backgrounds import Backgrounds, as_backgrounds, rows_of
from dagrad._data.fields import Field, check_size, regrid, with_values
from dagrad._data.reports import Reports
from dagrad.errors import InputError
from dagrad.forecast import Model
from dagrad.grids import LatLon
from dagrad.mapping.cycling.engine import Batch, Frame
from dagrad.mapping.cycling.gridded import ENSEMBLES, FILTERS, METHODS
from dagrad.mapping.cycling.stations import Biases, keys_of, rejected
from dagrad.mapping.cycling.training import FITTED, Plan, Trained, joined_reports, train
from dagrad.mapping.mismatch import check_units
from dagrad.mapping.result import FieldAnalysis, plane
from dagrad.mapping.screening import HOUR, Screening, counted, nearest_multiple
from dagrad.mapping.statistics.error_model import Statistics

_MOST_CYCLES, _MOST_REPORTS = 10**6, 6000
_SLOTS = 12  # in a window; a station counts once in each
_NEAR = np.timedelta64(90 * 60, "s")  # how far from a cycle's time a report may be, to score it


_pools = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def working() -> Iterator[None]:
    """The matrices are small and many, so the threads of BLAS would only get in JAX's way."""
    with jax.enable_x64(True), _pools().limit(limits=1, user_api="blas"):
        yield


class Cycled(NamedTuple):
    """One cycle's result: for each level, an analysis whose `background` is the forecast."""

    number: int
    time: np.datetime64
    planes: list[FieldAnalysis]


class Checked(NamedTuple):
    """A cycle before its analysis. A departure is NaN if its report is left out."""

    batch: Batch
    expected: np.ndarray
    S: np.ndarray
    departures: np.ndarray
    bias_variances: np.ndarray


class _Timed:
    """Screened reports, in the order of their cycles."""

    def __init__(
        self, reports: Reports, plan: Plan, count: int, reach: np.timedelta64 | None = None
    ) -> None:
        on, self.plan = plan.on, plan
        screening = Screening(
            reports, first := on.at(plan.start)[0], by_level=on.levels is not None
        )
        self.reasons, self.given = screening.reasons, screening.given
        offsets = (screening.reports.time - plan.start) / plan.every  # type: ignore
        cycles = np.ceil(offsets - 0.5)  # a window has its end, and not its start
        outside = (
            (cycles < 0)
            | (cycles >= count)
            | (abs(offsets - cycles) * plan.every > (reach or plan.every))
        )
        screening.drop("other time", outside)
        if on.levels is not None:
            screening.drop(
                "outside the grid",
                np.isnan(on.sample_of([first] * len(on.levels), screening.reports)),
            )
        slot = plan.every if reach else plan.every // _SLOTS
        marks = np.unique(np.ceil((screening.reports.time - plan.start) / slot - 0.5)).astype(int)  # type: ignore
        screening.assign(plan.start + slot * marks, slot)
        offsets = (screening.reports.time - plan.start) / plan.every  # type: ignore
        kept, cycles = screening.reports, np.ceil(offsets - 0.5).astype(int)
        keys = keys_of(kept, on.levels is not None)
        ranks: Any = kept.values, np.unique(keys, return_inverse=True)[1], kept.time, cycles
        order = np.lexsort(ranks)
        self.reports, self.keys, self.cycles = kept.take(order), keys[order], cycles[order]
        self.lags, self.rows = (offsets - cycles)[order], np.flatnonzero(self.reasons == "")[order]

    def span(self, first: int, end: int) -> slice:
        return slice(*np.searchsorted(self.cycles, [first, end]))

    def batch(self, index: int, biases: Biases) -> Batch:
        own: Any = self.span(index, index + 1)
        return Batch(index, self.reports.take(own), self.lags[own], biases.numbered(self.keys[own]))

    def digest(self, end: int) -> str:
        """Of the reports before this cycle."""
        own, total = self.span(0, end), hashlib.sha256()
        for column in (
            self.reports.values,
            self.reports.time,
            self.reports.lat,
            self.reports.lon,
            self.reports.error,
            self.reports.level,
        ):
            total.update(b"" if column is None else column[own].tobytes())
        return total.hexdigest()


class Reanalysis:
    """The result of `cycle_reports`. Nothing is worked out until you loop over it, or write it.

    Each item has a `time`, and in `planes` an analysis for each level, whose background is the
    forecast. Afterwards, `io.station_table` and `plot.plot_stations` show how the stations did.

    Attributes:
        times: of all the cycles.
        levels, level_units: those that are analysed, or None.
        method: the one that is used.
    """

    def __init__(self, internals: "_Run") -> None:
        self.internals, plan = internals, internals.plan
        self.levels = None if plan.on.levels is None else plan.on.levels[internals.rows]
        self.level_units, self.method = plan.on.level_units, plan.method

    @property
    def times(self) -> np.ndarray:
        plan = self.internals.plan
        return plan.start + plan.every * np.arange(self.internals.count)

    def __iter__(self) -> Iterator[Cycled]:
        run = self.internals
        run.begin()
        while run.done < run.count:
            yield from run.advance()
        yield from run.rest()

    def settings(self) -> dict[str, str | float]:
        """The fitted model and statistics."""
        return self.internals.trained.settings()

    def scores(self) -> dict[str, float] | None:
        """RMS differences from the withheld reports near each cycle's time, less gross errors."""
        count, before, after, inside = self.internals.sums.tolist()
        if not count:
            return None
        found = {
            "background_rmse": (before / count) ** 0.5,
            "analysis_rmse": (after / count) ** 0.5,
        }
        return {"count": int(count), **found, "within_90": inside / count}


class _Run:
    """A cycle that can be stopped, saved, and taken up again."""

    def __init__(
        self,
        reports: Reports,
        withheld: Reports | None,
        plan: Plan,
        end: Any,
        rows: list[int],
        progress: Callable[[str], None],
    ) -> None:
        self._given, self._end, self.rows, self.progress = (reports, withheld), end, rows, progress
        self.arrange(plan)

    def arrange(self, plan: Plan, earlier: Reports | None = None) -> None:
        """With `earlier` reports, which an earlier run left for its last cycle."""
        (reports, withheld), self.plan = self._given, plan
        self.count = int((self._end - plan.start) // plan.every) + 1
        if self.count < 1:
            raise InputError(
                f"The cycle would end at {self._end}, before it starts at {plan.start}."
            )
        limits.check_count(
            self.count, _MOST_CYCLES, "cycles", "Give --start and --end, or a longer --every."
        )
        if earlier is not None:
            reports = joined_reports(
                [
                    Screening(reports, plan.on.at(plan.start)[0], plan.on.levels is not None).given,
                    earlier,
                ]
            )
        self.timed = _Timed(reports, plan, self.count)
        near = min(_NEAR, plan.every // 2)
        self.withheld = None if withheld is None else _Timed(withheld, plan, self.count, near)
        most = np.bincount(self.timed.cycles).max()
        limits.check_count(
            most, _MOST_REPORTS, "reports in one cycle", "Use a shorter --every, or fewer stations."
        )

    def begin(self, saved: dict[str, Any] | None = None) -> None:
        """From the first cycle, or from what `saved` gave."""
        self.records: list[dict[str, np.ndarray]] = []
        with working():
            if saved is None:
                self._fit()
            else:
                self.trained = Trained(self.plan, json.loads(str(saved["fitted"])))
                arrays = saved["biases"], saved["bias_variances"]
                self.biases = Biases(saved["stations"].tolist(), *arrays, self.trained.scatter)
            self.engine = self.trained.engine()
        self.done, self.sums = (
            (0, np.zeros(4)) if saved is None else (int(saved["done"]), saved["sums"])
        )
        if saved is not None:
            self.engine.state = {key: saved[f"engine_{key}"] for key in self.engine.state}

    def _fit(self) -> None:
        numbering = Biases([], np.zeros(0), np.zeros(0), 0)
        batches = [self.timed.batch(i, numbering) for i in range(min(self.count, FITTED))]
        if self.plan.has_background:
            first = self.timed.reports.take(np.arange(min(len(self.timed.lags), 2000)))
            expected = self.plan.on.sample(first)
            field = self.plan.on.at(self.plan.start)[0]
            check_units(
                first,
                expected,
                expected if self.plan.on.levels is not None else field.values,
                field.units,
            )
        trained = train(self.plan, batches, self.progress)
        # What is rebuilt from the saved text must be the same to the last bit.
        self.trained, count = trained, len(numbering.numbers)
        trained.fitted.update(json.loads(json.dumps(trained.fitted)))
        noise = float(
            np.median(
                trained.noise(self.timed.reports.take(np.arange(len(self.timed.lags))[:2000]))
            )
        )
        values, variances = np.zeros(count), np.full(count, trained.scatter**2 or noise / 10)
        if self.plan.is_exact:
            values[trained.fitted["numbers"]], variances[trained.fitted["numbers"]] = (
                trained.offsets,
                noise / 50,
            )
        self.biases = Biases(list(numbering.numbers), values, variances, trained.scatter)

    def saved(self) -> dict[str, Any]:
        arrays = {
            "biases": self.biases.values,
            "bias_variances": self.biases.variances,
            "sums": self.sums,
        }
        arrays |= {f"engine_{key}": each for key, each in self.engine.state.items()}
        stations = np.array(list(self.biases.numbers), str)
        return arrays | {
            "fitted": json.dumps(self.trained.fitted),
            "stations": stations,
            "done": self.done,
        }

    def check(self) -> Checked:
        """The forecast of the next cycle, and its reports' departures."""
        batch, biases = self.timed.batch(self.done, self.biases), self.biases
        reports, stations = batch.reports, batch.stations
        with working():
            expected, S = self.engine.forecast(batch)
            bias, S = biases.values[stations], S + biases.covariance(stations)
            departures = reports.values - bias - expected
            used = ~np.isnan(departures)
            used[used] = ~rejected(reports.take(used), departures[used], S[np.ix_(used, used)])
        departures = np.where(used, departures, np.nan)
        return Checked(batch, expected, S, departures, biases.variances[stations])

    def advance(self, checked: Checked | None = None) -> list[Cycled]:
        """One cycle. With smoothing, the result that it completes is an earlier one."""
        (batch, expected, S, departures, more), biases = checked or self.check(), self.biases
        reports, stations, used = batch.reports, batch.stations, ~np.isnan(departures)
        bias = biases.values[stations]
        with working():
            frames, moved = self.engine.analyse(batch, departures, more)
        noise = self.trained.noise(reports)
        biases.update(stations[used], departures[used], S[np.ix_(used, used)], noise[used])
        record = {
            "station": stations,
            "time": reports.time,
            "value": reports.values,
            "used": used,
            "bias": bias,
        }
        self.records.append(
            record | {"background": expected, "analysis": expected + moved, "error": np.sqrt(noise)}
        )  # type: ignore
        self.done += 1
        return list(map(self._result, frames))

    def rest(self) -> list[Cycled]:
        with working():
            return list(map(self._result, self.engine.rest()))

    def record(self) -> dict[str, np.ndarray]:
        """What became of each report so far, in the order of the cycles."""
        return {
            key: np.concatenate([each[key] for each in self.records]) for key in self.records[0]
        }

    def left_out(self) -> dict[str, int]:
        return counted(self.timed.reasons) | {"gross error": int((~self.record()["used"]).sum())}

    def _result(self, frame: Frame) -> Cycled:
        plan, planes = self.plan, []
        time = plan.start + frame.number * plan.every
        like = plan.on.at(time) if plan.on.is_timed else self.trained.template
        grid = getattr(self.engine, "grid", like[0].grid)
        arrays = [regrid(each, grid, like[0].grid) for each in frame[1:]]
        statistics = Statistics(
            correlation="gaussian", length=1, background_std=1, observation_std=1
        )
        for first, before, after, error in zip(like, *arrays, strict=True):
            first = first if plan.on.is_timed else with_values(first, before)
            planes.append(plane(first, after, error, time, plan.method, statistics))
        if self.withheld is not None:
            self.sums = self.sums + self._scored(frame.number, planes)
        return Cycled(frame.number, time, [planes[row] for row in self.rows])

    def _scored(self, index: int, planes: list[FieldAnalysis]) -> np.ndarray:
        """A count, two sums of squares, and how many lie in the 90% interval."""
        assert self.withheld
        own: Any = self.withheld.span(index, index + 1)
        reports, on, grid = self.withheld.reports.take(own), self.plan.on, planes[0].background.grid
        fields: Any = (
            [p.background.values for p in planes],
            [p.values for p in planes],
            [p.error for p in planes],
        )
        before, after, error = (
            on.sample_of([Field(grid, a) for a in each], reports) for each in fields
        )  # type: ignore
        variance = error**2 + self.trained.noise(reports) + self.trained.scatter**2
        if self.plan.is_exact:  # the mean, and its error, are known at each report's own height
            climate = self.trained.climate
            mean, own_error = climate.with_errors(reports)
            before, after = (
                a + mean - climate.mean.at(reports.lat, reports.lon) for a in (before, after)
            )
            variance += own_error**2 - Field(grid, climate.error).at(reports.lat, reports.lon) ** 2
        misses = reports.values - np.array([before, after])
        fair = abs(misses).min(0) <= 10 * np.sqrt(abs(variance))
        inside = misses[1] ** 2 <= 1.645**2 * variance
        return np.array([fair.sum(), *(misses[:, fair] ** 2).sum(1), inside[fair].sum()])


def cycle_reports(
    reports: Reports,
    background: Backgrounds | Field | LatLon,
    *,
    every: timedelta | np.timedelta64,
    start: Any = None,
    end: Any = None,
    model: str | Model | None = None,
    method: str | None = None,
    time_step: timedelta | np.timedelta64 | None = None,
    members: int | None = None,
    smooth: bool = False,
    levels: Sequence[float] | str | None = None,
    withheld: Reports | None = None,
    progress: Callable[[str], None] = lambda message: None,
) -> Reanalysis:
    """Cycle one variable through its reports, as `dagrad cycle` does, in float64.

    Each analysis takes the reports within half a cycle of its time. The model and the statistics
    are fitted to the first 730 cycles.

    Args:
        reports: from `io.read_reports`.
        background: a grid; a field, which is the first guess; or from `io.read_backgrounds`, fields
            at many times, which then serve as the forecasts.
        every: the duration of a cycle, such as `np.timedelta64(12, "h")`.
        start, end: the first and the last time. By default they span the reports.
        model: by default one that drifts, diffuses and relaxes to the mean. Or "persistence",
            "barotropic", or `model(field, step)` on the grid.
        method: by default "kf" with the default model on one level, and else "oi". Or "3dvar",
            "4dvar", "ekf", "enkf", "etkf", "letkf" or "serial".
        time_step: the length of a step of your model; by default one hour.
        members: the size of an ensemble; by default 100.
        smooth: let the reports of the next cycles count too.
        levels: "all", or a list, for three dimensions. Pressures are in hPa.
        withheld: other reports, for `scores`.
        progress: called with a line of text as each stage of the fitting begins.
    """
    step = as_duration(every)
    if step is None or step < np.timedelta64(2 * _SLOTS, "s"):
        raise InputError("A cycle must last at least half a minute.")
    for each in (reports, withheld or reports):
        if each.time is None or np.isnat(each.time).all():
            raise InputError(
                "A cycle needs the time of each report; name it with --column time=NAME."
            )
    on = as_backgrounds(background, reports, levels)
    rows, is_plain = rows_of(on, levels), model is None and not on.is_timed and on.levels is None
    method = method or ("kf" if is_plain else "oi")
    check_choice(method, "The method of a cycle", METHODS)
    refusals = {
        "A background at many times holds the forecasts, so it takes no model, and the method oi "
        "or 3dvar. To start from one of them, give --background-time.": on.is_timed
        and (model is not None or method in ("4dvar", *FILTERS)),
        "On several levels the method is oi.": on.levels is not None and method != "oi",
        "Smoothing needs the default model and method, on one level.": smooth
        and not (is_plain and method == "kf"),
        "A number of members goes with an ensemble filter.": members is not None
        and method not in ENSEMBLES,
        "A time step goes with a model of your own.": time_step is not None and model is None,
    }
    for message in (message for message, holds in refusals.items() if holds):
        raise InputError(message)
    check_size(on.read(0)[0].grid.size, len(rows))
    start, end = _span(reports, on, step, start, end)
    count = as_count(100 if members is None else members, "members", least=2)
    plan = Plan(
        on,
        not isinstance(background, LatLon),
        start,
        step,
        model,
        method,
        as_duration(time_step),
        count,
        smooth,
    )
    return Reanalysis(_Run(reports, withheld, plan, end, rows, progress))


def _span(
    reports: Reports, on: Backgrounds, every: np.timedelta64, start: Any, end: Any
) -> tuple[Any, Any]:
    """By default the cycles fall at the hour when most reports do."""
    times: Any = reports.time[~np.isnat(reports.time) & ~np.isnan(reports.values)]  # type: ignore
    if not len(times):
        raise InputError("No report has both a value and a time.")
    first, last = times.min() - every // 2, times.max() + every // 2 - np.timedelta64(1, "s")
    if on.times is not None and on.is_timed:
        first, last = max(first, on.times[0]), min(last, on.times[-1])
    if start is None:
        marks = nearest_multiple(times, min(every, HOUR))
        phases, counts = np.unique((marks - first) % every, return_counts=True)
        start = first + phases[counts.argmax()]
    start, end = np.datetime64(start, "s"), last if end is None else np.datetime64(end, "s")
    on.at(start)
    if not on.covers(np.asarray(start + (end - start) // every * every)) and end >= start:
        on.at(end)
    return start, end
