"""The windows of the pure B, and its response to noise, from random probes.

A pseudo-spectrum is the mean of (z . K P)^2 over random phases z in a sub-band. So a row of its
windows is the spectrum of y = K^T z, and the sum of N y^2 is what noise of variance N adds.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from ..._base.arrays import Array, dot, inner, ratio
from ..._base.progress import bar
from ..._core.noise import Noise
from .high_pass import Analysed, HighPass
from .pure_b import Purifier
from .rings import filtered, summed_power

# A probe scatters by the share of its modes that the fit of E takes, and by uneven weights. So a
# sub-band gets this many probes times their sum; and one that only fills the rest gets fewer.
_PROBES, _PROBES_OF_FILLING, _MOST_PROBES = 26, 4, 16
# The lowest multipoles rule the leak of a steep sky, and a row's probes hold few of their modes.
# So from l = 2, each has this many skies of its own, which serve the rows far above it.
_COLUMNS, _FAR = (5, 7, 5, 4, 3, 2, 2, 2, 1, 1, 1, 1, 1, 1), 2
_LEAST_LEAK = 0.02  # of E, over that of B, for which it has them too
PURE = 2
"""The channel."""


def _phases(size: int, rng: np.random.Generator, kind: Any) -> Array:
    """[m, l]: coefficients of unit size."""
    alm = np.triu(np.exp(2j * np.pi * rng.random((size, size))))
    alm[0] = np.sign(alm[0].real)
    return alm.astype(kind)


def _pulled_back(high_pass: HighPass, channel: int, alm: Array) -> Array:
    """The transpose of one channel, applied to coefficients [m, l]."""
    ladder, by_scale = high_pass.ladder, {}
    for scale, ell in ladder.ranges.items():
        if ell.start < len(alm):
            own = filtered(alm, (high_pass.restore[channel] * ladder.taken(scale))[: len(alm)])
            channels = range(high_pass.channels)
            by_scale[scale] = Analysed([own * (one == channel) for one in channels])
    return high_pass.adjoint(by_scale)


class PureWindows:
    """For the sub-bands whose `means` [sub-band, l] are given. `wanted` ones get more probes."""

    def __init__(
        self, passes: Sequence[HighPass], means: Array, wanted: Array, progress: bool
    ) -> None:
        self._pure = [(one, PURE) for one in passes if one.purifier is not None]
        self._channels = self._pure + [(one, 0) for one in passes]
        self.rows: dict[Any, list[Array]] = defaultdict(list)
        """For two of (filter, channel): [sub-band][source, source, l]."""
        self.white: dict[Any, list[float]] = defaultdict(list)
        """Likewise: the response to white pixel noise of N_l = 1 in both."""
        self._squares: dict[HighPass, list[Array]] = defaultdict(list)
        weights = [one.sky.weights for one, _ in self._pure]
        self._unevenness = 2 * max(1 - dot(w, w) / (dot(w) * w.max()) for w in weights)
        steps = bar(progress, "pure B", iterable=range(len(means)), unit="band")
        for index in steps:
            self._probe(index, means[index], _PROBES if wanted[index] else _PROBES_OF_FILLING)
        starts = (means > 0).argmax(axis=1)
        probed = np.sum([self.rows[key, key] for key in self._pure], axis=0)
        for ell, count in enumerate(_COLUMNS, 2):
            replaced = (starts >= _FAR * ell) | (count == 2 * ell + 1)
            leaks = probed[replaced, ..., ell]
            for part in (0, 1) if (replaced & wanted).any() else ():
                if np.median(ratio(leaks[:, part, part], leaks[:, 1, 1], 1)) > _LEAST_LEAK:
                    for pair, power in self._column(part, ell, count, means.shape[1]).items():
                        for index in np.flatnonzero(replaced):
                            self.rows[pair][index][part, part, ell] = means[index] @ power

    def _column(self, part: int, ell: int, count: int, size: int) -> dict[Any, Array]:
        """[l]: the pure pseudo-spectra that the E or B of one multipole gives.

        Its modes are shared out between `count` skies, with random signs.
        """
        sums: dict[Any, Any] = defaultdict(float)
        signs = np.random.default_rng([8, part, ell]).choice([-1, 1], 2 * ell + 1)
        for index in range(count):
            own = signs * (np.arange(signs.size) % count == index)
            alm, found = np.zeros((2, ell + 1, ell + 1), complex), {}
            alm[part, :, ell] = np.append(own[0], (own[1::2] + 1j * own[2::2]) / np.sqrt(2))
            for key in self._pure:
                sky, purifier = key[0].sky, cast(Purifier, key[0].purifier)
                wave = key[0].operator.prepare(sky.rings.synthesis(alm, sky.free_threads, 2))
                cleaned = purifier(wave.weighted, only_b=bool(part)) * wave.amplitude
                found[key] = sky.analyse(cleaned, size - 1)[1]
            for a, b in itertools.product(found, repeat=2):
                sums[a, b] += summed_power(found[a], found[b]) / (2 * np.arange(size) + 1)
        return sums

    def _probe(self, index: int, means: Array, effort: int) -> None:
        size = 1 + np.flatnonzero(means)[-1]
        root = np.sqrt(means[:size] / means.sum() / (2 * np.arange(size) + 1))
        rows: dict[Any, Any] = defaultdict(float)
        white: dict[Any, float] = defaultdict(float)
        squares: dict[HighPass, Any] = defaultdict(float)
        fell: dict[HighPass, float] = defaultdict(float)
        sky, whole, left = self._pure[0][0].sky, 0.0, 0.0
        for probe in range(_MOST_PROBES):
            rng = np.random.default_rng([7, index, probe])
            alm = filtered(_phases(size, rng, np.result_type(sky.weights, np.complex64)), root)
            maps = {key: _pulled_back(*key, alm) for key in self._channels}
            bases = {key: key[0].sky.basis(rng) for key in maps}
            found = {key: bases[key].project(y) for key, y in maps.items()}
            for a, b in itertools.product(self._pure, self._channels):
                rows[a, b] += bases[a].per_mode(found[a], found[b], sky.modes.size)
                white[a, b] += inner(maps[a], maps[b]) / sky.pixel_area if b[1] == PURE else 0
            for key in self._pure:
                own, y = key[0].sky, maps[key]
                squares[key[0]] += np.array([y.real**2, y.imag**2], "f4")
                wave = own.analyse_adjoint(np.stack([0 * alm, alm]))
                plain = wave * own.weights
                fell[key[0]] += inner(plain, plain) / (own.pixel_area * own.mean_square_weight)
                whole, left = whole + inner(wave, plain), left + inner(wave, y)
            if probe + 1 >= effort * (whole / left - 1 + self._unevenness):
                break
        # Most of a probe's scatter is in its share on the kept pixels, whose mean is known.
        for a, b in itertools.product(self._pure, self._channels):
            factor = means.sum() / np.sqrt(fell[a[0]] * fell.get(b[0], fell[a[0]]))
            self.rows[a, b].append(rows[a, b] * factor)
            self.white[a, b].append(white[a, b] * factor)
        for one, summed in squares.items():
            self._squares[one].append(summed * np.float32(means.sum() / fell[one]))

    def noise(self, high_pass: HighPass, noise: Noise) -> Array:
        """[sub-band]: what the white part of a field's noise adds to its pure BB."""
        variance = np.broadcast_to(noise.variance, high_pass.sky.weights.shape)
        imbalance = 0 if noise.imbalance is None else noise.imbalance
        of_q, of_u = variance * (1 + imbalance), variance * (1 - imbalance)
        return np.array([dot(q, of_q) + dot(u, of_u) for q, u in self._squares[high_pass]])
