"""Pseudo-spectra of maps from which the large scales have been taken, so that they cannot leak.

On the kept pixels, H = t - G*(M t) / G*M. Each multipole of M H is taken from the narrowest
Gaussian of a ladder that has l sigma >= 1.3, and divided by the full-sky response (1 - G_l).

A pseudo-spectrum has one entry after its multipoles: the variance that lies beyond them. A field's
*channels* are its outputs, followed by its pure B if it has one.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ..._base.arrays import Array, dot, inner
from ..._core.operator import MASK_FLOOR, MaskedFilter, Prepared
from .pure_b import Purifier
from .rings import filtered, summed_power
from .sphere import Sphere

_LEAST_PRODUCT = 1.3  # l sigma
_STEP = 4
_LOWEST_START = 6  # l; below it, the mean is all that is taken out


def ladder_for_bands(nside: int, last: int) -> Array:
    """The widths in radians that bands below l = `last` need, from the widest to 2.5 pixels."""
    starts = max(nside / 2, _LOWEST_START) / _STEP ** np.arange(8.0)
    starts = starts[starts >= _LOWEST_START][::-1]
    return _LEAST_PRODUCT / starts[: max(1, np.count_nonzero(np.round(starts) < last))]


def width_at(ell: Array, ladder: Array) -> Array:
    """The width of the Gaussian that each multipole is taken with; pi where there is none."""
    return np.append(np.pi, ladder)[
        np.searchsorted(np.round(_LEAST_PRODUCT / ladder), ell, "right")
    ]


@dataclass(frozen=True, eq=False)
class Ladder:
    """Which filter scale each of the first `size` multipoles is taken from; 0 is no filter."""

    sigma: Array
    size: int

    @cached_property
    def ranges(self) -> dict[int, range]:
        starts = np.minimum(np.round(_LEAST_PRODUCT / self.sigma), self.size).astype(int)
        spans = itertools.pairwise([0, *starts, self.size])
        return {scale: range(a, b) for scale, (a, b) in enumerate(spans) if b > a}

    @property
    def top(self) -> int:
        """The last scale, from which the variance beyond the multipoles is taken too."""
        return max(self.ranges)

    def taken(self, scale: int) -> Array:
        """[l and beyond]: whether it comes from this scale."""
        ell, own = np.arange(self.size + 1), self.ranges[scale]
        return (ell >= own.start) & (ell < own.stop + (scale == self.top))


class Analysed(NamedTuple):
    """One filter scale of one field."""

    channels: Sequence[Array] | Array
    """[channel][m, l], as far as the scale serves."""
    values: Array | None = None
    """M H itself, on the top scale."""


class HighPass:
    """The ladder of filters under one mask."""

    def __init__(self, operator: MaskedFilter, ladder: Ladder) -> None:
        self.operator, self.ladder, self.sky = operator, ladder, cast(Sphere, operator.geometry)
        sky, size = self.sky, ladder.size
        self.parts = 1 + bool(sky.spin)
        self.purifier = None if getattr(sky, "e_over_b", None) is None else Purifier(sky)
        self.channels = self.parts + (self.purifier is not None)
        self.gaussians = np.array(
            [np.zeros(sky.modes.size), *(sky.gaussian(s, sky.spin) for s in ladder.sigma)]
        )
        """[scale, l]."""
        self.restore = np.ones((self.channels, size + 1))
        """[channel, l and beyond]."""
        for scale, ell in ladder.ranges.items():
            self.restore[: self.parts, ell] = 1 / (1 - self.gaussians[scale, ell])
        self._gains: dict[int, Array] = {}

    @cached_property
    def plain(self) -> "HighPass":
        """The same filters, without the user's templates and without a pure B."""
        if not (self.sky.templates or self.purifier):
            return self
        sky = replace(self.sky, templates=(), **({"e_over_b": None} if self.purifier else {}))  # type: ignore[arg-type]
        return HighPass(self.operator.on(sky), self.ladder)

    def _beam(self, scale: int) -> Array:
        return self.gaussians[scale, : self.sky.lmax(self.ladder.sigma[scale - 1]) + 1]

    def _gain(self, scale: int) -> Array:
        """M / G*M."""
        if (gain := self._gains.get(scale)) is None:
            sky, operator, sigma = self.sky, self.operator, self.ladder.sigma[scale - 1]
            beam = sky.gaussian(sigma)[: sky.lmax(sigma) + 1]
            gain = sky.rings.synthesis(filtered(operator.analysed_mask, beam), sky.free_threads)
            gain[gain < MASK_FLOOR * gain.max()] = np.inf
            np.divide(sky.weights, gain, out=gain)
            if (len(self._gains) + 1) * gain.nbytes <= operator.budget:
                self._gains[scale] = gain
        return gain

    def analysed(self, scale: int, weighted: Array) -> Analysed:
        """A masked map as it stands, on the multipoles of one scale."""
        alm = self.sky.analyse(weighted, self.ladder.ranges[scale].stop - 1)
        is_top = scale == self.ladder.top
        return Analysed(list(self.sky.coefficient_parts(alm)), weighted if is_top else None)

    def on_scale(self, scale: int, data: Prepared) -> Analysed:
        """M H over the field's amplitude."""
        sky, size = self.sky, self.ladder.ranges[scale].stop
        if not scale:
            alm = np.ascontiguousarray(data.coefficients[..., :size, :size])
            whole = None if self.ladder.top else data.weighted
            return Analysed(list(sky.coefficient_parts(alm)), whole)
        values = filtered(data.coefficients, self._beam(scale))
        values = sky.rings.synthesis(values, sky.free_threads, sky.spin)
        values *= self._gain(scale)
        return self.analysed(scale, np.subtract(data.weighted, values, out=values))

    def each_scale(self, data: Prepared) -> Iterator[Analysed]:
        """`on_scale` for each in turn, with every channel."""
        pure = []
        if self.purifier is not None:
            pure = [self.sky.analyse(self.purifier(data.weighted), self.ladder.size - 1)[1]]
        for scale, ell in self.ladder.ranges.items():
            channels, values = self.on_scale(scale, data)
            yield Analysed([*channels, *(alm[: ell.stop, : ell.stop] for alm in pure)], values)

    def adjoint(self, by_scale: Mapping[int, Analysed]) -> Array:
        """The transpose of `each_scale`, as a field on the pixels."""
        sky, size = self.sky, self.ladder.size
        kind = np.result_type(sky.weights, np.complex64)
        total = np.zeros(sky.weights.size, kind if sky.spin else sky.weights.dtype)
        pure = np.zeros((2, size, size) if self.purifier else 0, kind)
        for scale, (channels, beyond) in by_scale.items():
            for alm in channels[self.parts :]:
                pure[1, : len(alm), : len(alm)] += alm
            alm = np.asarray(channels[:2]) if sky.spin else channels[0]
            if beyond is None and not alm.any():
                continue
            values = sky.analyse_adjoint(alm)
            if beyond is not None:
                values += beyond
            total += values
            if scale:
                beam = self._beam(scale)
                values *= self._gain(scale)
                values = filtered(sky.analyse(values, beam.size - 1), beam)
                total -= sky.rings.synthesis(values, sky.free_threads, sky.spin)
            del values
        if self.purifier is not None and pure.any():
            total += self.purifier.adjoint(sky.analyse_adjoint(pure))
        total = sky.weigh(total)
        return total if sky.spin else total - sky.weights * (dot(total) / dot(sky.weights))

    def gradient(self, other: "HighPass", partner: Sequence[Analysed], weights: Array) -> Array:
        """The derivative by this field of a weighted sum of its pseudo-spectra with another.

        `weights` is [own channel, other's channel, l and beyond], and `partner` is by scale.
        """
        ladder, by_scale = self.ladder, {}
        weights = weights * self.restore[:, None] * other.restore
        weights[..., :-1] /= 2 * np.arange(ladder.size) + 1
        beyond = np.trace(weights[: self.parts, : self.parts, -1]) / (4 * np.pi * self.parts)
        for (scale, ell), (channels, values) in zip(ladder.ranges.items(), partner, strict=True):
            beams, whole = (weights * ladder.taken(scale))[..., : ell.stop], None
            if values is not None and beyond and self.parts == other.parts:
                beams[range(self.parts), range(self.parts)] -= beyond
                whole = values * float(beyond * self.sky.pixel_area)
            if beams.any():
                own = np.zeros((self.channels, *channels[0].shape), channels[0].dtype)
                for i, j in zip(*np.nonzero(beams.any(axis=-1)), strict=True):
                    own[i] += filtered(channels[j], beams[i, j])
                by_scale[scale] = Analysed(own, whole)
        return self.adjoint(by_scale)


def _between(first: Analysed, second: Analysed, ell: range, size: int) -> Array:
    """[channel, channel, l and beyond]: the pseudo-spectra of two fields on one scale."""
    sums = np.zeros((len(first.channels), len(second.channels), ell.stop))
    for (i, a), (j, b) in itertools.product(enumerate(first.channels), enumerate(second.channels)):
        sums[i, j] = sums[j, i] if first is second and j < i else summed_power(a, b)
    result = np.zeros((*sums.shape[:2], size + 1))
    result[..., ell] = sums[..., ell] / (2 * np.array(ell) + 1)
    x, y = first.values, second.values
    if x is not None and y is not None and x.dtype == y.dtype:  # E and B have a half each
        own = range(1 + np.iscomplexobj(x))
        beyond = inner(x, y) / x.size - sums[own, own].sum() / (4 * np.pi)
        result[own, own, -1] = beyond / len(own)
    return result


def pseudo_spectra(
    passes: Sequence[HighPass], scale: int, analysed: Sequence[Analysed], restored: bool = True
) -> Array:
    """[channel, channel, l and beyond]: for all the fields, and zero off this scale."""
    ladder, blocks = passes[0].ladder, {}
    for a, b in itertools.combinations_with_replacement(range(len(passes)), 2):
        blocks[a, b] = _between(analysed[a], analysed[b], ladder.ranges[scale], ladder.size)
        blocks[b, a] = blocks[a, b].swapaxes(0, 1)
    every = range(len(passes))
    result = np.vstack([np.hstack([blocks[a, b] for b in every]) for a in every])
    restore = np.vstack([one.restore for one in passes])
    return result * restore[:, None] * restore if restored else result
