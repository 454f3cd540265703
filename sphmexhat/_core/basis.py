"""Waves whose coefficients, in a stationary Gaussian field, are independent."""

from abc import ABC, abstractmethod

import numpy as np

from .._base.arrays import Array


class Basis(ABC):
    """A field of spectrum P is `expand` of sqrt(P) times coefficients of unit variance.

    Coefficients are complex arrays [component, wave], whose real and imaginary parts each count
    as one. A scalar field has one component, and Q + iU has two: E and B.
    """

    mode: Array
    """[wave]: the mode that each wave belongs to."""

    @abstractmethod
    def expand(self, coefficients: Array) -> Array:
        """The field on the samples."""

    @abstractmethod
    def project(self, field: Array) -> Array:
        """The transpose of `expand`."""

    def unit(self, phase: Array) -> Array:
        """Coefficients of fixed size, which have unit variance if their phases are random."""
        values = np.empty(phase.shape, np.result_type(phase, np.complex64))
        values.real, values.imag = np.cos(phase), np.sin(phase)
        values *= np.sqrt(2, dtype=phase.dtype)
        return values

    def per_mode(self, a: Array, b: Array, size: int) -> Array:
        """[component, component, mode]: the products of coefficients, summed over each mode."""
        return np.array(
            [
                [np.bincount(self.mode, x.real * y.real + x.imag * y.imag, size) for y in b]
                for x in a
            ]
        )
