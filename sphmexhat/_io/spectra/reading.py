"""Theory and noise spectra."""

from __future__ import annotations

import re
from functools import cache
from importlib import resources

import astropy.units as u
import numpy as np

from ..._base.arrays import Array, ratio
from ..._base.errors import InputError, silenced, warn
from ..._base.samples import Samples, check_choice, check_number
from ..._base.types import PathLike, UnitLike
from ..._base.units import K_RJ, as_antenna, factor, parse_unit
from ..files import Choice
from ..parts import locate
from ..tables.columns import Columns, chosen_names, read_columns
from .beams import read_beam as read_beam
from .multipoles import ELL, by_multipole
from .plausibility import check_start, disorder
from .scalings import multiplier
from .spectrum_tables import KNOWN, NAMES, SPECTRA, SpectrumTable

_THEORY_OPTION = "read_cl(column=) or --theory-column"
_NOISE_OPTION = "read_cl(kind='nl', column=)"
CAMB_SETS = ("total", "lensed_scalar", "unlensed_total", "unlensed_scalar", "tensor")
_LEAST_UNBROKEN = 20  # rows with every l, below which a table counts as binned
_MOST_AMPLITUDE = 1e30  # a fit's trial steps may go far


def as_spectra(table: Columns) -> SpectrumTable:
    """Sort a table of spectra by l."""
    rows = by_multipole(table, 1)
    if not rows.others:
        raise InputError(f"{table.path} holds multipoles and no spectrum: is it the right file?")
    return SpectrumTable(table, rows.ell, rows.order, rows.others)


def _open(path: PathLike, hdu: Choice, column: Choice = None) -> tuple[SpectrumTable, Choice]:
    """Read a table of spectra, and give it with the column that the path or `column` chooses."""
    if isinstance(path, str) and (bundled := re.fullmatch(r"planck(?:\[(\w+)\])?", path)):
        with resources.as_file(resources.files("sphmexhat") / "data" / "planck2018.txt") as file:
            return as_spectra(read_columns(file, KNOWN, None, ELL)), bundled[1] or column
    path, hdu, column = locate(path, hdu, column, is_table=True)
    chosen = chosen_names(column)
    axes = (*ELL, *(name for name in chosen if name not in KNOWN))
    aliases = [name for name, spectrum in NAMES.items() if spectrum == str(column).upper()]
    return as_spectra(read_columns(path, KNOWN, hdu, axes, (*chosen, *aliases, *CAMB_SETS))), column


def _column(rows: SpectrumTable, column: Choice, option: str, is_noise: bool = False) -> int:
    table, spectrum = rows.table, str(column).upper()
    if column is not None and (spectrum not in SPECTRA or column in table.names):
        return table.index(column)
    if column is not None and spectrum != "TT":
        found = rows.spectra([spectrum])
        return found[spectrum] if spectrum in found else table.index(column)
    if (index := rows.column_of("TT", is_noise)) is not None:
        is_doubtful = table.delimiter and table.bare[0] not in (*ELL, "", *KNOWN)
        if index != rows.others[0] and is_doubtful:  # the names may be the words of a title
            rows.announce(index, "temperature", option)
        return index
    is_described = column is None and len(rows.others) == 1 and " " in table.names[rows.first]
    if rows.is_polarised(index := rows.first) and not is_described:
        raise InputError(f"{table.path} has no temperature column: choose one with {option}")
    if index not in rows.named:
        rows.announce(index, "temperature", option)
    return index


def _kind(kind: str) -> str:
    return check_choice(str(kind).lower().replace("_", ""), "kind", ("cl", "dl", "nl"))


def _as_cl(rows: SpectrumTable, index: int, kind: str, count: int) -> Samples:
    """C_l from l = 0, out of the first `count` rows. It has gaps from l = 2 to the first row."""
    ell, values = rows.ell[:count], rows.values(index)[:count]
    every = np.arange(int(ell[-1]) + 1.0)
    cl = np.interp(every, ell, values, left=np.nan)
    cl[:2][every[:2] < ell[0]] = 0
    cl = ratio(cl, multiplier(kind, every), 0)
    scale, unit = rows.unit(index, kind)
    gaps = np.isnan(cl)
    return Samples(cl * scale, gaps if gaps.any() else None, unit)


def _usable_rows(rows: SpectrumTable, interpolate: bool) -> int:
    """A theory that turns sparse is cut there: an estimator that needs more will say so."""
    ell, count = rows.ell, rows.unbroken
    if interpolate:
        return ell.size
    if ell[0] > 2 or count < min(ell.size, _LEAST_UNBROKEN):
        raise InputError(
            f"{rows.table.path} is binned or skips multipoles ({ell.size} rows, l = {ell[0]:g} to "
            f"{ell[-1]:g}): give every l from 2, or pass read_cl(interpolate=True) or "
            "--theory-interpolate. For a noise spectrum, pass read_cl(kind='nl')"
        )
    return count


def _noise(rows: SpectrumTable, index: int, kind: str) -> Samples:
    path, ell = rows.table.path, rows.ell
    if rows.unbroken < ell.size:
        warn(f"{path} skips multipoles: the noise is interpolated between them")
    noise = _as_cl(rows, index, kind, ell.size)
    if noise.gaps is None:
        return noise
    first = int(np.ceil(ell[0]))
    if first >= noise.values.size:
        raise InputError(f"{path} covers no whole multipole: give N_l for a range of l")
    warn(
        f"{path} starts at l = {ell[0]:g}, and the noise below is taken to be the same as there; "
        "add rows if the largest scales matter"
    )
    return Samples(np.pad(noise.values[first:], (first, 0), "edge"), None, noise.unit)


def has_each_nl(path: PathLike) -> bool:
    """Tell whether a table has a column named for each of TT and EE."""
    with silenced(""):
        rows, column = _open(path, None)
    return column is None and {"TT", "EE"} <= set(rows.named.values())


def load_nl(
    path: PathLike, column: Choice = None, hdu: Choice = None, *, polarised: bool = False
) -> Samples:
    """Read a noise spectrum N_l from l = 0, without gaps. It is a D_l only if the file says so.

    That of Q and U is `polarised`, and is the column for EE if there is one.
    """
    rows, column = _open(path, hdu, column)
    if polarised and column is None and (index := rows.column_of("EE", True)) is not None:
        data = rows.table.numbers
        if (bb := rows.columns_of("BB", True)) and not np.allclose(
            data(index), data(bb[0]), 0.01, 0, equal_nan=True
        ):
            warn(f"{rows.table.path}: its EE is taken as the noise of B too, and its BB differs")
    else:
        index = _column(rows, column, _NOISE_OPTION, is_noise=True)
    rows = rows.from_first_finite(index)
    return _noise(rows, index, rows.kind(index, "cl"))


def _theory(rows: SpectrumTable, column: Choice, kind: str | None, interpolate: bool) -> Samples:
    index = _column(rows, column, _THEORY_OPTION)
    if (
        rows.ell[0] > 2
        and rows.unbroken == rows.ell.size
        and rows.is_noise(index)
        and not interpolate
    ):
        return _noise(rows, index, kind or rows.kind(index, "cl"))
    count = _usable_rows(rows, interpolate)
    return _as_cl(rows, index, kind or rows.kind(index, None), count)


def load_cl(
    path: PathLike,
    column: Choice = None,
    kind: str | None = None,
    hdu: Choice = None,
    interpolate: bool = False,
) -> Samples:
    """Do what `read_cl` does, and give the unit if the file shows it."""
    if kind is not None and _kind(kind) == "nl":
        return load_nl(path, column, hdu)
    return _theory(*_open(path, hdu, column), kind and _kind(kind), interpolate)


def spectra_in(
    rows: SpectrumTable, kind: str | None = None, interpolate: bool = False
) -> dict[str, Samples]:
    """Give each of TT, EE, BB, TE, EB and TB that a table holds, as C_l from l = 0."""
    if not (columns := rows.spectra()):
        raise InputError(
            f"{rows.table.path} names no CMB spectrum among its columns, "
            f"{', '.join(rows.table.names)}: call them TT, EE, BB and TE"
        )
    count, ordered = _usable_rows(rows, interpolate), [n for n in SPECTRA if n in columns]
    stated = kind and _kind(kind).replace("nl", "cl")
    usual = stated or rows.kind(columns[ordered[0]], None)  # one guess, announced once
    found: dict[str, Samples] = {}
    for name in ordered:
        with silenced(*[f"{rows.table.path} {x}" for x in ("looks", "has the shape") if found]):
            own = stated or rows.named_kind(columns[name]) or usual
            found[name] = _as_cl(rows, columns[name], own, count)
    return found


def load_spectra(
    path: PathLike, kind: str | None = None, hdu: Choice = None, interpolate: bool = False
) -> dict[str, Samples]:
    """Read all the CMB spectra of a theory file."""
    rows, column = _open(path, hdu)
    if column is not None:
        raise InputError(f"{path} names one column, and all the spectra are needed: leave it out")
    return spectra_in(rows, kind, interpolate)


def read_cl(
    path: PathLike,
    *,
    column: Choice = None,
    kind: str | None = None,
    hdu: Choice = None,
    unit: UnitLike = "uK",
    interpolate: bool = False,
) -> Array:
    """C_l indexed from l = 0, from a Planck, CAMB, CLASS, PolSpice or HEALPix file.

    Parameters
    ----------
    path
        The file, or "planck" for the bundled best fit. A part may follow it: `"cls.npz[EE]"`.
    column
        "TT" (the default), "EE", "BB", "TE", "EB" or "TB"; a column's name; or its number from 0.
    kind
        "cl" or "dl": what the file holds. A guess is announced by a warning. "nl" is a noise
        spectrum, which is continued down to l = 0 if it starts higher.
    unit
        A CMB spectrum whose unit is known is returned in this unit, squared.
    interpolate
        Accept a binned spectrum, and interpolate it. Below its first bin the result is NaN.

    Examples
    --------
    >>> import sphmexhat as smh
    >>> ee = smh.read_cl("planck", column="EE", unit="mK")
    >>> print(f"{ee[1000]:.2e}")
    2.64e-10
    """
    wanted = parse_unit(unit) or u.uK
    if kind is not None and _kind(kind) == "nl":
        table = load_nl(path, column, hdu)
    else:
        rows, column = _open(path, hdu, column)
        table = _theory(rows, column, kind and _kind(kind), interpolate)
        if table.values.size <= rows.ell[-1] - 1:
            warn(
                f"{path} skips multipoles beyond l = {table.values.size - 1}, and is read up to "
                "there: pass interpolate=True for the rest"
            )
        if path != "planck":
            check_start(table.filled(np.nan), f"{path}", "add a column of l")
        if (name := str(column).upper()) in SPECTRA[1:3] and (
            sign := disorder({name: table.values})
        ):
            warn(f"{path} is taken by its names, but {sign}: check which spectrum is which")
    if table.unit is None or not table.unit.is_equivalent((u.K**2, K_RJ**2)):
        if wanted != u.uK:
            warn(f"{path} shows no unit of temperature, so unit={unit!r} changes nothing")
        return table.values
    if wanted == u.uK and table.unit.is_equivalent(K_RJ**2):
        wanted = as_antenna(wanted) or wanted
    return table.values * factor(table.unit, wanted**2, str(path))


@cache
def _planck_parts(spectrum: str) -> tuple[Array, Array]:
    """The lensed scalar C_l, and the tensor C_l for r = 1. Neither may be changed."""
    scalar = read_cl("planck", column=spectrum)
    with (resources.files("sphmexhat") / "data" / "planck2018_tensor.txt").open() as file:
        ell, dl = np.loadtxt(file, usecols=(0, 1 + SPECTRA.index(spectrum)), unpack=True)
    tensor = np.zeros_like(scalar)
    tensor[ell.astype(int)] = dl * 2 * np.pi / (ell * (ell + 1))
    return scalar, tensor


def planck_cl(spectrum: str = "TT", *, r: float = 0.0, lensing: float = 1.0) -> Array:
    """A Planck 2018 best-fit lensed C_l in uK^2, from l = 0 to 6500: "TT", "EE", "BB" or "TE".

    The result is linear in `r` and `lensing`. Either may be negative, as a fit needs.

    Parameters
    ----------
    r
        The tensor-to-scalar ratio at k = 0.05 / Mpc, with a tensor tilt of n_t = 0. Tensors add
        to all four spectra. They are not lensed, and stop at l = 1500.
    lensing
        It multiplies the BB that lensing makes. TT, EE and TE do not depend on it.

    Examples
    --------
    >>> import numpy as np, sphmexhat as smh
    >>> cl = smh.planck_cl()
    >>> round(float(cl[220]) * 220 * 221 / (2 * np.pi))
    5728
    >>> bb = smh.planck_cl("BB", r=0.01, lensing=0)
    >>> print(f"{bb[80] * 80 * 81 / (2 * np.pi):.1e}")
    6.5e-04
    """
    spectrum = check_choice(str(spectrum).upper(), "spectrum", SPECTRA[:4])
    r = check_number(r, "r", -_MOST_AMPLITUDE, _MOST_AMPLITUDE)
    lensing = check_number(lensing, "lensing", -_MOST_AMPLITUDE, _MOST_AMPLITUDE)
    scalar, tensor = _planck_parts(spectrum)
    return (lensing if spectrum == "BB" else 1) * scalar + r * tensor


def read_power(path: PathLike, modes: Array) -> Array:
    """A table of k and P, interpolated as power laws onto `modes`; NaN outside it."""
    ks, ps = ("k", "f", "freq", "frequency"), ("p", "power", "pk", "psd")
    path, hdu, column = locate(path, is_table=True)
    table = read_columns(path, ps, hdu, (*ks, *chosen_names(column)))
    named = [table.find(ks), table.find(ps) if column is None else table.index(column)]
    first, second = (table.index(i if at is None else at) for i, at in enumerate(named))
    if first == second:
        raise InputError(f"{path} does not show its wavenumbers and power: name them k and P")
    if None in named and len(table.data) > 2:
        warn(
            f"{path}: columns {table.label(first)} and {table.label(second)} are taken as "
            "wavenumber and power; to choose others, name them k and P"
        )
    k, power = table.numbers(first), table.numbers(second)
    if (bad := np.flatnonzero(~((k > 0) & (power > 0) & np.isfinite(k + power)))).size:
        raise table.refuse(bad[0], "k and power must be positive and finite: mend the row")
    order = np.argsort(k)
    return np.exp(np.interp(np.log(modes), np.log(k[order]), np.log(power[order]), np.nan, np.nan))
