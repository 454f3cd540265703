"""Exact errors for any model of the errors.

They are costly. So they are measured for a *fiducial* model near the one wanted, which many maps
share, and counting modes carries them the rest of the way.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from .._base.arrays import Array, digest, ratio
from .._base.memo import Memo
from . import smooth_spectra
from .components import autos
from .error_model import ErrorModel
from .exact_covariance import Effort, ExactCovariance, exact_covariance, positive
from .statistic import FOLLOWED_BEAM, Statistic

TOLERANCE = 0.1
"""Quick errors that are within this share of the exact ones are good enough."""
DATA_STEP = 0.5
"""The step between the slopes of the fiducial spectra of data."""
_TEST = Effort(0.035, 2, 3e6, 8, evenly=False)
# For data, whose own spectra are known no better; and for bands, which are nearly independent.
_LESSER = Effort(0.025, 4, 6e7, 32, evenly=False)
_TELLING = Effort(0.04, 4, 1e7, 32, evenly=False)  # for rows that stand for others


def _correlation(covariance: Array) -> Array:
    error = np.sqrt(np.abs(covariance.diagonal()))
    return np.nan_to_num(ratio(covariance, np.outer(error, error), 0))


def _root(correlation: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(correlation)
    kept = values > 1e-9
    return vectors[:, kept] * values[kept] ** power @ vectors[:, kept].T


def is_near(statistic: Statistic, data: ErrorModel, spectra: Array) -> Array:
    """[output]: whether spectra give its own power to a factor of 3, beyond its scatter."""
    pair = np.array([autos(data.power), autos(statistic.mean_power(spectra))])
    level = np.abs(pair[0]) + autos(statistic.noise_power(data.noises))
    least = pair.min(axis=0).clip(0) + np.sqrt(statistic.white_scatter) * level
    return ~(pair.max(axis=0) > 3 * least).any(axis=1)


def _like_cross_spectrum(statistic: Statistic, model: ErrorModel, field: int) -> Array | None:
    """[part, mode]: a field's spectra, if a multiple of a theory of its cross-spectrum is near."""
    by_field, spectra = statistic.components.by_field, np.zeros(model.spectra.shape)
    own, beams = by_field[field], statistic.beams
    for other in [] if model.from_theory[own, own].any() else by_field:
        if len(other) != len(own) or not model.from_theory[own, other].all():
            continue
        true = ratio(np.abs(model.spectra[own, other]), np.abs(beams[own, other]), 0)
        spectra[own, own] = true * beams[own, own]
        first = own[0], own[0]
        factor = np.median(ratio(model.power[first], statistic.mean_power(spectra)[first], 0))
        if factor > 0 and is_near(statistic, model, factor * spectra)[own].all():
            level = factor * spectra.max()
            if unit := model.noises[field].level if model.noises else 0.0:
                level = unit * 2 ** np.round(np.log2(level / unit))
            return spectra[own, own] / spectra.max() * level
    return None


def with_cross_shapes(statistic: Statistic, model: ErrorModel) -> ErrorModel:
    """Filters count modes by the spectra's shapes, which a theory that is near gives best."""
    spectra = model.spectra.copy()
    for field, outputs in enumerate([] if statistic.decoupled else statistic.components.by_field):
        if (alike := _like_cross_spectrum(statistic, model, field)) is not None:
            spectra[outputs, outputs] = alike
    return replace(model, spectra=spectra)


def with_shared_e(statistic: Statistic, fiducial: ErrorModel, model: ErrorModel) -> ErrorModel:
    """A fiducial model whose polarised fields are about as coherent as a model's E modes.

    Where one map's E leaks into B, that is correlated with the other's E, so EB scatters less.
    """
    spectra, power = fiducial.spectra.copy(), np.nan_to_num(model.power)
    polarised = [own for own in statistic.components.by_field if len(own) > 1]
    for a, b in itertools.combinations(polarised, 2):
        shared = ratio(power[a[0], b[0]] ** 2, np.abs(power[a[0], a[0]] * power[b[0], b[0]]), 0)
        square = np.round(8 * min(float(np.median(shared)), 1)) / 8
        spectra[a, b] = spectra[b, a] = np.sqrt(square * spectra[a, a]) * np.sqrt(spectra[b, b])
    return replace(fiducial, spectra=spectra)


def rounded(statistic: Statistic, model: ErrorModel, step: float = DATA_STEP) -> ErrorModel:
    """A fiducial model: independent outputs, whose spectra are chains of power laws and lines.

    A field that is near a theory of its cross-spectrum has that shape instead. Either way it scales
    with each field, so that a change of unit changes nothing else.
    """
    geometry, spectra = statistic.geometry, np.zeros(model.spectra.shape)
    for field, outputs in enumerate(statistic.components.by_field):
        if (alike := _like_cross_spectrum(statistic, model, field)) is not None:
            spectra[outputs, outputs] = alike
            continue
        beam = statistic.transfer[field] ** 2
        beam = np.maximum(beam, FOLLOWED_BEAM * beam.max())
        own = np.abs(autos(model.spectra)[outputs]) / beam
        unit = model.noises[field].level if model.noises else 0.0
        for i, spectrum in zip(outputs, own, strict=True):
            if spectrum.any():
                spectrum[: geometry.lowest_mode] = spectrum[geometry.lowest_mode]
                smooth = np.minimum(spectrum, smooth_spectra.continuum(spectrum))
                lines = np.where(spectrum > 3 * smooth, ratio(spectrum, smooth, 1), 1)
                lines[: geometry.lowest_mode + 2] = 1
                unit = unit or smooth_spectra.typical(geometry, spectrum / lines)
                chain = smooth_spectra.rounded(geometry, spectrum / lines / unit, step)
                spectra[i, i] = chain * unit * beam * 2 ** np.round(np.log2(lines))
    return replace(model, spectra=spectra)


class ExactErrors:
    """The exact covariances of a statistic. The last few are kept."""

    def __init__(self, statistic: Statistic, progress: bool = False) -> None:
        self.statistic, self.progress = statistic, progress
        self._kept: Memo[ExactCovariance] = Memo(
            int(np.clip(2e7 / statistic.is_auto.size**2, 2, 256))
        )

    def _units(self, model: ErrorModel) -> Array:
        """[field]: a power near its variance, which scales with the field."""
        statistic, units = self.statistic, []
        variances = np.abs(autos(model.spectra)) @ statistic.geometry.multiplicity
        for field, outputs in enumerate(statistic.components.by_field):
            variance = float(variances[outputs].max())
            if model.noises and (level := model.noises[field].level):
                variance = level * 4.0 ** max(math.frexp(variance / level)[1] // 2, 0)
            units.append(variance or 1.0)
        return np.array(units)

    def measured(self, model: ErrorModel, rows: Array, effort: Effort) -> ExactCovariance:
        """The covariance between some rows, and NaN elsewhere."""
        statistic, units = self.statistic, self._units(model)
        root = np.sqrt(units[statistic.bank.fields_of_outputs])
        scale = np.outer(root, root)[..., None]
        # Models that differ by rounding alone are made the same, so that they share the work.
        mantissa, exponent = np.frexp(model.spectra / scale)
        spectra = np.ldexp(mantissa.astype("f4").astype(float), exponent) + 0.0

        def computed() -> ExactCovariance:
            noises = [one.for_errors.over(u) for one, u in zip(model.noises, units, strict=False)]
            return exact_covariance(statistic, spectra, noises, rows, effort, self.progress)

        noises = tuple(
            (one.digest, unit) for one, unit in zip(model.noises, units, strict=False) if one.level
        )
        found = self._kept.get(
            (digest(spectra, rows), noises, bool(model.noises), effort), computed
        )
        sizes = np.repeat(statistic.components.select(scale), statistic.k.size)
        mean = None if found.mean is None else found.mean * sizes
        return replace(found, matrix=found.matrix * sizes * sizes[:, None], mean=mean)

    def _counted(self, model: ErrorModel) -> Array:
        """The quick covariance of fields that have just this model's spectra."""
        if not self.statistic.decoupled:
            model = replace(model, power=self.statistic.mean_power(model.spectra))
        return self.statistic.counted_covariance(model)

    def over_quick(self, fiducial: ErrorModel, rows: Array) -> tuple[Array, Array]:
        """For these rows: the exact errors over the quick ones, roughly; and the precision.

        Quick errors from the data follow the measured power, so they are given that of the draws.
        """
        statistic, found = self.statistic, self.measured(fiducial, rows, _TEST)
        power, noise = fiducial.power.copy(), statistic.noise_power(fiducial.noises)
        assert found.mean is not None
        for pair, mean in zip(
            statistic.components.pairs, found.mean.reshape(-1, statistic.k.size), strict=True
        ):
            if not fiducial.from_theory[pair]:
                power[pair] = power[pair[::-1]] = np.nan_to_num(mean - noise[pair])
        quick = statistic.counted_covariance(replace(fiducial, power=power))
        return np.sqrt(ratio(found.matrix.diagonal(), quick.diagonal())), found.precision

    def of(self, model: ErrorModel, precision: float | None = None) -> ExactCovariance:
        """The covariance of fields that have just this model's spectra and noise.

        Unless a precision is asked for, a few rows stand for those between them in any spectrum
        whose quick errors are good there.
        """
        statistic, count = self.statistic, len(self.statistic.components.pairs)
        telling, effort = statistic.telling_rows, Effort.asked(precision)
        if precision is None and (statistic.decoupled or not model.from_theory.all()):
            effort = _LESSER
        if precision is not None or telling.all():
            return self.measured(model, np.ones(count * telling.size, bool), effort)
        rows, quick = np.tile(telling, (count, 1)), self._counted(model)
        found = self.measured(model, rows.ravel(), _TELLING)
        factors: Array = np.sqrt(ratio(found.matrix.diagonal(), quick.diagonal())).reshape(
            count, -1
        )
        stands_in = (np.convolve(~telling, [1, 0, 1], "same") > 0) & telling
        off = np.abs(factors - 1) > TOLERANCE + 2 * found.precision.reshape(count, -1)
        failing = (off & stands_in & statistic.reliable.reshape(count, -1)).any(axis=1)
        correlation, precisions = _correlation(quick), found.precision.reshape(count, -1).copy()
        for own, precise in zip(factors, precisions, strict=True):
            own[:], precise[:] = (
                np.interp(statistic.k, statistic.k[telling], x[telling]) for x in (own, precise)
            )
        if (chosen := np.repeat(failing, telling.size)).any():
            found, block = self.measured(model, chosen, effort), np.ix_(chosen, chosen)
            factors.flat[chosen] = np.sqrt(ratio(found.matrix.diagonal(), quick.diagonal()))[chosen]
            precisions.flat[chosen] = found.precision[chosen]
            correlation = _rejoined(
                correlation, [(np.flatnonzero(chosen), _correlation(found.matrix[block]))]
            )
        error = factors.ravel() * np.sqrt(quick.diagonal())
        return ExactCovariance(correlation * np.outer(error, error), precisions.ravel(), False)

    def near(self, model: ErrorModel, fiducial: ErrorModel) -> ExactCovariance:
        """The covariance of a model, carried from that of a fiducial one."""
        statistic, found = self.statistic, self.of(fiducial)
        model = with_cross_shapes(statistic, model)
        quick, there = statistic.counted_covariance(model), self._counted(fiducial)
        error = np.sqrt(found.matrix.diagonal() * ratio(quick.diagonal(), there.diagonal(), 1))
        correlation, outputs = _correlation(found.matrix), statistic.components.outputs
        if len(pairs := statistic.components.pairs) > 1 and not _same_coherence(model, fiducial):
            # Between its spectra, a model has correlations that the fiducial one lacks.
            own = np.repeat(np.arange(len(pairs)), statistic.k.size)
            correlation += (_correlation(quick) - _correlation(there)) * (own[:, None] != own)
            fields = np.array(
                [outputs[i].field * len(outputs) + outputs[j].field for i, j in pairs]
            )
            groups = [np.flatnonzero(fields[own] == key) for key in np.unique(fields)]
            blocks = [(rows, positive(correlation[np.ix_(rows, rows)])) for rows in groups]
            correlation, found = _rejoined(_correlation(quick), blocks), replace(found, whole=False)
        return replace(found, matrix=correlation * np.outer(error, error))


def _same_coherence(a: ErrorModel, b: ErrorModel) -> bool:
    def coherence(spectra: Array) -> Array:
        size = np.sqrt(np.abs(autos(spectra)))
        return ratio(spectra, size[:, None] * size, 0) * ~np.eye(len(size), dtype=bool)[..., None]

    return bool(np.allclose(coherence(a.spectra), coherence(b.spectra), 0, 1e-3))


def _rejoined(correlation: Array, blocks: list[tuple[Array, Array]]) -> Array:
    """A correlation matrix with some of its diagonal blocks replaced, and still positive."""
    result = correlation.copy()
    for rows, block in blocks:
        change = _root(block, 0.5) @ _root(correlation[np.ix_(rows, rows)], -0.5)
        result[rows] = change @ result[rows]
        result[:, rows] = result[:, rows] @ change.T
        result[np.ix_(rows, rows)] = block
    return result
