"""Images and cubes, their WCS, and DS9 regions."""

import warnings
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.wcs import WCS

from .._base.arrays import Array
from .._base.errors import InputError, import_extra
from .._base.limits import MAX_SAMPLES, require_memory
from .._base.samples import Samples, as_samples, is_path
from .._base.types import PathLike
from .._base.units import header_unit, parse_unit
from . import files
from .text import decode

BYTES_PER_SAMPLE = 100  # that a spectrum needs


@dataclass(frozen=True)
class Image(Samples):
    """An image or cube without its unit-length axes. As an array, gaps are NaN."""

    header: Any = None
    source: str = "the data"

    def wcs(self) -> Any:
        """The WCS of the axes that remain."""
        with files.reading(self.source, "an image with a valid WCS"):
            if self.header is not None and any(
                k.startswith(("CDELT", "CD1_")) for k in self.header
            ):
                axes = range(1, self.header["NAXIS"] + 1)
                return WCS(self.header).sub([i for i in axes if self.header[f"NAXIS{i}"] > 1])
        raise InputError(f"{self.source} has no WCS: give spacing= and regions in pixels")

    def spacing(self) -> u.Quantity:
        """The size of a pixel along each axis, in array order; in arcsec on the sky."""
        wcs = self.wcs()
        matrix, units = wcs.pixel_scale_matrix, [u.Unit(unit) for unit in wcs.wcs.cunit]
        sizes = np.linalg.norm(matrix, axis=0)
        skew = np.abs(matrix.T @ matrix - np.diag(sizes**2)) > 1e-2 * np.outer(sizes, sizes)
        if skew.any() or not all(unit.is_equivalent(units[0]) for unit in units):
            raise InputError(
                f"the axes of {self.source} are skewed or of different kinds "
                f"({', '.join(wcs.wcs.ctype)}), so they share no scale: give spacing="
            )
        spacing = u.Quantity([size * unit for size, unit in zip(sizes, units, strict=True)])[::-1]
        return spacing.to(u.arcsec) if spacing.unit.is_equivalent(u.deg) else spacing


def check_size(size: int) -> None:
    if size > MAX_SAMPLES:
        raise InputError(
            f"{size} samples are above the limit of {MAX_SAMPLES}: bin or cut the data"
        )
    require_memory(BYTES_PER_SAMPLE * size, f"a grid of {size} samples", "bin or cut the data")


def squeezed(samples: Samples, header: Any, source: str) -> Image:
    gaps = None if samples.gaps is None else samples.gaps.squeeze()
    return Image(samples.values.squeeze(), gaps, samples.unit, header, source)


def read_image(path: PathLike, *, hdu: files.Choice = None, unit: Any = None) -> Image:
    """Read a FITS, .npy or .npz image or cube. The result serves wherever an image does.

    `hdu` is the name or number of a FITS extension, or of an array in a .npz file. `unit`
    converts the values if the file has a unit, and states it otherwise.
    """
    kind, header, found = files.kind_of(path), None, None
    if kind == "text":
        raise InputError(f"{path} is not a FITS or NumPy file: give an image or a cube")
    if kind == "numpy":
        values = files.read_numpy(path, hdu)
    else:
        with files.open_fits(path) as hdus:
            chosen = files.pick_hdu(hdus, hdu, path, lambda h: h.is_image, bool)
            if not chosen.is_image:
                raise InputError(f"{path} holds a table, not an image: use sky or series, or hdu=")
            check_size(int(np.prod(chosen.shape, dtype=float)))
            header = chosen.header.copy()
            values = files.native(files.load_hdu(chosen, path))
            if "BLANK" in header and values.dtype.kind in "iu":
                blank = header["BLANK"] + header.get("BZERO", 0)
                values = np.ma.masked_equal(values, blank)
            found = header_unit(header.get("BUNIT"), str(path))
    samples = as_samples(values, str(path))
    image = squeezed(Samples(samples.values, samples.gaps, found), header, str(path))
    return image.to(parse_unit(unit), str(path))


def load_image(data: Any, name: str) -> Image:
    if isinstance(data, Image):
        return data
    if is_path(data):
        return read_image(data)
    return squeezed(as_samples(data, name), None, name)


def check_aligned(a: Image, b: Image) -> None:
    """Refuse two images that differ in shape or, if both say, in their place on the sky."""
    if a.values.shape != b.values.shape:
        raise InputError(
            f"{b.source} has shape {b.values.shape}, and {a.source} {a.values.shape}: give both "
            "on one grid"
        )
    if a.values.ndim != 2 or any(i.header is None or "CRVAL1" not in i.header for i in (a, b)):
        return
    first, second = a.wcs(), b.wcs()
    if first.is_celestial and second.is_celestial:
        corners = np.array([[0, 0], a.values.shape[::-1]]).T
        moved = np.array(second.world_to_pixel(first.pixel_to_world(*corners))) - corners
        if np.abs(moved).max() > 1:
            raise InputError(
                f"{b.source} is offset from {a.source} by {np.abs(moved).max():.3g} pixels in "
                "their WCS: reproject it, or pass plain arrays if the header is wrong"
            )


def region_mask(path: PathLike, image: Image, include: bool) -> Array:
    """The pixels that a DS9 file keeps. To `include` is to keep its shapes, less those with "-"."""
    library = import_extra("regions", "regions")
    if image.values.ndim != 2:
        raise InputError(
            f"regions need a 2-D image, and {image.source} has {image.values.ndim} axes"
        )
    text = decode(path)
    covered = {True: np.zeros(image.values.shape, bool), False: np.zeros(image.values.shape, bool)}
    signs = set()
    with files.reading(path, "a DS9 region file"), warnings.catch_warnings(record=True) as skipped:
        warnings.simplefilter("always")
        shapes = library.Regions.parse(text.replace("\r", "\n"), format="ds9")
        problems = [str(w.message) for w in skipped if "skipping" in str(w.message)]
        if problems or not len(shapes):
            raise InputError(
                f"{path} cannot be read whole ({problems[0] if problems else 'it has no shapes'}): "
                "save it from DS9 in fk5, galactic or image coordinates"
            )
        for shape in shapes:
            signs.add(sign := bool(shape.meta.get("include", True)))
            shape = shape if isinstance(shape, library.PixelRegion) else shape.to_pixel(image.wcs())
            if shape.area > 0:
                cover = shape.to_mask("center").to_image(image.values.shape)
                covered[sign] |= False if cover is None else cover > 0
    if include:
        return (covered[True] if True in signs else True) & ~covered[False]
    if len(signs) == 2:
        raise InputError(f"{path} has shapes with and without '-': pass it as include= (--include)")
    return ~(covered[True] | covered[False])
