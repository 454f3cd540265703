"""The data that a study over every direction looks at, and the pipeline that it uses."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np

from .._base.arrays import Array, ratio
from .._base.errors import InputError, warn
from .._base.limits import whole_number
from .._base.samples import Samples
from .._base.types import AngleLike, MapLike, StokesLike
from .._base.units import angle
from .._core.operator import Prepared
from .._estimators.analysis.anisotropy import SkyObservation
from .._estimators.checks import check_measurement
from .._estimators.options import split_options
from .._estimators.pipeline import Pipeline
from .._estimators.sky.polarised import PolEstimator
from .._estimators.sky.scalar import SkyEstimator
from .._geometry.sky.sphere import Sphere
from .hidden_noise import lopsided_variance
from .local_power import LocalPower
from .source import Source, checked_spectrum

_MOST_AXES = 12 * 128**2

# The variant of each estimator's pipeline that was last used, with the mask's work that it did.
_variants: WeakKeyDictionary[Pipeline, tuple[Any, Pipeline]] = WeakKeyDictionary()


@dataclass(frozen=True)
class StudiedMap:
    """One map, or two; and the spectrum of it that is studied."""

    power: LocalPower
    samples: list[Samples]
    meta: dict[str, Any]

    @property
    def pipeline(self) -> Pipeline:
        return self.power.pipeline

    def check_against(self, theory: SkyObservation, fields: list[Prepared], refuse: bool) -> None:
        """Warn if skies of this theory and noise are unlike the data; or `refuse` another unit.

        The scatter of a cross-spectrum rests on each map's own power, so those are compared.
        """
        drawn, maps = theory.values(np.random.default_rng(0)), self.pipeline.maps
        for name, pipeline in self.pipeline.each_map.items():
            own = slice(maps[name][0], maps[name][-1] + 1)
            found = pipeline.statistic.measure(fields[own], self.power.noises[own], iter)
            check_measurement(pipeline, found, theory.model, refuse=refuse)
            if not self.power.cross:  # the noise of two maps is independent
                covariance = pipeline.statistic.counted_covariance(
                    found.model, found.masked_spectra
                )
                self._check_noise(drawn, np.sqrt(covariance.diagonal()))

    def _check_noise(self, drawn: list[Array], error: Array) -> None:
        """Warn if lopsided noise that the `drawn` sky lacks adds more than the power's `error`."""
        power, statistic = self.power, self.power.statistic
        sky = cast(Sphere, self.pipeline.bank.filters[power.field].geometry)
        variance = lopsided_variance(sky, self.samples[power.field].values, drawn[power.field])
        added = variance * sky.pixel_area * sky.filter_power / statistic.norm[power.outputs]
        if (errors := ratio(added, error[power.rows], 0)).max() > 1:
            warn(
                "the map has noise that the simulations lack, and more of it on one side of the "
                "sky. That alone shifts the asymmetry at sigma = "
                f"{self.pipeline.sigma[errors.argmax()]:.3g} by about {errors.max() / 2:.2g} times "
                "its scatter: give each pixel's variance as noise= (--noise), or use sims that "
                "have the noise"
            )


def checked_radius(radius: AngleLike, axes: int) -> float:
    """In radians."""
    degrees, grid = angle(radius, "radius"), math.isqrt(whole_number(axes, "axes", 12) // 12)
    if 12 * grid**2 != axes or axes > _MOST_AXES or not 2 <= degrees <= 90:
        raise InputError(
            f"axes={axes}, radius={degrees:g} deg is not allowed: give 12 n^2 axes, such as 768 or "
            f"3072, up to {_MOST_AXES}, and a radius from 2 to 90 degrees"
        )
    return math.radians(degrees)


def _check_reuse(
    estimator: Any, spectrum: str | None, given: dict[str, Any], caller: Callable[..., Any]
) -> None:
    """What is `given` beside an estimator must be left at its default."""
    if not isinstance(estimator, SkyEstimator if spectrum is None else PolEstimator):
        raise InputError(
            f"estimator is a {type(estimator).__name__}: give a SkyEstimator, or a PolEstimator "
            "along with spectrum='EE' or 'BB'"
        )
    defaults = inspect.signature(caller).parameters
    for name, value in given.items():
        default = defaults[name].default
        if value is not default and not (np.isscalar(value) and value == default):
            raise InputError(
                f"both estimator and {name} are given: the estimator has its own mask, scales and "
                "beam, so leave one out"
            )


def _variant(pipeline: Pipeline, least_rings: int | None, samples: list[Samples]) -> Pipeline:
    """With coarse grids of at least this many rings, or none, and in the data's unit."""
    units = {one.unit for one in samples}
    key = least_rings, units.pop() if len(units) == 1 else pipeline.units[0]
    if pipeline not in _variants or _variants[pipeline][0] != key:
        shortcuts = getattr(pipeline.geometry, "least_rings", None) is not None
        changes: dict[str, Any] = {"least_rings": least_rings if shortcuts else None}
        fields = [
            replace(f, geometry=replace(f.geometry, **changes), unit=key[1])
            for f in pipeline.fields
        ]
        _variants[pipeline] = key, pipeline.with_fields(fields)
    return _variants[pipeline][1]


def load_studied(
    sky: StokesLike,
    mask: MapLike | None,
    options: dict[str, Any],
    least_rings: int | None,
    caller: Callable[..., Any],
) -> StudiedMap:
    """From the `options` of the `caller`: those of a `Source`, `symmetric` and `estimator`."""
    options = dict(options)
    estimator, symmetric = options.pop("estimator"), options.pop("symmetric")
    (build, call), data = split_options(options), sky
    if estimator is None:
        source = Source.of(sky, mask, options, symmetric)
        estimator, data, name = source.estimator(source.mask), source.data, source.spectrum
    else:
        name = build.pop("spectrum")
        _check_reuse(estimator, name, {"mask": mask, "symmetric": symmetric, **build}, caller)
        name = name and checked_spectrum(name)
    pipeline = estimator.pipeline
    if pipeline.edges is not None:
        raise InputError(
            "a band has no filtered map to take the local power of: give sigma or ell in place of "
            "bands, or compare two halves with hemispheres"
        )
    samples, cross = pipeline.load_maps(data, call.get("other")), call.get("other") is not None
    meta = {"frame": getattr(samples[0], "frame", None) or pipeline.frame, "cross": cross}
    pipeline = _variant(pipeline.masking_gaps_of(samples), least_rings, samples).crossed(cross)
    units = [one.unit for one in samples]
    noises = pipeline.noises(call["noise"], call.get("other_noise"), samples)
    unit, pair = pipeline.power_unit(units[0], units[-1]), 0
    meta |= {"unit": None if unit is None else str(unit)} | pipeline.describe_data(samples, noises)
    if name is not None:
        pair = pipeline.components.names.index(name)
        meta |= {"spectrum": name, "f_sky": pipeline.meta["pol_f_sky"]}
    return StudiedMap(LocalPower(pipeline, noises, pair), samples, pipeline.meta | meta)
