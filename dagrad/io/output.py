"""Analyses as CF netCDF."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import dagrad
from dagrad.errors import InputError
from dagrad.experiments.reports import Reports
from dagrad.experiments.result import FieldAnalysis
from dagrad.io.background import FileField
from dagrad.paths import check_writable, replacing

FORMAT_VERSION = 1
CF_AXES = (
    {"standard_name": "latitude", "units": "degrees_north"},
    {"standard_name": "longitude", "units": "degrees_east"},
)


def write_analysis(
    path: str | Path, analyses: Mapping[str, FieldAnalysis], *, points: Reports | None = None
) -> None:
    """Write NAME, NAME_increment and NAME_error for each analysis, whole or not at all.

    With `points`, also NAME_points and NAME_points_error, the analysis at those places.
    """
    sources = [
        a.background.source for a in analyses.values() if isinstance(a.background, FileField)
    ]
    check_writable(Path(path), sources)
    parts = [_dataset(name, analysis, points) for name, analysis in analyses.items()]
    try:
        dataset = xr.merge(parts, join="outer", compat="no_conflicts", combine_attrs="override")
    except xr.MergeError as error:
        raise InputError(f"These analyses cannot share a file; write each alone. {error}") from None
    dataset.attrs = {
        "Conventions": "CF-1.10",
        "title": "Analysis",
        "source": f"dagrad {dagrad.__version__}",
        "dagrad_format_version": np.int32(FORMAT_VERSION),
    }
    encoding: dict[Any, dict[str, Any]] = {name: {"_FillValue": None} for name in dataset.coords}
    if "time" in dataset.coords:
        encoding["time"] |= {"units": "seconds since 1970-01-01", "dtype": "float64"}
    with replacing(path) as scratch:
        try:
            dataset.to_netcdf(scratch, engine="netcdf4", encoding=encoding)
        except RuntimeError as error:  # how netCDF reports a full disk or an illegal name
            raise OSError(f"Cannot write {path}: {error}") from error


def _dataset(name: str, analysis: FieldAnalysis, points: Reports | None) -> xr.Dataset:
    name, field = name.replace("/", "_"), analysis.background
    if isinstance(field, FileField):
        template, columns = field.template, field.columns
    else:
        axes = {"lat": field.grid.lat.round(9), "lon": field.grid.lon.round(9)}
        template, columns = xr.DataArray(field.values, axes, list(axes)), slice(None)
    coords: dict[Any, Any] = {}
    for key, coordinate in template.coords.items():
        attrs = {k: v for k, v in coordinate.attrs.items() if k != "bounds"}
        if key in template.dims:
            attrs = CF_AXES[template.dims.index(key)] | attrs
        # The background's own time is not the analysis's.
        if key != "time" and " since " not in str(attrs.get("units")):
            coords[key] = coordinate.dims, coordinate.to_numpy(), attrs
    dims = template.dims
    if analysis.times is not None:
        timed = analysis.values.ndim == 3
        dims, times = ("time", *dims) if timed else dims, analysis.times.astype("M8[ns]")
        coords["time"] = (
            ("time" if timed else ()),
            times if timed else times[0],
            {"standard_name": "time"},
        )

    units = {"units": field.units} if field.units else {}
    kept = {k: template.attrs[k] for k in ("standard_name", "long_name") if k in template.attrs}
    label = kept.get("long_name", name)
    linked = {"long_name": label}
    if analysis.error is not None:
        linked["ancillary_variables"] = f"{name}_error"
    variables = {
        name: (analysis.values, linked | kept | _record(analysis)),
        f"{name}_increment": (
            analysis.increment,
            {"long_name": f"{label}: analysis minus background"},
        ),
        f"{name}_error": (
            analysis.error,
            {"long_name": f"{label}: standard error of the analysis"},
        ),
    }
    data: dict[str, Any] = {
        key: (dims, values[..., columns], attrs | units)
        for key, (values, attrs) in variables.items()
        if values is not None
    }
    if points is not None:
        found = analysis.at(points.lat, points.lon, points.elevation)
        for suffix, values, what in zip(
            ("", "_error"), found, ("analysis", "standard error"), strict=True
        ):
            if values is not None:
                attrs = {"long_name": f"{label}: {what} at the points"} | units
                data[f"{name}_points{suffix}"] = (*dims[:-2], "point"), values, attrs
        described = {
            "lat": CF_AXES[0],
            "lon": CF_AXES[1],
            "elevation": {"units": "m"},
            "station": {},
        }
        for key, attrs in described.items():
            if (column := getattr(points, key)) is not None:
                coords[f"point_{key}"] = "point", column, attrs
    if "error_law" in analysis.extras:
        used, axis = analysis.used, f"{name}_report"
        data[f"{name}_weight"] = (
            axis,
            analysis.weights,
            {"long_name": f"{label}: weight of each report"},
        )
        coords |= {
            f"{axis}_lat": (axis, used.lat, CF_AXES[0]),
            f"{axis}_lon": (axis, used.lon, CF_AXES[1]),
        }
    return xr.Dataset(data, coords)


def _record(analysis: FieldAnalysis) -> dict[str, Any]:
    """How the analysis was made."""
    return {
        "method": analysis.method,
        "observations_used": np.int32(len(analysis.used)),
        "observations_left_out": ", ".join(f"{why}: {n}" for why, n in analysis.left_out.items()),
        **analysis.settings(),
    }
