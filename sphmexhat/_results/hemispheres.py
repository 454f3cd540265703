"""The spectra of two halves of the sky."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from astropy.table import Column, Table
from scipy.special import chdtrc

from .._base.arrays import Array, ratio
from .._plot.records import Points
from .base import Result
from .collection import details
from .columns import scale_columns
from .figures import chart_of
from .header import describe_all
from .origin import Origin
from .records import from_record
from .spectrum import Spectrum, origin_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Combinations of scales with less than this share of one scale's variance are left out of the
# joint p. Scales that are nearly alike have them, and the covariance is not known that well.
_LEAST_EIGENVALUE = 0.03


def _scaled(covariance: Array, factor: Array) -> Array:
    return covariance * np.outer(factor, factor)


def _as_matrix(noise: Array) -> Array:
    return noise * np.eye(len(noise))[..., None]


def _rests_on_theory(half: Spectrum) -> bool:
    origin = origin_of(half)
    return bool(origin.from_theory[origin.pairs[0]]) and half.theory is not None


def _to_common(origin: Origin, both: list[Origin]) -> Array:
    """What takes errors that follow a half's own power to those of the two halves' mean."""
    signal = np.mean([one.levels - _as_matrix(one.noise) for one in both], 0)
    i, j = origin.pairs[0]
    common, own = (
        np.maximum(x[i, i], origin.noise[i]) * np.maximum(x[j, j], origin.noise[j])
        + (i != j) * x[i, j] ** 2
        for x in (signal + _as_matrix(origin.noise), origin.levels)
    )
    return np.sqrt(ratio(common, own, 1))[origin.scales]


@dataclass(frozen=True, eq=False, repr=False)
class Hemispheres(Result):
    """Two halves of the sky, which are taken to be independent.

    Attributes
    ----------
    axis
        (lon, lat) in degrees in the map's `frame`, which is None if the map states none.
    asymmetry, error, covariance
        (north - south) / (north + south), by scale.
    p, p_all_scales
        How often the halves of an isotropic sky differ as much: at each scale, and over all the
        reliable scales together. They are valid only for an axis chosen beforehand.
    modulation, modulation_error
        [scale]: A, for a sky that is multiplied by 1 + A cos(angle from the axis). They are None
        in a file of the first release.
    lever
        The mean of that cosine over the north, less that over the south.
    """

    north: Spectrum
    south: Spectrum
    axis: tuple[float, float]
    lever: float | None = field(default=None, kw_only=True)
    frame: str | None = field(default=None, kw_only=True)

    @property
    def asymmetry(self) -> Array:
        """(north - south) / (north + south); NaN where noise leaves no positive sum."""
        return ratio(self.north.power - self.south.power, self.north.power + self.south.power)

    @property
    def covariance(self) -> Array:
        north, south = self.north, self.south
        n, s = (np.asarray(h.theory if _rests_on_theory(h) else h.power) for h in (north, south))
        by_north, by_south = ratio(2 * np.array([s, n]), (n + s) ** 2)
        return _scaled(north.covariance, by_north) + _scaled(south.covariance, by_south)

    @property
    def error(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    def _pulls(self) -> tuple[Array, Array]:
        """The halves' difference over its error on an isotropic sky, and its correlations."""
        halves = self.north, self.south
        origins = [origin_of(half) for half in halves]
        difference, covariance = self.north.power - self.south.power, np.zeros(1)
        for sign, half, origin in zip((1, -1), halves, origins, strict=True):
            if origin.leaks is None:
                covariance = covariance + _scaled(half.covariance, _to_common(origin, origins))
                continue
            # Each half's mask leaks the same sky in its own way, which is no asymmetry. A band's
            # error has other bands' power in it, so the two are pooled as they are.
            covariance, pair = covariance + half.covariance, origin.pairs[0]
            if origin.correction is None:
                sizes = [one.octaves[pair] for one in (origin, *origins) if one.octaves is not None]
                common = ratio(np.mean(sizes[1:], axis=0), sizes[0], 1)
                difference = difference - sign * origin.of_rows(origin.leaks) @ common
        inverse = ratio(1, np.sqrt(covariance.diagonal()))
        return difference * inverse, _scaled(covariance, inverse)

    @property
    def p(self) -> Array:
        return chdtrc(1, self._pulls()[0] ** 2)

    @property
    def p_all_scales(self) -> float:
        pulls, correlation = self._pulls()
        if not (use := (self.reliable | ~self.reliable.any()) & np.isfinite(pulls)).any():
            return np.nan
        variances, modes = np.linalg.eigh(correlation[np.ix_(use, use)])
        kept = variances > _LEAST_EIGENVALUE
        return float(chdtrc(kept.sum(), np.sum((pulls[use] @ modes)[kept] ** 2 / variances[kept])))

    @property
    def modulation(self) -> Array | None:
        return None if self.lever is None else self.asymmetry / self.lever

    @property
    def modulation_error(self) -> Array | None:
        return None if self.lever is None else self.error / self.lever

    @property
    def reliable(self) -> Array:
        return self.north.reliable & self.south.reliable

    def to_table(self) -> Table:
        """Both halves' C_l and their asymmetry, one row a scale."""
        north = self.north
        table = Table(
            scale_columns(north.sigma, north.k, north.meta), meta={"axis": list(self.axis)}
        )
        table.meta |= {"frame": self.frame, "lever": self.lever, "p_all_scales": self.p_all_scales}
        for name, half in (("north", north), ("south", self.south)):
            table[name] = Column(half.power, unit=half.unit)
            table[f"{name}_error"] = Column(half.error, unit=half.unit)
        if north.theory is not None:
            table["theory"] = Column(north.theory, unit=north.unit)
        for name in ("asymmetry", "error", "reliable", "p", "modulation", "modulation_error"):
            if (values := getattr(self, name)) is not None:
                table[name] = values
        return table

    def _stored(self) -> Table:
        table = self.to_table()
        table["sigma"], table["covariance"] = self.north.sigma, self.covariance
        table.meta["spectra"] = details({"north": self.north, "south": self.south})
        return table

    @classmethod
    def _from_stored(cls, table: Table) -> Self:
        meta = table.meta
        north, south = (
            from_record(
                meta["spectra"][name],
                sigma=table["sigma"].quantity,
                k=table["ell"],
                power=table[name],
                reliable=table["reliable"],
                unit=table[name].quantity.unit,
                theory=table["theory"] if "theory" in table.colnames else None,
            )
            for name in ("north", "south")
        )
        lon, lat = meta["axis"]
        return cls(north, south, (lon, lat), lever=meta.get("lever"), frame=meta.get("frame"))

    def _about(self) -> str:
        frame = f", {self.frame}" if self.frame else ""
        return "hemispheres about (lon, lat) = ({:.4g}, {:.4g}) deg".format(*self.axis) + frame

    def _title(self) -> str:
        first = describe_all([self.north.meta, self.south.meta], self.north.unit)
        overall = f"p over all scales = {self.p_all_scales:.3g}, if the axis was chosen beforehand"
        return f"{first}\n{self._about()}\n{overall}"

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot both halves, their residuals if there is a theory, and the asymmetry."""
        from .._plot.spectra import plot_chart

        chart = chart_of({"north": self.north, "south": self.south}, self.north.theory)
        x = chart.series[0].x
        asymmetry = Points("asymmetry", x, self.asymmetry, self.error, self.reliable)
        title = ", ".join(filter(None, [chart.title, self._about()]))
        return plot_chart(replace(chart, asymmetry=asymmetry, title=title), ax)
