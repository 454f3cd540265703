"""The filters of all the fields of a map, and the means of their outputs' products."""

import itertools
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Array, dot
from .._base.progress import Track
from .components import Components, parts
from .concurrency import map_scales
from .operator import Field, MaskedFilter, MaskFactors


class Sites(NamedTuple):
    """The weights of the sites in a mean, and their sum over those that are usable."""

    weights: Array
    total: float

    def mean(self, *fields: Array) -> float:
        return dot(self.weights, *fields) / self.total


class FilterBank:
    """One `MaskedFilter` for each field of a map, all at the same scales."""

    def __init__(self, *filters: MaskedFilter) -> None:
        self.filters = filters
        self.scales = filters[0].scales
        self.geometry = filters[0].geometry
        """The first field's, which stands for all in their modes and scales."""
        self.spins = tuple(one.geometry.spin for one in filters)

    @property
    def diagonal(self) -> bool:
        return all(one.geometry.diagonal for one in self.filters)

    def use_threads(self, threads: int) -> None:
        for one in self.filters:
            one.geometry.threads = threads

    def components(self, fields: Sequence[Any]) -> Components:
        """Those of a list with an item for each field of one map, or of two."""
        return Components(self.spins, len(fields) > len(self.filters))

    def prepare(self, values: Sequence[Array]) -> list[Field]:
        """The fields of one map, or of two in turn, ready to filter."""
        return [one.prepare(x) for x, one in zip(values, itertools.cycle(self.filters))]

    def factors(self, scale: int) -> list[MaskFactors]:
        """Each filter's work for one scale, on the same sites."""
        factors = [one.factors(scale) for one in self.filters]
        if len({work.gain.size for work in factors}) > 1:
            for one in self.filters:
                one.forgo_shortcut(scale)
            return [one.factors(scale) for one in self.filters]
        return factors

    @staticmethod
    def sites(factors: Sequence[MaskFactors], a: int, b: int) -> Sites:
        """Those of the mean product of the outputs of two fields."""
        first, second = factors[min(a, b)], factors[max(a, b)]
        if a == b:
            return Sites(first.smoother.weights, first.total)
        weights = second.smoother.shared_weights(first.smoother)
        total = dot(weights, first.gain != 0, second.gain != 0)
        return Sites(weights, total if total > 0 else np.nan)

    def outputs(
        self, fields: Sequence[Field], scale: int, factors: Sequence[MaskFactors]
    ) -> list[Array]:
        """[output][site]: each S over its field's amplitude."""
        tools = itertools.cycle(zip(self.filters, factors, strict=True))
        return [
            part
            for field, (one, work) in zip(fields, tools, strict=False)
            for part in parts(one.filtered(field, scale, work))
        ]

    def analysed_outputs(self, fields: Sequence[Field]) -> list[Any]:
        """[output]: the part of its field's coefficients that each is filtered from."""
        return [
            part
            for field, one in zip(fields, itertools.cycle(self.filters))
            for part in one.geometry.coefficient_parts(field.coefficients)
        ]

    def amplitudes(self, fields: Sequence[Field]) -> Array:
        """[output]: what restores the `outputs` to the data's unit."""
        components = self.components(fields)
        return np.array([fields[components.input_of(o)].amplitude for o in components.outputs])

    def each_scale(
        self, work: Callable[[int], Any], track: Track = iter, scales: Sequence[int] | None = None
    ) -> list[Any]:
        """The results of `work`, which may run for several scales at a time."""
        scales = self.scales if scales is None else scales
        for one in self.filters:
            _ = one.analysed_mask, one.geometry.trends  # before the threads are shared out
        geometry = self.geometry
        together = self.filters[0].concurrent and geometry.weights.size < geometry.most_concurrent
        results = map_scales(
            work, scales, geometry.weights.size, geometry.threads if together else 1
        )
        return [result for _, result in zip(track(scales), results, strict=True)]

    def passband(self, a: int, b: int) -> Array:
        """[scale, mode]: without a mask, two fields' mean product is passband . spectrum."""
        first, second = self.filters[a].geometry, self.filters[b].geometry
        return first.passband if a == b else np.sqrt(first.passband * second.passband)

    def moments(self, fields: Sequence[Field], track: Track = iter) -> Array:
        """[output, output, scale]: the mean of each product of two outputs."""
        components = self.components(fields)
        outputs = components.outputs
        pairs = list(itertools.combinations_with_replacement(range(len(outputs)), 2))

        analysed = self.analysed_outputs(fields)

        def from_spectra(i: int, j: int) -> Array:
            a, b = analysed[i], analysed[j]
            passband = self.passband(outputs[i].field, outputs[j].field)
            return (passband * self.geometry.pseudo_spectrum(a, b)).sum(axis=1)

        def from_sites(scale: int) -> list[float]:
            factors = self.factors(scale)
            s = self.outputs(fields, scale, factors)
            sites = cache(lambda a, b: self.sites(factors, a, b))
            return [sites(outputs[i].field, outputs[j].field).mean(s[i], s[j]) for i, j in pairs]

        if self.diagonal:
            means = np.array([from_spectra(i, j) for i, j in pairs])
        else:
            means = np.transpose(self.each_scale(from_sites, track))
        result = np.empty((len(outputs), len(outputs), len(self.scales)))
        rows, columns = np.transpose(pairs)
        result[rows, columns] = result[columns, rows] = means
        amplitudes = self.amplitudes(fields)
        return result * np.outer(amplitudes, amplitudes)[..., None]
