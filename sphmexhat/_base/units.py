"""Units as users and file headers spell them."""

import math
import re
from contextlib import suppress
from typing import Any, TypeAlias

import astropy.units as u
import numpy as np

from .arrays import Array
from .errors import InputError, ignoring, warn
from .types import UnitLike

Unit: TypeAlias = u.UnitBase
NONE = u.dimensionless_unscaled


class _AntennaKelvin(u.IrreducibleUnit):
    """Rayleigh-Jeans temperature, which no fixed factor turns into the CMB's.

    It stays out of astropy's registry, where it would clash with PySM's unit of the same name.
    """

    def __reduce__(self) -> str:
        return "K_RJ"


K_RJ = _AntennaKelvin(["K_RJ"], format={"latex": r"K_{RJ}"})
# Astropy parses compound units for us, with the candela standing in for K_RJ.
_ANTENNA = {
    u.cd: K_RJ,
    u.mcd: u.def_unit("mK_RJ", 1e-3 * K_RJ, format={"latex": r"mK_{RJ}"}),
    u.ucd: u.def_unit("uK_RJ", 1e-6 * K_RJ, format={"latex": r"\mu K_{RJ}"}),
    u.ncd: u.def_unit("nK_RJ", 1e-9 * K_RJ, format={"latex": r"nK_{RJ}"}),
}

_UNSTATED = {"unknown", "none", "n/a", "na", "-", "arbitrary"}
_DIMENSIONLESS = {"", "unitless", "dimensionless"}
_PREFIXES = {"milli": "m", "mu": "u", "micro": "u", "nano": "n"}
_KELVIN = r"(?<![a-z])(?:(milli|mu|micro|nano)[ -]?|([mun])(?:[ -](?=k$))?|)k(?:elvins?)?"
_SCALE = r"(?:cmb|thermo(?:dynamic)?|(r-?j|ant(?:enna)?|rayleigh[ _-]?jeans))(?: temp\w*)?"
_TEMPERATURE = re.compile(
    rf"{_KELVIN}((?:\^|\*\*)?\d(?=_?[a-z]*$))?(?:[ _,]*(\()?{_SCALE}(?(4)\)))?(?![a-z])", re.I
)
# Headers are often in capitals, where S, D, H and PC would be electrical units.
_CASED = ("s", "d", "h", "pc", "Hz", "kHz", "GHz", "eV", "keV", "GeV", "Jy", "kJy", "uJy", "nJy")
_SINGULAR = ("day", "hour", "minute", "year", "pixel", "electron", "photon", "degree", "count")
_WORDS = {
    **{name.lower(): name for name in _CASED},
    **{name + "s": name for name in _SINGULAR},
    **dict.fromkeys(("cts", "cnt", "cnts"), "count"),
    **dict.fromkeys(("sec", "secs", "seconds"), "s"),
}
_CAPITALS = {"MS": "ms", "MHZ": "MHz", "MEV": "MeV", "MPC": "Mpc", "PH": "ph", "YR": "yr"}
_ANGLES = {"degrees": "deg", "°": "deg", "'": "arcmin", '"': "arcsec", "radians": "rad"}
_LEVEL = re.compile(r"([+-]?[\d.]+(?:e[+-]?\d+)?)\s*(\D.*)", re.I)

_NOISE_ANGLES = {
    **dict.fromkeys(("arcmin", "arcminute", "amin", "am", "'", "\N{PRIME}"), "arcmin"),
    **dict.fromkeys(("arcsec", "arcsecond", '"'), "arcsec"),
    **dict.fromkeys(("deg", "degree", "°"), "deg"),
    **dict.fromkeys(("rad", "radian"), "rad"),
}
_TIMES = "(?: x )?[\\s*._\N{MIDDLE DOT}\N{DOT OPERATOR}\N{MULTIPLICATION SIGN}-]*"
_NOISE_LEVEL = re.compile(
    rf"(\+?[\d.]+(?:e[+-]?\d+)?)[\s*]*(.*?){_TIMES}((?:{'|'.join(_NOISE_ANGLES)})s?)[)\]]?", re.I
)


def _astropy_unit(text: str) -> Unit | None:
    try:
        with ignoring(u.UnitsWarning):
            unit = u.Unit(text)
    except (ValueError, TypeError, OverflowError, ZeroDivisionError):
        return None
    return unit if isinstance(unit, u.UnitBase) else None


def _kelvin(match: re.Match[str]) -> str:
    prefix = (match[1] or match[2] or "").lower()
    return _PREFIXES.get(prefix, prefix) + ("cd" if match[5] else "K") + (match[3] or "")


def _word(word: str, whole: str) -> str:
    if word in ("MJY", "mjy"):  # surface brightness is quoted in MJy, and all else in mJy
        per_steradian = re.search(r"\b(sr|ster)", whole, re.I)
        meant = "MJy" if per_steradian else "mJy"
        if meant[0] != word[0]:
            warn(f"{word} in the unit {whole!r} is taken as {meant}: if not, respell it")
        return meant
    if word.lower() == "mjy":
        return word[0] + "Jy"
    known = _CAPITALS.get(word) or _WORDS.get(word.lower())
    return known or (word if _astropy_unit(word) else word.lower())


def parse_unit(text: UnitLike | None) -> Unit | None:
    """Find the unit that a string or unit names. "" is dimensionless, and "unknown" is None."""
    if text is None:
        return None
    if isinstance(text, u.UnitBase):
        is_foreign = isinstance(text, u.UnrecognizedUnit) or re.search("K_(RJ|CMB)", str(text))
        if not is_foreign:
            return text
    spelled = re.sub("[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]", "u", str(text).strip())
    spelled = re.sub(r"[$\\{}]", "", spelled).replace("[", "(").replace("]", ")")
    spelled = re.sub(r"(?i)[ _-]?squared$|\N{SUPERSCRIPT TWO}$", "^2", spelled)
    if (word := spelled.lower().removesuffix("^2")) in _UNSTATED | _DIMENSIONLESS:
        return NONE if word in _DIMENSIONLESS else None
    spelled = re.sub(r"\be-(?!\d)", "electron", _TEMPERATURE.sub(_kelvin, spelled))
    pieces = re.split(r"(?<![\dA-Za-z_])(?<!\d\.)([A-Za-z_]+)", re.sub(r"-(?=arc)", " ", spelled))
    spelled = "".join(_word(piece, spelled) if i % 2 else piece for i, piece in enumerate(pieces))
    grouped = re.fullmatch(r"\(([^()]*)\)(?:\^|\*\*)?(\d)", spelled)
    if (unit := _astropy_unit(grouped[1] if grouped else spelled)) is None:
        raise InputError(
            f"the unit {text!r} is not known: spell it as astropy does, such as uK or mK"
        )
    if _ANTENNA.keys() & set(unit.bases):
        parts = zip(unit.bases, unit.powers, strict=True)
        unit = math.prod((_ANTENNA.get(b, b) ** p for b, p in parts), start=u.Unit(unit.scale))
    return unit ** int(grouped[2]) if grouped else unit


def header_unit(text: Any, source: str, remedy: str = "state one with unit=") -> Unit | None:
    """Read the unit in a file's header, where a blank states none. An unknown one is announced."""
    if str(text).strip().lower().removesuffix("^2") in _DIMENSIONLESS:
        return None
    try:
        return parse_unit(text)
    except InputError:
        warn(f"{source}: the unit {text!r} is not known and is ignored; {remedy}")
        return None


def as_antenna(unit: Unit | None) -> Unit | None:
    """The Rayleigh-Jeans counterpart of K, mK, uK or nK. Other units stay as they are."""
    return parse_unit(f"{unit}_RJ") if unit in (u.K, u.mK, u.uK, u.nK) else unit


def factor(have: Unit | None, want: Unit | None, name: str) -> float:
    """What converts `have` to `want`. An unstated unit is taken to be the other."""
    if have is None or want is None:
        return 1.0
    try:
        return float(have.to(want))
    except u.UnitsError:
        remedy = "give it in a matching unit"
        bases = {*have.decompose().bases, *want.decompose().bases}
        if {K_RJ, u.K} <= bases:
            remedy = (
                "the factor between Rayleigh-Jeans and CMB temperature depends on frequency. "
                "Multiply the values by it yourself, and give them in one of the two"
            )
        raise InputError(
            f"{name} is in {str(have) or 'no unit'}, which does not convert to "
            f"{str(want) or 'a dimensionless number'}: {remedy}"
        ) from None


def noise_level(text: str) -> u.Quantity | None:
    """Read a number and its unit, such as "30 uK-arcmin" or "4 uK^2". Other text gives None."""
    text = re.sub(r"(?i)\barc[ -]", "arc", text.strip())
    with suppress(ValueError):
        if match := _NOISE_LEVEL.fullmatch(text):
            own = parse_unit(match[2].strip("([")) or NONE
            return float(match[1]) * own * u.Unit(_NOISE_ANGLES[match[3].lower().rstrip("s")])
    with suppress(ValueError, TypeError):
        match = _LEVEL.fullmatch(text)
        return u.Quantity(float(match[1]), parse_unit(match[2])) if match else None
    return None


def quantities(value: Any, name: str) -> u.Quantity:
    """A 1-D Quantity from numbers, Quantities or strings like "30arcmin", alone or listed."""

    def one(item: Any) -> u.Quantity:
        if isinstance(item, str):
            item = item.strip()
            for spelling, unit in _ANGLES.items():
                if item.endswith(spelling):
                    item = item.removesuffix(spelling) + unit
            if (level := _LEVEL.fullmatch(item)) and _TEMPERATURE.search(level[2]):
                return u.Quantity(float(level[1]), parse_unit(level[2]))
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
