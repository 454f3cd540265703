"""The exact covariance of a spectrum that has been measured, if some model were true."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._base.arrays import Array, ratio
from ..._base.errors import warn
from ..._core import smooth_spectra
from ..._core.components import autos
from ..._core.covariance import mode_overlap
from ..._core.exact_covariance import ExactCovariance
from ..._core.noise import Noise, NoiseMoments
from ..._core.statistic import Statistic
from ..._results.spectrum import Spectrum
from ..pipeline import Pipeline

_POOR_PRECISION = 0.15  # of an error bar
_POOR_WINDOWS = 0.3  # of an error bar that is itself a rough count of modes
_NEGLIGIBLE_NOISE = 0.02  # of the power


def plain_power(spectrum: Spectrum) -> Array:
    """The power as it was measured, before any debiasing or correction."""
    if "plain_power" in spectrum.meta:
        return np.array(spectrum.meta["plain_power"], float)
    return spectrum.power * (1 if spectrum.bias is None else spectrum.bias)


def _recorded_noise(statistic: Statistic, spectrum: Spectrum) -> NoiseMoments:
    """The noise of a measurement, from what its result says of it."""
    norm = statistic.norm
    noise = NoiseMoments.zeros(*norm.shape[1:])
    if spectrum.noise is not None:
        noise.mean[:] = autos(norm) * spectrum.noise.reshape(-1, statistic.k.size)[: len(norm)]
    if (uneven := spectrum.meta.get("noise_unevenness")) is not None and len(
        statistic.components.pairs
    ) == 1:
        *shifts, spread = np.array(uneven, float)
        noise.shift[[0, -1]], noise.spread[0, -1] = shifts * norm[0, -1], spread * norm[0, -1] ** 2
    return noise


def _even_noise(statistic: Statistic, noise: NoiseMoments, power: Array) -> list[Noise]:
    """White noise, in steps of a factor of 2, that adds about as much as `noise` does."""
    if not (
        np.abs(statistic.norm[0, -1] * power[: statistic.k.size]) * _NEGLIGIBLE_NOISE < noise.mean
    ).any():
        return []
    inputs = [statistic.components.input_of(output) for output in statistic.components.outputs]
    unit = statistic.noise([Noise(np.ones(1))] * (inputs[-1] + 1)).mean
    levels = np.nan_to_num(ratio(noise.mean, unit))[:, statistic.k.argmax()]
    rounded = {
        i: 2.0 ** np.round(np.log2(v)) if v > 0 else 0.0
        for i, v in zip(inputs, levels, strict=True)
    }
    return [Noise(np.array([variance])) for variance in rounded.values()]


class ModelErrors:
    """Covariances of one spectrum's plain power.

    The exact covariance is costly. So it is taken for an *anchor*, a model near the one wanted
    that many spectra can share, and counting modes carries it the rest of the way.
    """

    def __init__(self, pipeline: Pipeline, spectrum: Spectrum) -> None:
        self.pipeline, self.cross = pipeline, spectrum.meta["cross"]
        self.statistic = statistic = pipeline.statistic(self.cross)
        self.windows = statistic.windows
        self.noises: Sequence[Noise] = pipeline.recall(spectrum.meta.get("noise_digest"))
        noise = (
            statistic.noise(self.noises) if self.noises else _recorded_noise(statistic, spectrum)
        )
        self.noise = statistic.with_excess(
            noise, np.array(spectrum.meta.get("excess_power", 0), float)
        )
        if not self.noises:
            self.noises = _even_noise(statistic, self.noise, plain_power(spectrum))

    def anchor(self, model: Array, step: float) -> Array:
        """A model's auto-spectra as chains of power laws, with slopes in steps of `step`."""
        geometry, count = self.statistic.geometry, len(self.statistic.components.sources)
        spectra, result = model.reshape(-1, geometry.modes.size), np.zeros(model.size)
        for own, rounded in zip(spectra[:count], result.reshape(spectra.shape), strict=False):
            rounded[:] = smooth_spectra.rounded(geometry, own, step)
        return result

    def counted(self, model: Array, power: Array | None = None) -> Array:
        """By counting modes. `power` is the mean measurement, if it is not the model's own."""
        power = self.windows @ model if power is None else power
        return self.statistic.model_covariance(model, power, self.noise)

    def best(self, model: Array, anchor: Array) -> tuple[Array, bool]:
        """For a fit: the covariance, and whether even its small eigenvalues are to be trusted."""
        if self.statistic.decoupled:
            return self.counted(model), False
        found = self.exact(model, anchor)
        return found.matrix, found.whole

    def exact(self, model: Array, anchor: Array, power: Array | None = None) -> ExactCovariance:
        statistic = self.statistic
        found = self.pipeline.exact_covariance(anchor, self.noises, self.cross)
        there = statistic.model_covariance(
            anchor, self.windows @ anchor, statistic.noise(self.noises)
        )
        scale = np.sqrt(ratio(self.counted(model, power).diagonal(), there.diagonal(), 1))
        return replace(found, matrix=found.matrix * np.outer(scale, scale))


def warn_if_imprecise(found: ExactCovariance) -> None:
    if (worst := np.nanmax(found.precision, initial=0)) > _POOR_PRECISION:
        warn(
            f"a few modes rule the scatter, so the exact errors are themselves uncertain by up to "
            f"{worst:.0%}: for better ones, use the estimator's covariance(precision=)"
        )


def warn_of_rough_windows(statistic: Statistic, model: Array) -> None:
    """For the prediction of one spectrum, which has no errors to carry the windows' own."""
    if len(statistic.components.pairs) > 1 or not (own := statistic.window_error(model)).any():
        return
    multiplicity, parts = statistic.geometry.multiplicity, np.abs(statistic.windows * model)
    scatter = mode_overlap(parts / multiplicity, multiplicity, statistic.volume).diagonal()
    share = ratio(own, parts.sum(axis=1) * np.sqrt(scatter), 0)
    if (worst := np.nanmax(share, initial=0)) > _POOR_WINDOWS:
        warn(
            f"for this model, the windows' own error is up to about {worst:.1f} of an error bar: "
            "window_precision(model) gives it, and windows(precision=) lowers it"
        )
