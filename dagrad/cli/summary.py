"""What `dagrad analyse` prints."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dagrad.experiments.result import FieldAnalysis
    from dagrad.experiments.verification import Verification

_CHOSEN = (
    "balance",
    "constraint",
    "error_law",
    "diffusion",
    "anisotropy",
    "ensemble_weight",
    "bounds",
)


def summarise(analysis: "FieldAnalysis", scores: "Verification | None") -> dict[str, Any]:
    return {
        "method": analysis.method,
        "iterations": analysis.iterations,
        "times": [] if analysis.times is None else [f"{time}Z" for time in analysis.times],
        "units": analysis.background.units,
        "used": len(analysis.used),
        "down_weighted": int((analysis.weights < 0.5).sum()),
        "left_out": analysis.left_out,
        "statistics": analysis.settings(),
        "fitted": analysis.fitted,
        "verification": scores and asdict(scores),
    }


def as_text(name: str, summary: dict[str, Any], given: set[str]) -> str:
    times, unit = summary["times"], f" {summary['units']}" if summary["units"] else ""
    when = f" from {times[0]} to {times[-1]}" if times[1:] else f" at {times[0]}" if times else ""
    effort = f", {summary['iterations']} iterations" if summary["iterations"] else ""
    rows = [("observations used", summary["used"]), *_left_out(summary["left_out"])]
    if summary["down_weighted"]:
        rows.insert(1, ("  with weight under 0.5", summary["down_weighted"]))
    origin = "fitted" if summary["fitted"] else "assumed: too few observations to fit"
    for key, value in summary["statistics"].items():
        units = {"km": " km", "error": unit, "rate": f"{unit} per km"}
        suffix = units.get(key.rpartition("_")[2], "")
        shown = value if isinstance(value, str) else f"{float(f'{value:.4g}'):g}{suffix}"
        label = key.removesuffix("_km").replace("_", " ")
        rows.append(
            (
                label,
                shown
                if key in _CHOSEN
                else f"{shown} ({'given' if key.removeprefix('points_') in given else origin})",
            )
        )
    if scores := summary["verification"]:
        rows += [("verified against", scores["count"]), *_left_out(scores["left_out"])]
        rows += [
            (f"{k} RMSE", f"{scores[f'{k}_rmse']:.4g}{unit}") for k in ("background", "analysis")
        ]
        if abs(scores["grid_rmse"] - scores["analysis_rmse"]) > 1e-6 * scores["grid_rmse"]:
            rows.append(("  interpolated from the grid", f"{scores['grid_rmse']:.4g}{unit}"))
        if scores["within_90"] is not None:
            rows.append(("within the 90% interval", f"{scores['within_90']:.0%}"))
    lines = (f"  {label:32}{value}" for label, value in rows)
    return "\n".join([f"{name}: {summary['method']}{when}{effort}", *lines])


def _left_out(counts: dict[str, int]) -> list[tuple[str, Any]]:
    return [(f"  left out, {reason}", count) for reason, count in counts.items() if count]
