"""Several spectra under labels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import astropy.units as u
import numpy as np
from astropy.table import Table, vstack

from .._io.results import as_ascii
from .base import Result
from .columns import as_printed, as_saved
from .figures import chart_of
from .header import describe_all
from .records import as_record, from_record
from .spectrum import OPTIONAL, Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def details(spectra: Mapping[str, Spectrum]) -> dict[str, Any]:
    """What a table of several spectra needs in its meta to be whole."""
    return {label: as_record(spectrum) for label, spectrum in spectra.items()}


def _from_rows(record: Mapping[str, Any], rows: Table) -> Spectrum:
    """The first release kept the arrays in the table alone, with 0 where a spectrum had none."""
    k, power = ("ell", "cl") if record["meta"]["geometry"] == "sky" else ("k", "power")
    optional = {name: np.ma.filled(rows[name], 0) for name in OPTIONAL if name in rows.colnames}
    return from_record(
        record,
        sigma=rows["sigma"].quantity,
        k=rows[k],
        power=rows[power],
        reliable=rows["reliable"],
        unit=rows[power].quantity.unit,
        **{name: values for name, values in optional.items() if values.any()},
    )


@dataclass(frozen=True, eq=False, repr=False)
class Spectra(Result, Mapping[str, Spectrum]):
    """A mapping from labels to spectra. `failures` gives the reason for each one left out."""

    _spectra: dict[str, Spectrum]
    failures: dict[str, str]
    _column: str

    def __getitem__(self, label: Any) -> Spectrum:
        return self._spectra[str(label)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._spectra)

    def __len__(self) -> int:
        return len(self._spectra)

    def to_table(self) -> Table:
        """All the spectra's rows, behind a column of labels."""
        tables = [spectrum.to_table() for spectrum in self.values()]
        for label, table in zip(self, tables, strict=True):
            table.add_column([label] * len(table), name=self._column, index=0)
            table.meta = {}
        return Table(vstack(tables), meta={"failures": dict(self.failures)})

    def _shown(self) -> Table:
        return as_printed(self.to_table(), next(iter(self.values())).meta)

    def _stored(self) -> Table:
        sigma = u.Quantity([width for spectrum in self.values() for width in spectrum.sigma])
        table = as_saved(self.to_table(), sigma)
        table.meta["spectra"] = details(self)
        return table

    @classmethod
    def _from_stored(cls, table: Table) -> Self:
        records, column = table.meta["spectra"], table.colnames[0]
        labels = {as_ascii(label).strip(): label for label in records} | {n: n for n in records}
        spectra = {}
        while len(table):  # the rows give the order, which ECSV does not keep in its meta
            label = labels["" if np.ma.is_masked(table[column][0]) else str(table[column][0])]
            count = len(records[label]["covariance"])
            spectra[label], table = _from_rows(records[label], table[:count]), table[count:]
        return cls(spectra, dict(table.meta["failures"]), column)

    def _title(self) -> str:
        return describe_all([s.meta for s in self.values()], next(iter(self.values())).unit)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the spectra together."""
        from .._plot.spectra import plot_chart

        return plot_chart(chart_of(self, next(iter(self.values())).theory), ax)
