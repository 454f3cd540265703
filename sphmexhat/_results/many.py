"""The spectra of many maps under one mask."""

from dataclasses import dataclass, replace
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._base.arrays import Array, ratio
from .._plot.records import Chart
from .base import Result
from .columns import as_printed, scale_columns
from .figures import chart_of
from .header import describe
from .polarisation import one_spectrum, rows_of
from .spectrum import Spectrum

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

    For polarisation, the scales of each spectrum follow in turn, and `many["EE"]` picks one.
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

    __iter__ = None

    def __getitem__(self, name: str) -> "ManySpectra":
        if "components" not in self.meta:
            raise KeyError(f"{name!r} is no spectrum of scalar maps: for one map, use power[i]")
        rows, own = rows_of(self._unit_power, name), one_spectrum(self._unit_power, name)
        arrays = {key: getattr(self, key)[:, rows] for key in ("power", "error", "reliable")}
        theory = None if self.theory is None else self.theory[rows]
        return replace(self, sigma=own.sigma, k=own.k, meta=own.meta, theory=theory, **arrays)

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

    @property
    def _unit_power(self) -> Spectrum:
        ones = np.ones(self.k.size)
        return _spectrum(self, ones, ones, ones > 0)

    def _labels(self) -> Table:
        """The columns that tell the rows of one map apart."""
        table = Table(scale_columns(self.sigma, self.k, self.meta))
        if (spectra := self.meta.get("components")) is not None:
            table.add_column(np.repeat(spectra, len(table) // len(spectra)), 0, "spectrum")
        return table

    def to_table(self) -> Table:
        """One row for each scale of each map, with the columns of a `Spectrum`."""
        rows, joint = np.tile(np.arange(self.k.size), len(self)), self._unit_power
        parts = [one_spectrum(joint, name) for name in self.meta.get("components", [])] or [joint]
        dl, ell_eff, dl_eff = np.hstack([(s.dl, s.ell_eff, s.dl_eff) for s in parts])[:, rows]
        table = self._labels()[rows]
        table.add_column(np.repeat(self.names, self.k.size), 0, "map")
        power, error = self.power.ravel() * self.unit, self.error.ravel() * self.unit
        table["cl"], table["error"] = power, error
        if self.theory is not None:
            table["theory"] = self.theory[rows] * self.unit
        table["dl"], table["dl_error"] = power * dl, error * dl
        table["ell_eff"] = ell_eff
        table["dl_eff"] = power * dl_eff
        table["dl_eff_error"] = error * dl_eff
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

    def plot(self, *, ax: Any = None) -> Any:
        """Plot each of a few maps; or the mean of many, with their scatter as its error bars.

        It gives the Axes; or for polarisation, a Figure with a panel for each spectrum.
        """
        from .._plot.panels import plot_panels
        from .._plot.spectra import plot_chart

        if (names := self.meta.get("components")) is None:
            return plot_chart(_chart(self), ax)
        return plot_panels([replace(_chart(self[name]), title=name) for name in names], ax)


def _chart(many: ManySpectra) -> Chart:
    used = [i for i, name in enumerate(many.names) if name not in many.failures]
    rows = {many.names[i]: (many.power[i], many.error[i], many.reliable[i]) for i in used}
    if len(used) > _MOST_SHOWN:
        mean = many.mean, many.scatter, many.reliable[used].min(axis=0)
        rows = {f"mean and scatter of {len(used)} maps": mean}
    return chart_of({label: _spectrum(many, *row) for label, row in rows.items()}, many.theory)


def _spectrum(many: ManySpectra, power: Array, error: Array, reliable: Array) -> Spectrum:
    return Spectrum(many.sigma, many.k, power, np.diag(error**2), reliable, many.unit, many.meta)
