"""Light curves in text, CSV, QDP and OGIP FITS files."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError, warn
from .._base.types import PathLike
from .._base.units import Unit, header_unit
from .columns import Columns, read_columns
from .files import Choice
from .numbers import ISO_DATE, MISSING, OTHER_DATE

_DAYS = ("mjd", "jd", "hjd", "bjd", "bjdtdb", "obsmjd", "mjdobs", "hmjd")
_TIME = ("time", *_DAYS, "t", "date", "dateobs", "datetime", "timestamp", "epoch")
_FLUX = (
    "netrate",
    "flux",
    "rate",
    "rate1",
    "countrate",
    "counts",
    "luminosity",
    "lum",
    "value",
    "y",
)
_MAGNITUDE = ("mag", "magnitude")
_ERROR = ("error", "err", "errors", "error1", "errrate", "staterr", "uncertainty", "sigma", "dy")
_MIXERS = ("fid", "band", "filter", "filtercode", "passband", "oid", "object", "objectid", "block")
_MJD_ZERO = datetime(1858, 11, 17)


class LightCurve(NamedTuple):
    """Arrays, or Quantities where the file gives units. Missing values are NaN."""

    time: Any
    flux: Any
    error: Any


@dataclass(frozen=True)
class _Layout:
    time: int
    flux: int
    errors: list[int]
    """None, one, or the upper and the lower."""


def _qdp_layout(table: Columns) -> _Layout | None:
    """From the commands that say which vectors have one error column, or two."""
    commands = re.findall(r"READ((?:[ \t]+(?:[ST]\w*|\d+))+)", table.preamble, re.IGNORECASE)
    extra, width = {}, 0
    for word in " ".join(commands).upper().split():
        if word.isdecimal():
            extra[int(word)] = width
        else:
            width = 1 if word.startswith("S") else 2
    flux = 1 + extra.get(1, 0)
    errors = list(range(flux + 1, flux + 1 + extra.get(2, 0)))
    return _Layout(0, flux, errors) if extra and flux + len(errors) < len(table.data) else None


def _error_columns(table: Columns, flux: int) -> list[int]:
    name = table.bare[flux]
    for upper, lower in (("pos", "neg"), ("errpos", "errneg"), ("errhi", "errlo")):
        pair = [table.find([name + side]) for side in (upper, lower)]
        if pair[0] is not None and pair[1] is not None:
            return [pair[0], pair[1]]
    own = [name + end for end in ("err", "error", "unc", "sigma", "e")]
    own += [start + name for start in ("e", "err", "d", "sigma")]
    found = table.find([*own, "sigma" + name.removeprefix("mag"), *_ERROR])
    return [] if found is None else [found]


def _layout(table: Columns, time: Choice, flux: Choice, error: Any, magnitudes: bool) -> _Layout:
    path, count = table.path, len(table.data)
    values = (*_MAGNITUDE, *_FLUX) if magnitudes else (*_FLUX, *_MAGNITUDE)
    first = table.find(_TIME) if time is None else table.index(time)
    second = table.find(values) if flux is None else table.index(flux)
    errors = [] if second is None or not table.bare[second] else _error_columns(table, second)
    if first is None or second is None:
        guess = _qdp_layout(table)
        if guess is None and count in (2, 3) and first in (None, 0) and second in (None, 1):
            guess = _Layout(0, 1, [2][: count - 2])
            if any(table.names):
                warn(
                    f"{path}: {', '.join(table.names)} are taken as time, flux and error, in order"
                )
        if guess is None:
            listing = ", ".join(table.names) if any(table.names) else f"0 to {count - 1}"
            raise InputError(
                f"{path} does not show which columns hold time and flux: choose from {listing} "
                "with time=, flux= and error= (--time, --flux, --error)"
            )
        errors = guess.errors if second in (None, guess.flux) else errors
        first, second = (
            guess.time if first is None else first,
            guess.flux if second is None else second,
        )
    if error is not None:
        errors = [] if error is False else [table.index(error)]
    elif not errors and count > 2:
        warn(
            f"{path}: no error column is known, so noise is not subtracted; "
            "choose with error= (--error)"
        )
    if len({first, second, *errors}) < 2 + len(errors):
        raise InputError(f"{path}: one column is chosen twice; check time=, flux= and error=")
    return _Layout(first, second, errors)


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


def _curve(table: Columns, layout: _Layout, pool: bool) -> LightCurve:
    for name in () if pool else _MIXERS:
        if name in table.bare and (kinds := np.unique(table.data[table.bare.index(name)])).size > 1:
            raise InputError(
                f"{table.path} mixes {kinds.size} values of {name}: part them with --group-by "
                f"{name} or read_light_curves, or take them as one curve with pool=True (--pool)"
            )
    source, column = str(table.path), table.data[layout.time]
    cells = [str(cell) for cell in column] if column.dtype.kind in "OU" else []
    if any(ISO_DATE.fullmatch(cell) or OTHER_DATE.fullmatch(cell) for cell in cells[:50]):
        time = _days(table, cells) * u.day
    else:
        stated = table.units[layout.time] or table.header.get("TIMEUNIT")
        in_days = table.bare[layout.time] in _DAYS or str(stated).lower() in _DAYS
        time = _with_unit(
            table.numbers(layout.time), u.day if in_days else header_unit(stated, source)
        )
    flux, unit = table.numbers(layout.flux), header_unit(table.units[layout.flux], source)
    exposed = np.ones(flux.size)
    for name in ("fracexp", "exposure") if table.header else ():  # OGIP: empty bins are gaps
        if name in table.bare:
            share = table.numbers(table.bare.index(name))
            flux[~(share > 0)] = np.nan
            if table.bare[layout.flux] == "counts":  # as if in the best-exposed bin
                exposed = np.where(share > 0, share / np.nanmax(share, initial=1e-300), 1)
    error = None
    if layout.errors:
        bars = [table.numbers(index) for index in layout.errors]
        sizes = bars[0] if len(bars) == 1 else np.abs(bars).mean(axis=0)
        error = _with_unit(
            sizes / exposed, header_unit(table.units[layout.errors[0]], source) or unit
        )
    return LightCurve(time, _with_unit(flux / exposed, unit), error)


def _read(path: PathLike, hdu: Choice) -> Columns:
    return read_columns(path, (*_TIME, *_FLUX, *_MAGNITUDE, *_ERROR, *_MIXERS), hdu)


def read_light_curve(
    path: PathLike,
    *,
    time: Choice = None,
    flux: Choice = None,
    error: Choice | bool = None,
    hdu: Choice = None,
    magnitudes: bool = False,
    pool: bool = False,
) -> LightCurve:
    """Read (time, flux, error) from a text, CSV, QDP or OGIP FITS file.

    Parameters
    ----------
    time, flux, error, hdu
        A name, or a number from 0. Usual names are found without help. `error=False` reads none.
    magnitudes
        Prefer a column of magnitudes to one of fluxes. It is not converted here.
    pool
        Accept a file that mixes bands or objects as one curve.
    """
    table = _read(path, hdu)
    return _curve(table, _layout(table, time, flux, error, magnitudes), pool)


@dataclass(frozen=True)
class _Groups(Mapping[str, LightCurve]):
    table: Columns
    layout: _Layout
    rows: dict[str, list[int]]
    pool: bool

    def __getitem__(self, label: Any) -> LightCurve:
        rows, whole = self.rows[str(label)], self.table
        lines = None if whole.lines is None else [whole.lines[row] for row in rows]
        part = replace(whole, data=[column[rows] for column in whole.data], lines=lines)
        return _curve(part, self.layout, self.pool)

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
    magnitudes: bool = False,
    pool: bool = False,
) -> Mapping[str, LightCurve]:
    """Like `read_light_curve`, but one curve for each value of some columns, joined by "/".

    A curve is parsed when it is looked up, so a bad one does not spoil the others.
    """
    table = _read(path, hdu)
    columns = [
        table.index(c) for c in ([group_by] if isinstance(group_by, int | str) else group_by)
    ]
    rows: dict[str, list[int]] = {}
    for row, key in enumerate(zip(*(table.data[index] for index in columns), strict=True)):
        rows.setdefault("/".join(map(str, key)), []).append(row)
    return _Groups(table, _layout(table, time, flux, error, magnitudes), rows, pool)
