"""The conventions of each mission's light curves. Columns go by their bare names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from ..tables.columns import Columns

ANY_BIT = -1


@dataclass(frozen=True)
class Mission:
    columns: tuple[str, ...] = ()
    """A file is the mission's if it has all of these,"""
    label: str = ""
    """and this pattern is found in its TELESCOP or its columns' units."""
    fluxes: tuple[str, ...] = ()
    magnitudes: tuple[str, ...] = ()
    errors: Mapping[str, str] = field(default_factory=dict)
    """The errors of those values whose names do not show it."""
    units: Mapping[str, str] = field(default_factory=dict)
    """The units of the columns for which the files state none."""
    bands: tuple[str, ...] = ()
    bad_bits: Mapping[str, int] = field(default_factory=dict)
    """For each column of flags, the bits that spoil a row."""
    bad_words: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    signed_magnitudes: bool = False
    """Whether a negative magnitude stands for a negative flux."""


_PIPELINE = ("flux", "pdcsapflux", "kspsapflux", "detflux", "sapflux")
_TESS, _DAYS = r"\btess\b|2457000", {"time": "d"}
_KEPLER_BITS, _TESS_BITS = 1130799, 17087  # lightkurve's defaults

# The first that matches is used.
MISSIONS = {
    "TESS": Mission(
        ("pdcsapflux",), _TESS, _PIPELINE, units=_DAYS, bad_bits={"quality": _TESS_BITS}
    ),
    # Other pipelines, and exported tables, give the bits meanings that the file does not show.
    "TESS, by others": Mission((), _TESS, _PIPELINE, units=_DAYS, bad_bits={"quality": ANY_BIT}),
    "Kepler and K2": Mission(
        ("sapquality",),
        fluxes=_PIPELINE,
        units=_DAYS,
        bad_bits={"sapquality": _KEPLER_BITS, "quality": _KEPLER_BITS},
    ),
    "either, corrected": Mission(("pdcsapflux",), fluxes=_PIPELINE, units=_DAYS),
    "either, raw": Mission(("sapflux",), fluxes=_PIPELINE, units=_DAYS),
    "ZTF": Mission(("catflags",), bad_bits={"catflags": ANY_BIT}),
    "ZTF alerts": Mission(
        ("magpsf", "sigmapsf"),
        magnitudes=("magpsfcorr", "dcmag", "magpsf"),
        errors={"dcmag": "dcsigmag"},
    ),
    "ATLAS": Mission(
        ("ujy", "dujy"),
        fluxes=("ujy",),
        magnitudes=("m",),
        units={"ujy": "uJy", "dujy": "uJy"},
        bands=("f",),
        bad_bits={"err": ANY_BIT},
        signed_magnitudes=True,
    ),
    "ASAS-SN": Mission(("camera", "fwhm", "limit"), bad_words={"quality": ("b",)}),
    **{
        f"AAVSO, with {flag}": Mission(
            (flag,),
            errors={"magnitude": "uncertainty"},
            bad_words={flag: ("t", "d", "y")},  # discrepant in either code, and deleted
        )
        for flag in ("validationflag", "valflag")
    },
}


def mission_of(table: Columns) -> Mission:
    """One with no conventions, if the table is no known mission's."""
    labels = " ".join([str(table.header.get("TELESCOP")), *table.units]).lower()
    for mission in MISSIONS.values():
        if set(mission.columns) <= set(table.bare) and re.search(mission.label, labels):
            return mission
    return Mission()
