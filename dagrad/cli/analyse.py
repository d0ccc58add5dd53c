"""`dagrad analyse`"""

from contextlib import ExitStack
from json import dumps
from pathlib import Path
from typing import Annotated, Any, Literal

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
    method: Literal[
        "3dvar", "4dvar", "psas", "oi", "blue", "cressman", "barnes", "bergthorsson", "polynomial"
    ]
    | None = None,
    model: str | None = None,
    time_step: str | None = None,
    forecast: str | None = None,
    weak: bool = False,
    time: str | None = None,
    window: str | None = None,
    correlation: Literal["exponential", "matern32", "matern52", "gaussian", "gaspari-cohn"]
    | None = None,
    length_scale: float | None = None,
    background_error: float | None = None,
    observation_error: float | None = None,
    balance: Literal["auto", "geostrophic", "none"] = "auto",
    terrain: str | None = None,
    lapse_rate: float | None = None,
    vertical_scale: float | None = None,
    points: Path | None = None,
    error_law: Literal["gaussian", "flat", "huber", "student"] = "gaussian",
    bounds: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    coasts: bool = False,
    anisotropy: str | None = None,
    length_factor: str | None = None,
    ensemble: Path | None = None,
    ensemble_weight: float = 0.5,
    half_width: float | None = None,
    radius: str | None = None,
    error_samples: int = 16,
    precision: Literal["float64", "float32"] = "float64",
    verify: Path | None = None,
    plot: Path | None = None,
    json: bool = False,
) -> None:
    """Analyse a table of observations onto a grid. Statistics not given are fitted.

    Args:
        observations: A CSV with columns lat, lon and the variable, and perhaps time, station
            and elevation.
        variable: The column to analyse. Repeat it for several.
        output: The netCDF file to write.
        background: A netCDF file that holds the variable. It sets the grid.
        region: SOUTH,NORTH,WEST,EAST in degrees, to start from the observations' mean instead.
        resolution: The grid spacing in degrees, with --region.
        method: By default 3dvar, or 4dvar if there is a model.
        model: For 4dvar: barotropic, persistence, or FILE.py:NAME for your model(field, step).
        time_step: The length of one model step; 1h for your own model.
        forecast: How far to run on after the last observation, such as 12h.
        weak: Let 4dvar estimate the model's error.
        time: The analysis time; by default the last well-observed hour. For 4dvar, the start.
        window: The span of observations to use; 3h about --time. For 4dvar, all from --time on.
        correlation: The shape of the background error correlation.
        length_scale: Its length in km.
        background_error: A standard deviation, in the variable's units.
        observation_error: A standard deviation, in the variable's units.
        balance: Tie a height to u and v. By default it does if all three are given, with no
            statistics and none of the options below.
        terrain: FILE or FILE:NAME, the ground's height in metres, to use elevations on the grid.
        lapse_rate: The fall in the variable for each km of height.
        vertical_scale: The height difference, in km, that counts as much as the length scale.
        points: A CSV of lat, lon and perhaps elevation, at which to give the analysis too.
        error_law: Of the observations. All but gaussian give less weight to outliers.
        bounds: LOWER,UPPER, such as 0,100 or 0,inf, that the analysis stays within.
        coasts: Keep increments from crossing the background's masked points.
        anisotropy: RATIO,ANGLE: the longest length over the shortest, and its degrees from east.
        length_factor: FILE or FILE:NAME, a field that multiplies the length scale.
        ensemble: A netCDF file of members, or of past fields, whose covariance joins B.
        ensemble_weight: Its share of B.
        half_width: Of its localisation, in km; by default three length scales.
        radius: For cressman, barnes, bergthorsson and polynomial: km, with commas between passes.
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
    box = options.numbers(region, "--region", "SOUTH,NORTH,WEST,EAST in degrees")
    radii = options.numbers(radius, "--radius", "KM,KM,…")
    maps = {
        "terrain": options.field_file(terrain),
        "length_factor": options.field_file(length_factor),
    }
    timing = {"time": options.moment(time), "window": options.duration(window, "--window")}
    settings: dict[str, Any] = {
        "weak": weak or None,
        "correlation": correlation,
        "length": _metres(length_scale),
        "background_std": background_error,
        "observation_std": observation_error,
        "lapse_rate": None if lapse_rate is None else lapse_rate / 1000,
        "vertical_length": _metres(vertical_scale),
        "error_law": None if error_law == "gaussian" else error_law,
        "bounds": options.numbers(bounds, "--bounds", "LOWER,UPPER"),
        "coasts": coasts or None,
        "anisotropy": options.numbers(anisotropy, "--anisotropy", "RATIO,ANGLE"),
        "half_width": _metres(half_width),
        "radius": radii and [1000 * each for each in radii],
        "time_step": options.duration(time_step, "--time-step"),
        "forecast": options.duration(forecast, "--forecast"),
    }
    inputs = [observations, background, verify, points, ensemble, options.model_file(model)]
    inputs += [file[0] for file in maps.values() if file]

    progress = progress_printer()
    start_jax(precision)
    from dagrad import experiments, io
    from dagrad.experiments.height_and_wind import balanced_names
    from dagrad.experiments.reports import as_field, region_grid
    from dagrad.experiments.screening import Screening
    from dagrad.linalg.checks import naming
    from dagrad.paths import check_writable, replacing

    check_writable(output, inputs)
    if plot is not None:
        check_writable(plot, [*inputs, output])
    reports = {name: io.read_reports(observations, name) for name in variable}
    withheld = {name: io.read_reports(verify, name) for name in variable} if verify else {}
    grid = region_grid(*box, resolution=resolution or 0) if box else None
    starts = {name: grid or io.read_background(background or "", name) for name in reports}
    for source, tables in ((observations, reports), (verify, withheld)):
        for name, table in tables.items():
            with naming(f"{source}, {name}"):
                Screening(table, starts[name])

    places = points and io.read_reports(points, None)
    settings |= {key: io.read_background(*file) for key, file in maps.items() if file}
    settings = {
        k: v for k, v in (settings | {"model": options.load_model(model)}).items() if v is not None
    }

    tied, analyses = [] if balance == "none" else balanced_names(starts), {}
    if settings or ensemble or method not in (None, "oi", "3dvar", "psas", "blue"):
        tied = []
    if balance == "geostrophic" and not tied:
        raise InputError(
            "Balance needs the variables z, u and v, a background that states the units of z, and "
            "fitted Gaussian statistics at one time."
        )
    if tied:
        analyses = experiments.analyse_balanced(
            {name: reports[name] for name in tied},
            {name: as_field(starts[name]) for name in tied},
            method=method,
            progress=progress,
            **timing,
        )
    for name in (name for name in reports if name not in tied):
        analyses[name] = experiments.analyse_reports(
            reports[name],
            starts[name],
            method=method,
            ensemble=ensemble and io.read_ensemble(ensemble, name, as_field(starts[name]).grid),
            ensemble_weight=ensemble_weight,
            error_samples=error_samples,
            progress=lambda message, name=name: progress(f"{name}: {message}"),
            **timing,
            **settings,
        )
    analyses, summaries = {name: analyses[name] for name in reports}, {}
    for name, analysis in analyses.items():
        with naming(str(verify)):
            scores = experiments.verify(analysis, withheld[name]) if verify else None
        summaries[name] = summarise(analysis, scores)

    with ExitStack() as files:
        if plot is not None:
            from dagrad.plot import plot_analysis

            plot_analysis(analyses).savefig(files.enter_context(replacing(plot)), dpi=110)
        io.write_analysis(output, analyses, points=places)
    progress(f"Wrote {output}")

    if json:
        print(dumps({"output": str(output), "variables": summaries}, indent=2))
        return
    chosen = {
        "correlation": correlation,
        "length_scale_km": length_scale,
        "background_error": background_error,
        "observation_error": observation_error,
        "lapse_rate": lapse_rate,
        "vertical_scale_km": vertical_scale,
    }
    given = {key for key, value in chosen.items() if value is not None}
    print("\n\n".join(as_text(name, summary, given) for name, summary in summaries.items()))


def _metres(km: float | None) -> float | None:
    return None if km is None else 1000 * km
