"""Spectra of parts of the sky, each masked and analysed on its own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from astropy.table import Column, Table

from .. import masks
from .._base.arrays import Array, ratio
from .._base.errors import InputError
from .._base.frames import common_frame, one_direction, sky_coordinates
from .._base.samples import Samples, as_weights
from .._base.skymap import SkyMap
from .._estimators import sky_inputs as inputs
from .._estimators.base import split_options
from .._estimators.sky import SkyEstimator
from .._estimators.sky_functions import SkyOptions, load_inputs, sky_spectrum
from .._results.base import Result
from .._results.collection import Spectra, details
from .._results.spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Hemispheres(Result):
    """Two halves of the sky. `axis` is (lon, lat) in degrees in the map's frame."""

    north: Spectrum
    south: Spectrum
    axis: tuple[float, float]

    @property
    def asymmetry(self) -> Array:
        """(north - south) / (north + south); NaN where noise leaves no positive sum."""
        return ratio(self.north.power - self.south.power, self.north.power + self.south.power)

    @property
    def error(self) -> Array:
        """Standard error of the asymmetry, for independent halves."""
        north, south = self.north, self.south
        n, s = (
            np.asarray(h.theory if h.meta["errors_from"] == "theory" else h.power)
            for h in (north, south)
        )
        return ratio(2 * np.hypot(s * north.error, n * south.error), (n + s) ** 2)

    @property
    def reliable(self) -> Array:
        return self.north.reliable & self.south.reliable

    def to_table(self) -> Table:
        """Both halves' C_l and their asymmetry, one row a scale."""
        north = self.north
        table = Table({"sigma": north.sigma, "ell": north.ell}, meta={"axis": list(self.axis)})
        for name, half in (("north", north), ("south", self.south)):
            table[name] = Column(half.power, unit=half.unit)
            table[f"{name}_error"] = Column(half.error, unit=half.unit)
        if north.theory is not None:
            table["theory"] = Column(north.theory, unit=north.unit)
        for name in ("asymmetry", "error", "reliable"):
            table[name] = getattr(self, name)
        return table

    def _stored(self) -> Table:
        table = self.to_table()
        table.meta["spectra"] = details({"north": self.north, "south": self.south})
        return table

    def _title(self) -> str:
        return "hemispheres about (lon, lat) = ({:.4g}, {:.4g}) deg".format(*self.axis)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot both halves, their residuals if there is a theory, and the asymmetry."""
        from .._plot.spectra import plot_hemispheres

        return plot_hemispheres(self, ax)


def _measure_parts(
    sky: SkyMap, mask: SkyMap, parts: Mapping[str, Any], options: dict[str, Any]
) -> dict[str, Spectrum]:
    """`parts` holds functions that give each part's weights, so that one is in memory at a time."""

    def within(label: str) -> SkyMap:
        weights = mask.filled(False) * parts[label]()
        if not weights.any():
            raise InputError(f"the region {label!r} has no pixel that the mask keeps: leave it out")
        return replace(mask, values=weights, gaps=None)

    if options.get("sigma") is None and options.get("ell") is None:
        smallest = min(parts, key=lambda label: np.count_nonzero(within(label).values))
        options["sigma"] = SkyEstimator(within(smallest), **split_options(options)[0]).sigma
    return {label: sky_spectrum(sky, within(label), **options) for label in parts}


def hemispheres(
    sky: Any,
    mask: Any = None,
    *,
    axis: Any = None,
    symmetric: bool = False,
    **options: Unpack[SkyOptions],
) -> Hemispheres:
    """The spectra of two hemispheres, each masked and analysed on its own.

    Parameters
    ----------
    axis
        The north pole of the split: (lon, lat) in degrees in the map's own frame, or a
        SkyCoord in any frame. The default is the paper's, Galactic (0, 45).
    symmetric
        Also mask the antipode of every gap, so that both halves have the same mask.
    **options
        As in `sky_spectrum`.
    """
    loaded, weights = load_inputs(sky, mask, dict(options))
    if axis is None:
        axis = (0, 45) if loaded.frame in (None, "galactic") else sky_coordinates(0, 45, "galactic")
    lon, lat = one_direction(axis, loaded.frame, "axis")
    if symmetric:
        weights = replace(weights, values=masks.symmetric(weights), gaps=None)
    halves = {
        "north": lambda: masks.hemisphere(loaded.nside, (lon, lat)),
        "south": lambda: masks.hemisphere(loaded.nside, (lon + 180, -lat)),
    }
    return Hemispheres(**_measure_parts(loaded, weights, halves, dict(options)), axis=(lon, lat))


def region_spectra(
    sky: Any, mask: Any = None, *, regions: Any, **options: Unpack[SkyOptions]
) -> Spectra:
    """The spectrum of each of several regions, each masked and analysed on its own.

    Parameters
    ----------
    regions
        A map of whole-number labels, in which 0 and negative values belong to no region; or a
        dictionary (or list) whose values are masks, or discs written as (centre, radius).
    **options
        As in `sky_spectrum`.
    """
    loaded, weights = load_inputs(sky, mask, dict(options))
    nest, nside = options.get("nest"), loaded.nside

    def load(region: Any) -> Array:
        if isinstance(region, tuple) and len(region) == 2:
            return masks.disc(nside, *region, frame=loaded.frame)
        part = inputs.load_mask(region, nest, nside)
        common_frame({"the map": loaded.frame, "the region": part.frame})
        return as_weights(Samples(part.values, part.gaps), None, np.float32, "a region")

    if isinstance(regions, list | tuple) and not all(map(np.isscalar, regions[:1])):
        regions = dict(enumerate(regions))
    parts: dict[str, Any]
    if isinstance(regions, Mapping):
        parts = {str(name): lambda r=region: load(r) for name, region in regions.items()}
    else:
        chart = inputs.load(regions, nest, "regions", is_mask=True)
        common_frame({"the map": loaded.frame, "regions": chart.frame})
        labels = chart.filled(False)
        names = np.unique(labels[labels > 0])
        if chart.nside != nside or (names % 1).any() or names.size > _MOST_LABELS:
            raise InputError(
                f"regions must hold up to {_MOST_LABELS} whole-number labels, at nside {nside}"
            )
        parts = {str(int(name)): lambda n=name: labels == n for name in names}
    if not parts:
        raise InputError("there are no regions: give positive labels, masks or discs")
    return Spectra(_measure_parts(loaded, weights, parts, dict(options)), {}, "region")
