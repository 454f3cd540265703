"""The sky's pipeline with a second field, Q + iU; or with that field alone."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np

from ..._base.arrays import Array, ratio
from ..._base.errors import InputError
from ..._base.frames import common_frame
from ..._base.samples import Samples, as_weights, check_choice, check_number, is_path
from ..._base.types import MapLike
from ..._base.units import Unit
from ..._core.geometry import Geometry
from ..._core.noise import Noise
from ..._geometry.sky import beams
from ..._geometry.sky.geometry import SkyGeometry
from ..._geometry.sky.sphere import Sphere
from ..._geometry.sky.spin import SpinGeometry
from ..._io.spectra.models import polarised_model
from ..checks import check_same_unit
from . import inputs as inputs
from .pipeline import SkyPipeline
from .pol_inputs import (
    PolMap,
    as_complex,
    check_convention,
    load_pol_mask,
    load_stokes,
    split_beam,
    split_noise,
    warn_of_unused_masks,
)

_MOST_PURITY = 200


def _matched(skies: Sequence[Any]) -> list[Any]:
    """Geometries that choose the same coarse grids, and share their mask if it is the same."""
    first, last = skies[0], skies[-1]
    same = np.array_equal(first.weights, last.weights)
    last = replace(last, weights=first.weights) if same else last
    return [replace(sky, dense=not same or last.purity > 0) for sky in (*skies[:-1], last)]


class PolPipeline(SkyPipeline):
    """The arguments are those of `PolEstimator`."""

    _MEMORY = 3

    def __init__(
        self,
        mask: MapLike | None = None,
        *,
        pol_mask: MapLike | None = None,
        stokes: str = "IQU",
        convention: str | None = None,
        purity: float = 0,
        **options: Any,
    ) -> None:
        nest, nside = options.get("nest"), options.get("nside")
        self.has_temperature = check_choice(str(stokes).upper(), "stokes", ("IQU", "QU")) == "IQU"
        self._unmasked = mask is None and pol_mask is None
        # A file may have a column for each field.
        if pol_mask is None and (is_path(mask) or not self.has_temperature):
            pol_mask = mask
        if mask is not None and self.has_temperature:
            mask = inputs.load_mask(mask, nest, nside)
            nside = mask.nside
        self._own_mask = None if pol_mask is None else load_pol_mask(pol_mask, nest, nside)
        if self._own_mask is not None:
            options["nside"] = self._own_mask.nside
            mask = mask if self.has_temperature else self._own_mask
        self._settings: dict[str, Any] = {
            "stokes": "IQU" if self.has_temperature else "QU",
            "convention": check_convention(convention),
            "purity": check_number(purity, "purity", 0, _MOST_PURITY),
        }
        if purity and options.get("bands") is not None:
            raise InputError("bands undo the leak of E into B by themselves: leave out purity")
        for prefix in ("", "other_"):
            options[f"{prefix}beam"], self._settings[f"{prefix}pol_beam"] = split_beam(
                options.get(f"{prefix}beam")
            )
        super().__init__(mask, **options)

    def _fields(self, sky: SkyGeometry, options: dict[str, Any]) -> tuple[list[Sphere], Array]:
        mask, weights = vars(self).pop("_own_mask"), sky.weights
        if mask is not None:
            self.frame = common_frame({"the mask": self.frame, "pol_mask": mask.frame})
            weights = as_weights(mask, None, weights.dtype, "pol_mask")
            if not np.minimum(weights, sky.weights).any():
                raise InputError("mask and pol_mask share no pixel: measure T and P apart")
        options |= vars(self).pop("_settings")
        for name in ("pol_beam", "other_pol_beam"):
            options[name] = inputs.load_beam(None, options[name], sky.modes.size - 1)["beam"]
        shared = {field.name: getattr(sky, field.name) for field in fields(sky)}
        own = {"weights": weights, "remove_dipole": False, "purity": options["purity"]}
        skies = _matched([sky, SpinGeometry(**shared | own)][not self.has_temperature :])
        return skies, np.stack([beams.transfer(options, bool(one.spin)) for one in skies], axis=1)

    def _on(self, geometries: Sequence[Geometry]) -> Self:
        return super()._on(_matched(geometries))

    def _describe_mask(self) -> dict[str, Any]:
        polarised: Any = self.bank.filters[-1].geometry
        return super()._describe_mask() | {"pol_f_sky": polarised.f_sky}

    def _load_map(self, data: Any, name: str) -> list[Samples]:
        stokes = load_stokes(data, self.nest, name)
        if stokes.i is None and self.has_temperature:
            raise InputError(f"{name} has no I: give it, or build the estimator with stokes='QU'")
        if self._unmasked:
            warn_of_unused_masks(stokes, name)
        self.load(stokes.q, name)  # to check its nside and frame
        polarised = as_complex(stokes, self.options["convention"], name)
        found = [stokes.i, polarised] if self.has_temperature else [polarised]
        return [one for one in found if one is not None]

    def load_maps(self, data: Any, other: Any = None) -> list[Samples]:
        first = self._load_map(data, "the map")
        if other is None:
            return [one.to(self.unit, "the map") for one in first]
        second = self._load_map(other, "other")
        common_frame(
            {
                "the map": getattr(first[0], "frame", None),
                "other": getattr(second[0], "frame", None),
            }
        )
        if None in (first[0].unit, second[0].unit):
            check_same_unit(
                [replace(x[-1], values=x[-1].values.real) for x in (first, second)],
                self.bank.filters[-1].geometry.weights,
            )
        pairs = [self.in_common_unit(a, b) for a, b in zip(first, second, strict=True)]
        return [pair[i] for i in range(2) for pair in pairs]

    def describe_data(self, samples: Sequence[Samples]) -> dict[str, Any]:
        signs = dict.fromkeys(one.sign for one in samples if isinstance(one, PolMap))
        return {"sign_of_u": " x ".join(signs)}

    def load_model(self, model: Any) -> Samples:
        names = self.statistic().components.model_names
        return polarised_model(model, self.geometry, names, self.options["remove_dipole"])

    def load_noise(self, noise: Any, unit: Unit | None) -> list[Noise]:
        named = split_noise(noise, self.has_temperature)
        skies: list[Any] = [one.geometry for one in self.bank.filters]
        result = [self._noise_on(skies[0], named["T"], unit)] if self.has_temperature else []
        q = self._noise_on(skies[-1], named["Q"], unit)
        if named["U"] is named["Q"]:
            return [*result, q]
        u = self._noise_on(skies[-1], named["U"], unit)
        if q.spectrum is not None or u.spectrum is not None:
            raise InputError("an N_l belongs to Q and U together: give it as the noise of 'P'")
        mean = (q.variance + u.variance) / 2
        imbalance = ratio(q.variance - u.variance, 2 * mean, 0)
        return [*result, Noise(mean, imbalance=imbalance if imbalance.any() else None)]
