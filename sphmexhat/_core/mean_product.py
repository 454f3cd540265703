"""The paper's statistic: the mean product of two filtered fields, one row a scale."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.arrays import Array, ratio
from .._base.memo import Memo
from .._base.progress import Track
from . import smooth_spectra
from .components import Pair, autos
from .control_variate import Coarsening
from .covariance import counted_covariance, enough_modes, mode_overlap
from .error_model import ErrorModel
from .filters import FilterBank
from .noise import Noise, NoiseMoments, white_noise_moments
from .operator import MaskedFilter, Prepared
from .probes import Row
from .statistic import ControlVariate, Measurement, Reduce, Statistic, T
from .window_store import WindowStore, turns

_MOST_LOST = 1e-2


def _masked_spectra(operator: MaskedFilter, field: Prepared) -> list[tuple[Array, Array]]:
    """For each part, the masked field's smooth spectrum and its lines, if they are at hand."""
    geometry = operator.geometry
    parts = geometry.coefficient_parts(field.coefficients)
    found = (geometry.pseudo_spectrum(part, part) for part in parts)
    if not (plain := [one * field.amplitude**2 for one in found if one is not None]):
        return []
    total = np.sum(plain, axis=0)
    rest = (smooth_spectra.with_remainder(geometry, total, field.variance) - total) / len(plain)
    spectra = []
    for one in plain:
        continuum, lines = smooth_spectra.split_lines(operator, one)
        spectra.append((smooth_spectra.smooth(geometry, continuum + rest), lines))
    return spectra


@dataclass(eq=False)
class MeanProduct(Statistic):
    store: WindowStore
    """The windows before any beam, which all the fields under the same masks share."""

    @property
    def k(self) -> Array:
        return self.geometry.k

    def moments(self, fields: Sequence[Prepared], track: Track = iter) -> Array:
        return self.bank.moments(fields, track)

    def measure(
        self, fields: Sequence[Prepared], noises: Sequence[Noise], track: Track
    ) -> Measurement:
        return self.described(self.moments(fields, track), fields, noises)

    def described(
        self, moments: Array, fields: Sequence[Prepared], noises: Sequence[Noise]
    ) -> Measurement:
        """The measurement of fields that have these moments."""
        masked = self.spectra_of(autos(moments))
        power = moments / self.norm - self.noise_power(noises)
        spectra = self.spectra_between(power)
        pairs = zip(self.bank.filters, fields, strict=True)
        if parts := [part for pair in pairs for part in _masked_spectra(*pair)]:
            smooth, lines = np.swapaxes(parts, 0, 1)
            masked, noise = smooth * lines, self.spectra_of(self.noise(noises).mean)
            # The masked spectrum shows the shape within each filter, and the filters the level.
            own = np.maximum(masked - noise, masked / 20) * (self.geometry.modes >= 2)
            level = self.mean_power(own * np.eye(len(own))[..., None], masked=False)
            own *= self.factor_between(autos(power), autos(level))
            root = np.sqrt(ratio(own, autos(spectra), 0))
            spectra *= root[:, None] * root
            autos(spectra)[:] = own
        return Measurement(moments, self.data_model(moments, spectra, noises), masked)

    @cached_property
    def _white_noises(self) -> Memo[NoiseMoments]:
        return Memo(64)

    def noise(self, noises: Sequence[Noise]) -> NoiseMoments:
        self.bank.survey()
        by_field = self.components.by_field
        result = NoiseMoments.zeros(len(self.components.outputs), self.k.size)
        for operator in self.bank.distinct if noises else ():
            fields = [f for f, one in enumerate(self.bank.filters) if one is operator]
            own, theirs = [i for f in fields for i in by_field[f]], [noises[f] for f in fields]
            key = fields[0], *(noise.digest for noise in theirs)
            white = self._white_noises.get(key, white_noise_moments, operator, theirs)
            result.mean[own], result.shift[own] = white.mean, white.shift
            result.spread[np.ix_(own, own)] = white.spread
        for noise, outputs in zip(noises, by_field, strict=False):
            for i in outputs if noise.spectrum is not None else ():
                blocks = [block for (u, v), block in self.response(i, i) if u == v]
                result.mean[i] += np.sum(blocks, axis=0) @ noise.spectrum * self.norm[i, i]
        return result

    def _passband(self, i: int, j: int) -> Array:
        return self.bank.passband(*(self.components.outputs[n].field for n in (i, j)))

    def norms(self, beams: Array) -> Array:
        every = range(len(beams))
        sums = [[self._passband(i, j) @ beams[i, j] for j in every] for i in every]
        return np.array(sums) * self.geometry.filter_power / self.geometry.passband.sum(axis=1)

    def unmasked_response(self, i: int, j: int) -> Array:
        rows = self._passband(i, j) * self.beams[i, j]
        return rows / rows.sum(axis=1, keepdims=True)

    def _probed(self, i: int, j: int) -> tuple[Sequence[Row], dict[Pair, Array]]:
        """The rows of two outputs; and for each pair of outputs whose spectrum adds to them, its
        share [component, component] in the product of two components of the probes.
        """
        outputs, filters = self.components.outputs, self.bank.filters
        i, j = sorted((i, j), key=lambda n: self.store.rank(filters[outputs[n].field]))
        a, b = outputs[i], outputs[j]
        left, right = (turns(filters[one.field].geometry)[one.part] for one in (a, b))
        shares = {
            (i - a.part + u, j - b.part + v): np.outer(left[u], right[v])
            for u, v in np.ndindex(len(left), len(right))
        }
        return self.store.rows(filters[a.field], filters[b.field]), shares

    def response(self, i: int, j: int) -> Iterator[tuple[Pair, Array]]:
        rows, shares = self._probed(i, j)
        means = np.array([row.mean for row in rows]) / self.norm[i, j, :, None, None, None]
        return ((true, np.einsum("sabl,ab->sl", means, share)) for true, share in shares.items())

    def window_error(self, model: Array) -> Array:
        observed, errors = self.observed(model), []
        for pair in self.components.pairs:
            rows, shares = self._probed(*pair)
            spectra = sum(share[..., None] * observed[true] for true, share in shares.items())
            peak = float(np.abs(spectra).max()) or 1.0
            variances = [sum(row.variances(np.divide(spectra, peak))) for row in rows]
            errors.append(np.sqrt(variances) * peak / np.abs(self.norm[pair]))
        return np.concatenate(errors)

    def gradients(self, fields: Sequence[Prepared], rows: Array, reduce: Reduce[T]) -> dict[int, T]:
        bank, components, count = self.bank, self.components, self.k.size
        amplitudes, outputs = bank.amplitudes(fields), components.outputs

        def work(scale: int) -> dict[int, T]:
            factors, found = bank.factors(scale), {}
            s = bank.outputs(fields, scale, factors)
            for row in rows[rows % count == scale]:
                i, j = components.pairs[row // count]
                sites = bank.sites(factors[outputs[i].field], factors[outputs[j].field])
                on_sites: dict[int, Array] = {}
                for own, other in {(i, j), (j, i)}:
                    z = s[other] * sites.weights
                    z *= amplitudes[other] * (1 + (i == j)) / 2
                    field, part, _ = outputs[own]
                    z = z * 1j if part else z
                    on_sites[field] = z + on_sites[field] if field in on_sites else z
                gradient: list[Array | None] = [None] * len(fields)
                for field, z in on_sites.items():
                    gradient[field] = factors[field].adjoint(z, bank.filters[field].geometry)
                found[row] = reduce(row, gradient, 1 / sites.total)
            return found

        done = bank.each_scale(work, scales=np.unique(rows % count).tolist())
        return {row: value for found in done for row, value in found.items()}

    def coarser(self, needed: Array) -> ControlVariate | None:
        sigma = self.geometry.sigma
        wanted = needed.reshape(-1, sigma.size).any(axis=0)
        coarse, averages = {}, {}
        for one in self.bank.distinct:
            if not wanted.any() or (found := one.geometry.coarser(sigma[wanted])) is None:
                return None
            coarse[one], averages[one] = MaskedFilter(found[0], np.inf), found[1]
        bank = FilterBank(*map(coarse.__getitem__, self.bank.filters))
        transfer = self.transfer[:, : bank.geometry.modes.size]
        kept = np.resize(wanted & np.isin(sigma, bank.geometry.sigma), needed.size)
        return ControlVariate(
            MeanProduct(bank, self.components, transfer, WindowStore(bank)),
            np.flatnonzero(kept),
            Coarsening(self.bank, bank, [averages[one] for one in self.bank.filters]),
        )

    def closed_covariance(self, spectra: Array, noises: Sequence[Noise]) -> Array | None:
        variances = [noise.variance for noise in noises] or [np.zeros(1)] * len(spectra)
        return self.geometry.exact_covariance(self.bank.filters[0].factors, spectra, variances)

    def counted_covariance(self, model: ErrorModel, masked_spectra: Array | None = None) -> Array:
        noise, moments = self.noise(model.noises), model.power * self.norm
        signal = np.where(autos(model.from_theory)[:, None], np.abs(autos(moments)), autos(moments))
        autos(moments)[:] = np.maximum(signal, 0) + noise.mean
        spectra = np.abs(autos(model.spectra)) + self.spectra_of(noise.mean)
        if masked_spectra is not None:
            spectra = np.where(autos(model.from_theory)[:, None], spectra, masked_spectra)
        if (empty := ~spectra.any(axis=1)).any():  # such as B, when all of it has leaked from E
            spectra[empty] = self.spectra_of(autos(moments))[empty]
        roots = np.sqrt(np.maximum(spectra, 0))
        overlap = self._overlap(np.array([roots[i] * roots[j] for i, j in self.components.pairs]))
        likeness, shared = self._likeness(roots), self._shared_sky
        covariance = counted_covariance(self.components, overlap, moments / likeness, noise, shared)
        norm = self.flat(self.norm / likeness)
        return covariance / norm / norm[:, None]

    def _likeness(self, roots: Array) -> Array:
        """[output, output, scale]: 1 if two spectra have one shape under a filter, and else less.

        Their product scatters only through the modes in which both have power. `roots`
        [output, mode] are the roots of the spectra.
        """
        filters = [self.bank.geometries[one.field].response for one in self.components.outputs]
        passed = np.sqrt(np.array(filters) * self.geometry.multiplicity) * roots[:, None]
        passed = ratio(passed, np.linalg.norm(passed, axis=2, keepdims=True), 0)
        likeness = np.einsum("isl,jsl->ijs", passed, passed)
        return np.where(likeness > 0, likeness, 1)

    @cached_property
    def _shared_sky(self) -> Array:
        """[pair, pair]: the correlation between the weights of two means over the samples."""
        filters, outputs = self.bank.filters, self.components.outputs
        keys = [frozenset(filters[outputs[i].field] for i in p) for p in self.components.pairs]
        step = 1 + self.geometry.weights.size // 200_000
        weights = {k: np.min([f.geometry.weights[::step] for f in k], axis=0) for k in set(keys)}
        distinct = np.array(list(weights.values()), float)
        places = [list(weights).index(key) for key in keys]
        gram = (distinct @ distinct.T)[np.ix_(places, places)]
        return ratio(gram, np.sqrt(np.outer(gram.diagonal(), gram.diagonal())), 0)

    def _overlap(self, shapes: Array) -> Array:
        """The moments' relative covariance, if the pairs' spectra are `shapes` [pair, mode]."""
        filters, outputs = self.bank.filters, self.components.outputs
        responses, volumes = [], []
        for pair in self.components.pairs:
            a, b = (filters[outputs[i].field] for i in pair)
            first, second = a.geometry.response, b.geometry.response
            responses.append(first if a is b else np.sqrt(first * second))
            volumes.append(self.bank.shared_volume(a, b))
        passed = (np.array(responses) * shapes[:, None]).reshape(-1, shapes.shape[1])
        return mode_overlap(passed, self.geometry.multiplicity, np.concatenate(volumes))

    def doubt(self, model: ErrorModel) -> Array:
        noise = self.noise(model.noises)
        level = np.abs(autos(model.power * self.norm)) + noise.mean + noise.shift
        share = ratio(autos(noise.spread), level**2, 0)
        for own, output in zip(share, self.components.outputs, strict=True):
            operator = self.bank.filters[output.field]
            own += operator.share_of_gaps(self.usable(output.field, output.field))
            own += bool(operator.geometry.templates)
        return self.flat(np.maximum(share[:, None], share))

    @property
    def volume(self) -> Array:
        self.bank.survey()
        return np.min([one.volume for one in self.bank.distinct], axis=0)

    @property
    def white_scatter(self) -> Array:
        geometry = self.geometry
        return mode_overlap(geometry.response, geometry.multiplicity, self.volume).diagonal()

    def usable(self, a: int, b: int) -> Array:
        self.bank.survey()
        first, second = self.bank.filters[a], self.bank.filters[b]
        result = enough_modes(self.geometry, self.bank.shared_volume(first, second))
        for one in {first, second}:
            result &= one.geometry.resolved & enough_modes(one.geometry) & (one.lost < _MOST_LOST)
        return result
