"""What fitting templates adds to the power of a sky that is like them by chance."""

import numpy as np

from .._base.arrays import Array, ratio
from .components import autos
from .operator import MaskedFilter, Prepared
from .statistic import Statistic


def _template(operator: MaskedFilter, index: int) -> tuple[Prepared, Array]:
    """One of a field's orthonormal templates, or zero if it has fewer. And [part, mode]: the
    variance that each of its spectra gives the coefficient.
    """
    geometry, rng = operator.geometry, np.random.default_rng(0)
    weighted = np.zeros(geometry.weights.size, complex if geometry.spin else float)
    if index < len(geometry.templates):
        weighted = geometry.fitted_fields[-1 - index]  # the dipoles come first
    coefficients = (basis := geometry.basis(rng)).project(weighted)
    seen = autos(basis.per_mode(coefficients, coefficients, geometry.modes.size))
    return operator.prepare(weighted * ratio(1, geometry.weights, 0), []), seen


class ChanceFit:
    """It comes through one coefficient for each template, so it scatters by more than its mean."""

    def __init__(self, statistic: Statistic) -> None:
        self.statistic, self._templates, filters = statistic, [], statistic.bank.filters
        for index in range(max(len(one.geometry.templates) for one in filters)):
            fields, seen = zip(*(_template(one, index) for one in filters), strict=True)
            power = np.abs(statistic.moments(fields) / statistic.norm)
            self._templates.append((power, np.vstack(seen)))

    def __call__(self, spectra: Array) -> Array:
        """For each power, about how much it adds, if these are the observed spectra."""
        statistic = self.statistic
        fields, total = statistic.bank.fields_of_outputs, np.zeros(statistic.norm.shape)
        for power, seen in self._templates:
            variances = np.bincount(fields, (seen * np.abs(autos(spectra))).sum(axis=1))
            size = np.sqrt(variances)[fields]
            total += power * np.outer(size, size)[..., None]
        return statistic.flat(total)
