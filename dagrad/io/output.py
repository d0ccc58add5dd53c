"""Analyses as CF netCDF."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import dagrad
from dagrad.errors import InputError
from dagrad.experiments.field_analysis import FieldAnalysis
from dagrad.io.background import FileField
from dagrad.paths import check_writable, replacing

FORMAT_VERSION = 1
CF_AXES = (
    {"standard_name": "latitude", "units": "degrees_north"},
    {"standard_name": "longitude", "units": "degrees_east"},
)


def write_analysis(path: str | Path, analyses: Mapping[str, FieldAnalysis]) -> None:
    """Write NAME, NAME_increment and NAME_error for each analysis, whole or not at all."""
    sources = [
        a.background.source for a in analyses.values() if isinstance(a.background, FileField)
    ]
    check_writable(Path(path), sources)
    parts = [_dataset(name, analysis) for name, analysis in analyses.items()]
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


def _dataset(name: str, analysis: FieldAnalysis) -> xr.Dataset:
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
    linked = {"long_name": label, "ancillary_variables": f"{name}_error"}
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
    return xr.Dataset(
        {
            key: (dims, values[..., columns], attrs | units)
            for key, (values, attrs) in variables.items()
        },
        coords,
    )


def _record(analysis: FieldAnalysis) -> dict[str, Any]:
    """How the analysis was made."""
    return {
        "method": analysis.method,
        "observations_used": np.int32(len(analysis.used)),
        "observations_left_out": ", ".join(f"{why}: {n}" for why, n in analysis.left_out.items()),
        **analysis.settings(),
    }
