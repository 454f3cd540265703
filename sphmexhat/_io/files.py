"""Opening users' files: FITS, NumPy or text, perhaps gzipped, told apart by their content."""

import gzip
import math
import os
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from .._base.arrays import Array
from .._base.errors import InputError, MissingFileError, ignoring, warn
from .._base.limits import require_memory
from .._base.samples import COMPLEX
from .._base.types import PathLike

Choice = int | str | None

_MAGIC = {b"SIMPLE": "fits", b"\x93NUMPY": "numpy", b"PK\x03\x04": "numpy"}
_MOST_LISTED = 40


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one clear error."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise InputError(
            f"a reader takes a file's path, not a {type(path).__name__}: data that are already in "
            "memory need no reader, so pass them as they are"
        )
    try:
        with ignoring(AstropyWarning), np.errstate(all="ignore"):
            yield
    except (InputError, MemoryError, Warning):
        raise
    except FileNotFoundError:
        raise MissingFileError(f"{path} does not exist: check the path") from None
    except (PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}; give a readable file") from None
    except Exception as error:
        cause = " ".join(str(error).split())[:120]
        raise InputError(
            f"{path} is truncated, damaged or not {kind} ({cause}): check it, or fetch it again"
        ) from error


@contextmanager
def opened(path: PathLike) -> Iterator[IO[bytes]]:
    """The bytes of a local file. Libraries get this, since they would download a URL."""
    with open(os.path.expanduser(path), "rb") as file:
        zipped = file.peek(2)[:2] == b"\x1f\x8b"
        stream: Any = gzip.GzipFile(fileobj=file, mode="rb") if zipped else file
        yield stream


def kind_of(path: PathLike) -> str:
    """Tell whether a file is "fits", "numpy" or "text"."""
    with reading(path, "a readable file"), opened(path) as file:
        start = file.read(6)
    if not start:
        raise InputError(f"{path} is empty: check it, or fetch it again")
    return next((kind for magic, kind in _MAGIC.items() if start.startswith(magic)), "text")


@contextmanager
def open_fits(path: PathLike) -> Iterator[fits.HDUList]:
    with reading(path, "a valid FITS file"), opened(path) as file, fits.open(file) as hdus:
        yield hdus


def is_table(hdu: Any) -> bool:
    return isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and not hdu.is_image


def has_data(hdu: Any) -> bool:
    axes = range(1, hdu.header.get("NAXIS", 0) + 1)
    return bool(axes) and all(hdu.header[f"NAXIS{axis}"] > 0 for axis in axes)


def choose(names: Sequence[str], choice: int | str, what: str, path: PathLike) -> int:
    """The index of a column, HDU or array given by name, in any case, or by number from 0."""
    for spelling in (str, lambda name: str(name).strip().lower()):
        spelled = [spelling(name) for name in names]
        if isinstance(choice, str) and spelling(choice) in spelled:
            places = [i for i, name in enumerate(spelled) if name == spelling(choice)]
            if len(places) > 1:
                warn(
                    f"{path}: {what}s {' and '.join(map(str, places))} are named {choice}, and the "
                    "first is read; choose one by its number"
                )
            return places[0]
    if str(choice).isdecimal() and int(choice) < len(names):
        return int(choice)
    if str(choice) in names:  # a name that is a number, such as a frequency
        return list(names).index(str(choice))
    listing = ", ".join(f"{i} {name}".strip() for i, name in enumerate(names[:_MOST_LISTED]))
    raise InputError(f"{path} has no {what} {choice!r}: choose from {listing}")


def column_names(hdu: Any) -> list[str]:
    """List the names of an HDU's columns. An image has none."""
    return list(hdu.columns.names) if is_table(hdu) else []


def announce_part(path: PathLike, what: str, taken: str, others: Sequence[str]) -> None:
    """Say which part of a file is read, if others would do as well."""
    if others:
        warn(
            f"{path}: reading {what} {taken}, and not {', '.join(others[:_MOST_LISTED])}; to "
            f"choose, name one after the path, as in '{path}[{others[0]}]'"
        )


def _refuse_harmonics(hdu: Any, path: PathLike) -> None:
    names = {name.strip().lower()[:4] for name in column_names(hdu)}
    if {"real", "imag"} <= names and names & {"inde", "m"}:
        raise InputError(
            f"{path} holds harmonic coefficients a_lm: make a map of them with healpy.alm2map, or "
            "a spectrum with healpy.alm2cl"
        )


def fitting_hdus(
    hdus: fits.HDUList, path: PathLike, *preferences: Callable[[Any], bool]
) -> list[int]:
    """List the HDUs with data that meet the earliest preference that any meets."""
    filled = [i for i, hdu in enumerate(hdus) if has_data(hdu)]
    tiers = ([i for i in filled if suits(hdus[i])] for suits in preferences)
    if not (fitting := next(filter(None, tiers), [])):
        raise InputError(
            f"{path} holds no data of the kind needed: is it the right file, and whole?"
        )
    _refuse_harmonics(hdus[fitting[0]], path)
    return fitting


def pick_hdu(
    hdus: fits.HDUList,
    choice: Choice,
    path: PathLike,
    *preferences: Callable[[Any], bool],
    rank: Callable[[Any], int] = lambda _: 0,
) -> Any:
    """Take the chosen HDU, else the fitting one of least `rank`, naming its rivals."""
    names = [hdu.name for hdu in hdus]
    if choice is not None:
        hdu = hdus[choose(names, choice, "HDU", path)]
        if not has_data(hdu):
            raise InputError(f"HDU {choice!r} of {path} holds no data: choose another")
        _refuse_harmonics(hdu, path)
        return hdu
    fitting = sorted(fitting_hdus(hdus, path, *preferences), key=lambda i: rank(hdus[i]))
    taken, *others = (
        names[i] if names[i] and names.count(names[i]) == 1 else str(i) for i in fitting
    )
    announce_part(path, "HDU", taken, others)
    return hdus[fitting[0]]


def load_hdu(hdu: Any, path: PathLike) -> Any:
    """An HDU's data, once its header shows that it is whole and fits in memory."""
    info = hdu.fileinfo()
    zipped = info["file"].compression is not None
    if not (zipped or isinstance(hdu, fits.CompImageHDU)):
        size, needed = os.path.getsize(os.path.expanduser(path)), info["datLoc"] + hdu.size
        if size < needed:
            raise InputError(f"{path} is truncated, at {size} of {needed} bytes: fetch it again")
    if zipped or not is_table(hdu):  # a plain table is mapped, not read
        require_memory(2 * hdu.size, f"reading {path}", "use a smaller file")
    return hdu.data


def native(data: Any) -> Array:
    """A copy in this machine's byte order, which outlives its file."""
    data = np.asarray(data)
    return np.array(data, data.dtype.newbyteorder("="))


def nulls(column: fits.Column, values: Array) -> Array:
    """Find a column's TNULL, which is the value as stored, before TSCAL and TZERO."""
    if not isinstance(column.null, int) or values.dtype.kind not in "iuf":
        return np.zeros(values.shape, bool)
    null = column.null * (column.bscale or 1) + (column.bzero or 0)
    if values.dtype.kind != "f":  # astropy writes an unsigned column's null as it is read
        return values == (int(null) if null <= np.iinfo(values.dtype).max else column.null)
    return np.abs(values - null) < abs(column.bscale or 1) / 2


def image_values(hdu: Any, path: PathLike) -> np.ma.MaskedArray:
    """An image, masked where it holds its BLANK, which too is the value as stored."""
    blank, scale, zero = (hdu.header.get(key) for key in ("BLANK", "BSCALE", "BZERO"))
    is_integer = hdu.header["BITPIX"] > 0 and isinstance(blank, int)
    values = native(load_hdu(hdu, path))
    if not is_integer:
        return np.ma.masked_array(values)
    null = blank * (scale or 1) + (zero or 0)
    return np.ma.masked_array(values, np.abs(values - float(null)) < abs(scale or 1) / 2)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    fmt = np.lib.format
    read = fmt.read_array_header_1_0 if fmt.read_magic(file)[0] == 1 else fmt.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _read_npy(file: IO[bytes], path: PathLike) -> Array:
    shape, dtype = _npy_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled objects, which are never loaded: save plain numbers, such as "
            "a dictionary's with numpy.savez(path, **dictionary)"
        )
    if dtype.kind == "c":
        raise InputError(f"{path} holds {COMPLEX}")
    require_memory(2 * math.prod(shape) * dtype.itemsize, f"reading {path}", "use a smaller file")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def array_shapes(path: PathLike) -> dict[str, tuple[int, ...]]:
    """Give the shape of each array in a .npz file, by name. That of a .npy file is named ""."""
    with reading(path, "a NumPy file"), opened(path) as file:
        if file.read(2) != b"PK":
            file.seek(0)
            return {"": _npy_header(file)[0]}
        shapes = {}
        with zipfile.ZipFile(file) as archive:
            for name in (name for name in archive.namelist() if name.endswith(".npy")):
                with archive.open(name) as member:
                    shapes[name.removesuffix(".npy")] = _npy_header(member)[0]
    if not shapes:
        raise InputError(f"{path} is an archive without arrays: save the data as text")
    return shapes


def read_numpy(path: PathLike, choice: Choice) -> Array:
    """Read the array in a .npy file, or one of those in a .npz."""
    names = list(array_shapes(path))
    if choice is None and len(names) > 1:
        raise InputError(
            f"{path} holds several arrays ({', '.join(names)}): name one after the path, as in "
            f"'{path}[{names[0]}]'"
        )
    with reading(path, "a NumPy file"), opened(path) as file:
        if names == [""]:
            return _read_npy(file, path)
        name = names[choose(names, choice or 0, "array", path)]
        with zipfile.ZipFile(file) as archive, archive.open(f"{name}.npy") as member:
            return _read_npy(member, path)
