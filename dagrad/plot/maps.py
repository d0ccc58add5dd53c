"""Maps of analyses."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dagrad.experiments.result import FieldAnalysis
from dagrad.experiments.sphere_twin import HOURS, SphereTwin
from dagrad.grids import LatLon


def _frame(axes: Axes, grid: LatLon, title: str) -> None:
    axes.set_title(title, parse_math=False)
    axes.set(xlim=grid.lon[[0, -1]], ylim=(grid.lat.min(), grid.lat.max()))
    axes.set_aspect(1 / max(np.cos(np.deg2rad(grid.lat.mean())), 0.3))


def _map(axes: Axes, grid: LatLon, values: np.ndarray, title: str, **style: Any) -> Any:
    mesh = axes.pcolormesh(grid.lon, grid.lat, values, shading="gouraud", rasterized=True, **style)
    _frame(axes, grid, title)
    return mesh


def plot_analysis(analyses: Mapping[str, FieldAnalysis]) -> Figure:
    """A row for each variable: the analysis, its increment, and its error with the stations.

    After 4D-Var, it shows the time of the last observations.
    """
    figure = Figure(figsize=(16, 3.9 * len(analyses)), layout="constrained")
    rows = figure.subplots(len(analyses), 3, squeeze=False)
    for row, (name, analysis) in zip(rows, analyses.items(), strict=True):
        grid, used, index, when = analysis.background.grid, analysis.used, 0, ""
        if analysis.times is not None:
            if used.time is not None:
                index = abs(analysis.times - used.time.max()).argmin()
            when = f", {np.datetime_as_string(analysis.times[index], 'm')}Z"
        known = np.full_like(analysis.values, np.nan) if analysis.error is None else analysis.error
        values, increment, error = (
            field.reshape(-1, *grid.shape)[index]
            for field in (analysis.values, analysis.increment, known)
        )
        limit = np.nanmax(abs(increment)) or 1
        meshes = (
            _map(row[0], grid, values, f"{name}: analysis{when}"),
            _map(row[1], grid, increment, "increment", cmap="RdBu_r", vmin=-limit, vmax=limit),
            _map(row[2], grid, error, "error, and the stations used", cmap="YlOrBr", vmin=0),
        )
        row[2].plot((used.lon - grid.lon[0]) % 360 + grid.lon[0], used.lat, "k.", markersize=2)
        for axes, mesh in zip(row, meshes, strict=True):
            bar = figure.colorbar(mesh, ax=axes, location="bottom", shrink=0.8, aspect=35)
            bar.ax.locator_params(nbins=6)
            bar.set_label(analysis.background.units or "", parse_math=False)
    return figure


def plot_twin(twin: SphereTwin) -> Figure:
    """Background, observations, analysis and truth at the end of the window."""
    figure = Figure(figsize=(12, 5.8), layout="constrained")
    panels, last = figure.subplots(2, 2, sharex=True, sharey=True).ravel(), len(twin.observed) - 1
    style = {"cmap": "RdYlBu_r", "vmin": twin.truth[last].min(), "vmax": twin.truth[last].max()}
    for axes, name in zip(panels[[0, 2, 3]], ("background", "analysis", "truth"), strict=True):
        fields = getattr(twin, name)
        error = "" if name == "truth" else f" (error {twin.rmse(fields)[last]:.0f} m)"
        _map(axes, twin.grid, fields[last], name.capitalize() + error, **style)
        levels = np.arange(4000, 7000, 80)
        axes.contour(twin.grid.lon, twin.grid.lat, fields[last], levels, colors="k", linewidths=0.4)
    lat, lon = twin.stations.T
    dots = panels[1].scatter(
        lon, lat, c=twin.observed[last], edgecolors="k", linewidths=0.3, **style
    )
    _frame(panels[1], twin.grid, "Observations")
    figure.colorbar(dots, ax=list(panels), label=f"Height at {HOURS[last]} h (m)", shrink=0.8)
    return figure
