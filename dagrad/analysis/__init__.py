"""The methods of `analyse`, one in each file, and the base of your own."""

from dagrad.analysis._base.method import Method, Solution
from dagrad.analysis._base.window import Window

__all__ = ["Method", "Solution", "Window"]
