"""The result of a fit."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table
from scipy.special import chdtrc

from .._base.arrays import Array
from .base import Result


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
    """

    names: tuple[str, ...]
    parameters: Array
    covariance: Array
    chi2: float
    dof: int
    expected: Array
    pivot: float | None

    @property
    def errors(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    @property
    def probability(self) -> float:
        return float(chdtrc(self.dof, self.chi2)) if self.dof else float("nan")

    def to_table(self) -> Table:
        """One row a parameter."""
        columns = {"parameter": self.names, "value": self.parameters, "error": self.errors}
        names = ("chi2", "dof", "probability", "pivot")
        return Table(columns, meta={name: getattr(self, name) for name in names})

    def _stored(self) -> Table:
        table = self.to_table()
        table["covariance"] = self.covariance
        table.meta["expected"] = self.expected.tolist()
        return table

    def _title(self) -> str:
        pivot = "" if self.pivot is None else f"; pivot k = {self.pivot:.4g}"
        return (
            f"chi2 = {self.chi2:.4g} for {self.dof} dof, probability {self.probability:.3g}{pivot}"
        )
