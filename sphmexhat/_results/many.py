"""The spectra of many maps under one mask."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._base.arrays import Array, ratio
from .base import Result
from .columns import as_printed, scale_columns
from .figures import chart_of
from .header import describe
from .spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SHOWN = 6  # maps, beyond which their mean is printed and plotted in their place


@dataclass(frozen=True, eq=False, repr=False)
class ManySpectra(Result):
    """The spectra of many maps, in the order that they were given.

    Attributes
    ----------
    names
        [map]: a file's name, or the place of an array in the list.
    power, error, reliable
        [map, scale]. A map that could not be used has NaN, and its reason is in `failures`.
    mean, covariance, scatter
        Over the maps that could be used.
    """

    names: tuple[str, ...]
    sigma: u.Quantity
    k: Array
    power: Array
    error: Array
    reliable: Array
    unit: u.UnitBase
    meta: dict[str, Any]
    failures: dict[str, str]
    theory: Array | None = None

    def __len__(self) -> int:
        return len(self.names)

    @property
    def ell(self) -> Array:
        return self.k

    @property
    def _used(self) -> Array:
        return np.array([name not in self.failures for name in self.names])

    @property
    def mean(self) -> Array:
        return self.power[self._used].mean(axis=0)

    @property
    def covariance(self) -> Array:
        residual = self.power[self._used] - self.mean
        return ratio(residual.T @ residual, len(residual) - 1)

    @property
    def scatter(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    def _spectrum(self, power: Array, error: Array, reliable: Array) -> Spectrum:
        covariance = np.diag(error**2)
        return Spectrum(self.sigma, self.k, power, covariance, reliable, self.unit, self.meta)

    def _labels(self) -> Table:
        """The columns that tell the rows of one map apart."""
        table = Table(scale_columns(self.sigma, self.k, self.meta))
        if (spectra := self.meta.get("spectra")) is not None:
            table.add_column(np.repeat(spectra, len(table) // len(spectra)), 0, "spectrum")
        return table

    def to_table(self) -> Table:
        """One row for each scale of each map, with the columns of a `Spectrum`."""
        ones, rows = np.ones(self.k.size), np.tile(np.arange(self.k.size), len(self))
        table, unit = self._labels()[rows], self._spectrum(ones, ones, ones > 0)
        table.add_column(np.repeat(self.names, self.k.size), 0, "map")
        power, error = self.power.ravel() * self.unit, self.error.ravel() * self.unit
        table["cl"], table["error"] = power, error
        if self.theory is not None:
            table["theory"] = self.theory[rows] * self.unit
        table["dl"], table["dl_error"] = power * unit.dl[rows], error * unit.dl[rows]
        table["ell_eff"] = unit.ell_eff[rows]
        table["dl_eff"], table["dl_eff_error"] = (
            power * unit.dl_eff[rows],
            error * unit.dl_eff[rows],
        )
        table["reliable"] = self.reliable.ravel()
        table.meta = {**self.meta, "failures": dict(self.failures)}
        return table

    def _shown(self) -> Table:
        if len(self) <= _MOST_SHOWN:
            return as_printed(self.to_table(), self.meta)
        table = self._labels()
        table["cl_mean"], table["cl_scatter"] = self.mean * self.unit, self.scatter * self.unit
        if self.theory is not None:
            table["theory"] = self.theory * self.unit
        return table

    def _title(self) -> str:
        left_out = f", and {len(self.failures)} left out" if self.failures else ""
        return f"{describe(self.meta, self.unit)}\n{self._used.sum()} maps{left_out}"

    def _stored(self) -> Table:
        table = self.to_table()
        table["sigma"], table.meta["names"] = np.tile(self.sigma, len(self)), self.names
        return table

    @classmethod
    def _from_stored(cls, table: Table) -> Self:
        meta = dict(table.meta)
        names, failures = tuple(meta.pop("names")), dict(meta.pop("failures"))
        first = table[: len(table) // len(names)]
        return cls(
            names=names,
            sigma=first["sigma"].quantity,
            k=np.array(first["ell"], float),
            power=np.array(table["cl"], float).reshape(len(names), -1),
            error=np.array(table["error"], float).reshape(len(names), -1),
            reliable=np.array(table["reliable"], bool).reshape(len(names), -1),
            unit=table["cl"].quantity.unit,
            meta=meta,
            failures=failures,
            theory=np.array(first["theory"], float) if "theory" in table.colnames else None,
        )

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot each of a few maps; or the mean of many, with their scatter as its error bars."""
        from .._plot.spectra import plot_chart

        used = np.flatnonzero(self._used)
        if used.size > _MOST_SHOWN:
            mean = self._spectrum(self.mean, self.scatter, self.reliable[used].min(axis=0))
            spectra = {f"mean and scatter of {used.size} maps": mean}
        else:
            rows = (self.power, self.error, self.reliable)
            spectra = {self.names[i]: self._spectrum(*(row[i] for row in rows)) for i in used}
        return plot_chart(chart_of(spectra, self.theory), ax)
