"""Every map that a file holds, in whichever HDU, column, array or row, and what each is named."""

import math
from typing import Any, NamedTuple

from ..._base.errors import silenced
from ..._base.types import PathLike
from ..._base.units import header_unit
from .. import files
from ..files import Choice
from .opening import MapFile, count_rows, is_healpix
from .quantities import Quantity, quantity_of, stokes_of
from .request import Request


class Layer(NamedTuple):
    """One map of a file."""

    hdu: Choice
    column: int | None
    """It is a table's column or an array's row, or None if there is just one."""
    name: str = ""
    title: str = ""
    """This is the name of its HDU or array."""
    quantity: Quantity = Quantity.SIGNAL
    is_first: bool = True
    """Whether it leads its HDU, and so is what the title speaks of."""

    @property
    def label(self) -> str:
        """Give the name that says most. healpy names any single map for temperature."""
        by_title = self.is_first and stokes_of(self.title) and stokes_of(self.name) in ("", "I")
        return self.title if by_title or not self.name else self.name


def _of_array(hdu: Choice, title: str, shape: tuple[int, ...]) -> list[Layer]:
    quantity, rows = quantity_of(title), count_rows(shape)
    if rows == 1:
        return [Layer(hdu, None, "", title, quantity)]
    return [Layer(hdu, row, quantity=quantity, is_first=not row) for row in range(rows)]


def _of_hdu(request: Request, hdus: Any, at: int) -> list[Layer]:
    file = MapFile(request, None, hdus, hdus[at])
    if not file.names:
        return _of_array(at, file.hdu.name, file.hdu.shape)
    found: list[Layer] = []
    for i, column in enumerate(file.hdu.columns):
        if i != file.index:
            with silenced(""):  # an unknown unit is announced if its column is read
                quantity = quantity_of(column.name, header_unit(column.unit, ""))
            found.append(Layer(at, i, column.name, file.hdu.name, quantity, not found))
    return found


def layers(request: Request) -> list[Layer]:
    """List the maps of a file, or of the HDU or array that a located request chooses."""
    path, kind = request.path, files.kind_of(request.path)
    if kind == "text":
        return []
    if kind == "numpy":
        shapes = files.array_shapes(path)
        names = list(shapes)
        if request.hdu is not None and "" not in shapes:
            names = [names[files.choose(names, request.hdu, "array", path)]]
        arrays = (name for name in names if shapes[name])
        return [one for name in arrays for one in _of_array(name or None, name, shapes[name])]
    with files.open_fits(path) as hdus:
        if MapFile(request, None, hdus, hdus[0]).keyword("PIXTYPE") == "HEALSPARSE":
            return [Layer(None, None)]
        if request.hdu is not None:
            places = [hdus.index(files.pick_hdu(hdus, request.hdu, path))]
        else:
            places = files.fitting_hdus(hdus, path, is_healpix, files.is_table, bool)
        return [one for at in places for one in _of_hdu(request, hdus, at)]


def holds_maps(path: PathLike, least: int = 0) -> bool:
    """Tell maps from spectra, by a header or by a map's size of more than `least` values."""
    if (kind := files.kind_of(path)) != "fits":
        shapes = list(files.array_shapes(path).values()) if kind == "numpy" else []
    else:
        with files.open_fits(path) as hdus:
            if any("ORDERING" in hdu.header or "PIXTYPE" in hdu.header for hdu in hdus):
                return True
            filled = (hdu for hdu in hdus if files.has_data(hdu))
            shapes = [(h.data.field(0) if files.is_table(h) else h).shape for h in filled]
    sizes = (math.prod(shape) // count_rows(shape) for shape in shapes)
    return any(size > least and size == 12 * math.isqrt(size // 12) ** 2 for size in sizes)
