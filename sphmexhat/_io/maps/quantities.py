"""What a column of a map holds, by its name and unit, and what that becomes in larger pixels."""

import re
from enum import Enum

import astropy.units as u

from ..._base.errors import warn
from ..._base.types import PathLike
from ..._base.units import K_RJ, Unit


class Quantity(Enum):
    """Each value is the power of the number of merged pixels that multiplies their mean."""

    SIGNAL = 0
    VARIANCE = -1
    DEVIATION = -0.5
    """The mean is that of the squares."""
    WEIGHT = 1
    """Hits and inverse variances add."""


_STOKES = "(?:[ITQU]{1,2})?"
_VARIANCE = "(?:COV|VAR)(?:I?ANCE|ARIANCE)?|SIGMA2"
_DEVIATION = "S?ERR(?:OR)?|RMS|SIG(?:MA)?|STD(?:DEV)?|UNCERTAINTY"
_PATTERNS = {
    Quantity.VARIANCE: rf"[IQU]{{2}}|TT|{_STOKES}(?:NOISE)?(?:{_VARIANCE}){_STOKES}",
    Quantity.DEVIATION: rf"{_STOKES}(?:NOISE)?(?:{_DEVIATION}){_STOKES}",
    Quantity.WEIGHT: rf"N?HITS?|NOBS|{_STOKES}(?:IVAR|INV(?:ERSE)?(?:{_VARIANCE})){_STOKES}",
}
# Words that may stand beside I, Q or U in the name of a map, from the surest. An error's may not.
_QUALIFIERS = ("STOKES", "POLARISATION", "POLARIZATION", "", "POL", "MAP", "SIGNAL", "ML", "MEAN")
_WORDS = {"I": "I", "T": "I", "TEMPERATURE": "I", "INTENSITY": "I", "Q": "Q", "U": "U"}
STOKES_NAMES = {
    form: parameter
    for qualifier in _QUALIFIERS
    for word, parameter in _WORDS.items()
    for form in (word + qualifier, qualifier + word)
}
_SQUARED = (u.K**2, K_RJ**2, (u.Jy / u.sr) ** 2)


def spelled(name: str) -> str:
    """Write a column's name in capitals, without what parts its words."""
    return re.sub(r"[\s_-]", "", name.upper())


def stokes_of(name: str) -> str:
    """Give the Stokes parameter that a map is named for, or ""."""
    return STOKES_NAMES.get(spelled(name), "")


def noise_letters(name: str) -> str:
    """Give the parameters that a column of noise is named for: two for a covariance."""
    letters = re.sub(f"NOISE|{_VARIANCE}|{_DEVIATION}", "", spelled(name)).replace("T", "I")
    return "".join(sorted(set(letters))) if re.fullmatch(_STOKES, letters) else stokes_of(name)


def quantity_of(name: str, unit: Unit | None = None) -> Quantity:
    """Tell what a column holds. The square of a map's unit, or its inverse, beats the name."""
    if unit is not None and unit.is_equivalent(_SQUARED):
        return Quantity.VARIANCE
    if unit is not None and (unit**-1).is_equivalent(_SQUARED):
        return Quantity.WEIGHT
    if unit == u.count and re.fullmatch("[IQU]{2}", spelled(name)):  # WMAP's weight arrays
        return Quantity.WEIGHT
    named = (kind for kind, pattern in _PATTERNS.items() if re.fullmatch(pattern, spelled(name)))
    return next(named, Quantity.SIGNAL)


def announce_averaging(path: PathLike, fine: int, coarse: int) -> None:
    """Warn that a signal's small scales come back as aliases in larger pixels."""
    warn(
        f"{path} is averaged from nside {fine} to {coarse}, which aliases any power beyond "
        f"l = {3 * coarse} into the spectrum, the more so towards high l: unless the map is smooth "
        f"there, read it at its own nside and choose the scales with bands= or ell=. If it holds "
        f"variances, name its column VARIANCE, or divide them by {(fine // coarse) ** 2}"
    )
