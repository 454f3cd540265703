"""A result, back with the estimator that measured it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Array, ratio
from ..._base.errors import InputError, warn
from ..._base.samples import Samples
from ..._core.components import autos
from ..._core.error_model import ErrorModel
from ..._core.noise import Noise
from ..._core.statistic import Statistic
from ..._results.origin import Origin
from ..._results.spectrum import Spectrum, origin_of
from ..pipeline import Pipeline

_NEGLIGIBLE_NOISE = 0.02  # of the power
_OTHER_NOISE = 0.1  # relative change in a noise's power, beyond what a release's random signs give


class Recalled(NamedTuple):
    """`pipeline` has the map's own gaps, and `data` its noise."""

    pipeline: Pipeline
    origin: Origin
    data: ErrorModel

    def with_beyond(self) -> "Recalled":
        """With the power that the mask brings from modes beyond the windows."""
        beyond = self.pipeline.statistic.beyond(self.origin.variances, self.data.noises)
        return self._replace(data=replace(self.data, beyond=beyond))

    @property
    def beyond(self) -> Array:
        """That power, in the pipeline's rows."""
        return self.pipeline.statistic.flat(np.nan_to_num(self.data.power - self.data.within))

    def gathered(self, values: Array) -> Array:
        """The result's rows, from the pipeline's [row, ...]."""
        pairs, origin = self.pipeline.components.pairs, self.origin
        split = values.reshape(len(pairs), -1, *values.shape[1:])
        members = origin.members or [[pair] for pair in origin.pairs]
        means = (split[[pairs.index(pair) for pair in group]].mean(axis=0) for group in members)
        return np.concatenate([mean[origin.scales] for mean in means])


def _that_measured(pipeline: Pipeline, spectrum: Spectrum, origin: Origin) -> Pipeline:
    meta = spectrum.meta
    differing = [
        key for key, mine in pipeline.options.items() if key != "bands" and meta.get(key) != mine
    ]
    k, edges, scales = pipeline.statistic.k, pipeline.options.get("bands"), origin.scales
    same_kind = (edges is None) == (meta.get("bands") is None) and k.size == origin.noise.shape[1]
    if not (same_kind and np.allclose(spectrum.k[: scales.size], k[scales], 1e-9, 0)):
        differing.append("scales" if edges is None else "bands")
    elif edges is not None and meta["bands"] != edges[scales[0] : scales[-1] + 2]:
        differing.append("bands")
    if not differing:
        narrowed = pipeline.with_gaps(origin.gaps).crossed(meta["cross"])
        if narrowed.meta["mask_digest"] == meta["mask_digest"]:
            return narrowed
    raise InputError(
        f"the spectrum was measured with other {', '.join(differing) or 'gaps'}: use the "
        "estimator that made it, with the data's own gaps included in its mask"
    )


def _even_noises(statistic: Statistic, power: Array) -> tuple[Noise, ...]:
    """White noise that adds this `power` [output, row] at the narrowest scale."""
    by_field = statistic.components.by_field
    unit = autos(statistic.noise_power([Noise(np.ones(1))] * len(by_field)))
    levels = np.nan_to_num(ratio(power, unit))[:, statistic.k.argmax()].clip(0)
    return tuple(Noise(levels[own[:1]]) for own in by_field)


def _given_again(
    pipeline: Pipeline, origin: Origin, noise: Any, other_noise: Any
) -> tuple[Noise, ...]:
    """The noise that a user gives along with a result. It must add the power that was recorded."""
    root = None if origin.power_unit is None else (origin.power_unit / pipeline.volume_unit) ** 0.5
    units = origin.units or [root if unit is None else unit for unit in pipeline.units]
    given = pipeline.noises(noise, other_noise, [Samples(np.empty(0), None, x) for x in units])
    if given and not origin.noise_is_unknown:
        power = autos(pipeline.statistic.noise_power(given))
        if not np.allclose(power, origin.noise, _OTHER_NOISE, 0, equal_nan=True):
            remedy = (
                "leave it out, as the result holds its own"
                if origin.data.noises
                else ("give that, or measure the data again with this one")
            )
            raise InputError(
                f"noise= is not the noise that the spectrum was measured with: {remedy}"
            )
    return tuple(given)


def _guessed_noises(statistic: Statistic, origin: Origin) -> tuple[Noise, ...]:
    """What stands for a noise that a file did not keep, with a warning if that matters."""
    matters = origin.noise > _NEGLIGIBLE_NOISE * np.abs(autos(origin.data.power))
    if origin.noise_is_unknown or matters.any():
        warn(
            "the result's file does not hold the noise that it was measured with, so the errors "
            "take it to be even and white, and may be far off: give it again as noise="
        )
    return _even_noises(statistic, origin.noise) if origin.noise.any() else ()


def recall(
    pipeline: Pipeline, spectrum: Spectrum, noise: Any, other_noise: Any, needs_noise: bool = True
) -> Recalled:
    """Refuse a spectrum that the estimator did not measure, and warn if its noise is lacking."""
    if not isinstance(spectrum, Spectrum):
        raise InputError(f"expected a Spectrum first, not {type(spectrum).__name__}")
    if "spectrum" in spectrum.meta:
        raise InputError("this is one of several spectra: pass them all to their estimator")
    origin = origin_of(spectrum)
    pipeline = _that_measured(pipeline, spectrum, origin)
    statistic = pipeline.statistic
    given = _given_again(pipeline, origin, noise, other_noise)
    if not (noises := origin.data.noises or given) and needs_noise:
        noises = _guessed_noises(statistic, origin)
    data = replace(origin.data, noises=noises)
    if origin.noise_is_unknown:  # the noise of two maps was then left in their own power
        data = replace(data, power=data.power - statistic.noise_power(data.noises))
    if not data.spectra.size:
        data = replace(data, spectra=statistic.spectra_between(data.power))
    return Recalled(pipeline, origin, data).with_beyond()
