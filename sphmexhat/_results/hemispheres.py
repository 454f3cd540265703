"""The spectra of two halves of the sky."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Column, Table

from .._base.arrays import Array, ratio
from .._plot.records import Points
from .base import Result
from .collection import details
from .figures import chart_of
from .spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        from .._plot.spectra import plot_chart

        chart = chart_of({"north": self.north, "south": self.south}, self.north.theory)
        asymmetry = Points("asymmetry", self.north.k, self.asymmetry, self.error, self.reliable)
        return plot_chart(replace(chart, asymmetry=asymmetry), ax)
