"""The windows of the pure B, and its response to noise, from random probes.

A pseudo-spectrum is the mean of (z . K P)^2 over random phases z in a sub-band. So a row of its
windows is the spectrum of y = K^T z, and the sum of N y^2 is what noise of variance N adds.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.arrays import Array, dot, inner
from ..._base.progress import bar
from ..._core.noise import Noise
from .high_pass import Analysed, HighPass
from .rings import filtered

# A probe scatters by the modes that the fit of E takes. So a sub-band gets this many probes, times
# the modes that are taken over those that are left; and one that only fills the rest gets fewer.
_PROBES, _PROBES_OF_FILLING, _MOST_PROBES = 26, 4, 16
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
        steps = bar(progress, "pure B", iterable=range(len(means)), unit="band")
        for index in steps:
            self._probe(index, means[index], _PROBES if wanted[index] else _PROBES_OF_FILLING)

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
            if (probe + 1) * left >= effort * (whole - left):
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
