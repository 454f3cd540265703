"""Theory spectra and beams."""

import re
from importlib import resources

import astropy.units as u
import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError, warn
from .._base.samples import Samples, check_choice
from .._base.types import PathLike
from .._base.units import Unit, factor, header_unit, parse_unit
from .columns import Columns, read_columns
from .files import Choice

_T_CMB = 2.7255e6  # uK
_MOST_L = 10**6

_ELL = ("l", "ell", "multipole", "multipoles", "ells", "leff", "elleff", "index")
_DL = ("dltt", "delltt", "dtt", "dl", "dell", "dls")
_CL = ("cltt", "celltt", "ctt", "cl", "cell", "cls", "nl", "nell", "temperature")
_TT = ("tt", "txt", *_DL, *_CL)
_POLARISED = re.compile(r"([cd](el)?l)?(te|ee|bb|tb|eb|pp)|gradient|curl")
_BEAM = ("bl", "bell", "beam", "intbeam", "temperature", "tt", "t", "b", "wl", "window")


def _multipole_column(table: Columns, search: range) -> int | None:
    """By name; else the first in `search` that climbs by about one or more a row."""
    if (named := table.find(_ELL)) is not None:
        return named
    for index in search if len(table.data) > 1 else ():
        values = table.numbers(index)
        steps = np.diff(values[np.isfinite(values)])
        if not steps.size:
            continue
        whole = (values == np.round(values)).all() and np.median(np.abs(steps)) == 1
        if whole or ((steps >= 0.999).all() and steps.max() < 1e4):
            return index
    return None


def _read_pairs(
    table: Columns, ell_column: int | None, column: Choice, names: tuple[str, ...], kind: str
) -> tuple[Array, Array, int]:
    """Multipoles in ascending order, their values, and the index of the values' column."""
    path, option = table.path, f"column= (--{kind}-column)"
    index = table.find(names) if column is None else table.index(column)
    if index is None:
        others = [i for i in range(len(table.data)) if i != ell_column]
        if not others or _POLARISED.fullmatch(table.bare[others[0]]):
            raise InputError(f"{path} has no temperature column: choose one with {option}")
        index = others[0]
        if len(others) > 1:
            warn(f"{path}: column {index} is taken as temperature; choose another with {option}")
    values = table.numbers(index)
    ell = np.arange(values.size, dtype=float) if ell_column is None else table.numbers(ell_column)
    if ell_column is None and table.lines is not None:
        warn(f"{path} has no column of l, so its first row is taken as l = 0; add one if not")
    if (bad := np.flatnonzero(~(np.isfinite(values) & (ell >= 0) & (ell < _MOST_L)))).size:
        raise table.refuse(bad[0], "l or its value is missing or out of range: mend the row")
    order = np.argsort(ell, kind="stable")
    if (repeats := order[1:][np.diff(ell[order]) == 0]).size:
        raise table.refuse(repeats[0], f"l = {ell[repeats[0]]:g} is repeated: keep one row for it")
    return ell[order], values[order], index


def _is_complete(ell: Array) -> bool:
    return bool(ell[0] in (0, 1, 2) and (np.diff(ell) == 1).all())


def _kind(table: Columns, index: int, ell: Array, values: Array, default: str | None) -> str:
    """Whether a column holds "cl" or "dl"."""
    name, preamble = table.bare[index], table.preamble.lower()
    if re.search(r"(l|ell) ?\*? ?\((l|ell) ?\+ ?1\)", preamble) and name not in _CL:
        return "dl"
    if name in _DL or name in _CL or "nlmax, ncor" in preamble:
        return "dl" if name in _DL else "cl"
    if default is not None:
        return default
    low = np.flatnonzero((ell >= 2) & (values > 0))[:100]
    if low.size < 3:
        raise InputError(
            f"{table.path} does not say if it holds C_l or D_l: give kind='cl' or 'dl'"
        )
    slope = np.polyfit(np.log(ell[low]), np.log(values[low]), 1)[0]
    kind = "cl" if slope < -0.8 else "dl"
    if not (kind == "dl" and name in ("tt", "txt")):  # which is the CAMB and Planck convention
        warn(
            f"{table.path} does not say if it holds C_l or D_l; from its slope it is taken as "
            f"{kind[0].upper()}_l. State it with kind= (--theory-kind)"
        )
    return kind


def _unit(table: Columns, index: int, cl: Array) -> tuple[float, Unit | None]:
    """A factor for the values, and their unit after it."""
    if "dimensionless" in table.preamble.lower():
        return _T_CMB**2, u.uK**2
    if (unit := header_unit(table.units[index], str(table.path))) is not None:
        return 1.0, unit
    plateau = (cl * np.arange(cl.size) * np.arange(1, cl.size + 1) / (2 * np.pi))[2:100]
    plateau = plateau[np.isfinite(plateau)]
    is_cmb = plateau.size > 20 and 500 < np.median(plateau) < 4000
    return 1.0, u.uK**2 if is_cmb else None


def load_cl(
    path: PathLike,
    column: Choice = None,
    kind: str | None = None,
    hdu: Choice = None,
    interpolate: bool = False,
    default_kind: str | None = None,
) -> Samples:
    """`read_cl`, with the unit if the file shows it. `default_kind` takes the place of a guess."""
    table = read_columns(path, (*_ELL, *_TT), hdu)
    ell, values, index = _read_pairs(
        table, _multipole_column(table, range(1)), column, _TT, "theory"
    )
    if not (interpolate or _is_complete(ell)):
        raise InputError(
            f"{path} is binned or skips multipoles ({ell.size} rows, l = {ell[0]:g} to "
            f"{ell[-1]:g}): give every l from 2, or pass interpolate=True (--theory-interpolate)"
        )
    kind = str(kind or _kind(table, index, ell, values, default_kind)).lower().replace("_", "")
    every = np.arange(int(ell[-1]) + 1.0)
    cl = np.interp(every, ell, values, left=np.nan)
    cl[:2][every[:2] < ell[0]] = 0
    if check_choice(kind, "kind", ("cl", "dl")) == "dl":
        cl[0] = 0
        cl[1:] *= 2 * np.pi / (every[1:] * (every[1:] + 1))
    scale, unit = _unit(table, index, cl)
    gaps = np.isnan(cl)
    return Samples(cl * scale, gaps if gaps.any() else None, unit)


def read_cl(
    path: PathLike,
    *,
    column: Choice = None,
    kind: str | None = None,
    hdu: Choice = None,
    unit: str | Unit = "uK",
    interpolate: bool = False,
) -> Array:
    """C_l indexed from l = 0, from a Planck, CAMB, CLASS, PolSpice or HEALPix file.

    Parameters
    ----------
    column
        A name, or a number from 0. The default is TT.
    kind
        "cl" or "dl": what the file holds. A guess is announced by a warning.
    unit
        A temperature spectrum whose unit is known is returned in this unit, squared.
    interpolate
        Accept a binned spectrum, and interpolate it. Below its first bin the result is NaN.
    """
    table = load_cl(path, column, kind, hdu, interpolate)
    if table.unit is None or not table.unit.is_equivalent(u.K**2):
        return table.values
    return table.values * factor(table.unit, (parse_unit(unit) or u.uK) ** 2, str(path))


def planck_cl() -> Array:
    """The Planck 2018 best-fit temperature C_l in uK^2, from l = 0 to 6500."""
    with resources.as_file(resources.files("sphmexhat") / "data" / "planck2018_tt.txt") as path:
        return read_cl(path)


def read_beam(path: PathLike, *, column: Choice = None, hdu: Choice = None) -> Array:
    """B_l indexed from l = 0, from text, a FITS table or a FITS image."""
    table = read_columns(path, (*_ELL, *_BEAM), hdu)
    ell_column = _multipole_column(table, range(min(2, len(table.data))))
    if column is None and ell_column is None and table.lines is None and not any(table.names):
        column = 0  # healpy's layout: temperature, then polarisation
    ell, beam, _ = _read_pairs(table, ell_column, column, _BEAM, "beam")
    if ell[0] > 2 or not 0.5 < beam[: max(1, 3 - int(ell[0]))].max() < 2:
        raise InputError(
            f"{path} starts with {beam[0]:g} at l = {ell[0]:g}: a beam is B_l from l = 0, 1 or 2, "
            "and near 1 there. Choose another column with column=, or normalise it"
        )
    if not _is_complete(ell):
        warn(f"{path} skips multipoles: the beam is interpolated between them")
    return np.interp(np.arange(int(ell[-1]) + 1), ell, beam)


def read_power(path: PathLike, modes: Array) -> Array:
    """A table of k and P, interpolated as power laws onto `modes`; NaN outside it."""
    ks, ps = ("k", "f", "freq", "frequency"), ("p", "power", "pk", "psd")
    table = read_columns(path, ks + ps)
    k, power = (table.numbers(table.index(i if (j := table.find(n)) is None else j))
                for i, n in enumerate((ks, ps)))  # fmt: skip
    if (bad := np.flatnonzero(~((k > 0) & (power > 0) & np.isfinite(k + power)))).size:
        raise table.refuse(bad[0], "k and power must be positive and finite: mend the row")
    order = np.argsort(k)
    return np.exp(np.interp(np.log(modes), np.log(k[order]), np.log(power[order]), np.nan, np.nan))
