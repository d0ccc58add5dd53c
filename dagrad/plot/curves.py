"""Errors through time."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from dagrad.experiments.ghil import GhilErrors
from dagrad.experiments.sweeps import Scores

_NAMES = {"u": "u", "v": "v", "phi": "φ", "total": "total energy"}


def plot_scores(scores: Mapping[str, Scores], title: str = "") -> Figure:
    """Compare twin experiments: the error through time, and its mean beside the spread.

    Each is averaged over its seeds and settings.
    """
    figure = Figure(figsize=(12, max(4.2, 0.4 * len(scores))), layout="constrained")
    series, means = figure.subplots(1, 2, width_ratios=(2, 1))
    for row, each in enumerate(scores.values()):
        errors, colour = (
            np.reshape(each.errors, (-1, each.errors.shape[-1])).mean(0),
            f"C{row % 10}",
        )
        series.plot(*_smoothed(errors), color=colour, linewidth=1.2)
        means.barh(row, np.nan_to_num(np.mean(each.rmse), posinf=0), color=colour)
    spreads = [np.mean(each.spread) for each in scores.values()]
    means.plot(spreads, range(len(scores)), "k|", markersize=14, label="spread")
    means.set_yticks(range(len(scores)), list(scores), parse_math=False)
    means.set(xlabel="mean RMS error after spin-up", ylim=(len(scores) - 0.4, -0.6))
    means.legend(loc="lower right", frameon=False)
    series.set(xlabel="cycle", ylabel="RMS analysis error, smoothed", yscale="log")
    series.yaxis.set_major_formatter("{x:g}")
    series.yaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "235" else "")
    series.set_title(title, parse_math=False)
    return figure


def _smoothed(errors: Float[np.ndarray, " k"]) -> tuple[np.ndarray, np.ndarray]:
    width = max(1, len(errors) // 50)
    means = np.convolve(errors, np.ones(width) / width, mode="valid")
    return np.arange(len(means)) + (width + 1) / 2, means


def plot_ghil(errors: GhilErrors) -> Figure:
    """The expected errors of Ghil's experiment over land, the ocean and the whole domain."""
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for axes, (region, curves) in zip(panels, errors.curves.items(), strict=True):
        for name, curve in curves.items():
            style = {"color": "k", "linewidth": 1.8} if name == "total" else {"linewidth": 1}
            axes.plot(errors.days, curve, label=_NAMES[name], **style)
        level = errors.observation_error["total"]
        axes.axhline(level, color="grey", linestyle=":", label="observation error")
        axes.set(title="Whole domain" if region == "all" else region.capitalize(), xlabel="days")
    panels[0].set(ylabel="expected RMS error / amplitude", ylim=(0, None))
    panels[0].legend(frameon=False)
    return figure
