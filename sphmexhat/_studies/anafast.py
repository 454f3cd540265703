"""The usual quick estimate, for comparison."""

from dataclasses import replace
from typing import Any, Unpack

from .._base import healpix
from .._base.samples import either
from .._base.skymap import SkyMap
from .._estimators.sky import SkyEstimator
from .._estimators.sky_functions import SkyOptions, one_off
from .._results.spectrum import Spectrum


def compare_anafast(sky: Any, mask: Any = None, **options: Unpack[SkyOptions]) -> Spectrum:
    """`sky_spectrum`, with `healpy.anafast` through the same filters as its `anafast`.

    anafast sees the masked map without its mean (and dipole, with `remove_dipole`), and is
    divided by the mean squared weight, which is f_sky for a mask of 0 and 1.
    """
    return with_anafast(*one_off(sky, mask, dict(options)))


def with_anafast(estimator: SkyEstimator, loaded: SkyMap, call: dict[str, Any]) -> Spectrum:
    samples = estimator._load_pair(loaded, call.pop("other", None))
    estimator = estimator._avoiding(either(samples[0].gaps, samples[-1].gaps))
    cross = len(samples) == 2
    spectrum = estimator(samples[0], other=samples[1] if cross else None, **call)
    setup, geometry = estimator._setup, estimator._geometry
    fields = [setup.operator.prepare(s.values) for s in samples]
    cl = healpix.anafast(*(field.weighted.astype(float) * field.amplitude for field in fields))
    power = geometry.passband @ cl / geometry.mean_square_weight / setup.norms(cross)[0]
    return replace(spectrum, anafast=power if spectrum.noise is None else power - spectrum.noise)
