"""Images and cubes, and the sizes and places that their WCS give them."""

from __future__ import annotations

from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..._base.limits import MAX_SAMPLES, require_memory
from ..._base.samples import Samples, as_samples, is_path
from ..._base.types import MapLike, PathLike, UnitLike
from ..._base.units import header_unit, parse_unit
from .. import files
from ..files import Choice
from ..parts import locate_hdu
from . import projections, regions

BYTES_PER_SAMPLE = 100  # that a spectrum needs
_UNEVEN, _SKEWED = 0.03, 0.05


@dataclass(frozen=True)
class Image(Samples):
    """An image or cube without its unit-length axes. As an array, gaps are NaN."""

    header: fits.Header | None = None
    source: str = "the data"

    @property
    def has_wcs(self) -> bool:
        keys = self.header or ()
        return any(key.startswith(("CDELT", "CD1_", "PC1_", "PC01", "PC001")) for key in keys)

    def wcs(self) -> WCS:
        """The WCS of the axes that remain."""
        if self.header is None or not self.has_wcs:
            raise InputError(f"{self.source} has no WCS: give spacing= and regions in pixels")
        with files.reading(self.source, "an image with a valid WCS"):
            axes = range(1, self.header["NAXIS"] + 1)
            return WCS(self.header).sub([i for i in axes if self.header[f"NAXIS{i}"] > 1])

    def spacing(self) -> u.Quantity:
        """A pixel's size along each axis, in array order; on the sky, in arcsec at the centre."""
        wcs = self.wcs()
        with files.reading(self.source, "an image with a valid WCS"):
            steps, units = wcs.pixel_scale_matrix, [u.Unit(unit) for unit in wcs.wcs.cunit]
            spread = 0.0
            if wcs.is_celestial:
                steps, spread = projections.central_steps(wcs, self.values.shape)
        sizes = np.linalg.norm(steps, axis=0)
        skew = np.abs(steps.T @ steps - np.diag(sizes**2)) <= _SKEWED * np.outer(sizes, sizes)
        if not (skew.all() and all(unit.is_equivalent(units[0]) for unit in units)):
            raise InputError(
                f"the axes of {self.source} ({', '.join(wcs.wcs.ctype)}) are skewed, off the sky "
                "or of different kinds at its centre, so they share no scale: give spacing="
            )
        if spread > _UNEVEN:
            warn(
                f"the pixels of {self.source} differ by up to {spread:.0%} from those at its "
                "centre, whose size is used: reproject it, or measure a smaller part"
            )
        spacing = u.Quantity([size * unit for size, unit in zip(sizes, units, strict=True)])[::-1]
        return spacing.to(u.arcsec) if spacing.unit.is_equivalent(u.deg) else spacing


def check_size(size: int) -> None:
    if size > MAX_SAMPLES:
        raise InputError(
            f"{size} samples are above the limit of {MAX_SAMPLES}: bin or cut the data"
        )
    require_memory(BYTES_PER_SAMPLE * size, f"a grid of {size} samples", "bin or cut the data")


def squeezed(samples: Samples, header: fits.Header | None, source: str) -> Image:
    gaps = None if samples.gaps is None else samples.gaps.squeeze()
    return Image(samples.values.squeeze(), gaps, samples.unit, header, source)


def read_image(path: PathLike, *, hdu: Choice = None, unit: UnitLike | None = None) -> Image:
    """Read a FITS, .npy or .npz image or cube. The result serves wherever an image does.

    `hdu` is the name or number of a FITS extension, or of an array in a .npz file. `unit`
    converts the values if the file has a unit, and states it otherwise.

    Examples
    --------
    >>> import pathlib, tempfile, numpy as np, sphmexhat as smh
    >>> from astropy.io import fits
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "image.fits")
    ...     fits.writeto(path, np.ones((1, 2, 3)), fits.Header({"BUNIT": "JY/BEAM"}))
    ...     image = smh.read_image(path, unit="mJy/beam")
    >>> print(image.values[0], image.unit)
    [1000. 1000. 1000.] mJy / beam
    """
    path, hdu, _ = locate_hdu(path, hdu)
    kind, header, found = files.kind_of(path), None, None
    if kind == "text":
        raise InputError(f"{path} is not a FITS or NumPy file: give an image or a cube")
    if kind == "numpy":
        values = files.read_numpy(path, hdu)
    else:
        with files.open_fits(path) as hdus:
            if hdu is None and not any(one.is_image and files.has_data(one) for one in hdus):
                hdu = next((i for i, one in enumerate(hdus) if files.has_data(one)), None)
            chosen = files.pick_hdu(hdus, hdu, path, lambda one: one.is_image)
            if not chosen.is_image:
                raise InputError(f"{path} holds a table, not an image: use sky or series, or hdu=")
            check_size(int(np.prod(chosen.shape, dtype=float)))
            header = chosen.header.copy()
            values = files.image_values(chosen, path)
            found = header_unit(header.get("BUNIT"), str(path))
    samples = as_samples(values, str(path))
    image = squeezed(Samples(samples.values, samples.gaps, found), header, str(path))
    return image.to(parse_unit(unit), str(path))


def load_image(data: MapLike | Image | None, name: str) -> Image:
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
    if a.header is b.header or not all(i.has_wcs and "CRVAL1" in (i.header or ()) for i in (a, b)):
        return
    try:
        first, second = a.wcs(), b.wcs()
    except InputError as error:
        warn(f"{b.source} is taken to lie on the pixels of {a.source}, unchecked: {error}")
        return
    if first.has_celestial and second.has_celestial:
        with files.reading(b.source, "an image with a valid WCS"):
            moved = projections.offset(first, second, a.values.shape)
        if not moved <= 1:
            how = f"by {moved:.3g} pixels" if np.isfinite(moved) else "wholly"
            raise InputError(
                f"{b.source} is offset from {a.source} {how} in their WCS: reproject it, or pass "
                "plain arrays if the header is wrong"
            )


def region_mask(path: PathLike, image: Image, include: bool) -> Array:
    """The pixels that a file keeps. To `include` is to keep its shapes, less those with "-"."""
    if image.values.ndim != 2:
        raise InputError(
            f"regions need a 2-D image, and {image.source} has {image.values.ndim} axes"
        )
    kept, signs = regions.covered(path, image.values.shape, image.wcs, image.source)
    if include or signs == {False}:
        return kept
    if len(signs) == 2:
        raise InputError(f"{path} has shapes with and without '-': pass it as include= (--include)")
    return ~kept
