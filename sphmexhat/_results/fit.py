"""The result of a fit."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from astropy.table import Table
from scipy.special import chdtrc

from .._base.arrays import Array
from .._base.errors import InputError
from .base import Result
from .cross import labelled_charts
from .figures import chart_of, default_label
from .header import describe
from .polarisation import charts_of
from .records import as_record, from_record
from .spectrum import Spectrum, origin_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LATER = ("scatter", "errors_used", "used", "predicted")  # which an earlier file may lack


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A fitted model.

    Attributes
    ----------
    names, parameters, errors, covariance
        By parameter.
    chi2, dof, probability
        The minimum, its degrees of freedom, and the chance of a larger value.
    expected
        [scale]: the model as the estimator sees it, with the mask's bias.
    pivot
        The k at which a power law has its amplitude.
    spectrum
        What was fitted. It is None in a file that release 0.1.0 wrote.
    scatter
        [scale]: the errors that the fit used, which follow the model; or None, as for `spectrum`.
    errors_used
        "exact", "quick", or "given" if they were passed as `covariance`.
    used, predicted
        [scale]: whether it was fitted; and the model as the spectrum has it, after any debiasing.
    """

    names: tuple[str, ...]
    parameters: Array
    covariance: Array
    chi2: float
    dof: int
    expected: Array
    pivot: float | None
    spectrum: Spectrum | None = None
    scatter: Array | None = None
    _: KW_ONLY
    errors_used: str | None = None
    used: Array | None = None
    predicted: Array | None = None

    @property
    def errors(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    @property
    def probability(self) -> float:
        return float(chdtrc(self.dof, self.chi2)) if self.dof else float("nan")

    def to_table(self) -> Table:
        """One row a parameter."""
        columns = {
            "parameter": np.array(self.names, str),
            "value": self.parameters,
            "error": self.errors,
        }
        names = ("chi2", "dof", "probability", "pivot")
        return Table(columns, meta={name: getattr(self, name) for name in names})

    def _stored(self) -> Table:
        table = self.to_table()
        if self.names:  # a null test has none, and ECSV cannot hold that shape
            table["covariance"] = self.covariance
        table.meta["expected"] = self.expected.tolist()
        if self.spectrum is not None:
            table.meta["spectrum"] = as_record(self.spectrum)
        table.meta |= {name: x for name in _LATER if (x := getattr(self, name)) is not None}
        return table

    @classmethod
    def _from_stored(cls, table: Table) -> Self:
        meta, count = table.meta, len(table)
        return cls(
            names=tuple(map(str, table["parameter"])),
            parameters=np.array(table["value"], float),
            covariance=np.array(table["covariance"] if count else [], float).reshape(count, count),
            chi2=float(np.array(meta["chi2"], float)),
            dof=meta["dof"],
            expected=np.array(meta["expected"], float),
            pivot=meta["pivot"],
            spectrum=from_record(meta["spectrum"]) if "spectrum" in meta else None,
            scatter=np.array(meta["scatter"], float) if "scatter" in meta else None,
            errors_used=meta.get("errors_used"),
            used=np.array(meta["used"], bool) if "used" in meta else None,
            predicted=np.array(meta["predicted"], float) if "predicted" in meta else None,
        )

    def _title(self) -> str:
        pivot = "" if self.pivot is None else f"; pivot k = {self.pivot:.4g}"
        quality = f"chi2 = {self.chi2:.4g} for {self.dof} dof, probability {self.probability:.3g}"
        if self.spectrum is None:
            return quality + pivot
        meta = {**self.spectrum.meta, "errors": None}  # the fit's own follow
        errors = (
            f", with {'the ' * (self.errors_used == 'given')}{self.errors_used} errors"
            if self.errors_used
            else ""
        )
        return f"{describe(meta, self.spectrum.unit)}\n{quality}{errors}{pivot}"

    def plot(self, *, ax: Any = None) -> "Axes | Figure":
        """Plot the spectrum with the fitted model and the fit's errors; polarisation as panels."""
        from .._plot.panels import plot_panels
        from .._plot.spectra import plot_chart

        if (spectrum := self.spectrum) is None:
            raise InputError("this fit does not hold its spectrum: fit again to plot it")
        bias = 1.0 if spectrum.bias is None else spectrum.bias
        model = self.predicted
        if model is None:
            origin = origin_of(spectrum)
            model = self.expected if origin.correction is None else origin.correction(self.expected)
        if self.scatter is not None:
            spectrum = replace(spectrum, covariance=np.diag((self.scatter / bias) ** 2))
        found = zip(self.names, self.parameters, self.errors, strict=True)
        title = ", ".join(f"{name} = {value:.4g} ± {error:.2g}" for name, value, error in found)
        title += f"{'; ' * bool(title)}χ² = {self.chi2:.3g} for {self.dof} dof"
        if "components" in spectrum.meta or "labels" in spectrum.meta:
            several = labelled_charts if "labels" in spectrum.meta else charts_of
            charts = several(spectrum, model, used=self.used)
            figure = plot_panels([replace(chart, theory_label="fit") for chart in charts], ax)
            figure.suptitle(title)
            return figure
        chart = chart_of({default_label(spectrum): spectrum}, model)
        return plot_chart(replace(chart, title=title, theory_label="fit"), ax)
