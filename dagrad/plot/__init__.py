"""Pictures. Each function returns a Matplotlib figure, and needs no display."""

from dagrad.plot.curves import plot_ghil, plot_scores
from dagrad.plot.maps import plot_analysis
from dagrad.plot.taylor import plot_taylor

__all__ = ["plot_analysis", "plot_ghil", "plot_scores", "plot_taylor"]
