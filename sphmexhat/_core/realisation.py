"""Random fields with a model's covariance, as a linear map from independent numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array
from .basis import Basis
from .filters import FilterBank
from .noise import Noise

_STRATIFIED = 64  # waves


@dataclass(frozen=True)
class Latent:
    """Numbers of unit variance that make up one realisation."""

    signal: Array
    """[source, wave]."""
    coloured: list[Array | None]
    """[field][component, wave]: for noise that has a spectrum."""
    white: list[Array]
    """[field][sample]."""


def _van_der_corput(index: int) -> float:
    """0, 1/2, 1/4, 3/4, ...: any 2^n of these in a row are evenly spaced."""
    return int(f"{index:032b}"[::-1], 2) / 2**32


def even_phases(basis: Basis, count: int, index: int, rng: np.random.Generator, real: Any) -> Array:
    """[source, wave]: coefficients of fixed size and random phase, for draw number `index`.

    A few of the lowest waves can rule a steep spectrum. They turn at different rates from draw to
    draw, so that their cross terms cancel.
    """
    turns = rng.random((count, basis.mode.size), real)
    reach = np.searchsorted(np.cumsum(np.bincount(basis.mode)), _STRATIFIED)
    lowest = np.flatnonzero(basis.mode <= reach)
    lowest = lowest[np.argsort(basis.mode[lowest], kind="stable")][:_STRATIFIED]
    rates = 1 + np.arange(lowest.size * count).reshape(-1, count).T
    start = np.random.default_rng(5).random(rates.shape[::-1]).T
    turns[:, lowest] = (start + rates * _van_der_corput(index)) % 1
    return basis.unit(turns * real.type(2 * np.pi))


class Realiser:
    """The fields of a bank, as a linear function of a `Latent`.

    `root` [output, source, mode] times its transpose is the observed spectra. `noises` is empty,
    or has one for each field.
    """

    def __init__(self, bank: FilterBank, root: Array, noises: Sequence[Noise]) -> None:
        self.geometries, self.noises, self.sources = bank.geometries, noises, root.shape[1]
        self.real, owners = bank.geometry.weights.dtype, np.array(bank.fields_of_outputs)
        self.mixing = [root[owners == f].astype(self.real) for f in range(len(bank.filters))]
        """[field][component, source, mode]."""

    def bases(self, seed: int) -> list[Basis]:
        return [geometry.basis(np.random.default_rng([3, seed])) for geometry in self.geometries]

    def phases(self, bases: Sequence[Basis], index: int) -> Latent:
        """Numbers of fixed size, which a mean over draws 0, 1, 2, ... converges quickly with."""
        rng, basis = np.random.default_rng([4, index]), bases[0]
        signal = even_phases(basis, self.sources, index, rng, self.real)
        coloured, white = [], []
        for noise, geometry, mixing in zip(self.noises, self.geometries, self.mixing, strict=False):
            shape = len(mixing), basis.mode.size
            coloured.append(
                None
                if noise.spectrum is None
                else basis.unit(2 * np.pi * rng.random(shape, self.real))
            )
            bits = rng.integers(2, size=geometry.weights.size * len(mixing), dtype=np.int8)
            signs = (2 * bits - 1).astype(self.real)
            white.append(
                signs.view(np.result_type(signs, np.complex64)) if geometry.spin else signs
            )
        return Latent(signal, coloured, white)

    def coefficients(self, bases: Sequence[Basis], latent: Latent) -> list[Array]:
        """[field][component, wave]: all but the white noise."""
        result = []
        for i, (basis, mixing) in enumerate(zip(bases, self.mixing, strict=True)):
            values = _mixed(mixing, latent.signal, basis)
            if latent.coloured and (numbers := latent.coloured[i]) is not None:
                values += numbers * self._colour(i, basis)
            result.append(values)
        return result

    def fields(self, bases: Sequence[Basis], latent: Latent) -> list[Array]:
        fields = [b.expand(x) for b, x in zip(bases, self.coefficients(bases, latent), strict=True)]
        for field, noise, numbers in zip(fields, self.noises, latent.white, strict=False):
            field += noise.scaled(numbers)
        return fields

    def _colour(self, field: int, basis: Basis) -> Array:
        spectrum = self.noises[field].spectrum
        assert spectrum is not None
        return np.sqrt(spectrum).astype(self.real)[basis.mode]

    def transpose(self, bases: Sequence[Basis], fields: Sequence[Array | None]) -> list[Array]:
        """The transpose of `fields`, where None is zero: the signal's numbers, then the noises'."""
        kind = np.result_type(self.real, np.complex64)
        terms = [np.zeros((self.sources, bases[0].mode.size), kind)]
        for i, (basis, mixing, field) in enumerate(zip(bases, self.mixing, fields, strict=True)):
            if field is None:
                projected = np.zeros((len(mixing), basis.mode.size), kind)
            else:
                projected = basis.project(field)
                terms[0] += _mixed(mixing.swapaxes(0, 1), projected, basis)
            if self.noises:
                noise, geometry = self.noises[i], self.geometries[i]
                if noise.spectrum is not None:
                    terms.append(projected * self._colour(i, basis))
                zeros = np.zeros(geometry.weights.size, kind if geometry.spin else self.real)
                terms.append(zeros if field is None else noise.scaled(field))
        return terms


def _mixed(matrix: Array, values: Array, basis: Basis) -> Array:
    """`matrix` [row, column, mode] times `values` [column, wave]."""
    result = np.zeros((len(matrix), values.shape[1]), values.dtype)
    for row, column in zip(*np.nonzero(matrix.any(axis=2)), strict=True):
        result[row] += matrix[row, column][basis.mode] * values[column]
    return result
