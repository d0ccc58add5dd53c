"""Units as files spell them, and the conversions between them."""

import functools
import re
import unicodedata
from typing import Any, NamedTuple

from dagrad.errors import InputError
from dagrad.grids.base import GRAVITY

_DEGREES = r"(?:(?:deg(?:rees?)?|Â?°|o|¡)[ _.]*)?"
# Spellings that Pint does not know, or takes for something else: mb is no millibarn.
_SPELLINGS = {
    _DEGREES + "(?:c|celsius|centigrade)": "degC",
    _DEGREES + "(?:f|fahrenheit)": "degF",
    _DEGREES + "(?:k|kelvins?)": "K",
    "hpa|mb|mbar|millibars?": "hPa",
    "pa": "Pa",
    "kpa": "kPa",
    "in ?hg": "inHg",
    r"m|gpm|masl|m a\.?s\.?l\.?|geopotential met(?:er|re)s?": "m",
    "gpdam": "dam",
    "ms|ms-1|mps|m/s": "m s-1",
    "kts?|kn": "knot",
    "%|pct": "percent",
    r"1|fraction|\(?0 ?- ?1\)?": "dimensionless",
}
# Height and geopotential, and a depth of water and its mass on each square metre.
_EQUIVALENTS = {"m s-2": GRAVITY, "kg m-3": 1000.0}


class Conversion(NamedTuple):
    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Any) -> Any:
        return self.scale * values + self.offset


def _spelled(units: str) -> str:
    text = unicodedata.normalize("NFKC", units).strip().replace("−", "-")
    text = next((to for old, to in _SPELLINGS.items() if re.fullmatch(old, text, re.I)), text)
    text = re.sub(r"(?<=\w)[.·](?=[A-Za-z])", " ", text.replace("^", "**"))
    return re.sub(r"(?<=[A-Za-z])(-?\d)", r"**\1", text)


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _parsed(units: str) -> Any:
    text = _spelled(units)
    if len(text) > 60 or not re.fullmatch(r"(?:[^\W\d]|[ /*()]|\*\*-?\d(?!\*\*))+", text):
        return None
    try:
        return _registry().parse_units(text)
    except Exception:  # Pint's parser fails in many ways on free text
        return None


def conversion(source: str | None, target: str | None) -> Conversion | None:
    """From one to the other, or None if either is not stated or not understood."""
    if not source or not target:
        return None
    if _spelled(source) == _spelled(target):
        return Conversion()
    old, new = _parsed(source), _parsed(target)
    if old is None or new is None:
        return None
    quantity = _registry().Quantity
    if old.dimensionality == new.dimensionality:
        zero, big = (quantity(value, old).m_as(new) for value in (0.0, 2.0**30))
        return Conversion(float(f"{(big - zero) / 2**30:.14g}"), zero)
    for units, size in _EQUIVALENTS.items():
        for power in (1, -1):
            if (bridged := old * _parsed(units) ** power).dimensionality == new.dimensionality:
                return Conversion(quantity(size**power, bridged).m_as(new))
    raise InputError(
        f"The units {source!r} cannot be converted to {target!r}. Check that these are the same "
        "quantity, or state the right units with --units or --background-units."
    )


def factor_to(target: str, units: str | None) -> float | None:
    """How many `target` one of `units` is, if it is such a quantity."""
    try:
        found = conversion(units, target)
    except InputError:
        return None
    return found and found.scale


def geopotential_per_unit(units: str | None) -> float | None:
    return factor_to("m2 s-2", units)
