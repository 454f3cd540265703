"""From users' data to a spectrum, for any geometry and statistic."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.errors import warn
from .._base.progress import tracker
from .._base.samples import Samples
from .._base.types import ModelLike, NoiseLike
from .._core import smooth_spectra
from .._core.components import autos
from .._core.porosity import rough_bias
from .._core.statistic import Measurement, Statistic
from .._io.results import plain
from .._results.spectrum import Spectrum
from .checks import check_data, check_theory
from .debias import debias as divide_out_bias
from .pipeline import Pipeline


def _for_later(statistic: Statistic, found: Measurement, noisy: bool) -> dict[str, Any]:
    """What `debias` and `fit` will need to know of the data."""
    meta: dict[str, Any] = {}
    if statistic.cross:
        meta["excess_power"] = statistic.excess(found.moments)
    if noisy:
        norm, noise = statistic.norm[0, -1], found.noise
        meta["noise_unevenness"] = [*noise.shift[[0, -1]] / norm, noise.spread[0, -1] / norm**2]
    elif found.spectra_measured and not statistic.cross:
        meta["masked_spectrum"] = smooth_spectra.summary(statistic.geometry, found.spectra[0])
    return plain(meta)


def _warn_if_porous(statistic: Statistic, found: Measurement, spectrum: Spectrum) -> None:
    observed = np.sqrt(found.spectra[0]) * np.sqrt(found.spectra[-1])
    squares = np.sqrt(found.moments[0, 0]) * np.sqrt(found.moments[-1, -1])
    bias = rough_bias(statistic.bank.filters[0], observed, squares)
    if (porous := spectrum.reliable & (np.abs(bias * spectrum.power) > spectrum.error)).any():
        warn(
            "the mask is porous enough to bias the power by more than its error bars, at about "
            f"{porous.sum()} of {porous.size} scales: remove the bias with debias (--debias), "
            "or compare with expected() in place of theory()"
        )


def measure(
    pipeline: Pipeline,
    samples: Sequence[Samples],
    *,
    noise: NoiseLike | None = None,
    other_noise: NoiseLike | None = None,
    theory: ModelLike | None = None,
    debias: bool = False,
) -> Spectrum:
    """The spectrum of what `pipeline.load_maps` gave. The options are those of a call."""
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
    if model is not None and check_theory(pipeline, cross, power, error, model):
        own = statistic.with_excess(found.noise, statistic.excess(found.moments))
        covariance = statistic.model_covariance(model, statistic.passband @ model, own)
        errors_from = "theory"
    check_data(pipeline, samples, fields, autos(found.moments))
    meta = {**pipeline.meta, "cross": cross, "unit_known": unit is not None, "debiased": False}
    subtracted = statistic.normalise(statistic.noise_products(found.noise))
    spectrum = Spectrum(
        sigma=pipeline.row_sigma(cross),
        k=pipeline.k(cross),
        power=power,
        covariance=covariance,
        reliable=statistic.reliable & np.isfinite(power),
        unit=pipeline.volume_unit if unit is None else unit,
        meta=meta | {"errors_from": errors_from} | _for_later(statistic, found, bool(noises)),
        theory=None if model is None else statistic.passband @ model,
        noise=subtracted if noises and not cross else None,
    )
    if debias:
        return divide_out_bias(pipeline, spectrum, theory)
    _warn_if_porous(statistic, found, spectrum)
    return spectrum
