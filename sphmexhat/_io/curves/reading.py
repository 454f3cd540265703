"""Light curves in text, CSV, QDP and FITS files."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..._base.types import PathLike
from ..._base.units import Unit, header_unit
from ..files import Choice
from ..parts import locate
from ..tables import qdp
from ..tables.columns import Columns, chosen_names, read_columns
from ..tables.numbers import ISO_DATE, MISSING, OTHER_DATE
from . import curve_flags, ogip
from .curve_columns import JULIAN, KNOWN, TIME, Layout, choose_columns, is_magnitude
from .curve_flags import Cause
from .differences import with_signs
from .missions import Mission, mission_of

_BANDS = ("fid", "band", "filter", "filtercode", "passband", "photfilter", "filt", "flt")
_SOURCES = ("oid", "object", "objectid", "starname", "asassnid", "sourceid", "starid")
_LABELS = ("name", "objectname", "star", "target")  # of objects, unless each row has its own
_VAGUE = ("id", "source")  # likewise, but only if times repeat
_MJD_ZERO = datetime(1858, 11, 17)
_JD_OF_MJD_ZERO = 2400000.5


class LightCurve(NamedTuple):
    """Arrays, or Quantities where the file gives units. Missing values are NaN."""

    time: Array | u.Quantity
    flux: Array | u.Quantity
    error: Array | u.Quantity | None


def _days(table: Columns, cells: list[str]) -> Array:
    """Modified Julian dates from ISO dates, without leap seconds."""
    days = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if cell.lower() in MISSING:
            continue
        try:
            *fields, second, hours, minutes = ISO_DATE.fullmatch(cell).groups("0")  # type: ignore[union-attr]
            zone = timedelta(hours=int(hours), minutes=int(hours[0].strip("0") + minutes))
            moment = datetime(*map(int, fields)) - zone  # type: ignore[arg-type]
        except (AttributeError, ValueError, OverflowError):
            problem = (
                f"{cell[:40]!r} is no ISO date: write times like 2024-01-31T12:00, or as numbers"
            )
            raise table.refuse(row, problem) from None
        days[row] = (moment - _MJD_ZERO) / timedelta(days=1) + float(
            second.replace(",", ".")
        ) / 86400
    return days


def _with_unit(values: Array, unit: Unit | None) -> Any:
    return values if unit is None else values * unit


@dataclass(frozen=True)
class _Reader:
    """A table, or some of its rows, and how to make a curve of it."""

    table: Columns
    mission: Mission
    layout: Layout
    pool: bool
    keep_flagged: bool
    source: str
    """What messages call these rows."""

    def _unit(self, index: int, default: Any = None) -> Unit | None:
        stated = (
            self.table.units[index] or default or self.mission.units.get(self.table.bare[index])
        )
        return header_unit(stated, str(self.table.path), "the values have none")

    def _times(self) -> tuple[Array, Unit | None]:
        table, index = self.table, self.layout.time or 0
        stated = table.header.get("TIMEUNIT")
        column = table.data[index]
        cells = [str(cell) for cell in column] if column.dtype.kind in "OU" else []
        if any(ISO_DATE.fullmatch(cell) or OTHER_DATE.fullmatch(cell) for cell in cells[:50]):
            return _days(table, cells), u.day
        if column.shape[1:] == (2,) and table.units[index] == "d":  # a Time, as astropy writes it
            return (column[:, 0] - _JD_OF_MJD_ZERO) + column[:, 1], u.day
        labels = (table.bare[index], str(table.units[index] or stated).strip().lower())
        unit = u.day if any(map(JULIAN.fullmatch, labels)) else self._unit(index, stated)
        times = table.numbers(index)
        is_uneven = table.header and "timedel" in table.bare
        return times + (ogip.to_centres(table, unit) if is_uneven else 0), unit

    def _refuse_mixture(self, time: Array) -> None:
        table, bands = self.table, (*self.mission.bands, *_BANDS)
        # Without SKIP, a row of NO in a QDP file is a gap, unless the times start again after it.
        has_sets = qdp.has_sets(table.preamble) or (np.diff(time) <= 0).any()
        is_qdp = bool(qdp.vectors(table.preamble, len(table.data))[0]) or not any(table.bare[:-1])
        names = (*bands, *_SOURCES, *_LABELS, *["block"] * bool(has_sets or not is_qdp))
        names += _VAGUE * (np.unique(time).size < time.size)
        is_report = "#TYPE=" in table.preamble.upper()  # the AAVSO's, whose NAME is the star's
        for name in (name for name in names if name in table.bare):
            index = table.bare.index(name)
            kinds = np.unique(table.data[index])
            names_rows = name in (*_LABELS, *_VAGUE) and kinds.size == time.size and not is_report
            if kinds.size > 1 and not names_rows:
                pick = "choose one with read_light_curve(band=) or --band, " * (name in bands)
                raise InputError(
                    f"{self.source} mixes {kinds.size} values of {table.names[index]} "
                    f"({', '.join(map(str, kinds[:8]))}): {pick}part them with read_light_curves "
                    f"or --group-by {table.names[index]}, or take them as one curve with "
                    "read_light_curve(pool=True) or --pool"
                )

    def _errors(self, flux: Array) -> Array | None:
        if self.layout.is_poisson:
            return np.sqrt(flux)
        bars = [self.table.numbers(index) for index in self.layout.errors]
        if bars and not np.isfinite(bars).any():
            warn(f"{self.source}: every error is missing, so noise is not subtracted")
            return None
        return None if not bars else bars[0] if len(bars) == 1 else np.abs(bars).mean(axis=0)

    def _causes(
        self, time: Array, unit: Unit | None, flux: Array, error: Array | None
    ) -> Iterator[Cause]:
        table, mission, index = self.table, self.mission, self.layout.flux
        yield from curve_flags.flagged(table, index, mission)
        are_magnitudes = is_magnitude(table, index, mission)
        yield "that hold placeholders", curve_flags.placeholders(flux, error, are_magnitudes)
        if not are_magnitudes:
            yield "that are limits", curve_flags.undetected(table)
        if are_magnitudes and mission.signed_magnitudes:
            yield "whose flux is negative", flux < 0
        if len(self.layout.errors) == 2 and error is not None and (error > 0).any():
            yield "that are limits", error == 0  # as Swift's products mark them
        is_centred = "timedel" in table.bare
        yield (
            "outside the GTIs",
            ogip.outside_good_times(
                table,
                time if is_centred else time + ogip.to_centres(table, unit),
                unit,
                is_counts=table.bare[index] == "counts",
            ),
        )

    def _left_out(self, causes: list[Cause], valid: Array) -> Array:
        """The rows that any cause names, each counted under the first."""
        dropped, counts = np.zeros(valid.size, bool), dict.fromkeys((why for why, _ in causes), 0)
        for why, rows in causes:
            counts[why] += int(np.sum(rows & valid & ~dropped))
            dropped |= rows & valid
        if dropped.any():
            listing = ", ".join(f"{count} {why}" for why, count in counts.items() if count)
            warn(
                f"{self.source}: {dropped.sum()} of {valid.size} rows are left out ({listing}); "
                "keep them with read_light_curve(keep_flagged=True) or --keep-flagged"
            )
        return dropped

    def curve(self) -> LightCurve:
        index = self.layout.flux
        time, time_unit = self._times()
        if not self.pool:
            self._refuse_mixture(time)
        table, limits = curve_flags.without_marks(self.table, index)
        flux = table.numbers(index)
        error = self._errors(flux)
        if flux.size != time.size or (error is not None and error.size != time.size):
            raise InputError(f"{self.source} has columns of different lengths: check it")
        if (exposure := ogip.exposures(table)) is not None:
            flux[~(exposure > 0)] = np.nan  # an empty bin is a gap, and never data
        if not self.keep_flagged:
            causes = [("that are limits", limits), *self._causes(time, time_unit, flux, error)]
            dropped = self._left_out(causes, np.isfinite(flux))
            for values in (flux, *([] if error is None else [error])):
                values[dropped] = np.nan
        share = ogip.live_share(table)
        if exposure is not None and table.bare[index] == "counts":  # as in the best-exposed bin
            share *= np.where(exposure > 0, exposure / np.nanmax(exposure, initial=1e-300), 1)
        flux, error = flux / share, None if error is None else error / share
        unit = self._unit(index)
        if error is not None:
            own = self._unit(self.layout.errors[0]) if self.layout.errors else None
            error = _with_unit(error, own or unit)
        return LightCurve(_with_unit(time, time_unit), _with_unit(flux, unit), error)


def _in_band(table: Columns, mission: Mission, band: str | int) -> Columns:
    if (index := table.find((*mission.bands, *_BANDS))) is None:
        raise InputError(
            f"{table.path} has no column of bands: drop band=, or name the column to part the "
            "rows by in read_light_curves or --group-by"
        )
    labels = np.char.strip(table.data[index].astype(str))
    if not (chosen := np.isin(labels, [str(band), f"{band}.0"])).any():
        raise InputError(
            f"{table.path} has no band {band!r}: choose from {', '.join(np.unique(labels)[:40])}"
        )
    return table.rows(chosen)


def _reader(
    path: PathLike,
    hdu: Choice,
    band: str | int | None,
    *,
    pool: bool,
    keep_flagged: bool,
    **choices: Any,
) -> _Reader:
    path, hdu, choices["flux"] = locate(path, hdu, choices["flux"], is_table=True)
    named = chosen_names(*(choices[key] for key in ("time", "flux", "error")))
    table = read_columns(
        path,
        (*KNOWN, *_BANDS, *_SOURCES, "block"),
        hdu,
        (*TIME, *named),
        chosen_names(choices["flux"]),
    )
    mission = mission_of(table)
    layout = choose_columns(table, mission, **choices)
    if layout.time is None:  # each row keeps its time when others are taken away
        table, layout = ogip.with_even_times(table), replace(layout, time=len(table.data))
    table = table if band is None else _in_band(table, mission, band)
    is_chosen = choices["flux"] is not None
    table = with_signs(table, layout, magnitudes=choices["magnitudes"], is_chosen=is_chosen)
    return _Reader(table, mission, layout, pool, keep_flagged, str(path))


def read_light_curve(
    path: PathLike,
    *,
    time: Choice = None,
    flux: Choice = None,
    error: Choice | bool = None,
    hdu: Choice = None,
    band: str | int | None = None,
    magnitudes: bool = False,
    pool: bool = False,
    keep_flagged: bool = False,
) -> LightCurve:
    r"""Read (time, flux, error) from a text, CSV, QDP or FITS file.

    The conventions of OGIP, Kepler, TESS, ZTF, ASAS-SN, ATLAS and the AAVSO are known.

    Parameters
    ----------
    time, flux, error, hdu
        A name, or a number from 0. Usual names are found without help. `error=False` reads none.
    band
        Read only the rows of this band or filter, spelled as the file spells it.
    magnitudes
        Prefer a column of magnitudes to one of fluxes. It is not converted here.
    pool
        Accept a file that mixes bands or objects as one curve.
    keep_flagged
        Keep flagged rows, limits, placeholders such as 99.99 and bins outside the GTIs. By
        default their fluxes become NaN, and a warning counts them.

    Examples
    --------
    >>> import pathlib, tempfile, sphmexhat as smh
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "curve.csv")
    ...     _ = path.write_text("mjd,mag,magerr,band\n1,15.1,0.1,g\n2,14.2,0.1,r\n4,15.3,0.2,g\n")
    ...     time, mag, error = smh.read_light_curve(path, band="g")
    >>> print(time, mag, error)
    [1. 4.] d [15.1 15.3] [0.1 0.2]
    """
    choices = {"time": time, "flux": flux, "error": error, "magnitudes": magnitudes}
    return _reader(path, hdu, band, pool=pool, keep_flagged=keep_flagged, **choices).curve()


@dataclass(frozen=True)
class _Groups(Mapping[str, LightCurve]):
    whole: _Reader
    rows: dict[str, list[int]]

    def __getitem__(self, label: Any) -> LightCurve:
        table, source = self.whole.table.rows(self.rows[str(label)]), self.whole.source
        return replace(self.whole, table=table, source=f"{label} in {source}").curve()

    def __iter__(self) -> Iterator[str]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)


def read_light_curves(
    path: PathLike,
    group_by: int | str | Sequence[int | str],
    *,
    time: Choice = None,
    flux: Choice = None,
    error: Choice | bool = None,
    hdu: Choice = None,
    band: str | int | None = None,
    magnitudes: bool = False,
    pool: bool = False,
    keep_flagged: bool = False,
) -> Mapping[str, LightCurve]:
    """Read one curve for each value of some columns, joined by "/", as `read_light_curve` does.

    A curve is parsed when it is looked up, so a bad one does not spoil the others.
    """
    choices = {"time": time, "flux": flux, "error": error, "magnitudes": magnitudes}
    whole = _reader(path, hdu, band, pool=pool, keep_flagged=keep_flagged, **choices)
    chosen = [group_by] if isinstance(group_by, int | str) else group_by
    columns = [whole.table.data[whole.table.index(column)] for column in chosen]
    rows: dict[str, list[int]] = {}
    for row, key in enumerate(zip(*columns, strict=True)):
        rows.setdefault("/".join(map(str, key)), []).append(row)
    return _Groups(whole, rows)
