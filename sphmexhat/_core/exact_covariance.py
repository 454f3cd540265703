"""The Gaussian covariance of any statistic under its mask.

Each moment is a quadratic form t.Q t. If the data's covariance is C = A A^T, then

    Cov(a, b) = 2 tr(Q_a C Q_b C) = 2 E[(A^T Q_a x).(A^T Q_b x)],  with x = A times unit numbers.

One draw averages over every mode under a filter, so only rows with few modes need more. Where the
geometry has a low-resolution control variate, those draws run on it, and the few on the samples
correct them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, chunks, dot, inner, ratio
from .._base.limits import require_memory
from .._base.progress import bar
from .basis import Basis
from .components import matrix_root
from .covariance import mode_overlap
from .noise import Noise
from .probes import blended_variance
from .realisation import Latent, Realiser
from .statistic import ControlVariate, Statistic

_SMALL = 2**17  # samples, up to which every draw serves every row
_SKETCH = 2**18  # numbers that stand for a longer vector, in its products with the others
_FIRST_WORK = 6.25e4  # samples, beyond which there are fewer first draws


@dataclass(frozen=True)
class Effort:
    """How well a covariance is to be known, and how much work that may take."""

    precision: float = 0.015
    """Relative, of each error bar."""
    first_draws: int = 8
    """For every row, on small maps."""
    work: float = 1.2e8
    """Samples times rows, in the draws after those."""
    most_draws: float = 64
    evenly: bool = True
    """Whether, on small maps, the rows that need no more draws get them too."""

    @classmethod
    def asked(cls, precision: float | None) -> "Effort":
        return cls() if precision is None else cls(precision, work=4e9, most_draws=np.inf)


@dataclass(frozen=True)
class ExactCovariance:
    matrix: Array
    precision: Array
    """The relative standard error of each error bar."""
    whole: bool
    """Whether all rows had the same draws, so that even the smallest eigenvalues are good."""
    mean: Array | None = None
    """The draws' own mean power, with their noise, if there were draws."""


def _sketch(vector: Array, signs: dict[int, Array]) -> Array:
    """A long vector folded, with random `signs`, into a short one of the same norm.

    The cosine between two vectors is kept to 0.002, in memory that does not grow with the map.
    """
    if vector.size <= _SKETCH:
        return vector
    if vector.size not in signs:
        signs[vector.size] = (
            2 * np.random.default_rng(9).integers(2, size=vector.size, dtype="i1") - 1
        )
    vector *= signs[vector.size]
    folded = np.zeros(_SKETCH, vector.dtype)
    for start in range(0, vector.size, _SKETCH):
        part = vector[start : start + _SKETCH]
        folded[: part.size] += part
    return folded * float(np.sqrt(ratio(dot(vector, vector), dot(folded, folded), 0)))


class _Draws:
    """The products of the rows' vectors A^T Q x, draw by draw."""

    def __init__(
        self, statistic: Statistic, spectra: Array, noises: Sequence[Noise], progress: bool = False
    ) -> None:
        self.statistic, self.progress = statistic, progress
        self.realiser = Realiser(statistic.bank, matrix_root(spectra), noises)
        scatter = np.nan_to_num(statistic.white_scatter).clip(0, 2)
        self.forecast = np.tile(scatter, len(statistic.components.pairs))
        self.grams: list[Array] = []
        self.sums = np.zeros(self.forecast.size)

    def add(self, bases: Sequence[Basis], latent: Latent, rows: Array) -> None:
        statistic, geometry, first = self.statistic, self.statistic.geometry, not self.grams
        signs: dict[int, Array] = {}
        volumes = np.resize(statistic.volume, self.forecast.size)

        def vector(
            row: int, gradient: Sequence[Array | None], factor: float
        ) -> tuple[Array, float]:
            terms = zip(gradient, values, strict=True)
            self.sums[row] += factor * sum(
                inner(g, x.astype(g.dtype, copy=False)) for g, x in terms if g is not None
            )
            blocks = self.realiser.transpose(bases, gradient)
            flat = np.concatenate([p.reshape(-1).view(p.real.dtype) for p in blocks])
            peak = max(float(flat.max()), -float(flat.min())) or 1.0
            flat = np.multiply(flat, 1 / peak, out=flat).astype(np.float32, copy=False)
            if first:  # a vector that few modes make up will scatter from draw to draw
                signal = flat[: 2 * blocks[0].size].view(np.complex64).reshape(blocks[0].shape)
                shares = np.trace(bases[0].per_mode(signal, signal, geometry.modes.size))
                passed = (shares / geometry.multiplicity)[None]
                scatter = mode_overlap(passed, geometry.multiplicity, volumes[[row]]).item()
                scatter *= ratio(shares.sum(), float(flat @ flat), 0) ** 2
                self.forecast[row] = min(max(self.forecast[row], scatter), 2)
            shown.update()
            return _sketch(flat, signs), peak * factor

        size = 2 * latent.signal.size + sum(white.nbytes // 4 for white in latent.white)
        require_memory(
            4 * (min(size, _SKETCH) * rows.size + 4 * size),
            "the exact covariance",
            "ask for fewer scales",
        )
        fields = statistic.bank.prepare(values := self.realiser.fields(bases, latent))
        with bar(self.progress, "exact errors", total=rows.size, unit="row", leave=False) as shown:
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

    def _diagonals(self) -> Array:
        return np.array([gram.diagonal() for gram in self.grams])

    @property
    def _counts(self) -> Array:
        return np.isfinite(self._diagonals()).sum(axis=0)

    @property
    def mean(self) -> Array:
        return ratio(self.sums, self._counts)

    @property
    def variance(self) -> Array:
        return ratio(np.nansum(self._diagonals(), axis=0), self._counts)

    @property
    def correlation(self) -> Array:
        """Each entry from the draws that its two rows share, so that their errors cancel."""
        grams = np.array(self.grams)
        own = np.nansum(np.einsum("dii->di", grams)[:, :, None] * np.isfinite(grams), axis=0)
        return ratio(np.nansum(grams, axis=0), np.sqrt(own) * np.sqrt(own.T), 0)

    @property
    def uncertainty(self) -> Array:
        """The relative variance of `variance`."""
        count = np.maximum(self._counts, 1)
        squares = np.square(ratio(self._diagonals(), self.variance, 1) - 1)
        return blended_variance(np.nansum(squares, axis=0), count - 1, self.forecast) / count

    def refine(
        self, needy: Callable[[], Array], draw: Callable[[Array], object], effort: Effort
    ) -> None:
        """Double the draws of the `needy` rows, until there are none or the work is spent."""
        size, every = self.statistic.geometry.weights.size, np.isfinite(self.grams[0].diagonal())
        left, wanted = effort.work / self.statistic.row_work, every
        while (wanted := wanted & needy()).any() and len(self.grams) < effort.most_draws:
            rows = np.flatnonzero(every if effort.evenly and size <= _SMALL else wanted)
            if (count := min(len(self.grams), int(left / rows.size))) < 1:
                return
            for _ in range(count):
                draw(rows)
            left -= count * rows.size


def positive(correlation: Array) -> Array:
    """The nearest correlation matrix that has no negative eigenvalue."""
    values, vectors = np.linalg.eigh(correlation)
    result = (vectors * values.clip(0)) @ vectors.T
    root = np.sqrt(result.diagonal())
    return ratio(result, np.outer(root, root), 0)


class _TwoLevels:
    """Draws on the samples, the same ones on a control variate, and many more on that alone."""

    def __init__(self, full: _Draws, control: ControlVariate, spectra: Array) -> None:
        self.full, self.control, self.rows = full, control, control.rows
        low = spectra[..., : control.statistic.geometry.modes.size]
        self.noises = control.coarsening.noises(full.realiser.noises)
        self.same, self.many = (_Draws(control.statistic, low, self.noises) for _ in range(2))

    def draw(self, rows: Array) -> None:
        bases, latent = self.full.draw(rows)
        if (shared := np.flatnonzero(np.isin(self.rows, rows))).size:
            noises = self.full.realiser.noises
            coarse = self.control.coarsening.latent(latent, bases[0], noises, self.noises)
            self.same.add(self.same.realiser.bases(0), coarse, shared)

    @property
    def uncertainty(self) -> Array:
        """The relative variance of the draws on the samples that the control variate leaves."""
        result = self.full.uncertainty
        missed = ratio(self.same.variance, self.full.variance[self.rows], 1)
        result[self.rows] *= np.minimum(2 * (1 - missed) ** 2, 1)
        return result

    def correct(self, variance: Array, correlation: Array, uncertainty: Array) -> None:
        variance[self.rows] *= ratio(self.many.variance, self.same.variance, 1)
        correlation[np.ix_(self.rows, self.rows)] += self.many.correlation - self.same.correlation
        uncertainty[self.rows] += self.many.uncertainty


def _sampled(
    full: _Draws, spectra: Array, rows: Array, effort: Effort
) -> tuple[Array, Array, bool]:
    statistic, target = full.statistic, (2 * effort.precision) ** 2
    share = min(_FIRST_WORK / statistic.geometry.weights.size, 1)
    first = 2 ** int(np.log2(max(share * effort.first_draws, 1)))
    control = statistic.coarser(full.forecast > first * target) if rows.all() else None
    levels = None if control is None else _TwoLevels(full, control, spectra)
    draws = levels or full
    for _ in range(first):
        draws.draw(np.flatnonzero(rows))
    full.refine(lambda: draws.uncertainty > target, draws.draw, effort)
    variance, correlation, uncertainty = full.variance, full.correlation, draws.uncertainty
    whole = levels is None and np.isfinite(full.grams[-1]).sum() == np.isfinite(full.grams[0]).sum()
    if levels is not None:
        many = levels.many
        many.draw(np.arange(levels.rows.size))
        many.refine(lambda: many.uncertainty > target, many.draw, effort)
        levels.correct(variance, correlation, uncertainty)
    error, block = np.sqrt(variance), np.ix_(rows, rows)
    correlation[block] = positive(correlation[block])
    return correlation * np.outer(error, error), np.sqrt(uncertainty) / 2, bool(whole)


def exact_covariance(
    statistic: Statistic,
    spectra: Array,
    noises: Sequence[Noise],
    rows: Array,
    effort: Effort,
    progress: bool = False,
) -> ExactCovariance:
    """The covariance of the power of Gaussian fields with these observed spectra and noises.

    It is NaN but between the chosen `rows`. The fields' variances must be within float32's range.
    """
    if (matrix := statistic.closed_covariance(spectra, noises)) is not None:
        precision, whole, mean = np.zeros(len(matrix)), True, None
    else:
        draws = _Draws(statistic, spectra, noises, progress)
        matrix, precision, whole = _sampled(draws, spectra, rows, effort)
        mean = draws.mean / statistic.flat(statistic.norm)
    norm = statistic.flat(statistic.norm)
    matrix = matrix / norm / norm[:, None]
    return ExactCovariance((matrix + matrix.T) / 2, precision, whole, mean)
