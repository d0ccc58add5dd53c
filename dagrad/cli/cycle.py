"""`dagrad cycle`"""

import shlex
from collections.abc import Callable
from dataclasses import dataclass
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from dagrad._core.paths import (
    PICTURES,
    TABLES,
    check_suffix,
    check_writable,
    clear_scratch,
    replacing,
)
from dagrad.cli import options
from dagrad.cli.request import ReadOptions, Start, given, group, refuse
from dagrad.cli.runtime import progress_printer, start_jax
from dagrad.cli.scores import tenths
from dagrad.cli.user_code import load_model, model_file

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure

    from dagrad.cli.reading import ReadRows
    from dagrad.mapping.cycling.reanalysis import Reanalysis


@group("Results")
@dataclass(kw_only=True)
class Outputs:
    """
    Args:
        output: The netCDF file to write. The same command resumes it, or extends it.
        overwrite: Discard the cycles that the output holds, and start again.
        monitor: A table (.csv, .xlsx) or a picture (.png) of how each station did. Repeat for both.
        table: A .csv, .tsv or .xlsx file with each report's departures.
        plot: A picture of the analysis to draw, such as map.png.
        plot_time: The time to draw, by default the last. Repeat it for several.
        verify: Other observations to score the forecasts and the analyses on.
        json: Print the summary as JSON.
    """

    output: Path
    overwrite: bool = False
    monitor: list[Path] | None = None
    table: Path | None = None
    plot: Path | None = None
    plot_time: list[str] | None = None
    verify: Path | None = None
    json: bool = False


@group("The cycle")
@dataclass(kw_only=True)
class Cycling:
    """
    Args:
        every: The length of a cycle, such as 12h. Each takes the reports within half of that.
        start: The time of the first analysis; by default that of the first reports.
        end: The time of the last.
        model: By default a fitted one that drifts, diffuses and relaxes to the mean. Or
            persistence, barotropic, or FILE.py:NAME for your model(field, step).
        time_step: The length of one step of your model; 1h by default.
        method: By default kf with the default model on one level, and else oi.
        members: The size of an ensemble; 100 by default.
        smooth: Let the reports of the next cycles count too.
        fitted_cycles: The model and the statistics are fitted to this many; 730 by default.
        balance: On levels, tie height, wind and temperature together; by default where it helps.
    """

    every: str
    start: str | None = None
    end: str | None = None
    model: str | None = None
    time_step: str | None = None
    method: (
        Literal["kf", "ekf", "oi", "3dvar", "4dvar", "enkf", "etkf", "letkf", "serial"] | None
    ) = None
    members: int | None = None
    smooth: bool = False
    fitted_cycles: int | None = None
    balance: Literal["auto", "geostrophic", "none"] = "auto"


def cycle(
    observations: Path,
    /,
    *,
    variable: list[str],
    cycling: Cycling,
    outputs: Outputs,
    reading: ReadOptions | None = None,
    first: Start | None = None,
) -> None:
    """Make a reanalysis: forecast, check and analyse, from one time to the next.

    Args:
        observations: A file of reports with times, in any format that `analyse` reads.
        variable: The column to analyse, or COLUMN=FIELD if the background calls it otherwise.
            Repeat it for several.
    """
    reading, first = reading or ReadOptions(), first or Start()
    unused = [name for name in given(reading) if name in ("time", "window")]
    refuse(unused, "is for analyse; give --start and --every.")
    refuse(["plot_time"] * bool(outputs.plot_time and not outputs.plot), "needs --plot.")
    taken = [observations, first.background, outputs.verify, model_file(cycling.model)]
    wanted = [(outputs.plot, PICTURES), (outputs.table, TABLES), (outputs.output, ())]
    for path, suffixes in wanted + [(each, PICTURES + TABLES) for each in outputs.monitor or ()]:
        if path is not None:
            check_suffix(path, suffixes or (path.suffix.lower(),))
            check_writable(path, taken)
            taken.append(path)
    progress = progress_printer()
    start_jax(can_narrow=False)
    from dagrad import io

    runs, read = _prepared(observations, variable, cycling, outputs, reading, first, progress)
    history = options.command_line("cycle", observations, variable, cycling, reading, first)
    if outputs.overwrite or not outputs.output.exists():  # else it has earlier times too
        _times_to_draw(outputs, runs)
    # The cycle itself knows the rest, but for the names of files and sheets, which may change.
    unseen = options.spelled(reading, "sheet", "levels")
    unseen += options.spelled(first, "background", "region", "resolution")
    io.write_cycle(
        outputs.output,
        runs,
        balance=cycling.balance,
        history=history,
        options=shlex.join(word for word in unseen if word != "--level=all"),
        overwrite=outputs.overwrite,
        progress=tenths(progress),
    )
    progress(f"Wrote {outputs.output}")
    _write_others(outputs, runs, _times_to_draw(outputs, runs))
    summaries = {
        name: _summary(name, each) | {"columns": read[name].columns} for name, each in runs.items()
    }
    text = "\n\n".join(_as_text(name, each) for name, each in summaries.items())
    summary = {"output": str(outputs.output), "variables": summaries}
    print(dumps(summary, indent=2) if outputs.json else text)


def _prepared(
    observations: Path,
    variable: list[str],
    cycling: Cycling,
    outputs: Outputs,
    reading: ReadOptions,
    first: Start,
    progress: Callable[[str], None],
) -> tuple[dict[str, "Reanalysis"], dict[str, "ReadRows"]]:
    from dagrad._core.checks import naming
    from dagrad.cli.levels import backgrounds_of, grid_of
    from dagrad.cli.reading import Reader
    from dagrad.experiments import cycle_reports

    fields = options.columns_and_fields(variable)
    levels = options.levels_of(reading)
    grid = grid_of(first)
    reader = Reader(reading, fields, "all" if levels else options.level_of(reading))
    read = reader.read(observations)
    withheld = reader.read(outputs.verify, False) if outputs.verify else {}
    backgrounds = {
        name: grid
        or reader.at_level(lambda level, name=name: backgrounds_of(first, name, fields, level))
        for name in fields
    }
    reader.check()
    start = options.moment(cycling.start, "--start")
    end = options.moment(cycling.end, "--end")
    runs = {}
    for name in fields:
        with naming(name):
            runs[name] = cycle_reports(
                read[name].rows,
                backgrounds[name],
                every=options.duration(cycling.every, "--every"),  # type: ignore
                start=start,
                end=end,
                model=load_model(cycling.model),
                method=cycling.method,
                time_step=options.duration(cycling.time_step, "--time-step"),
                members=cycling.members,
                smooth=cycling.smooth,
                fitted_cycles=cycling.fitted_cycles,
                levels=levels,
                withheld=withheld[name].rows if withheld else None,
                progress=lambda message, name=name: progress(f"{name}: {message}"),
            )
        start, end = runs[name].times[[0, -1]]  # the first variable sets the times for all
    return runs, read


def _times_to_draw(outputs: Outputs, runs: dict[str, "Reanalysis"]) -> list["np.datetime64"]:
    import numpy as np

    times = next(iter(runs.values())).times
    moments = (options.moment(text, "--plot-time") for text in outputs.plot_time or ())
    wanted = [np.datetime64(each, "s") for each in moments]
    if any(each not in times for each in wanted):
        refuse(["plot_time"], f"must be the time of a cycle, from {times[0]} to {times[-1]}.")
    return wanted or [times[-1]]


def _write_others(
    outputs: Outputs, runs: dict[str, "Reanalysis"], times: list["np.datetime64"]
) -> None:
    from dagrad import io
    from dagrad.io.analyses import legal
    from dagrad.io.cycle_tables import report_table
    from dagrad.io.departures import save

    def maps() -> "Figure":
        from dagrad.plot.cycles import maps_in_time

        fields = {}
        for name, each in runs.items():
            level = None if each.levels is None else each.levels[len(each.levels) // 2]
            fields[name if level is None else f"{name} at {level:g}"] = {
                f"{time}"[:16] + "Z": io.read_background(
                    outputs.output, legal(name), time=str(time), level=level
                )
                for time in times
            }
        return maps_in_time(fields)

    def stations() -> "Figure":
        from dagrad.plot import plot_stations

        return plot_stations(runs)

    jobs = [(outputs.plot, maps, None), (outputs.table, None, report_table)]
    jobs += [(each, stations, io.station_table) for each in outputs.monitor or ()]
    for path, draw, tabulate in jobs:
        if path is not None:
            clear_scratch(path)
            with replacing(path) as scratch:
                if path.suffix.lower() in PICTURES:
                    draw().savefig(scratch)  # type: ignore
                else:
                    save(tabulate(runs), scratch)  # type: ignore


def _summary(name: str, each: "Reanalysis") -> dict[str, Any]:
    from dagrad.io import station_table
    from dagrad.mapping.cycling.monitoring import feedback_of

    feedback = feedback_of(each)
    doubtful = station_table({name: each}).query("trouble != ''")
    shown = "station", "level", "trouble", "bias", "reports", "rejected"
    keys = [key for key in shown if key in doubtful]
    return {
        "method": each.method,
        "times": [f"{time}Z" for time in each.times[[0, -1]]],
        "cycles": len(each.times),
        "levels": None if each.levels is None else each.levels.tolist(),
        "units": feedback.units,
        "used": int(feedback.reports["used"].sum()),
        "left_out": feedback.left_out | {"too late": feedback.late},
        "statistics": each.settings(),
        "doubtful_stations": doubtful[keys].to_dict("records"),  # type: ignore
        "verification": each.scores(),
    }


def _as_text(name: str, summary: dict[str, Any]) -> str:
    from dagrad.cli.summary import block, figure

    rows: list[tuple[str, str | int]] = [("cycles", summary["cycles"])]
    for key, value in summary["statistics"].items():
        rows.append((key.replace("_", " "), value if isinstance(value, str) else figure(value)))
    doubtful = sorted(summary["doubtful_stations"], key=lambda each: -abs(each["bias"]))
    rows.append(("stations that look wrong", len(doubtful)))
    for each in doubtful[:10]:
        where = f" at {each['level']:g}" if "level" in each else ""
        detail = f"bias {each['bias']:+.3g}, {each['rejected']} of {each['reports']} rejected"
        rows.append((f"  {each['station']}{where} ", f"{each['trouble']}: {detail}"))
    rows += [("  and others", "see --monitor stations.csv")] * bool(doubtful[10:])
    return block(name, summary, rows)
