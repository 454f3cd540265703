"""The filters of all the fields, and the means of their outputs' products."""

import itertools
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Array, dot
from .._base.memo import Memo
from .._base.progress import Track
from .components import parts
from .concurrency import map_scales
from .operator import MaskedFilter, MaskFactors, Prepared


class Sites(NamedTuple):
    """The weights of the sites in a mean, and their sum over those that are usable."""

    weights: Array
    total: float

    def mean(self, *fields: Array) -> float:
        return dot(self.weights, *fields) / self.total


class FilterBank:
    """A `MaskedFilter` for each field, all at the same scales. Equal masks share one."""

    def __init__(self, *filters: MaskedFilter) -> None:
        self.filters, self.distinct = filters, tuple(dict.fromkeys(filters))
        self.scales = filters[0].scales
        self.geometries = [one.geometry for one in filters]
        self.geometry = filters[0].geometry
        """The first field's, which stands for all in their modes and scales."""
        self.spins = tuple(one.geometry.spin for one in filters)
        self.fields_of_outputs = [
            f for f, spin in enumerate(self.spins) for _ in range(1 + bool(spin))
        ]
        self._volumes: Memo[Array] = Memo(len(self.distinct) ** 2)

    @property
    def diagonal(self) -> bool:
        return all(geometry.diagonal for geometry in self.geometries)

    def use_threads(self, threads: int) -> None:
        for geometry in self.geometries:
            geometry.threads = threads

    def prepare(self, values: Sequence[Array]) -> list[Prepared]:
        """The fields, ready to filter."""
        return [one.prepare(x) for x, one in zip(values, self.filters, strict=True)]

    def factors(self, scale: int) -> list[MaskFactors]:
        """Each field's mask work for one scale, on the same sites."""
        factors = {one: one.factors(scale) for one in self.distinct}
        if len({work.gain.size for work in factors.values()}) > 1:
            for one in self.distinct:
                one.forgo_shortcut(scale)
            factors = {one: one.factors(scale) for one in self.distinct}
        return [factors[one] for one in self.filters]

    def survey(self) -> None:
        """Find out which sites each scale loses, as a measurement does on its way."""
        if not self.diagonal and not all(one.surveyed.all() for one in self.distinct):
            self.each_scale(lambda scale: len(self.factors(scale)))

    @staticmethod
    def sites(first: MaskFactors, second: MaskFactors) -> Sites:
        """The weights in the mean product of the outputs of two fields."""
        if first is second:
            return Sites(first.smoother.weights, first.total)
        weights = second.smoother.shared_weights(first.smoother)
        total = dot(weights, first.gain != 0, second.gain != 0)
        return Sites(weights, total if total > 0 else np.nan)

    def shared_volume(self, a: MaskedFilter, b: MaskedFilter) -> Array:
        """[scale]: the useful volume of that mean."""
        volume, first, second = np.minimum(a.volume, b.volume), a.geometry, b.geometry
        if first.weights is second.weights:
            return volume
        overlap = self._volumes.get(frozenset((a, b)), first.overlap_volume, second)
        return overlap * np.minimum(a.volume / first.volume, b.volume / second.volume)

    def outputs(
        self, fields: Sequence[Prepared], scale: int, factors: Sequence[MaskFactors]
    ) -> list[Array]:
        """[output][site]: each S over its field's amplitude."""
        return [
            part
            for field, one, work in zip(fields, self.filters, factors, strict=True)
            for part in parts(one.filtered(field, scale, work))
        ]

    def analysed_outputs(self, fields: Sequence[Prepared]) -> list[Any]:
        """[output]: the part of its field's coefficients that each is filtered from."""
        return [
            part
            for field, geometry in zip(fields, self.geometries, strict=True)
            for part in geometry.coefficient_parts(field.coefficients)
        ]

    def amplitudes(self, fields: Sequence[Prepared]) -> Array:
        """[output]: what restores the `outputs` to the data's unit."""
        return np.array([fields[field].amplitude for field in self.fields_of_outputs])

    def each_scale(
        self, work: Callable[[int], Any], track: Track = iter, scales: Sequence[int] | None = None
    ) -> list[Any]:
        """The results of `work`, which may run for several scales at a time."""
        scales = self.scales if scales is None else scales
        for one in self.distinct:
            _ = one.analysed_mask, one.geometry.fitted_fields  # before the threads are shared out
        geometry = self.geometry
        together = self.filters[0].concurrent and geometry.weights.size < geometry.most_concurrent
        results = map_scales(
            work, scales, geometry.weights.size, geometry.threads if together else 1
        )
        return [result for _, result in zip(track(scales), results, strict=True)]

    def passband(self, a: int, b: int) -> Array:
        """[scale, mode]: without a mask, two fields' mean product is passband . spectrum."""
        first, second = self.filters[a].geometry, self.filters[b].geometry
        return first.passband if first is second else np.sqrt(first.passband * second.passband)

    def moments(self, fields: Sequence[Prepared], track: Track = iter) -> Array:
        """[output, output, scale]: the mean of each product of two outputs."""
        outputs = self.fields_of_outputs
        pairs = list(itertools.combinations_with_replacement(range(len(outputs)), 2))
        analysed = self.analysed_outputs(fields)

        def from_spectra(i: int, j: int) -> Array:
            a, b = analysed[i], analysed[j]
            passband = self.passband(outputs[i], outputs[j])
            return (passband * self.geometry.pseudo_spectrum(a, b)).sum(axis=1)

        def from_sites(scale: int) -> list[float]:
            factors = self.factors(scale)
            s = self.outputs(fields, scale, factors)
            sites = cache(lambda a, b: self.sites(factors[a], factors[b]))
            return [sites(outputs[i], outputs[j]).mean(s[i], s[j]) for i, j in pairs]

        if self.diagonal:
            means = np.array([from_spectra(i, j) for i, j in pairs])
        else:
            means = np.transpose(self.each_scale(from_sites, track))
        result = np.empty((len(outputs), len(outputs), len(self.scales)))
        rows, columns = np.transpose(pairs)
        result[rows, columns] = result[columns, rows] = means
        amplitudes = self.amplitudes(fields)
        return result * np.outer(amplitudes, amplitudes)[..., None]
