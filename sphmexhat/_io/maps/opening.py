"""An open file of HEALPix maps: which HDU holds them, and what its header says."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError
from .. import files
from .quantities import Quantity, quantity_of, stokes_of
from .request import Request

_INDEX = ("PIXEL", "PIX", "HPIX", "PIXELS", "IPIX", "HEALPIX", "UNIQ", "NUNIQ")


@dataclass(frozen=True)
class MapFile:
    """An open file of maps: an array, or one HDU of a FITS file."""

    request: Request
    array: Array | None = None
    hdus: Any = None
    hdu: Any = None

    def keyword(self, *keys: str) -> str:
        """Give the first that is stated, by the HDU or else by the primary header, in capitals."""
        headers = () if self.hdu is None else (self.hdu.header, self.hdus[0].header)
        words = (str(h.get(key) or "").strip().upper() for h in headers for key in keys)
        return next((word for word in words if word and word != "UNKNOWN"), "")

    @property
    def names(self) -> list[str]:
        """List the names of a table's columns."""
        return files.column_names(self.hdu)

    def listed(self, column: int) -> Array:
        """Give a column's values as the file lists them."""
        return files.native(files.load_hdu(self.hdu, self.request.path).field(column)).reshape(-1)

    @cached_property
    def index(self) -> int | None:
        """Find the column that lists pixels."""
        upper = [name.strip().upper() for name in self.names]
        if named := [upper.index(name) for name in _INDEX if name in upper]:
            return named[0]
        if upper and self.keyword("ORDERING") == "NUNIQ":
            return 0
        if not upper or self.keyword("INDXSCHM") != "EXPLICIT":
            return None
        # Some whole maps are labelled EXPLICIT, with the header of the cut sky they came from.
        first = self.listed(0)
        is_whole = first.size == 12 * int(self.hdu.header.get("NSIDE") or 0) ** 2
        if is_whole and (np.sort(first) != np.arange(first.size)).any():
            return None
        if first.dtype.kind == "f" and (first % 1 != 0).any():
            raise InputError(
                f"{self.request.path} says INDXSCHM = EXPLICIT, and its first column, "
                f"{self.names[0]}, holds no pixel numbers: add a column PIXEL"
            )
        return 0

    @property
    def rows(self) -> int:
        """Count the maps in an array or an image."""
        held = self.hdu if self.array is None else self.array
        return 1 if self.names else count_rows(held.shape)


def count_rows(shape: tuple[int, ...]) -> int:
    """Count the maps in an array of this shape."""
    lengths = [length for length in shape if length > 1]
    return min(lengths) if len(lengths) == 2 and min(lengths) < 12 < max(lengths) != 1024 else 1


def is_healpix(hdu: Any) -> bool:
    """Tell whether an HDU's header speaks of HEALPix pixels."""
    return "NSIDE" in hdu.header or "ORDERING" in hdu.header


@contextmanager
def open_maps(request: Request) -> Iterator[MapFile]:
    """Open the part of a file that holds the map. The result's request has the bare path."""
    request = request.located()
    path, kind = request.path, files.kind_of(request.path)
    if kind == "text":
        raise InputError(f"{path} is not a FITS or NumPy file: give a HEALPix map")
    if kind == "numpy":
        yield MapFile(request, files.read_numpy(path, request.hdu))
        return

    def has_column(hdu: Any) -> bool:
        return str(request.column).upper() in map(str.upper, files.column_names(hdu))

    def rank(hdu: Any) -> int:
        """Put an HDU of the sky before one of its noise, and I before Q and U."""
        names = [name for name in files.column_names(hdu) if name.upper() not in _INDEX]
        is_signal = not names or Quantity.SIGNAL in map(quantity_of, names)
        return 2 * (not is_signal) + (stokes_of(hdu.name) in ("Q", "U"))

    with files.open_fits(path) as hdus:
        file = MapFile(request, None, hdus, hdus[0])
        if file.keyword("PIXTYPE") != "HEALSPARSE":
            tiers = (has_column, is_healpix, files.is_table, bool)
            file = replace(file, hdu=files.pick_hdu(hdus, request.hdu, path, *tiers, rank=rank))
        yield file
