"""`cycle_reports`: forecast, check, analyse, and again."""

import contextlib
import functools
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from threadpoolctl import ThreadpoolController

from dagrad._core import limits
from dagrad._core.checks import as_count, check_choice
from dagrad._core.conversion import as_duration
from dagrad._core.devices import in_float64
from dagrad._data.backgrounds import Backgrounds, as_backgrounds, rows_of
from dagrad._data.fields import Field, check_size, regrid, with_values
from dagrad._data.reports import Moment, Reports, as_moment
from dagrad._tracing.identity import digest
from dagrad.errors import InputError
from dagrad.forecast import Model
from dagrad.grids import LatLon
from dagrad.mapping.cycling.engine import Batch, Frame
from dagrad.mapping.cycling.gridded import ENSEMBLES, FILTERS, METHODS
from dagrad.mapping.cycling.scores import NO_MISSES, misses_at, scores_of
from dagrad.mapping.cycling.stations import Biases, rejected
from dagrad.mapping.cycling.timed import SLOTS, CycleReports
from dagrad.mapping.cycling.training import CycleFit, CyclePlan, train
from dagrad.mapping.mismatch import check_units
from dagrad.mapping.result import FieldAnalysis, plane
from dagrad.mapping.screening import HOUR, Screening, nearest_multiple, require_some
from dagrad.mapping.statistics.error_model import Statistics

_MOST_CYCLES, _MOST_REPORTS = 10**6, 6000
_FITTED = 730  # cycles
_NEAR = np.timedelta64(90 * 60, "s")  # how far from a cycle's time a report may be, to score it


_pools = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def working() -> Iterator[None]:
    """The matrices are small and many, so the threads of BLAS would only get in JAX's way."""
    with in_float64(), _pools().limit(limits=1, user_api="blas"):
        yield


class CycleResult(NamedTuple):
    """One cycle's result: for each level, an analysis whose `background` is the forecast."""

    number: int
    time: np.datetime64
    planes: list[FieldAnalysis]


class CheckedBatch(NamedTuple):
    """A cycle before its analysis. A departure is NaN if its report is left out."""

    batch: Batch
    expected: np.ndarray
    S: np.ndarray
    departures: np.ndarray
    bias_variances: np.ndarray


class Reanalysis:
    """The result of `cycle_reports`. Nothing is worked out until you loop over it, or write it.

    Each item has a `time`, and in `planes` an analysis for each level, whose background is the
    forecast. Afterwards, `io.station_table` and `plot.plot_stations` show how the stations did.

    Attributes:
        times: of all the cycles.
        levels, level_units: those that are analysed, or None.
    """

    def __init__(self, internals: "Cycler") -> None:
        self.internals, plan = internals, internals.plan
        self.levels = None if plan.on.levels is None else plan.on.levels[internals.rows]
        self.level_units, self.method = plan.on.level_units, plan.method

    @property
    def times(self) -> np.ndarray:
        run = self.internals
        return run.plan.start + run.plan.every * np.arange(run.count)

    def __iter__(self) -> Iterator[CycleResult]:
        run = self.internals
        run.reset()
        run.begin()
        while run.done < run.count:
            yield from run.advance()
        yield from run.rest()

    def settings(self) -> dict[str, str | float]:
        """The fitted model and statistics."""
        return self.internals.trained.settings()

    def scores(self) -> dict[str, Any] | None:
        """RMS differences from the withheld reports near each cycle's time, as in `Verification`.

        A report is a gross error only if it is over ten standard deviations from both the forecast
        and the analysis, and is not borne out by its neighbours or by its station's adjacent ones.
        """
        run = self.internals
        if run.withheld is None or not run.records:
            return None
        return scores_of(run.record()["misses"], run.sums, run.withheld)


class Cycler:
    """A cycle that can be stopped, saved, and taken up again.

    Attributes:
        asked_start, end: the start, if the user gave one, and the last time that may be a cycle's.
        late: how many new reports were for cycles that an earlier run had finished.
        rows: which of the background's levels are wanted.
    """

    def __init__(
        self,
        reports: Reports,
        withheld: Reports | None,
        plan: CyclePlan,
        span: tuple[np.datetime64 | None, np.datetime64],
        rows: list[int],
        progress: Callable[[str], None],
    ) -> None:
        self.asked_start, self.end = span
        self.rows = rows
        self.progress = progress
        if self.end < plan.start:
            raise InputError(
                f"The cycle would end at {self.end}, before it starts at {plan.start}."
            )
        self.plan = plan
        self.arrange(plan.start, int((self.end - plan.start) // plan.every) + 1, reports, withheld)
        self._as_given = self.plan, self.count, self.timed, self.withheld
        self.reset()

    def reset(self) -> None:
        """Forget an earlier run that was taken up."""
        self.plan, self.count, self.timed, self.withheld = self._as_given
        self.records: list[dict[str, np.ndarray]] = []
        self.late = 0

    def arrange(
        self, start: np.datetime64, count: int, reports: Reports, withheld: Reports | None
    ) -> None:
        cure = "Give --start and --end, or a longer --every."
        limits.check_count(count, _MOST_CYCLES, "cycles", cure)
        self.plan, self.count = self.plan._replace(start=start), count
        self.timed = CycleReports(reports, self.plan, count)
        near = min(_NEAR, self.plan.every // 2)
        self.withheld = None if withheld is None else CycleReports(withheld, self.plan, count, near)
        most = np.bincount(self.timed.cycles).max(initial=0)
        cure = "Use a shorter --every, or fewer stations."
        limits.check_count(most, _MOST_REPORTS, "reports in one cycle", cure)
        self.plan.check_size(most)

    def begin(self) -> None:
        """From the first cycle."""
        for timed in filter(None, (self.timed, self.withheld)):
            require_some(timed.reasons)
        with working():
            self._fit()
            self.engine = self.trained.engine()
        self.done = 0
        self.sums = np.zeros(4)

    def restore(self, saved: dict[str, np.ndarray], records: list[dict[str, np.ndarray]]) -> None:
        """From what `saved` gave."""
        with working():
            self.trained = CycleFit(self.plan, json.loads(str(saved["fitted"])))
            self.engine = self.trained.engine()
        self.engine.state = {key: saved[f"engine_{key}"] for key in self.engine.state}
        arrays = saved["biases"], saved["bias_variances"]
        self.biases = Biases(saved["stations"].tolist(), *arrays, self.trained.scatter)
        # The first version of the folder kept sums in place of misses, and no counts.
        self.done = int(saved["done"])
        self.sums = saved["sums"]
        self.records = records
        counts = json.loads(str(saved.get("left_out", "[]")))
        for (timed, first), earlier in zip(self._unfinished(), counts, strict=False):
            timed.since, timed.earlier = first, earlier

    def _unfinished(self) -> list[tuple[CycleReports, int]]:
        """The reports, and any withheld ones, each with the first cycle that still needs them."""
        held_back = len(self.engine.state.get("waiting", ()))
        both = (self.timed, self.done), (self.withheld, self.done - held_back)
        return [(timed, first) for timed, first in both if timed is not None]

    def pending(self) -> list[Reports]:
        return [timed.pending(first) for timed, first in self._unfinished()]

    def _fit(self) -> None:
        numbering = Biases([], np.zeros(0), np.zeros(0), 0)
        fitted = min(self.count, self.plan.fitted_cycles)
        batches = [self.timed.batch(i, numbering) for i in range(fitted)]
        first = self.timed.reports.take(np.arange(min(self.timed.span(0, fitted).stop, 2000)))
        if self.plan.has_background and len(first):
            expected = self.plan.on.sample(first)
            field = self.plan.on.at(self.plan.start)[0]
            usual = expected if self.plan.on.levels is not None else field.values
            check_units(first, expected, usual, field.units)
        trained = train(self.plan, batches, self.progress)
        # What is rebuilt from the saved text must be the same to the last bit.
        self.trained, count = trained, len(numbering.numbers)
        trained.fitted.update(json.loads(json.dumps(trained.fitted)))
        noise = float(np.median(trained.noise(first)))
        values = np.zeros(count)
        variances = np.full(count, trained.scatter**2 or noise / 10)
        if self.plan.is_exact:
            values[trained.fitted["numbers"]] = trained.offsets
            variances[trained.fitted["numbers"]] = noise / 50
        self.biases = Biases(list(numbering.numbers), values, variances, trained.scatter)

    def saved(self) -> dict[str, npt.ArrayLike]:
        arrays = {
            "biases": self.biases.values.copy(),
            "bias_variances": self.biases.variances.copy(),
            "sums": self.sums,
        }
        arrays |= {f"engine_{key}": each for key, each in self.engine.state.items()}
        stations = np.array(list(self.biases.numbers), str)
        return arrays | {
            "fitted": json.dumps(self.trained.fitted),
            "stations": stations,
            "done": self.done,
            "left_out": json.dumps([timed.left_out(first) for timed, first in self._unfinished()]),
        }

    def check(self) -> CheckedBatch:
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
        return CheckedBatch(batch, expected, S, departures, biases.variances[stations])

    def advance(self, checked: CheckedBatch | None = None) -> list[CycleResult]:
        """One cycle. With smoothing, the result that it completes is an earlier one."""
        batch, expected, S, departures, more = checked or self.check()
        biases = self.biases
        reports, stations = batch.reports, batch.stations
        used = ~np.isnan(departures)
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
            "background": expected,
            "analysis": expected + moved,
            "error": np.sqrt(noise),
            "misses": NO_MISSES,
            "forecasts": np.array([[self.done, self.mark_of_forecast(self.done)]]),
        }
        self.records.append(record)
        self.done += 1
        return list(map(self._result, frames))

    def mark_of_forecast(self, cycle: int) -> int:
        """A digest of a forecast that is given."""
        on, time = self.plan.on, self.plan.start + cycle * self.plan.every
        return int(digest([f.values for f in on.at(time)])[:15], 16) if on.is_timed else 0

    def rest(self) -> list[CycleResult]:
        with working():
            return list(map(self._result, self.engine.rest()))

    def record(self, first: int = 0) -> dict[str, np.ndarray]:
        """What became of each report so far, in the order of the cycles."""
        parts = self.records[first:]
        return {key: np.concatenate([each[key] for each in parts]) for key in self.records[0]}

    def join_records(self, first: int) -> dict[str, np.ndarray]:
        """Make one of the records from this one on, and return it, or nothing if there are none."""
        if not self.records[first:]:
            return {}
        self.records[first:] = [self.record(first)]
        return self.records[first]

    def left_out(self) -> dict[str, int]:
        return self.timed.left_out() | {"gross error": int((~self.record()["used"]).sum())}

    def _result(self, frame: Frame) -> CycleResult:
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
            rows = self.withheld.span(frame.number, frame.number + 1)
            misses = misses_at(self.withheld.reports.take(rows), frame.number, planes, self.trained)
            self.records[-1]["misses"] = np.concatenate([self.records[-1]["misses"], misses])
        return CycleResult(frame.number, time, [planes[row] for row in self.rows])


def cycle_reports(
    reports: Reports,
    background: Backgrounds | Field | LatLon,
    *,
    every: timedelta | np.timedelta64,
    start: Moment | None = None,
    end: Moment | None = None,
    model: str | Model | None = None,
    method: str | None = None,
    time_step: timedelta | np.timedelta64 | None = None,
    members: int | None = None,
    smooth: bool = False,
    fitted_cycles: int | None = None,
    levels: Sequence[float] | str | None = None,
    withheld: Reports | None = None,
    progress: Callable[[str], None] = lambda message: None,
) -> Reanalysis:
    """Cycle one variable through its reports, as `dagrad cycle` does, in float64.

    Each analysis takes the reports within half a cycle of its time.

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
        fitted_cycles: the model and the statistics are fitted to this many; by default 730.
        levels: "all", or a list, for three dimensions. Pressures are in hPa.
        withheld: other reports, for `scores`.
        progress: called with a line of text as each stage of the fitting begins.
    """
    step = as_duration(every)
    if step is None or step < np.timedelta64(2 * SLOTS, "s"):
        raise InputError("A cycle must last at least half a minute.")
    reports = _dated(reports)
    withheld = None if withheld is None else _dated(withheld)
    on = as_backgrounds(background, reports, levels)
    rows = rows_of(on, levels)
    is_plain = model is None and not on.is_timed and on.levels is None
    method = method or ("kf" if is_plain else "oi")
    check_choice(method, "The method of a cycle", METHODS)
    if on.is_timed and (model is not None or method in ("4dvar", *FILTERS)):
        raise InputError(
            "A background at many times holds the forecasts, so it takes no model, and the method "
            "oi or 3dvar. To start from one of them, give --background-time."
        )
    if on.levels is not None and method != "oi":
        raise InputError("On several levels the method is oi.")
    if smooth and not (is_plain and method == "kf"):
        raise InputError("Smoothing needs the default model and method, on one level.")
    if members is not None and method not in ENSEMBLES:
        raise InputError("A number of members goes with an ensemble filter.")
    if time_step is not None and model is None:
        raise InputError("A time step goes with a model of your own.")
    check_size(on.read(0)[0].grid.size, len(rows))
    asked = None if start is None else as_moment(start)
    start, end = _span(reports, on, step, start, end)
    count = as_count(100 if members is None else members, "members", least=2)
    plan = CyclePlan(
        on,
        not isinstance(background, LatLon),
        start,
        step,
        model,
        method,
        as_duration(time_step),
        count,
        smooth,
        as_count(_FITTED if fitted_cycles is None else fitted_cycles, "fitted_cycles"),
    )
    return Reanalysis(Cycler(reports, withheld, plan, (asked, end), rows, progress))


def _dated(reports: Reports) -> Reports:
    if not len(reports):
        return replace(reports, time=np.zeros(0, "M8[s]"))
    if reports.time is None or np.isnat(reports.time).all():
        raise InputError("A cycle needs the time of each report; name it with --column time=NAME.")
    return reports


def _span(
    reports: Reports,
    on: Backgrounds,
    every: np.timedelta64,
    start: Moment | None,
    end: Moment | None,
) -> tuple[np.datetime64, np.datetime64]:
    """By default the cycles fall at the hour when most reports do."""
    times: Any = np.array([start, end], "M8[s]")
    if start is None or end is None:
        times = Screening(reports, on.read(0)[0], on.levels is not None).reports.time
    first, last = times.min() - every // 2, times.max() + every // 2 - np.timedelta64(1, "s")
    if on.times is not None and on.is_timed:
        first, last = max(first, on.times[0]), min(last, on.times[-1])
    if start is None:
        marks = nearest_multiple(times, min(every, HOUR))
        phases, counts = np.unique((marks - first) % every, return_counts=True)
        start = as_moment(first + phases[counts.argmax()])
    start = as_moment(start)
    end = as_moment(last if end is None else end)
    on.at(start)
    if not on.covers(np.asarray(start + (end - start) // every * every)) and end >= start:
        on.at(end)
    return start, end
