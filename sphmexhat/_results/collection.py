"""Several spectra under labels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from astropy.table import Table, vstack

from .base import Result
from .figures import chart_of
from .spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def details(spectra: Mapping[str, Spectrum]) -> dict[str, Any]:
    """What a table of several spectra needs in its meta to be whole."""
    return {label: {"meta": s.meta, "covariance": s.covariance} for label, s in spectra.items()}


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

    def _stored(self) -> Table:
        table = self.to_table()
        table.meta["spectra"] = details(self)
        return table

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the spectra together."""
        from .._plot.spectra import plot_chart

        return plot_chart(chart_of(self, next(iter(self.values())).theory), ax)
