"""The result of a run of simulations."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from .._base.arrays import Array, ratio
from .._plot.records import Chart, Points
from .base import Result
from .columns import scale_columns
from .figures import scale_label
from .header import describe

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """Spectra of simulated fields. It prints as a validation table.

    Attributes
    ----------
    power
        [realisation, scale], with noise subtracted.
    mean, covariance, scatter
        Over the realisations.
    theory, expected, error
        [scale]: the predictions. `expected` needs the windows, and is computed on first use.
    """

    sigma: u.Quantity
    k: Array
    power: Array
    theory: Array
    error: Array
    unit: u.UnitBase
    meta: dict[str, Any]
    _expect: Callable[[], Array] = field(repr=False)

    @cached_property
    def expected(self) -> Array:
        return self._expect()

    @property
    def mean(self) -> Array:
        return self.power.mean(axis=0)

    @property
    def covariance(self) -> Array:
        residual = self.power - self.mean
        return ratio(residual.T @ residual, len(residual) - 1)

    @property
    def scatter(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    def to_table(self) -> Table:
        """Mean and scatter beside their predictions, one row a scale."""
        table = Table(scale_columns(self.sigma, self.k, self.meta), meta=dict(self.meta))
        for name in ("mean", "theory", "expected", "scatter", "error"):
            table[name] = Column(getattr(self, name), unit=self.unit)
        table["mean_over_expected"] = ratio(self.mean, self.expected)
        table["sampling_error"] = ratio(self.scatter / np.sqrt(len(self.power)), self.expected)
        table["scatter_over_error"] = ratio(self.scatter, self.error)
        if (labels := self.meta.get("labels")) is None:
            return table
        rows = np.repeat(labels, len(table) // len(labels), axis=0)
        table.add_columns(list(rows.T), [0] * 3, ["field_1", "field_2", "spectrum"])
        return with_offsets(table, self)

    def _stored(self) -> Table:
        table = self.to_table()
        table["sigma"] = self.sigma  # bands show their edges in its place
        table["power"] = Column(self.power.T, unit=self.unit)
        return table

    def _title(self) -> str:
        return f"{describe(self.meta, self.unit)}\n{len(self.power)} realisations"

    @classmethod
    def _from_stored(cls, table: Table) -> Self:
        return cast(Self, simulation_from(table))

    def plot(self, *, ax: Any = None) -> "Axes | Figure":
        """Plot mean and scatter over their predictions; for many fields, a panel a spectrum."""
        from .._plot.panels import plot_panels
        from .._plot.spectra import plot_simulation

        if (labels := self.meta.get("labels")) is not None:
            return plot_panels(offset_charts(self, ["{} x {}, {}".format(*x) for x in labels]), ax)
        return plot_simulation(
            self.k,
            self.power,
            self.scatter,
            self.expected,
            self.theory,
            self.error,
            scale_label(self.meta, self.sigma),
            ax,
            linear=self.meta.get("bands") is not None,
        )


def with_offsets(table: Table, joint: Simulation) -> Table:
    """With mean - expected in error bars and not their ratio, as a cross-spectrum may vanish."""
    table.remove_columns(["mean_over_expected", "sampling_error"])
    table["offset"] = ratio(joint.mean - joint.expected, joint.error)
    return table


def offset_charts(joint: Simulation, titles: list[str]) -> list[Chart]:
    """For each of the spectra that a run holds in turn: its offset and scatter, in error bars."""
    values = (
        joint.k,
        ratio(joint.mean - joint.expected, joint.error),
        ratio(joint.scatter, joint.error),
    )
    charts, count, xlabel = [], len(joint.power), scale_label(joint.meta, joint.sigma)
    for title, (k, offset, scatter) in zip(
        titles, np.split(np.array(values), len(titles), axis=1), strict=True
    ):
        filled = np.ones(k.size, bool)
        series = [
            Points("mean - expected", k, offset, scatter / np.sqrt(count), filled),
            Points("scatter", k, scatter, scatter / np.sqrt(2 * count), filled),
        ]
        charts.append(Chart(series, xlabel, "error bars", False, title=title))
    return charts


def simulation_from(table: Table) -> Simulation:
    """The run whose rows a saved table holds."""
    return Simulation(
        sigma=table["sigma"].quantity,
        k=np.array(table["ell" if table.meta["geometry"] == "sky" else "k"], float),
        power=np.array(table["power"], float).reshape(len(table), -1).T,
        theory=np.array(table["theory"], float),
        error=np.array(table["error"], float),
        unit=table["mean"].quantity.unit,
        meta=dict(table.meta),
        _expect=np.array(table["expected"], float).copy,
    )
