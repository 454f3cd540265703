"""The paper's statistic: the mean product of two filtered fields, one row a scale."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.arrays import Array
from .._base.progress import Track
from . import smooth_spectra
from .components import TURNS, autos
from .control_variate import Coarsening
from .covariance import enough_modes, mode_overlap
from .filters import FilterBank
from .geometry import Geometry
from .noise import Noise, NoiseMoments, white_noise_moments
from .operator import Field, MaskedFilter
from .probes import Row
from .statistic import Measurement, Reduce, StandIn, Statistic, T
from .window_store import WindowStore

_MOST_LOST = 1e-2
_MOST_NOISES = 64


def _pseudo_spectra(geometry: Geometry, field: Field) -> list[Array]:
    """[part][mode]: the smoothed spectra of the masked field, if the geometry has them at hand."""
    parts = geometry.coefficient_parts(field.coefficients)
    found = (geometry.pseudo_spectrum(part, part) for part in parts)
    if not (plain := [one * field.amplitude**2 for one in found if one is not None]):
        return []
    total = np.sum(plain, axis=0)
    rest = (smooth_spectra.with_remainder(geometry, total, field.variance) - total) / len(plain)
    return [smooth_spectra.smooth(geometry, one + rest) for one in plain]


@dataclass(eq=False)
class MeanProduct(Statistic):
    store: WindowStore
    """The windows before any beam, which auto- and cross-spectra share."""

    @property
    def k(self) -> Array:
        return self.geometry.k

    def moments(self, fields: Sequence[Field], track: Track = iter) -> Array:
        return self.bank.moments(fields, track)

    def measure(
        self, fields: Sequence[Field], noises: Sequence[Noise], track: Track
    ) -> Measurement:
        moments, noise = self.moments(fields, track), self.noise(noises)
        geometries = itertools.cycle(one.geometry for one in self.bank.filters)
        own = [
            part
            for pair in zip(geometries, fields, strict=False)
            for part in _pseudo_spectra(*pair)
        ]
        measured = bool(own)
        spectra = np.array(own) if measured else self.spectra_of(autos(moments))
        total = moments.copy()
        if not self.cross:
            np.maximum(autos(total), noise.mean, out=autos(total))
        covariance = self.counted_covariance(spectra, total, noise)
        return Measurement(moments, noise, spectra, covariance, measured)

    @cached_property
    def _white_noises(self) -> dict[str, NoiseMoments]:
        return {}

    def _white_noise(self, field: int, noises: Sequence[Noise]) -> NoiseMoments:
        key = " ".join([str(field), *(noise.digest for noise in noises)])
        if key not in self._white_noises:
            if len(self._white_noises) > _MOST_NOISES:
                self._white_noises.clear()
            self._white_noises[key] = white_noise_moments(self.bank.filters[field], noises)
        return self._white_noises[key]

    def noise(self, noises: Sequence[Noise]) -> NoiseMoments:
        outputs, count = self.components.outputs, len(self.bank.filters)
        result = NoiseMoments.zeros(len(outputs), self.k.size)
        for field in range(count if noises else 0):
            own = [i for i, output in enumerate(outputs) if output.field == field]
            white = self._white_noise(field, noises[field::count])
            result.mean[own], result.shift[own] = white.mean, white.shift
            result.spread[np.ix_(own, own)] = white.spread
            for i in own:
                if (spectrum := noises[self.components.input_of(outputs[i])].spectrum) is not None:
                    rows = self.store.rows(field, field)
                    result.mean[i] += [np.trace(row.mean) @ spectrum for row in rows]
        return result

    def _passbands(self) -> Array:
        """[output, output, scale, mode]."""
        fields = [output.field for output in self.components.outputs]
        return np.array([[self.bank.passband(a, b) for b in fields] for a in fields])

    def norms(self, beams: Array) -> Array:
        passbands = self._passbands()
        correction = self.geometry.filter_power / self.geometry.passband.sum(axis=1)
        return np.einsum("ijl,ijsl->ijs", beams, passbands) * correction

    @cached_property
    def passband(self) -> Array:
        rows = self.components.select(self._passbands() * self.beams[:, :, None])
        return self.spread_over_models(rows / rows.sum(axis=2, keepdims=True))

    def _probed(self) -> Iterator[tuple[Sequence[Row], Array, Array]]:
        """For each pair: its rows, its beam [mode], and [component, component, spectrum], the
        share of each of a model's spectra in the product of two components of the probes.
        """
        components = self.components
        for pair in components.pairs:
            a, b = sorted((components.outputs[i] for i in pair), key=lambda output: output.field)
            left, right = (TURNS[self.bank.spins[o.field]][o.part] for o in (a, b))
            shares = np.zeros((len(left), len(right), len(components.source_pairs)))
            for i, j in np.ndindex(shares.shape[:2]):
                spectrum = components.spectrum_of(a.source - a.part + i, b.source - b.part + j)
                shares[..., spectrum] += np.outer(left[i], right[j])
            yield self.store.rows(a.field, b.field), self.beams[pair], shares

    @property
    def windows(self) -> Array:
        moments = [
            (np.einsum("abl,abq->ql", row.mean, shares) * beam).ravel()
            for rows, beam, shares in self._probed()
            for row in rows
        ]
        return self.normalise(np.transpose(moments)).T

    def window_error(self, model: Array) -> Array:
        spectra = model.reshape(-1, self.geometry.modes.size)
        peak = float(np.abs(spectra).max()) or 1.0
        variances = [
            sum(row.variances(shares @ spectra * (beam / peak)))
            for rows, beam, shares in self._probed()
            for row in rows
        ]
        return np.abs(self.normalise(np.sqrt(variances) * peak))

    def gradients(self, fields: Sequence[Field], rows: Array, reduce: Reduce[T]) -> dict[int, T]:
        bank, components, count = self.bank, self.components, self.k.size
        amplitudes, outputs = bank.amplitudes(fields), components.outputs

        def work(scale: int) -> dict[int, T]:
            factors, found = bank.factors(scale), {}
            s = bank.outputs(fields, scale, factors)
            for row in rows[rows % count == scale]:
                i, j = components.pairs[row // count]
                sites = bank.sites(factors, outputs[i].field, outputs[j].field)
                on_sites: dict[int, Array] = {}
                for own, other in {(i, j), (j, i)}:
                    z = s[other] * sites.weights
                    z *= amplitudes[other] * (1 + (i == j)) / 2
                    where = components.input_of(outputs[own])
                    z = z * 1j if outputs[own].part else z
                    on_sites[where] = z + on_sites[where] if where in on_sites else z
                gradient: list[Array | None] = [None] * len(fields)
                for where, z in on_sites.items():
                    field = where % len(factors)
                    gradient[where] = factors[field].adjoint(z, bank.filters[field].geometry)
                found[row] = reduce(row, gradient, 1 / sites.total)
            return found

        done = bank.each_scale(work, scales=np.unique(rows % count).tolist())
        return {row: value for found in done for row, value in found.items()}

    def coarser(self, needed: Array) -> StandIn | None:
        geometries, sigma = [one.geometry for one in self.bank.filters], self.geometry.sigma
        wanted = needed.reshape(-1, sigma.size).any(axis=0)
        found = [one for g in geometries if wanted.any() and (one := g.coarser(sigma[wanted]))]
        if not found:
            return None
        coarse, averages = zip(*found, strict=True)
        bank = FilterBank(*(MaskedFilter(geometry, np.inf) for geometry in coarse))
        transfer = self.transfer[..., : bank.geometry.modes.size]
        kept = np.resize(wanted & np.isin(sigma, bank.geometry.sigma), needed.size)
        return StandIn(
            MeanProduct(bank, transfer, self.cross, WindowStore(bank)),
            np.flatnonzero(kept),
            Coarsening(self.bank, bank, averages),
        )

    def closed_covariance(self, model: Array, noises: Sequence[Noise]) -> Array | None:
        variances = [noise.variance for noise in noises] or [np.zeros(1)] * (1 + self.cross)
        spectrum, factors = np.abs(self.observed(model)[0, -1]), self.bank.filters[0].factors
        return self.geometry.exact_covariance(factors, spectrum, variances)

    @property
    def volume(self) -> Array:
        return np.min([one.volume for one in self.bank.filters], axis=0)

    def mode_overlap(self, shapes: Array) -> Array:
        filters, outputs = self.bank.filters, self.components.outputs
        responses, volumes = [], []
        for pair in self.components.pairs:
            a, b = (filters[outputs[i].field] for i in pair)
            first, second = a.geometry.response, b.geometry.response
            responses.append(first if a is b else np.sqrt(first * second))
            volumes.append(np.minimum(a.volume, b.volume))
        passed = (np.array(responses) * shapes[:, None]).reshape(-1, shapes.shape[1])
        return mode_overlap(passed, self.geometry.multiplicity, np.concatenate(volumes))

    @property
    def usable(self) -> Array:
        return np.array(
            [
                one.geometry.resolved & enough_modes(one.geometry) & (one.lost < _MOST_LOST)
                for one in self.bank.filters
            ]
        )
