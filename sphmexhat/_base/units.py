"""Units as users and file headers spell them."""

import re
import warnings
from typing import Any, TypeAlias

import astropy.units as u
import numpy as np

from .arrays import Array
from .errors import InputError, warn

Unit: TypeAlias = u.UnitBase
NONE = u.dimensionless_unscaled

_UNSTATED = {"", "unknown", "none", "n/a", "na", "-", "unitless", "dimensionless", "arbitrary"}
_PREFIXES = {"": u.K, "m": u.mK, "milli": u.mK, "u": u.uK, "mu": u.uK, "micro": u.uK, "n": u.nK}
_TEMPERATURE = re.compile(
    r"\(?(m|milli|u|mu|micro|n|)[ -]?k(?:elvin)?[ _,(]*(?:cmb|thermodynamic|thermo)?\)*"
    r"(\^2|\*\*2|2)?(?:_?cmb)?"
)
_ALIASES = {"counts": "count", "cts": "count", "days": "d", "sec": "s", "seconds": "s"}
_ANGLES = {"degrees": "deg", "°": "deg", "'": "arcmin", '"': "arcsec", "radians": "rad"}


def parse_unit(text: Any) -> Unit | None:
    """The unit that a string or unit names; None if it names none."""
    if text is None or isinstance(text, u.UnitBase):
        return text
    spelled = str(text).strip().replace("\N{MICRO SIGN}", "u")
    spelled = spelled.replace("\N{GREEK SMALL LETTER MU}", "u")
    if spelled.lower() in _UNSTATED:
        return None
    if match := _TEMPERATURE.fullmatch(spelled.lower()):
        return _PREFIXES[match[1]] ** (2 if match[2] else 1)
    plain = re.sub(r"[a-z]+", lambda word: _ALIASES.get(word[0], word[0]), spelled.lower())
    for candidate in (spelled, plain.replace("jy", "Jy")):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", u.UnitsWarning)
                unit = u.Unit(candidate)
            if isinstance(unit, u.UnitBase):
                return unit
        except (ValueError, TypeError, OverflowError):
            continue
    raise InputError(f"the unit {text!r} is not known: spell it as astropy does, such as uK or mK")


def header_unit(text: Any, source: str) -> Unit | None:
    """The unit in a file's header. An unknown one does not stop the file from being read."""
    try:
        return parse_unit(text)
    except InputError:
        warn(f"{source}: the unit {text!r} is not known and is ignored; state one with unit=")
        return None


def factor(have: Unit | None, want: Unit | None, name: str) -> float:
    """What converts `have` to `want`. An unstated unit is taken to be the other."""
    if have is None or want is None:
        return 1.0
    try:
        return float(have.to(want))
    except u.UnitsError:
        raise InputError(
            f"{name} is in {have or 'no unit'}, which does not convert to {want or 'no unit'}: "
            "give it in a matching unit"
        ) from None


def quantities(value: Any, name: str) -> u.Quantity:
    """A 1-D Quantity from numbers, Quantities or strings like "30arcmin", alone or listed."""

    def one(item: Any) -> u.Quantity:
        if isinstance(item, str):
            item = item.strip()
            for spelling, unit in _ANGLES.items():
                if item.endswith(spelling):
                    item = item.removesuffix(spelling) + unit
        return u.Quantity(item, dtype=float)

    try:
        listed = isinstance(value, list | tuple | range) or (
            isinstance(value, np.ndarray) and value.dtype.kind in "UO" and value.ndim > 0
        )
        items = [one(item) for item in value] if listed else one(value)
        result = np.atleast_1d(u.Quantity(items if np.size(value) else []))
    except (TypeError, ValueError, u.UnitsError):
        raise InputError(
            f"{name}={value!r} is not understood: give numbers in one kind of unit, such as "
            "'30arcmin' or [1, 2] * u.deg"
        ) from None
    if result.ndim != 1 or not result.size:
        raise InputError(f"{name} has shape {result.shape}: give one value or a flat list")
    return result


def angles(value: Any, name: str) -> Array:
    """Degrees. A bare number is refused, since healpy means radians and the paper degrees."""
    result = quantities(value, name)
    if not result.unit.is_equivalent(u.deg):
        raise InputError(
            f"{name}={value!r} has no angular unit: write it like '1deg', '30arcmin' or 1 * u.deg"
        )
    return result.to_value(u.deg)


def angle(value: Any, name: str) -> float:
    """One finite angle, zero or more, in degrees."""
    result = angles(value, name)
    if result.size != 1 or not 0 <= result[0] < np.inf:
        raise InputError(f"{name}={value!r} is not allowed: give one finite angle, zero or more")
    return float(result[0])
