"""What `dagrad analyse` prints."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dagrad.experiments.field_analysis import FieldAnalysis
    from dagrad.experiments.verification import Verification


def summarise(analysis: "FieldAnalysis", scores: "Verification | None") -> dict[str, Any]:
    return {
        "method": analysis.method,
        "iterations": analysis.iterations,
        "times": [] if analysis.times is None else [f"{time}Z" for time in analysis.times],
        "units": analysis.background.units,
        "used": len(analysis.used),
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
    origin = "fitted" if summary["fitted"] else "assumed: too few observations to fit"
    for key, value in summary["statistics"].items():
        suffix = " km" if key.endswith("_km") else unit if key.endswith("_error") else ""
        shown = value if isinstance(value, str) else f"{float(f'{value:.4g}'):g}{suffix}"
        label = key.removesuffix("_km").replace("_", " ")
        rows.append((label, f"{shown} ({'given' if key in given else origin})"))
    if scores := summary["verification"]:
        rows += [("verified against", scores["count"]), *_left_out(scores["left_out"])]
        rows += [
            (f"{k} RMSE", f"{scores[f'{k}_rmse']:.4g}{unit}") for k in ("background", "analysis")
        ]
    lines = (f"  {label:32}{value}" for label, value in rows)
    return "\n".join([f"{name}: {summary['method']}{when}{effort}", *lines])


def _left_out(counts: dict[str, int]) -> list[tuple[str, Any]]:
    return [(f"  left out, {reason}", count) for reason, count in counts.items() if count]
