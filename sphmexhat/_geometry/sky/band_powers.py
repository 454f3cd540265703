"""The statistic of narrow bands: the mean D_l over each, with the mask's coupling undone.

Its moments are already powers, given as the C_l at each band's centre. They are linear in the
*raw* moments [channel, channel, sub-band and beyond], which are means of the pseudo-spectra.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.arrays import Array, dot, ratio
from ..._base.memo import Memo
from ..._base.progress import Track
from ..._core import smooth_spectra
from ..._core.components import Pair, autos
from ..._core.error_model import ErrorModel
from ..._core.inference import band_hats, explaining
from ..._core.noise import Noise, NoiseMoments
from ..._core.operator import Prepared
from ..._core.statistic import FOLLOWED_BEAM, Measurement, Reduce, Statistic, T
from .band_covariance import decoupled_covariance
from .bands import Bands
from .coupling import centres
from .high_pass import Analysed, HighPass, pseudo_spectra

_ALL_TELLING = 2**17  # pixels, up to which exact errors are measured in every band
_SOLVE = 10  # plain gradients, that one of a pure B costs
_NEAR = 1.5  # in l: power that comes from further off has leaked


@dataclass(eq=False)
class BandPowers(Statistic):
    bands: Bands

    decoupled = True

    @property
    def k(self) -> Array:
        return centres(self.bands.edges)

    # Fields and their channels

    @cached_property
    def _passes(self) -> list[HighPass]:
        return [self.bands.passes[one] for one in self.bank.filters]

    @cached_property
    def _owners(self) -> Array:
        """[channel]: its field."""
        return np.repeat(np.arange(len(self._passes)), [one.channels for one in self._passes])

    @cached_property
    def _channels(self) -> list[Array]:
        """[field]: its channels."""
        return [np.flatnonzero(self._owners == field) for field in range(len(self._passes))]

    @cached_property
    def _outputs(self) -> list[int]:
        """[channel]: the output that it measures."""
        by_field = zip(self.components.by_field, self._passes, strict=True)
        return [i for own, one in by_field for i in (*own, own[-1])[: one.channels]]

    @cached_property
    def _main(self) -> list[int]:
        """[output]: the channel that it is taken from."""
        return [self._channels[o.field][-o.part] for o in self.components.outputs]

    @cached_property
    def _masks(self) -> list[int]:
        """[channel]: the place of its mask."""
        return [self.bands.masks.place(self._passes[field].sky) for field in self._owners]

    @cached_property
    def _mean_squares(self) -> Array:
        """[channel, channel, 1]: the mean product of their masks."""
        return np.array([[[self.bands.masks.mean(a, b)] for b in self._masks] for a in self._masks])

    def _field_pairs(self) -> Iterator[Pair]:
        return itertools.combinations_with_replacement(range(len(self._passes)), 2)

    # From pseudo-spectra to power

    @cached_property
    def _decoupling(self) -> dict[Pair, dict[Pair, Array]]:
        """For two outputs, and two channels: [band, sub-band and beyond]."""
        by_field, result = self.components.by_field, {}
        shared: Memo[dict[Pair, dict[Pair, Array]]] = Memo(10**4)
        for one in self._passes:
            self.bands.inflation(one, one)  # refuse bands that are too narrow before other work
        for x, y in self._field_pairs():
            a, b, beam = self._passes[x], self._passes[y], self.transfer[x] * self.transfer[y]
            blocks = shared.get((a, b, beam.tobytes()), self.bands.decoupling, a, b, beam)
            for (i, j), terms in blocks.items():
                if by_field[x][i] <= by_field[y][j]:
                    result[by_field[x][i], by_field[y][j]] = {
                        (self._channels[x][c], self._channels[y][d]): block
                        for (c, d), block in terms.items()
                    }
        return result

    def set_up(self) -> None:
        _ = self._decoupling

    def _decoupled(self, raw: Array) -> Array:
        """[output, output, band], from the raw moments."""
        result = np.empty(self.norm.shape)
        for (i, j), terms in self._decoupling.items():
            result[i, j] = result[j, i] = sum(block @ raw[pair] for pair, block in terms.items())
        return result

    def _coupled(self, spectra: Array) -> Array:
        """The mean raw moments of fields with these observed spectra [output, output, l]."""
        by_field, count = self.components.by_field, len(self._owners)
        result = np.empty((count, count, len(self.bands.coupling.means)))
        for x, y in self._field_pairs():
            matrix = self.bands.response(self._passes[x], self._passes[y]).matrix
            raw = np.einsum("ijnabl,abl->ijn", matrix, spectra[np.ix_(by_field[x], by_field[y])])
            rows, columns = np.ix_(self._channels[x], self._channels[y])
            result[rows, columns] = result[columns, rows] = raw
        return result

    def _pseudo_spectra(self, fields: Sequence[Prepared], track: Track) -> Array:
        """[channel, channel, l and beyond]: each multipole from its own filter scale."""
        self.set_up()
        each = [one.each_scale(field) for one, field in zip(self._passes, fields, strict=True)]
        total = sum(
            pseudo_spectra(self._passes, scale, [next(one) for one in each])
            for scale in track(list(self.bands.ladder.ranges))
        )
        amplitudes = np.array([fields[field].amplitude for field in self._owners])
        return total * np.outer(amplitudes, amplitudes)[..., None]

    def moments(self, fields: Sequence[Prepared], track: Track = iter) -> Array:
        return self._decoupled(self._pseudo_spectra(fields, track) @ self.bands.coupling.means.T)

    def measure(
        self, fields: Sequence[Prepared], noises: Sequence[Noise], track: Track
    ) -> Measurement:
        pseudo = self._pseudo_spectra(fields, track)
        moments = self._decoupled(pseudo @ self.bands.coupling.means.T)
        spectra = self._smooth_spectra(pseudo, noises)
        return Measurement(moments, self.data_model(moments, spectra, noises))

    def _smooth_spectra(self, pseudo: Array, noises: Sequence[Noise]) -> Array:
        """[output, output, l]: smooth observed spectra that explain the pseudo-spectra."""
        bands, modes, spectra = self.bands, self.geometry.modes, []
        edges, raw = bands.coupling.edges, (pseudo @ bands.coupling.means.T)[..., :-1]
        noise = autos(self._raw_noise(noises))[:, :-1]
        for one, own, beam in zip(self._passes, self._channels, self.transfer**2, strict=True):
            start = ratio(np.maximum(beam, FOLLOWED_BEAM * beam.max()) * (modes >= 2), modes**2, 0)
            per_l = (
                pseudo[c, c, :-1] / one.sky.mean_square_weight for c in own[[0, -1]][: one.parts]
            )
            padded = (np.pad(x, (0, modes.size - x.size), "edge") for x in per_l)
            lines = np.array([smooth_spectra.split_lines(one.operator, x)[1] for x in padded])
            windows = np.einsum("iinccl->incl", bands.response(one, one).matrix)[:, :-1]
            measured, f_sky = raw[own, own], bands.f_sky(one, one)
            spectra += list(explaining(windows, measured, noise[own], start, lines, edges, f_sky))
        result = np.zeros((len(spectra), len(spectra), modes.size))
        autos(result)[:] = spectra
        if len(spectra) == 1:
            return result
        return self._with_coherence(result, raw, noise, self._noise_spectra(noises))

    def _with_coherence(self, spectra: Array, raw: Array, noise: Array, nl: Array) -> Array:
        """Add the spectra between the outputs, from their coherence averaged about each node.

        Between the nodes, it follows the share of each output's power that is not noise. That is
        given as raw moments [channel, sub-band], and as `nl` [output, l].
        """
        edges, f_sky = self.bands.coupling.edges, self.volume[0] / (4 * np.pi)
        weights = band_hats(edges, f_sky, centres(edges)) * np.diff(edges**2) + 1e-9
        hats = band_hats(edges, f_sky, self.geometry.modes)
        signal = autos(self._coupled(spectra))[self._main, :-1]
        mean = signal + noise[self._main]
        levels = ratio(raw, self._mean_squares, 0)[np.ix_(self._main, self._main)]
        size = np.sqrt(np.abs(mean / autos(self._mean_squares)[self._main]))
        nodes = ratio(levels, size[:, None] * size, 0) @ weights.T
        size = np.sqrt(autos(nodes))
        coherence = ratio(nodes, size[:, None] * size, 0) @ hats
        share = (ratio(signal, mean, 1) @ weights.T / weights.sum(axis=1)) @ hats
        size, total = np.sqrt(ratio(autos(spectra), share, 0)), np.sqrt(autos(spectra) + nl)
        most = total[:, None] * total
        result = (coherence * size[:, None] * size).clip(-most, most)
        autos(result)[:] = autos(spectra)
        return result

    def norms(self, beams: Array) -> Array:
        means = self.bands.means > 0
        return ratio(beams @ means.T, self.beams @ means.T, 1)

    def unmasked_response(self, i: int, j: int) -> Array:
        return self.bands.means

    def response(self, i: int, j: int) -> Iterator[tuple[Pair, Array]]:
        i, j = sorted((i, j))
        x, y = (self.components.outputs[n].field for n in (i, j))
        matrix = self.bands.response(self._passes[x], self._passes[y]).matrix
        first, second = self._channels[x][0], self._channels[y][0]
        by_field = self.components.by_field
        for (c, u), (d, v) in itertools.product(enumerate(by_field[x]), enumerate(by_field[y])):
            terms = [
                block @ rows
                for (a, b), block in self._decoupling[i, j].items()
                if (rows := matrix[a - first, b - second, :, c, d])[:-1].any() or (u, v) == (i, j)
            ]
            if terms:
                yield (u, v), sum(terms[1:], terms[0])

    def mean_power(self, spectra: Array, masked: bool = True) -> Array:
        if masked:
            return self._decoupled(self._coupled(spectra))
        return super().mean_power(spectra, masked)

    def window_error(self, model: Array) -> Array:
        return np.zeros(len(self.components.pairs) * self.k.size)

    # Noise

    def _noise_spectra(self, noises: Sequence[Noise]) -> Array:
        """[output, l]: the noise, as a spectrum that is the same all over the sky."""
        result = np.zeros((len(self.components.outputs), self.geometry.modes.size))
        for noise, own, one in zip(noises, self.components.by_field, self._passes, strict=False):
            level = one.sky.white_level(noise.variance)
            result[own] = level + (0 if noise.spectrum is None else noise.spectrum)
        return result

    def _raw_noise(self, noises: Sequence[Noise]) -> Array:
        """The mean raw moments of the noise."""
        count = len(self._owners)
        result = np.zeros((count, count, len(self.bands.coupling.means)))
        for noise, own, one in zip(noises, self._channels, self._passes, strict=False):
            result[own, own] = self.bands.white_noise(one, noise)
            if noise.spectrum is not None:
                matrix = self.bands.response(one, one).matrix
                result[own, own] += np.einsum("iinccl,l->in", matrix, noise.spectrum)
        return result

    def noise(self, noises: Sequence[Noise]) -> NoiseMoments:
        result = NoiseMoments.zeros(len(self.components.outputs), self.k.size)
        if noises:
            result.mean[:] = autos(self._decoupled(self._raw_noise(noises)))
        return result

    def _unevenness(self, noises: Sequence[Noise]) -> tuple[Array, Array]:
        """As the `shift` [channel] and `spread` [channel, channel] of `NoiseMoments`, in N_l."""
        shift, spread = np.zeros(len(self._passes)), np.zeros((len(self._passes),) * 2)
        uneven = [field for field, noise in enumerate(noises) if noise.variance.size > 1]
        for x, y in itertools.combinations_with_replacement(uneven, 2):
            # A pixel adds to the variance as M^4, and to the mean as M^2.
            square = self._passes[x].sky.weights * self._passes[y].sky.weights
            if total := dot(square, square):
                a, b, cell = noises[x].variance, noises[y].variance, 4 * np.pi / square.size
                crowded = dot(square, square, a) / total
                spread[x, y] = spread[y, x] = dot(square, square, a - crowded, b) / total * cell**2
                if x == y:
                    shift[x] = (crowded - dot(square, a) / dot(square)) * cell
        return shift[self._owners], spread[np.ix_(self._owners, self._owners)]

    # Errors

    def _signal(self, model: ErrorModel) -> Array:
        spectra = model.spectra.copy()
        np.abs(autos(spectra), out=autos(spectra))
        return spectra

    def counted_covariance(self, model: ErrorModel, masked_spectra: Array | None = None) -> Array:
        spectra, coupling = self._signal(model), self.bands.coupling
        raw = self._coupled(spectra) + self._raw_noise(model.noises)
        levels = ratio(raw[..., :-1], self._mean_squares, 0)
        shift, spread = self._unevenness(model.noises)
        autos(levels)[:] = np.abs(autos(levels) + np.outer(shift, coupling.means[:-1].sum(axis=1)))
        # A sub-band scatters more if its power is uneven in l, or if it has fewer modes.
        own = (autos(spectra) + self._noise_spectra(model.noises))[self._outputs]
        means = coupling.means[:-1, :-1]
        density = 1 / (2 * np.arange(means.shape[1]) + 1)
        flat = (means > 0) / np.diff(coupling.edges)[:, None]
        excess = np.empty(autos(levels).shape)
        for channel, level in enumerate(autos(levels)):
            shares = means * own[channel, : means.shape[1]]
            shares += flat * np.maximum(level - shares.sum(axis=1), 0)[:, None]
            found = np.square(ratio(shares, shares.sum(axis=1, keepdims=True), 0)) @ density
            excess[channel] = found / (np.square(flat) @ density) / self._kept[channel]
        scale = excess**0.25
        terms = [self._decoupling[pair] for pair in self.components.pairs]
        levels *= scale[:, None] * scale
        return decoupled_covariance(coupling, self._masks, levels, spread, terms)

    @cached_property
    def _kept(self) -> Array:
        """[channel, sub-band]: the share of the modes of B that a pure channel keeps; else 1."""
        result = np.ones((len(self._owners), len(self.bands.coupling.means) - 1))
        for own, one in zip(self._channels, self._passes, strict=True):
            if one.purifier is not None:
                white = np.einsum("iinccl->in", self.bands.response(one, one).matrix)[:, :-1]
                result[own[-1]] = np.minimum(white[-1] / white[1], 1)
        return result

    def doubt(self, model: ErrorModel) -> Array:
        spectra, edges, modes = self._signal(model), self.bands.coupling.edges, self.geometry.modes
        noise = autos(self._raw_noise(model.noises))[:, :-1]
        total = autos(self._coupled(spectra))[:, :-1] + noise
        near = (modes * _NEAR >= edges[:-1, None]) & (modes < edges[1:, None] * _NEAR)
        spread, shares = self._unevenness(model.noises)[1], []
        for i, (field, part, _) in enumerate(self.components.outputs):
            one, c = self._passes[field], self._main[i]
            own = c - self._channels[field][0]
            rows = self.bands.response(one, one).matrix[own, own, :-1, part, part]
            share = np.abs(1 - ratio((rows * near) @ spectra[i, i] + noise[c], total[c], 1))
            share += ratio(spread[c, c] * self._mean_squares[c, c] ** 2, total[c] ** 2, 0)
            shares.append((self.bands.shares > 0) * (share + bool(one.sky.templates)))
        worst = np.max(shares, axis=2)
        return self.flat(np.maximum(worst[:, None], worst))

    @property
    def row_work(self) -> float:
        size = super().row_work
        return _SOLVE * (size + 1e4) if any(one.purifier for one in self._passes) else size

    @property
    def telling_rows(self) -> Array:
        rows = np.arange(self.k.size)
        if self.geometry.weights.size <= _ALL_TELLING:
            return rows >= 0
        # The errors depart most from the quick ones where each filter scale begins.
        starts = [ell.start for ell in self.bands.ladder.ranges.values()]
        first = np.searchsorted(self.bands.edges[:-1], starts)
        last = max(int(self.bands.resolved.sum()) - 1, 0)
        return np.isin(rows, [1, *first, 2 * first[-1], last, rows[-1]])

    @property
    def volume(self) -> Array:
        return np.full(self.k.size, 4 * np.pi * min(self.bands.f_sky(a, a) for a in self._passes))

    @property
    def white_scatter(self) -> Array:
        return 8 * np.pi / (np.diff(self.bands.edges**2) * self.volume)

    def usable(self, a: int, b: int) -> Array:
        return self.bands.usable(self._passes[a], self._passes[b])

    def gradients(self, fields: Sequence[Prepared], rows: Array, reduce: Reduce[T]) -> dict[int, T]:
        passes, outputs, pairs = self._passes, self.components.outputs, self.components.pairs
        needed = {outputs[i].field for row in rows for i in pairs[row // self.k.size]}
        analysed: dict[int, list[Analysed]] = {
            field: list(passes[field].each_scale(fields[field])) for field in needed
        }

        def half(own: int, other: int, weights: Array) -> Array:
            found = passes[own].gradient(passes[other], analysed[other], weights)
            return found * fields[other].amplitude

        def work(row: int) -> T:
            (i, j), band = pairs[row // self.k.size], row % self.k.size
            x, y, means = outputs[i].field, outputs[j].field, self.bands.coupling.means
            weights = np.zeros((passes[x].channels, passes[y].channels, means.shape[1]))
            for (c, d), block in self._decoupling[i, j].items():
                weights[c - self._channels[x][0], d - self._channels[y][0]] = block[band] @ means
            size = float(np.abs(weights[..., :-1]).max())
            gradient: list[Array | None] = [None] * len(fields)
            if x == y and size > 0:
                gradient[x] = half(x, x, (weights + weights.swapaxes(0, 1)) / size)
            elif size > 0:
                gradient[x] = half(x, y, weights / size)
                gradient[y] = half(y, x, weights.swapaxes(0, 1) / size)
            return reduce(row, gradient, size / 2)

        return dict(zip(rows, self.bank.each_scale(work, scales=rows.tolist()), strict=True))
