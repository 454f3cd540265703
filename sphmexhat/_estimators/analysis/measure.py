"""From users' data to a spectrum, for any geometry and statistic."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.arrays import Array, ratio
from ..._base.progress import tracker
from ..._base.samples import Samples
from ..._base.types import ModelLike, NoiseLike
from ..._core import smooth_spectra
from ..._core.components import autos
from ..._core.statistic import Measurement, Statistic
from ..._io.results import plain
from ..._results.spectrum import Spectrum
from ..checks import check_data, check_theory
from ..checks.leakage import warn_of_leakage
from ..pipeline import Pipeline
from .debias import debias as divide_out_bias, with_exact_errors

_MOST_UNEVENNESS = 0.5


def _for_later(statistic: Statistic, found: Measurement, noisy: bool) -> dict[str, Any]:
    """What `debias` and `fit` will need to know of the data."""
    meta: dict[str, Any] = {}
    if statistic.cross:
        meta["excess_power"] = statistic.excess(found.moments)
    if noisy:
        norm, noise = statistic.norm[0, -1], found.noise
        meta["noise_unevenness"] = [*noise.shift[[0, -1]] / norm, noise.spread[0, -1] / norm**2]
    if found.spectra_measured and not (noisy or statistic.cross):
        summaries = [smooth_spectra.summary(statistic.geometry, one) for one in found.spectra]
        meta["masked_spectrum"] = np.squeeze(summaries)
    return plain(meta)


def _levels(statistic: Statistic, model: Array, power: Array) -> Array:
    """The mean power that the errors rest on: the theory's, but for B whatever E has leaked too."""
    theory, outputs = statistic.passband @ model, statistic.components.outputs
    is_b = np.repeat(
        [outputs[i].part * outputs[j].part for i, j in statistic.components.pairs], statistic.k.size
    )
    return np.where(is_b * (not statistic.decoupled), np.maximum(theory, power), theory)


def _to_test(power: Array, error: Array, theory: Array, offset: Array) -> Array:
    """The power less the calibration of a theory, scaled down where that theory is too high."""
    return power - offset * ratio(np.abs(power) + 3 * error, np.abs(theory + offset), 1).clip(0, 1)


def _is_uneven(found: Measurement) -> bool:
    """Whether the noise's unevenness makes up so much of the quick errors that they are unsafe."""
    level = autos(found.moments) + found.noise.shift
    return bool((autos(found.noise.spread) > _MOST_UNEVENNESS * level**2).any())


def measure(
    pipeline: Pipeline,
    samples: Sequence[Samples],
    *,
    noise: NoiseLike | None = None,
    other_noise: NoiseLike | None = None,
    theory: ModelLike | None = None,
    debias: bool = False,
    exact_errors: bool | None = False,
) -> Spectrum:
    """The spectrum of what `pipeline.load_maps` gave. The options are those of a call.

    With `exact_errors=None`, the errors are exact if the noise is very uneven.
    """
    pipeline, cross = pipeline.with_gaps(samples), pipeline.is_cross(samples)
    statistic, unit = (
        pipeline.statistic(cross),
        pipeline.power_unit(samples[0].unit, samples[-1].unit),
    )
    model = None if theory is None else pipeline.model(theory, unit)
    noises = pipeline.noises(noise, other_noise, cross, [one.unit for one in samples])
    fields = pipeline.prepare(samples)
    found = statistic.measure(fields, noises, tracker(pipeline.progress, "filtering"))
    power = statistic.power(statistic.products(found.moments), noises)
    covariance, errors_from = found.covariance, "data"
    error = np.sqrt(covariance.diagonal())
    offset, blur = statistic.calibration(found if model is None else model, noises)
    if model is not None and check_theory(
        pipeline, cross, _to_test(power, error, statistic.passband @ model, offset), error, model
    ):
        own = statistic.with_excess(found.noise, statistic.excess(found.moments))
        covariance = statistic.model_covariance(model, _levels(statistic, model, power), own)
        errors_from = "theory"
    elif model is not None:
        offset, blur = statistic.calibration(found, noises)
    power, covariance = power - offset, covariance + np.diag(blur**2)
    check_data(pipeline, samples, fields, autos(found.moments))
    meta = {**pipeline.meta, "cross": cross, "unit_known": unit is not None, "debiased": False}
    meta |= pipeline.describe_data(samples) | pipeline.row_names(cross)
    meta |= {"errors": "counted", "errors_from": errors_from}
    if noises:
        meta["noise_digest"] = pipeline.remember(noises)
    if pipeline.geometry.templates:
        coefficients = [pipeline.geometry.template_coefficients(field.sizes) for field in fields]
        meta["template_coefficients"] = plain(coefficients if cross else coefficients[0])
    subtracted = statistic.normalise(statistic.noise_products(found.noise))
    spectrum = Spectrum(
        sigma=pipeline.row_sigma(cross),
        k=pipeline.k(cross),
        power=power,
        covariance=covariance,
        reliable=statistic.reliable & np.isfinite(power),
        unit=pipeline.volume_unit if unit is None else unit,
        meta=meta | _for_later(statistic, found, bool(noises)),
        theory=None if model is None else statistic.passband @ model,
        noise=subtracted if noises and not cross else None,
    )
    if debias and not statistic.decoupled:
        return divide_out_bias(pipeline, spectrum, theory)
    if exact_errors or (exact_errors is None and _is_uneven(found)):
        spectrum = with_exact_errors(pipeline, spectrum, theory)
    warn_of_leakage(statistic, found, spectrum)
    return divide_out_bias(pipeline, spectrum, theory) if debias else spectrum
