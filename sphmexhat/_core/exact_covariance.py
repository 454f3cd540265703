"""The Gaussian covariance of any statistic under its mask.

Each moment is a quadratic form t.Q t. If the data's covariance is C = A A^T, then

    Cov(a, b) = 2 tr(Q_a C Q_b C) = 2 E[(A^T Q_a x).(A^T Q_b x)],  with x = A times unit numbers.

One draw averages over every mode under a filter, so only rows with few modes need more. Where the
geometry has a coarse stand-in, those draws run on it, and the few on the samples correct them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array, chunks, ratio
from .._base.limits import require_memory
from .basis import Basis
from .covariance import mode_overlap
from .noise import Noise
from .probes import blended_variance
from .realisation import Latent, Realiser
from .statistic import StandIn, Statistic

DEFAULT_PRECISION = 0.015  # of the errors
_FIRST_WORK, _MORE_WORK, _ASKED_WORK = 5e5, 1.2e8, 4e9  # samples, times rows in the last two
_MOST_FIRST, _MOST_DRAWS = 8, 64
_SMALL = 2**17  # samples, up to which every draw serves every row


@dataclass(frozen=True)
class ExactCovariance:
    matrix: Array
    precision: Array
    """The relative standard error of each error bar."""
    whole: bool
    """Whether all rows had the same draws, so that even the smallest eigenvalues are good."""


class _Draws:
    """The products of the rows' vectors A^T Q x, draw by draw."""

    def __init__(self, statistic: Statistic, model: Array, noises: Sequence[Noise]) -> None:
        self.statistic, components = statistic, statistic.components
        self.realiser = Realiser(statistic.bank, components, statistic.transfer, model, noises)
        self.forecast = _white_scatter(statistic)
        self.grams: list[Array] = []

    def add(self, bases: Sequence[Basis], latent: Latent, rows: Array) -> None:
        statistic, geometry, first = self.statistic, self.statistic.geometry, not self.grams
        volumes = np.resize(statistic.volume, self.forecast.size)

        def vector(
            row: int, gradient: Sequence[Array | None], factor: float
        ) -> tuple[Array, float]:
            pieces = self.realiser.transpose(bases, gradient)
            flat = np.concatenate([p.reshape(-1).view(p.real.dtype) for p in pieces])
            peak = max(float(flat.max()), -float(flat.min())) or 1.0
            flat = np.multiply(flat, 1 / peak, out=flat).astype(np.float32, copy=False)
            if first:  # a vector that few modes make up will scatter from draw to draw
                signal = flat[: 2 * pieces[0].size].view(np.complex64).reshape(pieces[0].shape)
                shares = np.trace(bases[0].per_mode(signal, signal, geometry.modes.size))
                passed = (shares / geometry.multiplicity)[None]
                scatter = mode_overlap(passed, geometry.multiplicity, volumes[[row]]).item()
                scatter *= ratio(shares.sum(), float(flat @ flat), 0) ** 2
                self.forecast[row] = min(max(self.forecast[row], scatter), 2)
            return flat, peak * factor

        size = 2 * latent.signal.size + sum(white.nbytes // 4 for white in latent.white)
        require_memory(4 * size * (rows.size + 4), "the exact covariance", "ask for fewer scales")
        fields = statistic.bank.prepare(self.realiser.fields(bases, latent))
        found = statistic.gradients(fields, rows, vector)
        vectors, sizes = zip(*(found[row] for row in rows), strict=True)
        products = np.zeros((rows.size, rows.size))
        for part in chunks(vectors[0].size):
            block = np.array([one[part] for one in vectors], float)
            products += block @ block.T
        gram = np.full((self.forecast.size,) * 2, np.nan)
        gram[np.ix_(rows, rows)] = 2 * products * np.outer(sizes, sizes)
        self.grams.append(gram)

    def draw(self, rows: Array) -> tuple[list[Basis], Latent]:
        bases = self.realiser.bases(len(self.grams))
        latent = self.realiser.phases(bases, len(self.grams))
        self.add(bases, latent, rows)
        return bases, latent

    def _diagonals(self) -> np.ma.MaskedArray:
        return np.ma.masked_invalid([gram.diagonal() for gram in self.grams])

    @property
    def variance(self) -> Array:
        return self._diagonals().mean(axis=0).filled(np.nan)

    @property
    def correlation(self) -> Array:
        """Each entry from the draws that its two rows share, so that their errors cancel."""
        grams = np.array(self.grams)
        own = np.nansum(np.einsum("dii->di", grams)[:, :, None] * np.isfinite(grams), axis=0)
        return ratio(np.nansum(grams, axis=0), np.sqrt(own) * np.sqrt(own.T), 0)

    @property
    def uncertainty(self) -> Array:
        """The relative variance of `variance`."""
        diagonals = self._diagonals()
        count = np.maximum(diagonals.count(axis=0), 1)
        squares = np.square(ratio(diagonals.filled(np.nan), self.variance, 1) - 1)
        return blended_variance(np.nansum(squares, axis=0), count - 1, self.forecast) / count

    def refine(
        self, needy: Callable[[], Array], draw: Callable[[Array], object], asked: bool
    ) -> None:
        """Double the draws of the `needy` rows, until there are none or the work is spent."""
        size = self.statistic.geometry.weights.size
        left, wanted = (
            (_ASKED_WORK if asked else _MORE_WORK) / size,
            np.ones(self.forecast.size, bool),
        )
        while (wanted := wanted & needy()).any() and (asked or len(self.grams) < _MOST_DRAWS):
            rows = np.flatnonzero(wanted | (size <= _SMALL))
            if (count := min(len(self.grams), int(left / rows.size))) < 1:
                return
            for _ in range(count):
                draw(rows)
            left -= count * rows.size


def _white_scatter(statistic: Statistic) -> Array:
    """[row]: the relative variance of each moment for a white spectrum."""
    white = np.ones((len(statistic.components.pairs), statistic.geometry.modes.size))
    return np.nan_to_num(statistic.mode_overlap(white).diagonal()).clip(0, 2)


def _positive(correlation: Array) -> Array:
    values, vectors = np.linalg.eigh(correlation)
    result = (vectors * values.clip(0)) @ vectors.T
    root = np.sqrt(result.diagonal())
    return ratio(result, np.outer(root, root), 0)


class _TwoLevels:
    """Draws on the samples, the same ones on a stand-in, and many more on that alone."""

    def __init__(self, full: _Draws, stand_in: StandIn, model: Array) -> None:
        self.full, self.stand_in, self.rows = full, stand_in, stand_in.rows
        self.modes = stand_in.statistic.geometry.modes.size
        self.noises = stand_in.coarsening.noises(full.realiser.noises)
        self.same, self.many = (
            _Draws(stand_in.statistic, model[:, : self.modes], self.noises) for _ in range(2)
        )

    def draw(self, rows: Array) -> None:
        bases, latent = self.full.draw(rows)
        if (shared := np.flatnonzero(np.isin(self.rows, rows))).size:
            noises = self.full.realiser.noises
            coarse = self.stand_in.coarsening.latent(latent, bases[0], noises, self.noises)
            self.same.add(self.same.realiser.bases(0), coarse, shared)

    @property
    def uncertainty(self) -> Array:
        """That of the draws on the samples, of which only what the stand-in misses remains."""
        result, missed = (
            self.full.uncertainty,
            ratio(self.same.variance, self.full.variance[self.rows], 1),
        )
        result[self.rows] *= np.minimum(2 * (1 - missed) ** 2, 1)
        return result

    def correct(self, variance: Array, correlation: Array, uncertainty: Array) -> None:
        variance[self.rows] *= ratio(self.many.variance, self.same.variance, 1)
        correlation[np.ix_(self.rows, self.rows)] += self.many.correlation - self.same.correlation
        uncertainty[self.rows] += self.many.uncertainty


def _sampled(
    statistic: Statistic, model: Array, noises: Sequence[Noise], precision: float | None
) -> ExactCovariance:
    target, asked = (2 * (precision or DEFAULT_PRECISION)) ** 2, precision is not None
    full = _Draws(statistic, model, noises)
    first = 2 ** int(
        np.log2(np.clip(_FIRST_WORK / statistic.geometry.weights.size, 1, _MOST_FIRST))
    )
    stand_in = statistic.coarser(full.forecast > first * target)
    levels = None if stand_in is None else _TwoLevels(full, stand_in, model)
    draws = levels or full
    for _ in range(first):
        draws.draw(np.arange(full.forecast.size))
    full.refine(lambda: draws.uncertainty > target, draws.draw, asked)
    variance, correlation, uncertainty = full.variance, full.correlation, draws.uncertainty
    whole = levels is None and np.isfinite(full.grams[-1]).sum() == np.isfinite(full.grams[0]).sum()
    if levels is not None:
        many = levels.many
        many.draw(np.arange(levels.rows.size))
        many.refine(lambda: many.uncertainty > target, many.draw, asked)
        levels.correct(variance, correlation, uncertainty)
    error = np.sqrt(variance)
    matrix = _positive(correlation) * np.outer(error, error)
    return ExactCovariance(matrix, np.sqrt(uncertainty) / 2, bool(whole))


def unit_of_power(statistic: Statistic, model: Array, noises: Sequence[Noise]) -> float:
    """A power of 4 near the data's variance. Dividing by it keeps any unit within float32."""
    geometry = statistic.geometry
    variance = float((np.abs(statistic.observed(model)) @ geometry.multiplicity).max())
    for noise in noises:
        coloured = 0 if noise.spectrum is None else noise.spectrum @ geometry.multiplicity
        variance = max(variance, float(noise.for_errors.variance.max() + coloured))
    return 4.0 ** (math.frexp(variance)[1] // 2)


def exact_covariance(
    statistic: Statistic, model: Array, noises: Sequence[Noise], precision: float | None = None
) -> ExactCovariance:
    """That of the power, for Gaussian fields with this model and noise.

    `precision` is the relative error to reach on each error bar. The default bounds the work.
    """
    unit = unit_of_power(statistic, model, noises)
    model, noises = model / unit, [noise.for_errors.over(unit) for noise in noises]
    if (matrix := statistic.closed_covariance(model, noises)) is not None:
        found = ExactCovariance(matrix, np.zeros(len(matrix)), True)
    else:
        spectra = model.reshape(-1, statistic.geometry.modes.size)
        found = _sampled(statistic, spectra, noises, precision)
    return replace(found, matrix=statistic.normalise_covariance(found.matrix * unit) * unit)
