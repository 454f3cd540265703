"""Opening users' files: FITS, NumPy or text, perhaps gzipped, told apart by their content."""

import gzip
import math
import os
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from .._base.arrays import Array
from .._base.errors import InputError, MissingFileError, ignoring
from .._base.limits import require_memory
from .._base.types import PathLike

Choice = int | str | None

_MAGIC = {b"SIMPLE": "fits", b"\x93NUMPY": "numpy", b"PK\x03\x04": "numpy"}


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
    """ "fits", "numpy" or "text"."""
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
            return spelled.index(spelling(choice))
    if str(choice).isdecimal() and int(choice) < len(names):
        return int(choice)
    if str(choice) in names:  # a name that is a number, such as a frequency
        return list(names).index(str(choice))
    listing = ", ".join(f"{i} {name}".strip() for i, name in enumerate(names[:40]))
    raise InputError(f"{path} has no {what} {choice!r}: choose from {listing}")


def pick_hdu(hdus: fits.HDUList, choice: Choice, path: PathLike, *preferences: Any) -> Any:
    """The chosen HDU, else the first with data that meets the earliest preference."""
    if choice is not None:
        hdu = hdus[choose([hdu.name for hdu in hdus], choice, "HDU", path)]
        if not has_data(hdu):
            raise InputError(f"HDU {choice!r} of {path} holds no data: choose another")
        return hdu
    for suits in preferences:
        for hdu in hdus:
            if has_data(hdu) and suits(hdu):
                return hdu
    raise InputError(f"{path} holds no data of the kind needed: is it the right file, and whole?")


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
    """Where a column holds its TNULL, which is the value as stored, before TSCAL and TZERO."""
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


def _read_npy(file: IO[bytes], path: PathLike) -> Array:
    fmt = np.lib.format
    header = (
        fmt.read_array_header_1_0 if fmt.read_magic(file)[0] == 1 else fmt.read_array_header_2_0
    )
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled objects, which are never loaded: save plain numbers"
        )
    require_memory(2 * math.prod(shape) * dtype.itemsize, f"reading {path}", "use a smaller file")
    file.seek(0)
    return fmt.read_array(file, allow_pickle=False)


def read_numpy(path: PathLike, choice: Choice) -> Array:
    """The array in a .npy file, or one of those in a .npz."""
    with reading(path, "a NumPy file"), opened(path) as file:
        is_archive = file.read(2) == b"PK"
        file.seek(0)
        if not is_archive:
            return _read_npy(file, path)
        with zipfile.ZipFile(file) as archive:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            names = [name.removesuffix(".npy") for name in members]
            if not names:
                raise InputError(f"{path} is an archive without arrays: save the data as text")
            if choice is None and len(names) > 1:
                raise InputError(
                    f"{path} holds several arrays ({', '.join(names)}): "
                    "choose one with hdu= (--hdu)"
                )
            with archive.open(members[choose(names, choice or 0, "array", path)]) as member:
                return _read_npy(member, path)
