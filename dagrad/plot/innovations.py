"""How the observations differ from the forecast and from the analysis."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dagrad.errors import InputError
from dagrad.experiments import FieldAnalysis
from dagrad.filters._run.run import Run
from dagrad.plot.curves import smoothed
from dagrad.plot.maps import frame
from dagrad.plot.style import COLOURS, PAGE, for_print, labelled, literal, panels


def plot_innovations(
    result: Run | Mapping[str, FieldAnalysis], *, units: str | None = None
) -> Figure:
    """Histograms of the departures; and for a run their χ² through time, or for analyses a map.

    Args:
        result: a `Run`, or results of `experiments.analyse_reports` by name.
        units: of a run's observations, for the label of the axis.
    """
    if isinstance(result, Run):
        return _of_run(result, units)
    if not isinstance(result, Mapping):
        raise InputError('plot_innovations takes a run, or analyses by name: {"t": analysis}.')
    figure, rows = panels(len(result), 2, (PAGE, 2.7 * len(result)), width_ratios=(2, 3))
    for (left, right), (name, analysis) in zip(rows, result.items(), strict=True):
        reports, fit, used = analysis.reports, analysis.departures(), analysis.reasons == ""
        before, after = (reports.values - fit[key] for key in ("background", "analysis"))
        own, west = units or analysis.background.units, analysis.background.grid.lon[0]
        _histograms(left, before[used], after[used], own)
        left.set_title(literal(name))
        lon, limit = (reports.lon - west) % 360 + west, np.quantile(abs(before[used]), 0.99) or 1
        style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "linewidths": 0.2}
        dots = right.scatter(
            lon[used], reports.lat[used], 12, before[used], edgecolors="k", zorder=3, **style
        )
        if (gross := analysis.reasons == "gross error").any():
            right.plot(lon[gross], reports.lat[gross], "kx", label="gross error")
            right.legend(loc="lower left")
        frame(right, analysis.background.grid, "")
        figure.colorbar(dots, ax=right, label=labelled("observation − background", own))
    return for_print(figure)


def _of_run(run: Run, units: str | None) -> Figure:
    if (fit := run.innovations) is None or run.steps.ndim != 1:
        raise InputError('plot_innovations takes one run that kept its "innovations".')
    figure, ((left, right),) = panels(1, 2, (12, 3.8), width_ratios=(2, 3))
    present = np.asarray(fit.present)
    _histograms(left, np.asarray(fit.departure)[present], np.asarray(fit.residual)[present], units)
    seen = present.any(1)
    steps, ratio = (
        np.asarray(run.steps)[seen],
        np.asarray(fit.chi_squared)[seen] / present.sum(1)[seen],
    )
    right.plot(steps, ratio, ".", color=COLOURS[5], markersize=3, label="each time")
    right.plot(smoothed(steps, 20), smoothed(ratio, 20), color=COLOURS[0], label="running mean")
    right.axhline(1, color="k", linestyle=":", label="if the statistics are right")
    right.set(xlabel="model step", ylabel="χ² for each observation (no unit)", ylim=(0, None))
    right.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure


def _histograms(axes: Axes, before: np.ndarray, after: np.ndarray, units: str | None) -> None:
    limit = np.quantile(abs(before), 0.999) or 1
    bins = np.linspace(
        -limit, limit, int(np.clip(len(before) ** 0.5, 10, 60)) // 2 * 2 + 2
    ).tolist()
    axes.hist(before, bins, alpha=0.5, label=f"background: RMS {np.mean(before**2) ** 0.5:.3g}")
    axes.hist(
        after,
        bins,
        histtype="step",
        linewidth=1.8,
        label=f"analysis: RMS {np.mean(after**2) ** 0.5:.3g}",
    )
    axes.set(xlabel=labelled("observation − estimate", units), ylabel="observations")
    axes.margins(y=0.25)
    axes.legend(frameon=False, loc="upper left")
