"""Geometry: where the entries of a field lie, and how far apart."""

from dagrad.grids.latlon import LatLon
from dagrad.grids.layered import Layered
from dagrad.grids.points import Points, SpherePoints
from dagrad.grids.regular import Regular

__all__ = ["LatLon", "Layered", "Points", "Regular", "SpherePoints"]
