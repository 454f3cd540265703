"""The variance in discs all over the sky, and its dipole."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._base.arrays import Array
from .._plot.map_records import Histogram, SkyPanel
from . import directional as shared
from .base import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each array's shape for one scale.
_SHAPES = {
    "map": (-1,),
    "mean_field": (-1,),
    "dipole": (3,),
    "modulation_vector": (3,),
    "modulation_covariance": (3, 3),
}


@dataclass(frozen=True, eq=False, repr=False)
class LocalVariance(Result):
    """The dipole of the variance in discs, and how often isotropic skies have one as large.

    The shapes are those with scales. The plain variance has no [scale] axis, so that its
    `amplitude`, `p` and the like are numbers, and its `sigma` and `ell` are None.

    Attributes
    ----------
    amplitude, lon, lat
        [scale]: the dipole of `map`, in degrees in the map's frame. `dipole` is its vector.
    p, simulated
        The amplitude's rank [scale] among those of the simulations [realisation, scale].
    p_all_scales
        Also allows for the search over the reliable scales.
    map
        [scale, disc]: the variance over `mean_field`, less 1; NaN where too little is kept. The
        discs are centred on the RING pixels of a HEALPix map.
    mean_field
        [scale, disc]: the simulations' mean variance. At a scale, it is that of S / epsilon.
    modulation, modulation_error
        [scale]: A, for a sky that is multiplied by 1 + A cos(angle). They follow from
        `modulation_vector` [scale, 3] and `modulation_covariance` [scale, 3, 3]. Noise that was
        not declared dilutes A.
    """

    sigma: u.Quantity | None
    ell: Array | None
    map: Array
    mean_field: Array
    dipole: Array
    simulated: Array
    modulation_vector: Array
    modulation_covariance: Array
    reliable: Array
    meta: dict[str, Any]

    @property
    def amplitude(self) -> Any:
        return shared.length(self.dipole)

    @property
    def lon(self) -> Any:
        return shared.longitude(self.dipole)

    @property
    def lat(self) -> Any:
        return shared.latitude(self.dipole)

    @property
    def p(self) -> Any:
        return shared.p_value(self.amplitude, self.simulated)[()]

    @property
    def _by_scale(self) -> Array:
        return self.simulated.reshape(len(self.simulated), -1)

    @property
    def p_all_scales(self) -> float:
        return shared.p_over_scales(self.amplitude, self._by_scale, np.atleast_1d(self.reliable))

    @property
    def modulation(self) -> Any:
        return shared.unbiased_length(self.modulation_vector, self.modulation_covariance)

    @property
    def modulation_error(self) -> Any:
        return shared.length_error(self.modulation_vector, self.modulation_covariance)

    @property
    def failures(self) -> dict[str, str]:
        """The reason for each of the given simulations that was left out."""
        return dict(self.meta.get("failures", {}))

    def to_table(self) -> Table:
        """One row a scale."""
        names = ("sigma", "ell", "amplitude", "lon", "lat", "p", "modulation", "modulation_error")
        return shared.table_of(self, (*names, "reliable"), p_all_scales=self.p_all_scales)

    def _stored(self) -> Table:
        table = self.to_table()
        for name, shape in _SHAPES.items():
            table[name] = getattr(self, name).reshape(len(table), *shape)
        table["simulated"] = self._by_scale.T
        return table

    @classmethod
    def _from_stored(cls, table: Table) -> Self:
        plain = "sigma" not in table.colnames
        rows = 0 if plain else slice(None)
        arrays = {
            name: np.array(shared.stored(table, name, *shape))[rows]
            for name, shape in (_SHAPES | {"simulated": (-1,)}).items()
        }
        return cls(
            sigma=None if plain else table["sigma"].quantity,
            ell=shared.stored(table, "ell"),
            reliable=np.array(table["reliable"], bool)[rows],
            meta={key: value for key, value in table.meta.items() if key != "p_all_scales"},
            **arrays | {"simulated": arrays["simulated"].T},
        )

    def _title(self) -> str:
        meta = self.meta
        overall = "" if self.sigma is None else f"p over all scales = {self.p_all_scales:.3g}, "
        return (
            f"{shared.heading(meta)}\nlocal variance in discs of {meta['radius_deg']:g} deg, "
            f"directions in {shared.frame_name(meta)} coordinates\n"
            f"{overall}from {shared.simulations_in(meta, len(self.simulated))}"
        )

    def plot(self, *, ax: Any = None) -> Figure:
        """Plot each scale's map with its dipole, and the amplitude against the simulations'.

        `ax` lists the Axes, scale by scale.
        """
        from .._plot.maps import plot_study

        discs = shared.titled(self.meta, f"discs of {self.meta['radius_deg']:g} deg")
        titles = [discs] if self.sigma is None else shared.scale_titles(self.sigma, self.meta)
        maps, histograms = [], []
        for title, row, values, simulated in zip(
            titles, self.to_table(), np.atleast_2d(self.map), self._by_scale.T, strict=True
        ):
            maps.append(SkyPanel(values, title, {"fitted dipole": (row["lon"], row["lat"])}))
            histograms.append(
                [Histogram(simulated, row["amplitude"], row["p"], "dipole amplitude", title)]
            )
        label = "variance / mean field \N{MINUS SIGN} 1"
        return plot_study(maps, histograms, label, shared.frame_name(self.meta), ax)
