"""A reanalysis, written as it goes, so that it can be resumed and extended.

The work is kept in a folder beside the output, NAME.cycle. `state.npz` has, under `dagrad_cycle`,
JSON with the format version, the settings and the files that count; and each variable's state after
the last cycle but one. The other files hold what became of each report, and fields that are not yet
in the output.
"""

import hashlib
import itertools
import json
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dagrad._core.archives import reading_archive, write_archive
from dagrad._core.checks import naming
from dagrad._core.paths import check_writable, replacing
from dagrad._data.reports import Reports
from dagrad.errors import InputError
from dagrad.forecast import trajectory
from dagrad.io.analyses import horizontal_dims, laid_out, legal, skeleton
from dagrad.io.background import FileField
from dagrad.mapping.cycling.monitoring import stations_of
from dagrad.mapping.cycling.reanalysis import Cycled, Reanalysis
from dagrad.mapping.cycling.together import Together
from dagrad.mapping.cycling.training import FITTED

FORMAT_VERSION = 1
_HEADER = "dagrad_cycle"
_SUFFIXES = "", "_increment", "_error"
_SAVE_SECONDS, _SAVE_BYTES = 10, 2**24
_LONGEST_GAP = 100  # cycles, between an earlier run and new reports that extend it


def write_cycle(
    path: str | Path,
    reanalyses: Mapping[str, Reanalysis],
    *,
    balance: str = "auto",
    history: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> None:
    """Run cycles, and write NAME, NAME_increment and NAME_error at each time as CF netCDF.

    Memory does not grow with the fields. The same call goes on from where an earlier one was
    killed; and with later reports, from where it ended. The folder `path`.cycle holds what that
    takes, and may be deleted.

    Args:
        path: the file to write.
        reanalyses: by name, from `experiments.cycle_reports`, all with the same times.
        balance: on pressure levels, "auto" ties height, wind and temperature together for each of
            them whose own stations that predicts better. "geostrophic" always does, "none" never.
        history: a line for the attribute of that name.
        progress: called with the cycles done and in all.
    """
    if not reanalyses or len({each.times.tobytes() for each in reanalyses.values()}) > 1:
        raise InputError("Give cycles by name, all with the same `start`, `end` and `every`.")
    fields = [each.internals.plan.on.read(0)[0] for each in reanalyses.values()]
    check_writable(path := Path(path), [f.origin.path for f in fields if isinstance(f, FileField)])
    together = Together(reanalyses, balance)
    work, runs = _Work(path, reanalyses, together.choice), list(together.runs.values())
    saved = work.resumed()
    for (name, _), run in zip(reanalyses.items(), runs, strict=True):
        with naming(name):
            run.begin(saved and saved[name])
        run.records = work.records(name) if saved else []
    if not saved:
        together.fit()
    waiting, due = [], time.monotonic() + _SAVE_SECONDS
    while (done := runs[0].done) < runs[0].count:
        is_last, size = done == runs[0].count - 1, sum(a.nbytes for each in waiting for a in each)
        # The last window may yet get more reports, so a later run takes up from before it.
        if is_last or size > _SAVE_BYTES or time.monotonic() > due:
            work.save(waiting)
            waiting, due = [], time.monotonic() + _SAVE_SECONDS
        results = list(zip(*together.advance(), strict=True))
        results += zip(*(run.rest() for run in runs), strict=True) if is_last else []
        waiting += [list(map(_arrays, each)) for each in results]
        progress(done + 1, runs[0].count)
    work.finish(waiting, dict(zip(reanalyses, results[-1], strict=True)), history)  # type: ignore


def _arrays(result: Cycled) -> np.ndarray:
    """With the axes (suffix, level, …)."""
    before, after, error = map(np.array, zip(*map(laid_out, result.planes), strict=True))
    return np.array([after, after - before, error])


def _load(path: Path) -> dict[str, np.ndarray]:
    damaged = f"{path} is damaged or missing. Delete its folder to start again."
    with reading_archive(path, damaged, OSError) as archive:
        return dict(archive)


class _Work:
    """The folder. Its state is written last, so a file that the state does not list is ignored."""

    def __init__(self, output: Path, reanalyses: Mapping[str, Reanalysis], balance: str) -> None:
        self.output, self.reanalyses = output, reanalyses
        self.folder = output.with_name(f"{output.name}.cycle")
        self.runs = {name: each.internals for name, each in reanalyses.items()}
        more = [balance] * (balance != "none")
        settings = {name: _settings(each) + more for name, each in reanalyses.items()}
        self.header: dict[str, Any] = {"version": FORMAT_VERSION, "settings": settings}
        self.header |= {"records": [], "frames": [], "in_output": 0, "stamp": None}
        self.header["earliest"] = str(self._earliest())

    def resumed(self) -> dict[str, dict[str, Any]] | None:
        """Each variable's state, if the folder holds the start of this very run."""
        if not (self.folder / "state.npz").exists():
            return None
        stored = _load(self.folder / "state.npz")
        header = json.loads(str(stored[_HEADER]))
        if header["version"] > FORMAT_VERSION:
            raise InputError(f"{self.folder} was written by a later dagrad; upgrade, or delete it.")
        first, done = next(iter(self.runs.values())), header["done"]
        start, every = np.datetime64(header["start"]), np.timedelta64(header["every"], "s")
        # A file that starts later than the first one did cannot make the earlier cycles again.
        lead = (self._earliest() - np.datetime64(header["earliest"])) / every
        ahead = (first.timed.reports.time.min() - start) / every - done  # type: ignore
        is_sequel = bool(done > 0 and lead >= 1 and ahead < _LONGEST_GAP)
        is_alike = header["settings"] == json.loads(json.dumps(self.header["settings"]))
        is_alike &= not header["in_output"] or header["stamp"] == _stamp(self.output)
        is_alike &= not (first.plan.start - start) % every
        goes_on = first.plan.start + (first.count - 1) * every >= start + done * every
        if is_sequel and self.output.exists() and (first.plan.on.is_timed or not goes_on):
            raise InputError(
                f"{self.output} holds earlier cycles, which these reports cannot make again. To "
                "extend it they must reach past its end, with a model for the forecasts. Or give "
                f"another output, or delete {self.folder}."
            )
        if is_sequel and not is_alike and self.output.exists():
            raise InputError(
                f"These reports follow on from {self.output}, but the options or that file have "
                f"changed. Give the earlier options, or another output, or delete {self.folder}."
            )
        if not is_alike:
            return None
        saved = {
            name: {k.partition("/")[2]: a for k, a in stored.items() if k.startswith(f"{i}/")}
            for i, name in enumerate(self.runs)
        }
        if is_sequel and goes_on and not first.plan.on.is_timed:
            for name, run in self.runs.items():
                columns = {k[5:]: a for k, a in saved[name].items() if k.startswith("last_")}
                last = Reports(**columns, units=run.timed.given.units)  # type: ignore
                run.arrange(run.plan._replace(start=start), last)
        elif (
            first.plan.start != start or first.count <= done or header["marks"] != self._marks(done)
        ):
            return None
        self.header = header | {"is_sequel": is_sequel}
        first.progress(f"Going on from cycle {done + 1} of the earlier run")
        if is_sequel and (old := first.timed.span(0, done).stop):
            first.progress(f"{old} reports are for cycles that are done, and are not used again")
        return saved

    def _earliest(self) -> np.datetime64:
        times: Any = next(iter(self.runs.values())).timed.given.time
        return times[~np.isnat(times)].min()

    def _marks(self, done: int) -> list[Any]:
        """What the first cycles rest on: their reports, and those that were fitted to."""
        marks = []
        for run in self.runs.values():
            reach = max(done, min(run.count, FITTED))
            marks += [
                run.timed.digest(reach),
                min(run.count, FITTED),
                run.withheld and run.withheld.digest(done),
            ]
            if run.plan.on.is_timed and (
                path := getattr(getattr(run.plan.on.read(0)[0], "origin", None), "path", None)
            ):
                marks.append(_stamp(path))
        return marks

    def records(self, name: str) -> list[dict[str, np.ndarray]]:
        lead = f"{list(self.runs).index(name)}/"
        parts = (_load(self.folder / each) for each in self.header["records"])
        return [
            {k.removeprefix(lead): a for k, a in part.items() if k.startswith(lead)}
            for part in parts
        ]

    def save(self, frames: list[list[np.ndarray]]) -> None:
        self.folder.mkdir(exist_ok=True)
        header, first = self.header, next(iter(self.runs.values()))
        if not header["records"]:  # an earlier run's state must not outlive its files
            (self.folder / "state.npz").unlink(missing_ok=True)
        state, records, kept = {}, {}, len(header["records"])
        for i, run in enumerate(self.runs.values()):
            if new := run.records[kept:]:
                run.records[kept:] = [
                    {key: np.concatenate([e[key] for e in new]) for key in new[0]}
                ]
                records |= {f"{i}/{key}": each for key, each in run.records[kept].items()}
            last: Any = run.timed.span(run.done, run.done + 1)
            columns = vars(run.timed.reports.take(last)).items()
            own = run.saved() | {f"last_{k}": a for k, a in columns if isinstance(a, np.ndarray)}
            state |= {f"{i}/{key}": each for key, each in own.items()}
        fields = {str(i): np.array(each) for i, each in enumerate(zip(*frames, strict=True))}
        for kind, arrays in (("records", records), ("frames", fields)):
            if arrays:
                write_archive(self.folder / (name := f"{kind}-{first.done:07}.npz"), arrays)
                header[kind].append(name)
        header |= {
            "done": first.done,
            "start": str(first.plan.start),
            "every": int(first.plan.every.astype(int)),
        }
        header["marks"] = None if header.get("is_sequel") else self._marks(first.done)
        write_archive(self.folder / "state.npz", state | {_HEADER: json.dumps(header)})

    def _blocks(self, names: list[str], dims: dict[str, tuple]) -> Iterator[list[np.ndarray]]:
        """The saved fields, a few times at once, with the axes (time, suffix, level, …)."""
        if count := self.header["in_output"]:
            with xr.open_dataset(self.output) as old:
                size = max(1, _SAVE_BYTES // sum(old[name][0].nbytes for name in names))
                for start in range(0, count, size):
                    part = old.isel(time=slice(start, min(start + size, count)))
                    part = (
                        part
                        if "level" in part.dims
                        else part.drop_vars("level", errors="ignore").expand_dims("level")
                    )
                    yield [
                        np.stack(
                            [part[n + s].transpose("time", "level", *dims[n]) for s in _SUFFIXES], 1
                        )
                        for n in names
                    ]
        for name in self.header["frames"]:
            yield list(_load(self.folder / name).values())

    def finish(
        self, frames: list[list[np.ndarray]], last: dict[str, Cycled], history: str | None
    ) -> None:
        import netCDF4

        dataset = skeleton(self.reanalyses, last, history)
        names, dims = (
            list(map(legal, last)),
            {legal(n): horizontal_dims(e.planes[0].background) for n, e in last.items()},
        )
        encoding: Any = {name: {"_FillValue": None} for name in dataset.coords}
        encoding["time"] |= {"units": "seconds since 1970-01-01", "dtype": "float64"}
        times, count = next(iter(self.reanalyses.values())).times.astype(float), 0
        with replacing(self.output) as scratch:
            try:
                dataset.to_netcdf(
                    scratch, engine="netcdf4", encoding=encoding, unlimited_dims=["time"]
                )
                with netCDF4.Dataset(scratch, "a") as file:
                    for name in (name + suffix for name in names for suffix in _SUFFIXES):
                        file[name].set_var_chunk_cache(2**20)
                    ends = [np.array(each) for each in zip(*frames, strict=True)]
                    for blocks in itertools.chain(self._blocks(names, dims), [ends]):
                        span = slice(count, count := count + len(blocks[0]))
                        file["time"][span] = times[span]
                        for name, block in zip(names, blocks, strict=True):
                            for suffix, values in zip(_SUFFIXES, block.swapaxes(0, 1), strict=True):
                                order = file[name + suffix].dimensions
                                array = xr.Variable(("time", "level", *dims[name]), values)
                                array = array if "level" in order else array.squeeze("level")
                                file[name + suffix][span] = array.transpose(*order).to_numpy()
            except RuntimeError as error:  # how netCDF reports a full disk
                raise OSError(f"Cannot write {self.output}: {error}") from error
            stamp = _stamp(scratch)
        self.header |= {"in_output": count - len(frames), "stamp": stamp, "frames": []}
        write_archive(
            self.folder / "state.npz",
            _load(self.folder / "state.npz") | {_HEADER: json.dumps(self.header)},
        )
        for path in (*self.folder.glob("*s-*.npz"), *self.folder.glob(".dagrad-*")):
            if path.name not in self.header["records"]:
                path.unlink()


def _stamp(path: Path) -> str | None:
    """Tells whether a file has changed."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _settings(reanalysis: Reanalysis) -> list[Any]:
    plan = reanalysis.internals.plan
    first = plan.on.read(0)[0]
    field = hashlib.sha256(
        first.grid.positions.tobytes() + (b"" if plan.on.is_timed else first.values.tobytes())
    )
    model = plan.model if isinstance(plan.model, str | None) else _code_of(plan.model, first.values)
    levels = None if reanalysis.levels is None else reanalysis.levels.tolist()
    return [field.hexdigest(), first.units, levels, model, *map(str, (plan.every, *plan[5:]))]


def _code_of(model: Any, field: np.ndarray) -> str:
    """A mark of what a user's model does, from two steps of a field with no symmetry."""
    probe = np.nan_to_num(field) + np.random.default_rng(0).uniform(size=field.shape)
    moved = trajectory(model, probe.astype(np.float32), 2, throw=False)
    return f"{float(np.mean((np.asarray(moved) - probe) ** 2)):.4g}"


def station_table(reanalyses: Mapping[str, Reanalysis]) -> pd.DataFrame:
    """After a cycle has run, a row for each variable and station, the doubtful ones first.

    It has the counts of `reports` and of those `rejected`, the last estimate of the `bias` and its
    mean, the departures from the forecast, and under `trouble` why the station looks wrong.

    Args:
        reanalyses: by name, from `experiments.cycle_reports`.
    """
    parts = [
        pd.DataFrame({"variable": name} | stations_of(each)) for name, each in reanalyses.items()
    ]
    table = pd.concat(parts, ignore_index=True)
    return table.sort_values("trouble", key=lambda why: why == "", kind="stable", ignore_index=True)


def report_table(reanalyses: Mapping[str, Reanalysis]) -> pd.DataFrame:
    """A row for each report that a cycle has weighed, with the columns of `to_dataframe`."""
    parts = []
    for name, each in reanalyses.items():
        record = each.internals.record()
        keys = (
            pd.Series(list(each.internals.biases.numbers))
            .str.split(",", n=3, expand=True)
            .iloc[record["station"]]
        )
        places = {
            "station": keys[3].to_numpy(),
            "time": record["time"],
            "lat": keys[0].to_numpy(float),
            "lon": keys[1].to_numpy(float),
        }
        places |= {} if each.levels is None else {"level": keys[2].to_numpy(float)}
        columns = {"variable": name, "units": each.internals.trained.template[0].units or ""}
        columns |= {key: record[key] for key in ("value", "background", "analysis")}
        columns |= {
            "departure": record["value"] - record["background"],
            "residual": record["value"] - record["analysis"],
        }
        columns |= {
            "error": record["error"],
            "weight": 1.0 * record["used"],
            "reason": np.where(record["used"], "", "gross error"),
        }
        parts.append(pd.DataFrame(places | columns | {"bias": record["bias"]}))
    return pd.concat(parts, ignore_index=True)
