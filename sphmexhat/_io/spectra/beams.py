"""Beam transfer functions."""

from __future__ import annotations

import re

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..._base.types import PathLike
from .. import files
from ..files import Choice
from ..parts import locate
from ..tables.columns import chosen_names, read_columns
from .multipoles import ELL, Multipoles, by_multipole

_AMPLITUDE = ("bl", "bell", "beam", "intbeam", "blt", "bt", "temperature", "tt", "t", "b")
_E_MODE = ("polbeam", "ble", "be", "blpol", "gradient", "ee", "e", "ee2ee")
# WMAP's window function w_l, and the diagonal of Planck's QuickPol matrix W_l, are B_l^2.
_SQUARE = ("wl", "well", "bl2", "b2l", "bell2", "tt2tt")
_TEMPERATURE = (*_AMPLITUDE, *_SQUARE, "window")
_SAYS_AMPLITUDE = re.compile(r"\bb_?\(?(el)?l\b(?!\)? ?(\^|\*\*) ?2)|amplitude|transfer", re.I)
_SAYS_SQUARE = re.compile(r"\bw_?\(?(el)?l\b|\bb_?\(?(el)?l\)? ?(\^|\*\*) ?2|squared?\b", re.I)
_NO_RIVAL = re.compile(r"err|sigma|uncert|pol|_[teb]{1,2}$", re.I)
_OPTION = "read_beam(column=) or --beam-column"


def _e_mode_column(rows: Multipoles) -> int | None:
    """Find it by name; or in healpy's unnamed T, E, B and perhaps TE, where E and B are alike."""
    table = rows.table
    if any(table.names[index] for index in rows.others):
        return table.find(_E_MODE)
    if len(rows.others) not in (3, 4):
        return None
    t, e, b = (rows.values(index)[2:] for index in rows.others[:3])
    is_healpy = t.size and abs(e[0] - t[0]) < 0.2 * t[0] and np.allclose(e, b, 0, 0.01 * t[0])
    return rows.others[1] if is_healpy else None


def _temperature_column(rows: Multipoles) -> int:
    table = rows.table
    index = table.find(_TEMPERATURE)
    if index is not None and index in rows.others:
        stem = table.names[index] + "_"  # a longer name is another version of the same beam
        others = [x for x in table.names if x.startswith(stem) and not _NO_RIVAL.search(x)]
        files.announce_part(table.path, "column", table.names[index], others)
        return index
    if not rows.others:
        raise InputError(f"{table.path} has no column of B_l: is it the right file?")
    is_array = not (table.delimiter or any(table.names)) and len(rows.others) == len(table.data)
    if not is_array or _e_mode_column(rows) is None:  # else it is healpy's T, E and B
        rows.announce(rows.first, "the beam", _OPTION)
    return rows.first


def _is_square(rows: Multipoles, index: int) -> bool:
    """Whether a column holds B_l^2, by its name or, if that says nothing, by the comments."""
    table = rows.table
    name, text = table.bare[index], f"{table.names[index]}\n{table.preamble}"
    by_name = name in (*_SQUARE, "ee2ee")
    if not by_name and (
        name in (*_AMPLITUDE, *_E_MODE) or _SAYS_AMPLITUDE.search(table.names[index])
    ):
        return False
    says_square, says_amplitude = _SAYS_SQUARE.search(text), _SAYS_AMPLITUDE.search(text)
    if by_name or (says_square and not says_amplitude):
        warn(
            f"{table.path}: column {table.label(index)} is taken as the square of B_l, and its "
            "root is used; if it is B_l itself, pass read_beam(squared=False) or name it B_l"
        )
        return True
    if says_square or ("window" in text.lower() and not says_amplitude):
        warn(
            f"{table.path}: column {table.label(index)} is taken as B_l; if it is the square, as "
            "WMAP's window functions are, pass read_beam(squared=True) or name it W_l"
        )
    return False


def _normalised(rows: Multipoles, index: int, beam: Array, normalise: bool | None) -> Array:
    """A beam that starts at its solid angle in steradians is divided by it."""
    path, start = rows.table.path, beam[rows.ell <= max(2, rows.ell[0])].max()
    if normalise is False or (normalise and start > 0):
        return beam / start if normalise else beam
    falls = beam.size > 3 and beam.max() < 1.05 * start and beam[-1] < 0.999 * start
    if 0 < start <= 0.5 and falls and beam[3] > 0.8 * start:
        warn(
            f"{path} starts at {start:.4g}, which is taken for its solid angle and divided out; "
            "keep it with read_beam(normalise=False)"
        )
        return beam / start
    if 0 <= start <= 0.5 < beam.max() < 1.1:
        warn(
            f"{path} rises from {start:.3g} at low l to {beam.max():.3g}, so it is taken for a "
            "filter's transfer function and used as it is; read_beam(normalise=False) says so"
        )
        return beam
    if not 0.5 < start < 2:
        raise InputError(
            f"column {rows.table.label(index)} of {path} starts with {beam[0]:g} at l = "
            f"{rows.ell[0]:g}: a beam is B_l from l = 0, 1 or 2, and near 1 there. Choose another "
            f"column with {_OPTION}, or take it as it is with read_beam(normalise=False)"
            + ", or divide by its start with read_beam(normalise=True)"
            * bool(start > 0)
        )
    if abs(start - 1) > 0.1:
        warn(f"{path} starts at {start:.3g}, not 1: divide that out with read_beam(normalise=True)")
    return beam


def read_beam(
    path: PathLike,
    *,
    column: Choice = None,
    hdu: Choice = None,
    polarised: bool = False,
    squared: bool | None = None,
    normalise: bool | None = None,
) -> Array:
    r"""B_l indexed from l = 0, from text, a FITS table or a FITS image.

    Parameters
    ----------
    column, hdu
        A name, or a number from 0. Either may follow the path instead, as in
        `"LFI_RIMO.fits[BEAMWF_070X070]"`.
    polarised
        Read the E-mode beam if the file has one, and else the temperature's.
    squared
        Whether the file holds B_l^2. By default a column named W_l does, which is announced.
    normalise
        Whether to divide the beam by its start. By default that is done, and announced, for one
        that starts at its solid angle.

    Examples
    --------
    >>> import pathlib, tempfile, sphmexhat as smh
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "beam.txt")
    ...     _ = path.write_text("l B_l\n0 1\n1 0.9\n2 0.7\n")
    ...     smh.read_beam(path)
    array([1. , 0.9, 0.7])
    """
    path, hdu, column = locate(path, hdu, column, is_table=True)
    chosen = chosen_names(column)
    preferred = chosen or (_E_MODE if polarised else _TEMPERATURE)
    table = read_columns(path, (*_TEMPERATURE, *_E_MODE), hdu, (*ELL, *chosen), preferred)
    rows = by_multipole(table, 2)
    index = None if column is None else table.index(column)
    if index is None and polarised:
        index = _e_mode_column(rows)
    if index is None:
        index = _temperature_column(rows)
    beam = rows.values(index)
    if _is_square(rows, index) if squared is None else squared:
        beam = np.sqrt(np.maximum(beam, 0))
    beam = _normalised(rows, index, beam, normalise)
    if rows.ell[0] > 2:
        warn(f"{path} starts at l = {rows.ell[0]:g}: below, the beam is taken to be as there")
    if rows.unbroken < rows.ell.size:
        warn(f"{path} skips multipoles: the beam is interpolated between them")
    return np.interp(np.arange(int(rows.ell[-1]) + 1), rows.ell, beam)
