"""Windows and covariance of a short light curve, from explicit matrices.

The mean of S^2 is a quadratic form in the fluxes. Each row of its matrix sums to zero, so only
the covariance at each lag less that at zero lag matters.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..._base.arrays import Array, chunks
from ..._core.geometry import Factors, Geometry
from .gauss import kernel_pair


def _sinc_less_one(x: Array) -> Array:
    x2 = x * x
    series = x2 * (-1 / 6 + x2 * (1 / 120 - x2 / 5040))
    return np.where(x < 0.03, series, np.sin(x) / np.maximum(x, 0.03) - 1)


class QuadraticForms:
    """The mean of S^2 at each scale, as a matrix between the sorted `times`.

    Spectra are constant between the frequencies `edges`.
    """

    def __init__(
        self, series: Geometry, factors: Callable[[int], Factors], times: Array, edges: Array
    ) -> None:
        self.series, self.factors, self.edges = series, factors, edges
        self.offsets, self.pairs = times[:, None] - times, np.tril_indices(times.size, -1)
        self.lags, self.which = np.unique(self.offsets[self.pairs], return_inverse=True)

    def _matrices(self) -> Iterator[Array]:
        series = self.series
        for scale, sigma in enumerate(series.sigma):
            factors = self.factors(scale)
            rows = np.flatnonzero(factors.gain)
            f, g = kernel_pair(np.clip(self.offsets[rows] / sigma, -12, 12), series.epsilon)
            k = factors.gain[rows, None] * (f - factors.slopes[0][rows, None] * g) * series.weights
            yield k.T @ k / factors.total

    def _bins(self) -> Iterator[tuple[slice, Array]]:
        """[bin, lag]: the covariance that unit power in each bin gives, some lags at a time."""
        for part in chunks(self.lags.size):
            below = [2 * f * _sinc_less_one(2 * np.pi * f * self.lags[part]) for f in self.edges]
            yield part, np.diff(below, axis=0)

    def windows(self) -> Array:
        """[scale, mode]: the mean of S^2 for unit power in each bin."""
        by_lag = np.array([np.bincount(self.which, q[self.pairs]) for q in self._matrices()])
        return np.maximum(
            2 * np.sum([by_lag[:, p] @ bins.T for p, bins in self._bins()], axis=0), 0
        )

    def covariance(self, spectra: Array, variances: Sequence[Array]) -> Array:
        """[scale, scale]: the covariance of the mean of Sa Sb, for one map or two.

        They have `spectra` [map, map, bin], and independent noises of these variances.
        """
        terms = [(spectra[i, i], variance) for i, variance in enumerate(variances)]
        terms = [(spectra[0, 1], np.zeros(1)), *terms] if len(terms) > 1 else terms
        stacked = np.array([spectrum for spectrum, _ in terms])
        by_lag = np.hstack([stacked @ bins for _, bins in self._bins()])
        products = np.empty((len(terms), self.series.sigma.size, *self.offsets.shape))
        signals = np.zeros((len(terms), *self.offsets.shape))
        signals[:, *self.pairs] = by_lag[:, self.which]
        signals += signals.swapaxes(1, 2)
        for scale, q in enumerate(self._matrices()):
            products[:, scale] = q @ signals
            products[:, scale] += [q * variance for _, variance in terms]

        def traces(a: Array, b: Array) -> Array:
            return np.array([b.reshape(len(b), -1) @ x.T.ravel() for x in a])

        shared = traces(products[0], products[0])
        separate = shared if len(products) == 1 else traces(products[1], products[2])
        return shared + (separate + separate.T) / 2
