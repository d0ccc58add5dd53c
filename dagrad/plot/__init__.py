"""Pictures. Each function returns a Matplotlib figure, and needs no display."""

from dagrad.plot.curves import plot_errors, plot_ghil, plot_scores
from dagrad.plot.cycles import plot_stations
from dagrad.plot.innovations import plot_innovations
from dagrad.plot.maps import plot_analysis, plot_field
from dagrad.plot.solver import plot_convergence
from dagrad.plot.taylor import plot_taylor

__all__ = [
    "plot_analysis",
    "plot_convergence",
    "plot_errors",
    "plot_field",
    "plot_ghil",
    "plot_innovations",
    "plot_scores",
    "plot_stations",
    "plot_taylor",
]
