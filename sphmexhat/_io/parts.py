"""The parts of a file that its path names, as in `beams.fits[BEAMWF_070X070]` or `cl.txt[EE]`."""

from typing import NamedTuple

from .._base.errors import InputError
from .._base.paths import split_parts
from .._base.types import PathLike
from . import files
from .files import Choice


class Place(NamedTuple):
    """A file, with what is chosen within it."""

    path: PathLike
    hdu: Choice
    """An HDU of a FITS file, or an array of a .npz file."""
    column: Choice


def table_arrays(path: PathLike) -> list[str]:
    """Name the arrays of a .npz file that form a table: its longest flat ones, if several."""
    flat = {name: shape for name, shape in files.array_shapes(path).items() if len(shape) == 1}
    names = [name for name, shape in flat.items() if shape == max(flat.values())]
    return names if len(names) > 1 else []


def _is_hdu(path: PathLike, part: str, is_table: bool) -> bool:
    """Tell whether a lone part names an HDU or an array, and not a column."""
    kind = files.kind_of(path)
    if kind == "numpy":
        is_column = is_table and part.lower() in map(str.lower, table_arrays(path))
        return "" not in files.array_shapes(path) and not is_column
    if kind == "text":
        return False
    with files.open_fits(path) as hdus:
        names = [hdu.name for hdu in hdus]
        columns = [name for hdu in hdus for name in files.column_names(hdu)]
    if part.isdecimal() and int(part) >= len(names) and part not in names and columns:
        raise InputError(
            f"{path} has no HDU {part}: choose from {', '.join(filter(None, names))}, or give a "
            f"column's number after its HDU's, as in '{path}[1][2]'"
        )
    if part.isdecimal() or part.upper() in map(str.upper, names) or not columns:
        return True
    if part.upper() not in (name.strip().upper() for name in columns):
        listing = ", ".join(name for name in dict.fromkeys([*names[1:], *columns]) if name)
        # A spectrum has other names than its column's, such as EE for GRADIENT.
        if not (is_table and len(part) == 2):
            raise InputError(f"{path} has no HDU or column {part!r}: choose from {listing}")
    return False


def locate(
    path: PathLike, hdu: Choice = None, column: Choice = None, *, is_table: bool = False
) -> Place:
    """Join the parts that follow a path with those that options choose.

    Two parts are an HDU and its column. One is an HDU if the file has it, and else a column. In a
    table, the flat arrays of a .npz file are columns.
    """
    file, parts = split_parts(path)
    if not parts:
        return Place(path, hdu, column)
    named: list[Choice] = [*parts]
    if len(parts) == 1:
        named = [parts[0], None] if _is_hdu(file, parts[0], is_table) else [None, parts[0]]
    elif len(parts) > 2 or files.kind_of(file) == "text":
        raise InputError(f"{path} names too many parts: give at most an HDU and then a column")
    for what, part, option in zip(("HDU", "column"), named, (hdu, column), strict=True):
        if None not in (part, option) and str(part).lower() != str(option).lower():
            raise InputError(f"{path} names its {what}, and so does an option: leave one out")
    return Place(file, *(a if b is None else b for a, b in zip(named, (hdu, column), strict=True)))


def locate_hdu(path: PathLike, hdu: Choice = None) -> Place:
    """Locate an input that has no column to choose, such as an image."""
    place = locate(path, hdu)
    if place.column is not None:
        raise InputError(f"{path} names a column, and this input has none to choose: leave it out")
    return place
