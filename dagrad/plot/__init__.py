"""Pictures. Each function returns a Matplotlib figure, and needs no display."""

from dagrad.plot.maps import plot_analysis

__all__ = ["plot_analysis"]
