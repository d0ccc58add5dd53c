"""`dagrad analyse`"""

from contextlib import ExitStack
from json import dumps
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from dagrad.cli import options
from dagrad.cli.runtime import check_picture, progress_printer, start_jax
from dagrad.cli.summary import as_text, summarise
from dagrad.errors import InputError


def analyse(
    observations: Path,
    /,
    *,
    variable: list[str],
    output: Path,
    background: Path | None = None,
    region: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    resolution: float | None = None,
    method: Literal["3dvar", "4dvar", "psas", "oi", "blue"] | None = None,
    model: str | None = None,
    time_step: str | None = None,
    forecast: str | None = None,
    time: str | None = None,
    window: str | None = None,
    correlation: Literal["exponential", "matern32", "matern52", "gaussian", "gaspari-cohn"]
    | None = None,
    length_scale: float | None = None,
    background_error: float | None = None,
    observation_error: float | None = None,
    error_samples: int = 16,
    precision: Literal["float64", "float32"] = "float64",
    verify: Path | None = None,
    plot: Path | None = None,
    json: bool = False,
) -> None:
    """Analyse a table of observations onto a grid. Statistics not given are fitted.

    Args:
        observations: A CSV with columns lat, lon and the variable, and perhaps time and station.
        variable: The column to analyse. Repeat it for several.
        output: The netCDF file to write.
        background: A netCDF file that holds the variable. It sets the grid.
        region: SOUTH,NORTH,WEST,EAST in degrees, to start from the observations' mean instead.
        resolution: The grid spacing in degrees, with --region.
        method: By default 3dvar, or 4dvar if there is a model.
        model: For 4dvar: barotropic, persistence, or FILE.py:NAME for your model(field, step).
        time_step: The length of one model step; 1h for your own model.
        forecast: How far to run on after the last observation, such as 12h.
        time: The analysis time; by default the last well-observed hour. For 4dvar, the start.
        window: The span of observations to use; 3h about --time. For 4dvar, all from --time on.
        correlation: The shape of the background error correlation.
        length_scale: Its length in km.
        background_error: A standard deviation, in the variable's units.
        observation_error: A standard deviation, in the variable's units.
        error_samples: How many samples estimate the error of 4dvar.
        precision: The precision of the solve.
        verify: A CSV of other observations to score the background and the analysis on.
        plot: A picture to draw, such as map.png.
        json: Print the summary as JSON.
    """
    if (background is None) == (region is None) or (region is None) != (resolution is None):
        raise InputError("Give either --background FILE, or --region S,N,W,E with --resolution.")
    if plot is not None:
        check_picture(plot)
    box = None if region is None else options.bounds(region)
    timing = {
        "time": options.moment(time),
        "window": options.duration(window, "--window"),
        "time_step": options.duration(time_step, "--time-step"),
        "forecast": options.duration(forecast, "--forecast"),
    }
    inputs = [observations, background, verify, options.model_file(model)]

    progress = progress_printer()
    start_jax(precision)
    from dagrad import experiments, io
    from dagrad.experiments.reports import region_grid
    from dagrad.experiments.screening import Screening
    from dagrad.linalg.checks import naming
    from dagrad.paths import check_writable, replacing

    check_writable(output, inputs)
    if plot is not None:
        check_writable(plot, [*inputs, output])
    reports = {name: io.read_reports(observations, name) for name in variable}
    withheld = {name: io.read_reports(verify, name) for name in variable} if verify else {}
    grid = region_grid(*box, resolution or 0) if box else None
    starts = {name: grid or io.read_background(background or "", name) for name in reports}
    for source, tables in ((observations, reports), (verify, withheld)):
        for name, table in tables.items():
            with naming(f"{source}, {name}"):
                Screening(table, starts[name])

    dynamics, analyses, summaries = options.load_model(model), {}, {}
    for name, table in reports.items():
        analyses[name] = experiments.analyse_reports(
            table,
            starts[name],
            method=method,
            model=dynamics,
            correlation=correlation,
            length=None if length_scale is None else 1000 * length_scale,
            background_std=background_error,
            observation_std=observation_error,
            error_samples=error_samples,
            progress=lambda message, name=name: progress(f"{name}: {message}"),
            **timing,
        )
        with naming(str(verify)):
            scores = experiments.verify(analyses[name], withheld[name]) if verify else None
        summaries[name] = summarise(analyses[name], scores)

    with ExitStack() as files:
        if plot is not None:
            from dagrad.plot import plot_analysis

            plot_analysis(analyses).savefig(files.enter_context(replacing(plot)), dpi=110)
        io.write_analysis(output, analyses)
    progress(f"Wrote {output}")

    if json:
        print(dumps({"output": str(output), "variables": summaries}, indent=2))
        return
    chosen = {
        "correlation": correlation,
        "length_scale_km": length_scale,
        "background_error": background_error,
        "observation_error": observation_error,
    }
    given = {key for key, value in chosen.items() if value is not None}
    print("\n\n".join(as_text(name, summary, given) for name, summary in summaries.items()))
