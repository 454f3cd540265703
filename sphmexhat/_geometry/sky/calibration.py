"""The small part of the bands' windows that the mask's coupling does not explain.

The filtered map H is not quite a stationary field under the mask, since G*(M t) / G*M differs from
G*t near the gaps. A sky is drawn in each of a few broad ranges of l, and measured both ways. The
ideal way has a mean that the coupling gives exactly, and the difference D scatters little. A closed
form to first order in the mask's power says how D is spread within a range. It is linear in the
spectrum, so one calibration serves every map under the mask.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._base import healpix
from ..._base.arrays import Array, ratio
from ..._core.control_variate import averaged_noise
from ..._core.noise import Noise
from ..._core.operator import MaskedFilter
from ..._core.realisation import even_phases
from .coupling import Coupling, MaskCorrelations
from .harmonics import Harmonics
from .high_pass import Analysed, HighPass, Ladder, pseudo_spectra

_WORK, _OVERHEAD = 1.1e6, 2e4  # pixels of all the draws in a range, and the overhead of one
_MOST_DRAWS = 32
_PRECISION = 0.06  # of an error bar, at which a range's draws stop
_SLOPES = np.array([-3, 1])
# The ranges' edges, over the first multipole of the filter scale: for many draws, and for one.
_RANGES, _FEW_RANGES = (1 / 3, 0.65, 1, 1.4, 2.5, 4), (0.65, 1.4)
_UNFILTERED_RANGES = (1, 2, 3, 4, 7, 16)  # where only the mean and the dipole are taken out
_LEAST_NSIDE = 16
_SMOOTH_FROM = 40  # multipoles in a range


def _smoothed(cross: Array, ideal: Array, ell: Array) -> None:
    """Within a range, make the cross term [..., l] a smooth multiple of the ideal spectrum."""
    if ell.size >= _SMOOTH_FROM and (ideal[ell] > 0).all():
        x = np.vander(np.log(ell / ell.mean()), 4)
        fitted = np.linalg.pinv(x * np.sqrt(ell)[:, None]) * np.sqrt(ell)
        cross[..., ell] = (cross[..., ell] / ideal[ell]) @ fitted.T @ x.T * ideal[ell]


class ScaleCalibration:
    """The calibration of one filter scale, on the coarsest pixels that resolve its multipoles."""

    def __init__(self, passes: Sequence[HighPass], coupling: Coupling, scale: int) -> None:
        self.passes, self.coupling, self.scale = list(passes), coupling, scale
        ladder, own = passes[0].ladder, passes[0].sky.nside
        self.ell = ladder.ranges[scale]
        nside = max(_LEAST_NSIDE, 2 ** int(np.ceil(np.log2(self.ell.stop / 2))))
        self.filters, self.averages = [one.plain for one in passes], None
        if nside < own and healpix.is_power_of_two(own):
            sigma = ladder.sigma[: scale + 1]  # with the next, which says where this one stops
            coarse = Ladder(sigma, min(ladder.size, 3 * nside))
            reach = sigma[: max(scale, 1)]
            skies, self.averages = zip(
                *(one.sky.degraded(nside, reach) for one in self.filters), strict=True
            )
            self.filters = [HighPass(MaskedFilter(sky, np.inf), coarse) for sky in skies]
        sky = self.filters[0].sky
        self.size = sky.modes.size
        self.draws = int(np.clip(_WORK / (sky.weights.size + _OVERHEAD), 1, _MOST_DRAWS))
        ratios = _RANGES if self.draws > 1 else _FEW_RANGES
        starts = [2, *np.multiply(ratios, self.ell.start)] if scale else _UNFILTERED_RANGES
        kept = {round(start) for start in starts if 1 <= start < self.size / 1.2}
        self.edges = [*sorted(kept), self.size]

    @cached_property
    def _own_coupling(self) -> Coupling:
        """The coupling of the masks on the pixels that the skies are drawn on."""
        if self.averages is None:
            return self.coupling
        masks = MaskCorrelations([one.sky for one in self.filters], self.filters[0].ladder.size)
        return Coupling(masks, self.coupling.edges)

    def _banded(self, spectra: Array) -> Array:
        """[..., sub-band and beyond], from spectra that may stop short of the map's own."""
        means, size = self.coupling.means, spectra.shape[-1] - 1
        return spectra @ means[:, [*range(size), -1]].T

    def _sky(self, start: int, stop: int, index: int) -> Array:
        """[1, mode]: the coefficients of a sky with C_l = (start / l)^2 in one range."""
        sky, rng = self.filters[0].sky, np.random.default_rng([6, index])
        basis, real = sky.basis(rng, max(stop, 3)), sky.weights.dtype
        root = ratio(start * (sky.modes >= start) * (sky.modes < stop), sky.modes, 0)
        return even_phases(basis, 1, index, rng, real) * root.astype(real)[basis.mode]

    def _both_ways(self, one: HighPass, numbers: Array, stop: int) -> list[Analysed]:
        """One sky through a filter: the ideal result, and the real one less that."""
        sky = one.sky
        basis = Harmonics(sky.rings, max(stop, 3), lambda: sky.free_threads)

        def field(beam: Array) -> Array:
            alm = numbers * beam.astype(sky.weights.dtype)[basis.mode]
            return basis.expand(np.pad(alm, ((0, one.parts - 1), (0, 0))))

        prepared = one.operator.prepare(field(np.ones(self.size)))
        real, amplitude = one.on_scale(self.scale, prepared), prepared.amplitude
        del prepared
        ideal = one.analysed(self.scale, field(1 - one.gaussians[self.scale]) * sky.weights)
        pairs = zip([*real.channels, real.values], [*ideal.channels, ideal.values], strict=True)
        for x, y in pairs:  # in place, since every filter's are held at once
            if x is not None and y is not None:
                x *= amplitude
                x -= y
        return [ideal, real]

    def _drawn(self, start: int, stop: int, index: int) -> Array:
        """The `_spectra` of one sky."""
        numbers = self._sky(start, stop, index)
        twice = [one for one in self.filters for _ in range(2)]
        ways = [way for one in self.filters for way in self._both_ways(one, numbers, stop)]
        return pseudo_spectra(twice, self.scale, ways)

    @cached_property
    def _spectra(self) -> list[Array]:
        """[range][channel, channel, l and beyond], each filter's ideal channels, then its D."""
        result = []
        is_d = np.concatenate([np.repeat([False, True], one.parts) for one in self.filters])
        spans = list(itertools.pairwise(self.edges))
        sums, counts = [np.zeros(1)] * len(spans), np.zeros(len(spans), int)
        wanted = counts + 1
        while (needy := np.flatnonzero(counts < wanted)).size:
            for place in needy:
                sums[place] = sums[place] + self._drawn(*spans[place], counts[place])
            counts[needy] += 1
            result = [total / count for total, count in zip(sums, counts, strict=True)]
            # The scatter of D times the ideal, in error bars, for a red sky and for a blue one.
            own = self._banded(np.einsum("riil->ril", result))[..., :-1]
            skies = np.float_power(self.edges[:-1], _SLOPES[:, None])[..., None, None] * own
            share = ratio(skies[:, :, is_d].sum(2), skies[:, :, ~is_d].sum((1, 2))[:, None], 0)
            wanted = np.minimum(share.max(axis=(0, 2)) / _PRECISION**2, self.draws)
        return result

    def _leak(self, high_pass: HighPass) -> Array:
        """[l]: how the variance of G*(M t) - (G*M)(G*t), which D follows, depends on that of t."""
        masks, sky = self.coupling.masks, high_pass.sky
        place, nodes, size = masks.place(sky), masks.nodes, sky.modes.size
        g = sky.gaussian(high_pass.ladder.sigma[self.scale - 1] if self.scale else np.pi)
        mask = masks.spectra[place, place][:size]
        total = nodes.beam(nodes.profile(g * g) * masks.between(place, place), size)
        mixed = nodes.beam(nodes.profile(g) * nodes.profile(mask * g), size)
        leak = total - 2 * g * mixed + g * g * (sky.multiplicity @ (mask * g * g))
        return np.maximum(leak, 1e-12 * total.max()) * sky.multiplicity

    def rows(self, a: HighPass, b: HighPass) -> Array:
        """[component, sub-band and beyond, l]: this scale's part of the calibrated windows."""
        ideal = self.coupling.rows(a, b)[self.scale]
        first_order, parts = self.coupling.near_gaps(a, b, self.scale), np.arange(len(ideal))
        first, second = (self.filters[self.passes.index(one)] for one in (a, b))
        coarse = self._own_coupling.near_gaps(first, second, self.scale)
        rows = ideal + first_order[0] + first_order[1]
        starts = np.cumsum([0] + [2 * one.parts for one in self.passes])
        i, j = (starts[self.passes.index(one)] + parts for one in (a, b))
        leak = np.sqrt(self._leak(a) * self._leak(b))
        for span, spectra in zip(itertools.pairwise(self.edges), self._spectra, strict=True):
            ell = np.arange(1 if span[0] == self.edges[0] else span[0], span[1])
            drawn = (span[0] / ell) ** 2 * (ell >= max(span[0], a.sky.spin, b.sky.spin))
            cross = spectra[i, j + b.parts] + spectra[i + a.parts, j]
            own = np.sqrt(np.abs(spectra[i[0], i[0]] * spectra[j[0], j[0]]))
            _smoothed(cross, own, ell[(ell >= self.ell.start) & (ell < self.ell.stop)])
            # Of what is left, the cross term is spread as the ideal window, and D^2 as the leak.
            # Coarse pixels blunt the edges, and lose as much of D^2 in every order.
            known = [term[..., ell] @ drawn for term in coarse]
            square = self._banded(spectra[i + a.parts, j + b.parts]) - known[1]
            square *= ratio(first_order[1][..., ell] @ drawn, known[1], 1).clip(1, 2)
            for left, shape in (
                (self._banded(cross) - known[0], np.abs(ideal[..., ell])),
                (square, leak[ell]),
            ):
                rows[..., ell] += ratio(left, shape @ drawn, 0)[..., None] * shape
        return rows

    def noise(self, high_pass: HighPass, noise: Noise) -> Array:
        """[part, sub-band and beyond]: how the filter changes the mean of white noise."""
        place = self.passes.index(high_pass)
        one = self.filters[place]
        sky, total = one.sky, np.zeros(1)
        if self.averages is not None:
            noise = averaged_noise(noise, high_pass.sky, sky, self.averages[place])
        rng = np.random.default_rng(8)
        for _ in range(self.draws):
            bits = rng.integers(2, size=sky.weights.size * one.parts, dtype=np.int8)
            signs = (2 * bits - 1).astype(sky.weights.dtype)
            values = noise.scaled(signs.view(np.result_type(signs, "c8")) if sky.spin else signs)
            field = one.operator.prepare(values)
            real = pseudo_spectra([one], self.scale, [one.on_scale(self.scale, field)])
            plain = one.analysed(self.scale, values * sky.weights)
            total = total + real * field.amplitude**2
            total -= pseudo_spectra([one], self.scale, [plain], restored=False)
        return self._banded(np.einsum("iil->il", total)) / self.draws
