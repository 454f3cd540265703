"""From users' data to a spectrum, for any geometry and statistic."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.progress import tracker
from ..._base.samples import Samples
from ..._base.types import ModelLike, NoiseLike
from ..._core import smooth_spectra
from ..._core.components import autos
from ..._core.error_model import ErrorModel
from ..._core.operator import Prepared
from ..._core.statistic import Measurement, Statistic
from ..._io.results import plain
from ..._results.origin import Origin
from ..._results.spectrum import Spectrum
from ..checks import check_data, trusted_entries, warn_of_chance_fit, warn_of_leakage
from ..pipeline import Pipeline
from .covariance import exact_covariance, quick_covariance, quick_model
from .debias import debias as divide_out_bias, labelled

_MOST_UNEVENNESS = 0.5


def _for_readers(
    pipeline: Pipeline, found: Measurement, fields: Sequence[Prepared]
) -> dict[str, Any]:
    """What the meta says of the data. Nothing here reads it, but earlier releases do."""
    statistic, data, meta = pipeline.statistic, found.model, {}
    if pipeline.cross:
        total, count = found.moments / statistic.norm, len(found.moments) // 2
        shared = np.tile(autos(total[:count, count:]), (2, 1))
        meta["excess_power"] = np.maximum(autos(total) - shared, 0)
    if data.noises:
        norm, noise = statistic.norm[0, -1], statistic.noise(data.noises)
        meta["noise_unevenness"] = np.array(
            [*noise.shift[[0, -1]] / norm, noise.spread[0, -1] / norm**2]
        )
        meta["noise_digest"] = np.array(" ".join(noise.digest for noise in data.noises))
    elif (
        found.masked_spectra is not None
        and statistic.geometry.has_pseudo_spectra
        and not pipeline.cross
    ):
        geometry = statistic.geometry
        knots = np.geomspace(geometry.lowest_mode or 1, geometry.modes.size - 1, 48).round()
        meta["masked_spectrum"] = np.squeeze(found.masked_spectra[:, np.unique(knots).astype(int)])
    pairs = zip(pipeline.bank.geometries, fields, strict=True)
    if any(coefficients := [g.template_coefficients(x.sizes).tolist() for g, x in pairs]):
        return plain(meta) | {
            "template_coefficients": coefficients if len(fields) > 1 else coefficients[0]
        }
    return plain(meta)


def _is_uneven(statistic: Statistic, found: Measurement) -> bool:
    """Whether the noise's unevenness makes up so much of the quick errors that they are unsafe."""
    noise = statistic.noise(found.model.noises)
    level = autos(found.moments) + noise.shift
    return bool((autos(noise.spread) > _MOST_UNEVENNESS * level**2).any())


def _leaks(statistic: Statistic, model: ErrorModel) -> tuple[Array, Array]:
    """The `leaks` and `octaves` of the origin of bands."""
    hats, windows = smooth_spectra.hats(statistic.geometry, 2), statistic.windows
    split = statistic.unbeamed(model.spectra)[..., None] * hats.T
    flat = windows @ split - statistic.passband @ split
    sizes = [sum(np.abs(split[true]).sum(axis=0) for true in own) for own in windows.blocks]
    leaks, octaves = (
        np.zeros((*shape, len(hats))) for shape in (model.power.shape, model.power.shape[:2])
    )
    i, j = np.transpose(statistic.components.pairs)
    leaks[i, j], octaves[i, j] = flat.reshape(len(i), -1, len(hats)), sizes
    return leaks, octaves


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
    pipeline = pipeline.for_data(samples)
    statistic, units = pipeline.statistic, tuple(one.unit for one in samples)
    model = None if theory is None else pipeline.theory(theory, pipeline.model_units(units))
    noises = pipeline.noises(noise, other_noise, samples)
    statistic.set_up()
    fields = pipeline.prepare(samples)
    found = statistic.measure(fields, noises, tracker(pipeline.progress, "filtering"))
    data, masked = found.model, found.masked_spectra
    trusted = data.from_theory if model is None else trusted_entries(pipeline, found, model)
    check_data(pipeline, samples, fields, autos(found.moments))
    if not trusted.any():
        warn_of_chance_fit(pipeline, found)
    described = _for_readers(pipeline, found, fields)
    del fields

    errors = quick_model(pipeline, data, model, trusted)
    exact = bool(exact_errors or (exact_errors is None and _is_uneven(statistic, found)))
    quick: Array | None
    if debias:  # which replaces it
        exact, quick = False, statistic.counted_covariance(errors, masked)
    else:
        quick = None if exact else quick_covariance(pipeline, errors, masked)
        exact = quick is None
    covariance = exact_covariance(pipeline, data, model, trusted) if quick is None else quick
    covariance.flags.writeable = False

    unit, power = pipeline.result_unit(units), statistic.flat(data.power)
    meta = pipeline.meta | {"unit_known": unit is not None, "debiased": False}
    meta |= pipeline.describe_rows() | pipeline.describe_data(samples, noises) | described
    meta["errors"] = "exact" if exact else "counted"
    meta["errors_from"] = "theory" if errors.from_theory.any() else "data"
    noise_power = statistic.noise_power(noises)
    windows = leaks = octaves = None
    if statistic.decoupled:
        windows, (leaks, octaves) = statistic.windows, _leaks(statistic, errors)
    known = None if model is None else pipeline.rows_given(model)
    expected = None if model is None or windows is None else windows @ model.values
    spectrum = Spectrum(
        sigma=pipeline.row_sigma,
        k=pipeline.k,
        power=power,
        covariance=covariance,
        reliable=statistic.reliable & np.isfinite(power),
        unit=pipeline.volume_unit if unit is None else unit,
        meta=meta,
        theory=None if model is None else statistic.passband @ model.values * known,
        noise=statistic.flat(noise_power) if noises and not pipeline.cross else None,
        expected=None if expected is None else expected * known,
        origin=Origin(
            pairs=pipeline.components.pairs,
            scales=np.arange(statistic.k.size),
            data=data,
            noise=autos(noise_power),
            from_theory=errors.from_theory,
            levels=errors.power + noise_power,
            leaks=leaks,
            octaves=octaves,
            expected=expected,
            is_exact=exact,
            is_null=model is not None and not model.values.any(),
            units=units,
            gaps=pipeline.gaps,
            masked_spectra=masked,
            variances=found.variances,
            windows=None if windows is None else labelled(pipeline, windows),
        ),
    )
    if debias:
        return divide_out_bias(pipeline, spectrum, theory, is_own=True)
    warn_of_leakage(pipeline, found, spectrum)
    return spectrum
