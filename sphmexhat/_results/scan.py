"""The asymmetry about every axis, and its significance."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._base import healpix
from .._base.arrays import Array
from .._base.errors import InputError
from .._base.types import DirectionLike, MapsLike, PathLike, PolModelLike
from .._plot.map_records import Histogram, SkyPanel
from . import directional as shared
from .base import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DIRECTIONS = ("best_lon", "best_lat", "dipole_amplitude", "dipole_lon", "dipole_lat")


def largest(asymmetry: Array) -> Array:
    return np.fmax.reduce(asymmetry, axis=-1)


def dipoles(asymmetry: Array) -> Array:
    """[scale, 3]: the dipole of `asymmetry` [scale, axis], which is odd and has no monopole."""
    axes = healpix.direction(*shared.directions(asymmetry.shape[1]))
    return shared.fitted_vectors(asymmetry, axes)


class _Mapped:
    """The best axis and the dipole of a map of asymmetry. Each is None without the map."""

    sigma: u.Quantity
    meta: dict[str, Any]

    @property
    def _map(self) -> Any:
        raise NotImplementedError

    def _at_best(self, which: int) -> Any:
        if self._map is None:
            return None
        values = shared.directions(self._map.shape[1])[which]
        best = np.nan_to_num(self._map, nan=-np.inf).argmax(axis=1)
        return np.where(np.isnan(largest(self._map)), np.nan, values[best])

    def _of_dipole(self, function: Callable[[Array], Array]) -> Any:
        return None if self._map is None else function(dipoles(self._map))

    @property
    def best_lon(self) -> Array:
        return self._at_best(0)

    @property
    def best_lat(self) -> Array:
        return self._at_best(1)

    @property
    def dipole_amplitude(self) -> Array:
        return self._of_dipole(shared.length)

    @property
    def dipole_lon(self) -> Array:
        return self._of_dipole(shared.longitude)

    @property
    def dipole_lat(self) -> Array:
        return self._of_dipole(shared.latitude)

    def _panels(self) -> list[SkyPanel]:
        if self._map is None:
            return []
        places = {
            "fitted dipole": np.transpose([self.dipole_lon, self.dipole_lat]),
            "largest asymmetry": np.transpose([self.best_lon, self.best_lat]),
        }
        if (axis := self.meta.get("axis")) is not None:
            places["fixed axis"] = np.tile(axis, (len(self._map), 1))
        return [
            SkyPanel(self._map[i], title, {name: where[i] for name, where in places.items()})
            for i, title in enumerate(shared.scale_titles(self.sigma, self.meta))
        ]

    def _caps(self) -> str:
        meta = self.meta
        return (
            f"{meta['axes']} axes, caps of {meta['radius_deg']:g} deg, directions in "
            f"{shared.frame_name(meta)} coordinates"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Significance(Result, _Mapped):
    """How often isotropic skies are as asymmetric as the data.

    Attributes
    ----------
    p, p_dipole
        [scale]: for the largest asymmetry, and for the amplitude of the fitted dipole. Each
        simulation finds its own direction.
    p_all_scales, p_dipole_all_scales
        These also allow for the search over the reliable scales, and are the ones to quote.
    p_fixed_axis
        [scale]: two-sided, about `axis`. It is valid only for an axis chosen beforehand.
    asymmetry, simulated
        The largest asymmetry: of the data [scale], and of the simulations [realisation, scale].
    dipole_amplitude, simulated_dipole
        Likewise for the dipole.
    map
        [scale, axis]: the data's asymmetry, less the mean field if that was subtracted.
    best_lon, best_lat, dipole_lon, dipole_lat
        [scale]: the directions in that map.
    modulation, modulation_error
        [scale]: A, for a sky that is multiplied by 1 + A cos(angle). They follow from
        `modulation_vector` [scale, 3] and `modulation_covariance` [scale, 3, 3].

    A file of the first release holds neither map nor dipoles, which are then None.
    """

    sigma: u.Quantity
    asymmetry: Array
    simulated: Array
    reliable: Array
    fixed_axis_asymmetry: Array | None
    p_fixed_axis: Array | None
    meta: dict[str, Any]
    map: Array | None = None
    simulated_dipole: Array | None = None
    modulation_vector: Array | None = None
    modulation_covariance: Array | None = None

    @property
    def _map(self) -> Array | None:
        return self.map

    @property
    def p(self) -> Array:
        return shared.p_value(self.asymmetry, self.simulated)

    @property
    def p_all_scales(self) -> float:
        return shared.p_over_scales(self.asymmetry, self.simulated, self.reliable)

    @property
    def p_dipole(self) -> Array | None:
        if self.simulated_dipole is None:
            return None
        return shared.p_value(self.dipole_amplitude, self.simulated_dipole)

    @property
    def p_dipole_all_scales(self) -> float | None:
        if self.simulated_dipole is None:
            return None
        return shared.p_over_scales(self.dipole_amplitude, self.simulated_dipole, self.reliable)

    def _of_modulation(self, function: Callable[[Array, Array], Array]) -> Array | None:
        vector, covariance = self.modulation_vector, self.modulation_covariance
        return None if vector is None or covariance is None else function(vector, covariance)

    @property
    def modulation(self) -> Array | None:
        return self._of_modulation(shared.unbiased_length)

    @property
    def modulation_error(self) -> Array | None:
        return self._of_modulation(shared.length_error)

    @property
    def failures(self) -> dict[str, str]:
        """The reason for each of the given simulations that was left out."""
        return dict(self.meta.get("failures", {}))

    def to_table(self) -> Table:
        """One row a scale."""
        names = (
            "sigma", "asymmetry", "p", *_DIRECTIONS, "p_dipole", "modulation", "modulation_error",
            "fixed_axis_asymmetry", "p_fixed_axis", "reliable",
        )  # fmt: skip
        overall = {name: getattr(self, name) for name in ("p_all_scales", "p_dipole_all_scales")}
        return shared.table_of(self, names, **overall)

    def _stored(self) -> Table:
        table = self.to_table()
        for name in ("simulated", "simulated_dipole"):
            if (values := getattr(self, name)) is not None:
                table[name] = values.T
        for name in ("map", "modulation_vector", "modulation_covariance"):
            if (values := getattr(self, name)) is not None:
                table[name] = values
        fixed = ("fixed_axis_asymmetry", "p_fixed_axis")
        return shared.led_by(table, "sigma", "asymmetry", "p", *fixed, "reliable", "simulated")

    @classmethod
    def _from_stored(cls, table: Table) -> Self:
        def column(name: str, *shape: int) -> Any:
            return shared.stored(table, name, *shape)

        amplitudes = column("simulated_dipole", -1)
        return cls(
            sigma=table["sigma"].quantity,
            asymmetry=column("asymmetry"),
            simulated=column("simulated", -1).T,
            reliable=np.array(table["reliable"], bool),
            fixed_axis_asymmetry=column("fixed_axis_asymmetry"),
            p_fixed_axis=column("p_fixed_axis"),
            meta={k: v for k, v in table.meta.items() if not k.endswith("_all_scales")},
            map=column("map", -1),
            simulated_dipole=None if amplitudes is None else amplitudes.T,
            modulation_vector=column("modulation_vector", 3),
            modulation_covariance=column("modulation_covariance", 3, 3),
        )

    def _title(self) -> str:
        dipole = self.p_dipole_all_scales
        field = ", mean field subtracted" if self.meta.get("mean_field") else ""
        return (
            f"{shared.heading(self.meta)}\n{self._caps()}{field}\n"
            f"p over all scales = {self.p_all_scales:.3g}"
            + ("" if dipole is None else f" ({dipole:.3g} for the dipole)")
            + f", from {shared.simulations_in(self.meta, len(self.simulated))}"
        )

    def plot(self, *, ax: Any = None) -> Figure:
        """Plot each scale's map, and its dipole and largest asymmetry against the simulations'.

        `ax` lists the Axes, scale by scale.
        """
        from .._plot.maps import plot_study

        kinds = [
            ("dipole amplitude", self.dipole_amplitude, self.simulated_dipole, self.p_dipole),
            ("largest asymmetry", self.asymmetry, self.simulated, self.p),
        ]
        histograms = [
            [
                Histogram(simulated[:, i], data[i], p[i], label, title)
                for label, data, simulated, p in kinds
                if simulated is not None and p is not None
            ]
            for i, title in enumerate(shared.scale_titles(self.sigma, self.meta))
        ]
        frame = shared.frame_name(self.meta)
        return plot_study(self._panels(), histograms, "asymmetry", frame, ax)


@dataclass(frozen=True, eq=False, repr=False)
class Scan(Result, _Mapped):
    """The asymmetry about every axis.

    Attributes
    ----------
    lon, lat
        [axis]: degrees in the map's frame. The axes are the RING pixels of a HEALPix map.
    asymmetry
        [scale, axis]; NaN where the mask leaves too little of a cap.
    best_lon, best_lat, best_asymmetry
        [scale]: the axis of the largest asymmetry, and its value.
    dipole_amplitude, dipole_lon, dipole_lat
        [scale]: a dipole fitted to the asymmetry. It finds the axis of a modulation better than
        the single largest value does.
    """

    sigma: u.Quantity
    ell: Array
    lon: Array
    lat: Array
    asymmetry: Array
    reliable: Array
    meta: dict[str, Any]
    _compare: Callable[..., Significance] | None = field(default=None, repr=False)

    @property
    def _map(self) -> Array:
        return self.asymmetry

    @property
    def best_asymmetry(self) -> Array:
        return largest(self.asymmetry)

    def to_table(self) -> Table:
        """The best axis of each scale."""
        return shared.table_of(self, ("sigma", "ell", "best_asymmetry", *_DIRECTIONS, "reliable"))

    def _stored(self) -> Table:
        table = self.to_table()
        table["asymmetry"] = self.asymmetry
        return shared.led_by(
            table, *(name for name in table.colnames if name != "dipole_amplitude")
        )

    @classmethod
    def _from_stored(cls, table: Table) -> Self:
        lon, lat = shared.directions(table.meta["axes"])
        return cls(
            sigma=table["sigma"].quantity,
            ell=np.array(table["ell"], float),
            lon=lon,
            lat=lat,
            asymmetry=np.array(shared.stored(table, "asymmetry", lon.size)),
            reliable=np.array(table["reliable"], bool),
            meta=dict(table.meta),
        )

    def _title(self) -> str:
        return f"{shared.heading(self.meta)}\n{self._caps()}"

    def plot(self, *, ax: Any = None) -> Figure:
        """Plot each scale's asymmetry in Mollweide projection, with its dipole and best axis."""
        from .._plot.maps import plot_skies

        return plot_skies(self._panels(), "asymmetry", shared.frame_name(self.meta), ax)

    def significance(
        self,
        cl: PolModelLike | None = None,
        count: int | None = None,
        *,
        sims: MapsLike | None = None,
        mean_field: bool | None = None,
        boost: Any = None,
        seed: int = 0,
        axis: DirectionLike | None = None,
        executor: Executor | None = None,
        worker_threads: int = 1,
        checkpoint: PathLike | None = None,
    ) -> Significance:
        """Compare with isotropic skies, each of which is scanned as the data were.

        Parameters
        ----------
        cl, count
            Draw this many Gaussian skies, with the scan's beam and noise.
        sims
            Or use your own simulated maps, as `SkyEstimator.measure_many` takes them.
        mean_field
            Subtract the simulations' mean asymmetry about each axis, which is what the mask and
            uneven noise make by themselves. By default it is done with `sims`, and not with `cl`.
        boost
            A `Boost` for the skies that are drawn.
        axis
            Adds a p for one axis chosen beforehand.
        seed, executor, worker_threads, checkpoint
            As in `SkyEstimator.simulate`.
        """
        options = {name: value for name, value in locals().items() if name != "self"}
        if self._compare is None:
            raise InputError(
                "a scan that was read from a file has no map or mask to simulate: run "
                "scan_hemispheres again"
            )
        return self._compare(self, **options)
