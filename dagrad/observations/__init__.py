"""Ready-made observation operators. Any pure JAX function of the state serves as well."""

from dagrad.observations.operators import Integrate, Interpolate, Select

__all__ = ["Integrate", "Interpolate", "Select"]
