"""What OGIP/93-003, the standard for X-ray light curves in FITS, says beyond their columns."""

from collections.abc import Mapping
from dataclasses import replace

import astropy.units as u
import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..._base.units import Unit, header_unit
from .. import files
from ..tables.columns import Columns

_EVENT_COLUMNS = ({"x", "y"}, {"rawx", "rawy"}, {"detx", "dety"}, {"pi"}, {"pha"}, {"energy"})
_WHOLE_GTI = ("GTI", "SRC_GTIS", "STDGTI")  # beside these, others are a detector's or the sky's


def _word(table: Columns, key: str) -> str:
    return str(table.header.get(key, "")).strip().upper()


def _number(header: Mapping[str, object], key: str) -> float | None:
    """A keyword that may be split in two, as TIMEZERO is into TIMEZERI and TIMEZERF."""
    parts = [header.get(key[:7] + end) for end in "IF"]
    parts = parts if parts[0] is not None else [header.get(key)]
    numbers = [float(part) for part in parts if isinstance(part, int | float)]
    return sum(numbers) if numbers else None


def _column(table: Columns, name: str) -> Array | None:
    return table.numbers(table.bare.index(name)) if table.header and name in table.bare else None


def _scale(text: object, wanted: Unit | None, table: Columns) -> float:
    """What turns a time in the unit `text` into `wanted`; 1 unless both are units of time."""
    unit = header_unit(text, str(table.path), "it is taken to be that of the times")
    is_time = all(x is not None and x.is_equivalent(u.s) for x in (unit, wanted))
    return float(unit.to(wanted)) if unit is not None and is_time else 1.0


def refuse_events(table: Columns, has_values: bool) -> None:
    is_said = any(_word(table, key).startswith("EVENT") for key in ("HDUCLAS1", "EXTNAME"))
    is_shown = "time" in table.bare and any(names <= set(table.bare) for names in _EVENT_COLUMNS)
    if not has_values and (is_said or is_shown):
        raise InputError(
            f"{table.path} is an event list, with a row for each photon and no rates: bin it into "
            "a light curve first. If a column does hold fluxes, choose it with "
            "read_light_curve(flux=) or --flux"
        )


def has_even_bins(table: Columns) -> bool:
    return (_number(table.header, "TIMEDEL") or 0) > 0


def with_even_times(table: Columns) -> Columns:
    """A table that lacks a TIME column, with one at its end: TIMEZERO, and TIMEDEL a row."""
    header = table.header
    start = _number(header, "TIMEZERO")
    start = _number(header, "TSTART") or 0 if start is None else start
    times = start + header["TIMEDEL"] * np.arange(len(table.data[0]), dtype=float)
    return replace(
        table,
        names=[*table.names, "TIME"],
        data=[*table.data, times],
        units=[*table.units, str(header.get("TIMEUNIT", "s"))],
        header={key: value for key, value in header.items() if not key.startswith("TIMEZER")},
    )


def holds_raw_counts(table: Columns, index: int) -> bool:
    """Whether a column without errors has Poisson's, as the standard says of COUNTS."""
    if not table.header or table.bare[index] != "counts" or table.header.get("POISSERR") is False:
        return False
    counts = table.numbers(index)
    counts = counts[np.isfinite(counts)]
    is_raw = bool(((counts >= 0) & (counts % 1 == 0)).all())
    if is_raw and not table.header.get("POISSERR"):
        warn(
            f"{table.path} has no errors, so the roots of its counts are taken for them; read none "
            "with read_light_curve(error=False) or --no-error"
        )
    return is_raw


def exposures(table: Columns) -> Array | None:
    """Each bin's exposure in any unit, if the table says how they differ."""
    if (exposure := _column(table, "exposure")) is not None:
        share = _column(table, "fracexp")
        return exposure if share is None else exposure * (share > 0)
    parts = [part for name in ("fracexp", "timedel") if (part := _column(table, name)) is not None]
    return np.prod(parts, axis=0) if parts else None


def live_share(table: Columns) -> Array | float:
    """Find the share of the time that the detector was live, unless the values allow for it."""

    def unapplied(flag: str, name: str) -> Array:
        column = _column(table, name.lower())
        factor = _number(table.header, name) or 1.0 if column is None else column
        return np.asarray(factor if _word(table, flag) in ("FALSE", "F") else 1.0)

    for flag, name in (("VIGNAPP", "VIGNET"), ("BACKAPP", "BACKV")):
        if np.ptp(unapplied(flag, name)) > 0:
            warn(
                f"{table.path} is not corrected for its varying {name} ({flag} = F), which adds "
                "power: correct the values yourself"
            )
    if ((share := unapplied("DEADAPP", "DEADC")) == 1).all():
        return 1.0
    start = f"{table.path} is not corrected for dead time (DEADAPP = F)"
    if (share > 1).any() or "exposure" in table.bare:
        warn(f"{start}, and how its DEADC applies is not clear: correct the values yourself")
        return 1.0
    warn(f"{start}, so its values are divided by DEADC; if it is corrected, set DEADAPP = T")
    return np.where(share > 0, share, np.nan)


def bin_widths(table: Columns, unit: Unit | None) -> Array | float:
    """Give the bins' widths in the times' `unit`, or 0 if they are not stated."""
    stated = table.header.get("TIMEUNIT")
    if (widths := _column(table, "timedel")) is not None:
        return widths * _scale(table.units[table.bare.index("timedel")] or stated, unit, table)
    return (_number(table.header, "TIMEDEL") or 0) * _scale(stated, unit, table)


def to_centres(table: Columns, unit: Unit | None) -> Array | float:
    """What moves a time stamp to the centre of its bin."""
    place = _number(table.header, "TIMEPIXR")
    return 0.0 if place is None else (0.5 - place) * bin_widths(table, unit)


def good_times(table: Columns, unit: Unit | None) -> Array | None:
    """[interval, 2]: the file's GTIs in order and apart, in `unit` and with their TIMEZERO."""
    if not table.header:
        return None
    with files.open_fits(table.path) as hdus:
        found = [
            hdu
            for hdu in hdus
            if files.is_table(hdu)
            and "GTI" in f"{hdu.name} {hdu.header.get('HDUCLAS1')}".upper()
            and {"START", "STOP"} <= {name.upper() for name in hdu.columns.names}
            and files.has_data(hdu)
            and not hdu.name.startswith("BKG")
        ]
        intervals = []
        for hdu in [hdu for hdu in found if hdu.name in _WHOLE_GTI] or found:
            data, stated = files.load_hdu(hdu, table.path), hdu.header.get("TIMEUNIT")
            own = hdu.columns["START"].unit or stated
            zero = (_number(hdu.header, "TIMEZERO") or 0) * _scale(stated or own, unit, table)
            ends = np.column_stack([data["START"], data["STOP"]]).astype(float)
            intervals.append(ends * _scale(own, unit, table) + zero)
    if not intervals:
        return None
    ends = np.concatenate(intervals)
    starts, stops = ends[np.argsort(ends[:, 0])].T
    stops = np.maximum.accumulate(stops)
    is_first = np.r_[True, starts[1:] > stops[:-1]]
    return np.column_stack([starts[is_first], stops[np.roll(is_first, -1)]])


def outside_good_times(
    table: Columns, centres: Array, unit: Unit | None, *, is_counts: bool
) -> Array:
    """The bins that the GTIs exclude."""
    if (good := good_times(table, unit)) is None:
        return np.zeros(centres.size, bool)
    # Count the exposure up to each edge of a bin, to find the share of the bin that is good.
    lengths = np.cumsum(good[:, 1] - good[:, 0])
    so_far = np.column_stack([np.r_[0, lengths[:-1]], lengths]).reshape(-1)
    half = bin_widths(table, unit) / 2
    zero = (_number(table.header, "TIMEZERO") or 0) * _scale(
        table.header.get("TIMEUNIT"), unit, table
    )
    # Some writers give the GTIs on the clock of the TIME column, without its TIMEZERO.
    for times in (centres + zero, centres):
        last = np.searchsorted(good[:, 0], times, side="right") - 1
        inside = (last >= 0) & (times <= good[last, 1])
        before, after = (
            np.interp(times + side, good.reshape(-1), so_far) for side in (-half, half)
        )
        if {"fracexp", "exposure"} & set(table.bare):  # a partial bin is then accounted for
            inside |= after > before
        elif is_counts:
            inside &= after - before >= 0.99 * 2 * half
        if inside.any():
            return ~inside & np.isfinite(times)
    warn(f"{table.path}: no bin lies within its GTIs, so they are ignored; check their clock")
    return np.zeros(centres.size, bool)
