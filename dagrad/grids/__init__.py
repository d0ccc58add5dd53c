"""Geometry: where the entries of a field lie, and how far apart."""

from dagrad.grids.base import Grid, Stencil
from dagrad.grids.latlon import LatLon
from dagrad.grids.layered import Layered
from dagrad.grids.mesh import Mesh
from dagrad.grids.points import Points, SpherePoints
from dagrad.grids.regular import Regular

__all__ = ["Grid", "LatLon", "Layered", "Mesh", "Points", "Regular", "SpherePoints", "Stencil"]
