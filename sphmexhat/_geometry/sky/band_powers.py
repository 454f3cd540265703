"""The statistic of narrow bands: the mean D_l over each, with the mask's coupling undone.

Its moments are already powers, given as the C_l at each band's centre. The coupling is undone
between *pieces*: the bands, the lowest of them split, and more that fill the other multipoles.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.arrays import Array, digest, dot, ratio
from ..._base.progress import Track
from ..._core import smooth_spectra
from ..._core.components import autos
from ..._core.covariance import LEAST_MODES, counted_covariance
from ..._core.exact_covariance import unit_of_power
from ..._core.noise import Noise, NoiseMoments
from ..._core.operator import Field
from ..._core.statistic import Calibration, Measurement, Reduce, Statistic, T
from .bands import Bands, Block
from .calibration import calibrate
from .coupling import centres
from .rings import filtered

_SLOPE_STEP = 1 / 3  # of the spectra that a map without a theory is calibrated on
_LEAST_BEAM = 1e-4  # squared, that such a spectrum is divided by
_SMOOTH_MODES = 3000  # that the data's spectrum is averaged over, where 30% of l holds as many
_MOST_CALIBRATIONS = 64


def _smoothed(spectra: Array, f_sky: float) -> Array:
    """[..., l]: with D_l averaged over enough modes to set errors by, and no wider."""
    size = spectra.shape[-1]
    ell = np.arange(size)
    reach = np.minimum(_SMOOTH_MODES / (4 * ell + 2) / f_sky, 0.3 * ell + 3).astype(int) + 1
    start, stop = (ell - reach).clip(2, size - 1), (ell + reach + 1).clip(3, size)
    factor = np.maximum(ell * (ell + 1), 1)
    tail = np.cumsum((spectra * factor)[..., ::-1], axis=-1)[..., ::-1]  # small values first
    tail = np.concatenate([tail, np.zeros((*tail.shape[:-1], 1))], axis=-1)
    return (tail[..., start] - tail[..., stop]) / (stop - start) / factor * (ell >= 2)


@dataclass(eq=False)
class BandPowers(Statistic):
    bands: Bands
    """The mask's work, which auto- and cross-spectra share."""

    decoupled = True

    @property
    def k(self) -> Array:
        return centres(self.bands.edges)

    # From pseudo-spectra to power

    @cached_property
    def _inputs(self) -> list[list[int]]:
        """The outputs of each field of each map."""
        outputs, of = self.components.outputs, self.components.input_of
        return [
            list(group)
            for _, group in itertools.groupby(range(len(outputs)), lambda i: of(outputs[i]))
        ]

    @cached_property
    def _blocks(self) -> dict[tuple[int, int], Block]:
        count, result = len(self.bank.filters), {}
        for x, y in itertools.combinations_with_replacement(range(len(self._inputs)), 2):
            beam = self.beams[self._inputs[x][0], self._inputs[y][0]]
            result[x, y] = self.bands.block(x % count, y % count, beam)
        return result

    def _each_block(self) -> Iterator[tuple[tuple[Array, ...], Block]]:
        for (x, y), block in self._blocks.items():
            yield np.ix_(self._inputs[x], self._inputs[y]), block

    def _decoupled(self, raw: Array) -> Array:
        """[output, output, band, ...], from the same for all the bands of the pseudo-spectra."""
        result = np.empty((*raw.shape[:2], self.k.size, *raw.shape[3:]))
        for (rows, columns), block in self._each_block():
            result[rows, columns] = result[columns, rows] = np.tensordot(
                block.inverse, raw[rows, columns], 3
            )
        return result

    def _banded(self, spectra: Array) -> Array:
        return spectra @ self.bands.coupling.means[:, : spectra.shape[-1]].T

    def _coupled(self, observed: Array) -> Array:
        """The mean `_banded` pseudo-spectra of fields with these spectra [output, output, l]."""
        result = np.empty((*observed.shape[:2], len(self.bands.coupling.means)))
        for (rows, columns), block in self._each_block():
            result[rows, columns] = result[columns, rows] = np.tensordot(
                block.matrix, observed[rows, columns], 3
            )
        return result

    def moments(self, fields: Sequence[Field], track: Track = iter) -> Array:
        return self._decoupled(self._banded(self.bands.high_pass.spectra(fields, track)))

    def measure(
        self, fields: Sequence[Field], noises: Sequence[Noise], track: Track
    ) -> Measurement:
        _ = self._blocks  # refuse bands that are too narrow before the maps' work
        pseudo, noise = self.bands.high_pass.spectra(fields, track), self.noise(noises)
        smooth = _smoothed(pseudo, self.bands.f_sky)
        spectra = autos(smooth) / autos(self._mean_squares)[:, None]
        covariance = self._covariance(spectra, self._banded(smooth), noise)
        moments = self._decoupled(self._banded(pseudo))
        return Measurement(moments, noise, spectra, covariance, False, pseudo)

    def norms(self, beams: Array) -> Array:
        means = self.bands.means > 0
        return ratio(beams @ means.T, self.beams @ means.T, 1)

    @cached_property
    def passband(self) -> Array:
        rows = self.bands.means
        return self.spread_over_models(
            np.broadcast_to(rows, (len(self.components.pairs), *rows.shape))
        )

    @cached_property
    def windows(self) -> Array:
        components, size = self.components, self.geometry.modes.size
        result = np.zeros((len(components.pairs), self.k.size, len(components.source_pairs), size))
        for rows, (i, j) in zip(result, components.pairs, strict=True):
            (x, a), (y, b) = (self._place(output) for output in sorted((i, j)))
            block = self._blocks[x, y]
            own = np.tensordot(block.inverse[a, b], block.matrix, 3) * self.beams[i, j]
            for (c, u), (d, v) in itertools.product(
                enumerate(self._inputs[x]), enumerate(self._inputs[y])
            ):
                rows[:, components.spectrum_of(u, v)] += own[:, c, d]
        return result.reshape(-1, result[0, 0].size)

    def _place(self, output: int) -> tuple[int, int]:
        one = self.components.outputs[output]
        return self.components.input_of(one), one.part

    def window_error(self, model: Array) -> Array:
        return np.zeros(len(self.components.pairs) * self.k.size)

    # Noise

    @cached_property
    def _mean_squares(self) -> Array:
        """[output, output]: the mean product of their masks."""
        masks = [one.geometry.weights for one in self.bank.filters]
        means = np.array([[dot(a, b) / a.size for b in masks] for a in masks])
        fields = [output.field for output in self.components.outputs]
        return means[np.ix_(fields, fields)]

    def _pseudo_noise(self, noises: Sequence[Noise]) -> Array:
        """[output, output, band]: the mean `_banded` pseudo-spectra of the noise."""
        count, size = len(self.components.outputs), self.geometry.modes.size
        coloured, white = np.zeros((2, count, count, size))
        for noise, outputs, operator in zip(
            noises, self._inputs, itertools.cycle(self.bank.filters)
        ):
            weights = operator.geometry.weights
            variance = np.broadcast_to(noise.variance, weights.shape)
            white[outputs, outputs] = dot(weights, weights, variance) * 4 * np.pi / weights.size**2
            coloured[outputs, outputs] = 0 if noise.spectrum is None else noise.spectrum
        return self._banded(white) + self._coupled(coloured)

    def noise(self, noises: Sequence[Noise]) -> NoiseMoments:
        result = NoiseMoments.zeros(len(self.components.outputs), self.k.size)
        if not noises:
            return result
        result.mean[:] = autos(self._decoupled(self._pseudo_noise(noises)))
        count, white = len(self.bank.filters), self._white_level
        for x, y in itertools.product(range(len(noises)), repeat=2):
            if x % count == y % count and noises[x].variance.size > 1:
                # A pixel adds to the variance as M^4, and to the mean as M^2.
                square = self.bank.filters[x % count].geometry.weights ** 2
                a, b = (np.broadcast_to(noises[n].variance, square.shape) for n in (x, y))
                total, cell = dot(square, square), 4 * np.pi / square.size
                crowded, own, other = (
                    dot(square, square, a) / total,
                    self._inputs[x],
                    self._inputs[y],
                )
                spread = dot(square, square, a - crowded, b) / total * cell**2
                result.shift[own] = (crowded - dot(square, a) / dot(square)) * cell * white[own]
                result.spread[np.ix_(own, other)] = spread * white[own][:, None] * white[other]
        return result

    @cached_property
    def _white_level(self) -> Array:
        """[output, band]: roughly the power that an observed C_l of 1 is measured as."""
        return autos(self.norms(np.ones(self.beams.shape)))

    # Errors

    def _covariance(self, spectra: Array, raw: Array, noise: NoiseMoments) -> Array:
        """Of the power, for outputs with these `spectra` [output, l] and mean `_banded` moments."""
        # The noise's unevenness, piece by piece and as the pseudo-spectra have it.
        components, nearest = self.components, self.bands.nearest
        unit = autos(self._mean_squares)[:, None] / self._white_level[:, nearest]
        uneven = NoiseMoments(
            np.empty(0),
            noise.shift[:, nearest] * unit,
            noise.spread[..., nearest] * unit[:, None] * unit,
        )
        roots = np.sqrt(np.maximum(spectra, 0))
        overlap = self._overlap(np.array([roots[i] * roots[j] for i, j in components.pairs]))
        covariance = counted_covariance(components, overlap, raw, uneven)
        return self._decoupling @ covariance @ self._decoupling.T

    @cached_property
    def _decoupling(self) -> Array:
        """[pair and band, pair and piece]: `_decoupled`, between the reported pairs."""
        pairs, count = self.components.pairs, len(self.bands.coupling.means)
        outputs = len(self.components.outputs)
        columns = []
        for i, j in pairs:
            raw = np.zeros((outputs, outputs, count, count))
            raw[i, j] = raw[j, i] = np.eye(count)
            columns.append(self.components.select(self._decoupled(raw)).reshape(-1, count))
        return np.hstack(columns)

    def _overlap(self, shapes: Array) -> Array:
        """The relative covariance of all the bands of each pair's pseudo-spectrum."""
        coupling, outputs = self.bands.coupling, self.components.outputs
        density = 1 / (2 * self.geometry.modes + 1)
        shares = coupling.means * shapes[:, None]
        found = np.square(ratio(shares, shares.sum(axis=2, keepdims=True), 0)) @ density
        flat = np.square((coupling.means > 0) / np.diff(coupling.edges)[:, None]) @ density
        skies = [
            min(self.bands.own_f_sky[outputs[i].field] for i in pair)
            for pair in self.components.pairs
        ]
        scale = np.sqrt(found / flat * self.bands.f_sky / np.array(skies)[:, None]).ravel()
        return np.tile(coupling.overlap, (len(shapes),) * 2) * np.outer(scale, scale)

    def mode_overlap(self, shapes: Array) -> Array:
        shares = np.kron(np.eye(len(shapes)), self.bands.shares)
        return shares @ self._overlap(shapes) @ shares.T

    def model_covariance(self, model: Array, power: Array, noise: NoiseMoments) -> Array:
        observed, count = self.observed(model), len(self.components.sources)
        own = (self.passband @ model).reshape(-1, self.k.size)[:count]
        levels = ratio(np.abs(power).reshape(-1, self.k.size)[:count], np.abs(own), 1)
        levels = np.sqrt(
            [
                np.interp(self.geometry.modes, self.k, levels[o.source])
                for o in self.components.outputs
            ]
        )
        observed *= levels[:, None] * levels
        autos(observed)[:] = np.abs(autos(observed))
        added = self.spectra_of(noise.mean)
        raw = self._coupled(observed)
        autos(raw)[:] += self._banded(added) * autos(self._mean_squares)[:, None]
        return self._covariance(autos(observed) + added, raw, noise)

    @property
    def volume(self) -> Array:
        return np.full(self.k.size, 4 * np.pi * self.bands.f_sky)

    @property
    def usable(self) -> Array:
        enough = np.diff(self.bands.edges**2) * self.bands.f_sky >= LEAST_MODES
        distinct = [self._blocks[f, f].distinct for f in range(len(self.bank.filters))]
        return np.array(distinct) & enough & self.bands.resolved

    def gradients(self, fields: Sequence[Field], rows: Array, reduce: Reduce[T]) -> dict[int, T]:
        high_pass, count = self.bands.high_pass, len(self.bank.filters)
        analysed = [
            {
                rung: high_pass.coefficients(n % count, rung, field) * field.amplitude
                for rung in high_pass.rungs
            }
            for n, field in enumerate(fields)
        ]

        def half(own: int, other: int, weights: Array) -> Array:
            """The gradient by one field, which `weights` [part, part, l] join to another."""

            def on_rung(rung: int) -> tuple[int, Array]:
                ell, alm = high_pass.ranges[rung], analysed[other][rung]
                beams = (weights * (high_pass.rung == rung))[..., : ell.stop]
                partners = high_pass.skies[other % count].coefficient_parts(alm)
                parts = [
                    sum(filtered(x, beam) for x, beam in zip(partners, row, strict=True))
                    for row in beams
                ]
                return rung, np.stack(parts) if len(parts) > 1 else np.asarray(parts[0])

            return high_pass.adjoint(own % count, map(on_rung, high_pass.rungs))

        def work(row: int) -> T:
            (x, a), (y, b) = map(self._place, sorted(self.components.pairs[row // self.k.size]))
            weights = (
                self._blocks[x, y].inverse[a, b, row % self.k.size] @ self.bands.coupling.means
            )
            weights *= high_pass.restore[x % count] * high_pass.restore[y % count]
            weights /= 2 * self.geometry.modes + 1
            size = float(np.abs(weights).max())
            gradient: list[Array | None] = [None] * len(fields)
            if x == y:
                gradient[x] = half(x, x, (weights + weights.swapaxes(0, 1)) / size)
            else:
                gradient[x] = half(x, y, weights / size)
                gradient[y] = half(y, x, weights.swapaxes(0, 1) / size)
            return reduce(row, gradient, size / 2)

        return dict(zip(rows, self.bank.each_scale(work, scales=rows.tolist()), strict=True))

    # Calibration

    @cached_property
    def _calibrations(self) -> dict[str, Calibration]:
        return {}

    def _calibration(self, model: Array, noises: Sequence[Noise]) -> Calibration:
        unit = unit_of_power(self, model, noises)
        model, scaled = model / unit, [noise.over(unit) for noise in noises]
        key = repr([digest(model), [noise.digest for noise in noises], unit if noises else 1])
        if key not in self._calibrations:
            if len(self._calibrations) >= _MOST_CALIBRATIONS:
                self._calibrations.clear()
            covariance = self.model_covariance(model, self.passband @ model, self.noise(scaled))
            self._calibrations[key] = calibrate(
                self.bands.high_pass,
                self.cross,
                self.transfer,
                model.reshape(-1, self.geometry.modes.size),
                scaled,
                lambda pseudo: self.products(self._decoupled(self._banded(pseudo))),
                np.sqrt(covariance.diagonal()),
            )
        offset, error = self._calibrations[key]
        return Calibration(offset * unit, error * unit)

    def calibration(self, basis: Array | Measurement, noises: Sequence[Noise]) -> Calibration:
        noises = [] if self.cross else noises  # which then adds nothing to the mean
        if not isinstance(basis, Measurement):
            return self._calibration(basis, noises)
        # Many maps share one rounded spectrum, whose calibration is then scaled band by band.
        assert basis.pseudo_spectra is not None
        components, size = self.components, self.geometry.modes.size
        model, noise = (
            np.zeros((len(components.source_pairs), size)),
            self.spectra_of(basis.noise.mean),
        )
        for spectrum, (i, j) in zip(
            model[: len(components.sources)], components.pairs, strict=False
        ):
            own = np.abs(_smoothed(basis.pseudo_spectra[i, j], self.bands.f_sky))
            own /= self._mean_squares[i, j]
            own = np.maximum(own - noise[i], own / 20) if noises else own
            beam = np.abs(self.beams[i, j])
            own /= np.maximum(beam, _LEAST_BEAM * beam.max())
            spectrum[:] = smooth_spectra.rounded(self.geometry, own, _SLOPE_STEP)
        if not noises:  # so that the amplitude makes no new calibration
            model /= model.max() or 1.0
        offset, error = self._calibration(model.ravel(), noises)
        predicted = self._coupled(self.observed(model.ravel())) + self._pseudo_noise(noises)
        sources = self.bands.sources_of_offsets.T
        scale = ratio(self._banded(basis.pseudo_spectra) @ sources, predicted @ sources, 0)
        scale = self.products(scale) * self.is_auto
        return Calibration(offset * scale, error * np.abs(scale))
