"""A study's data and mask: a scalar map, or the E or B of Q and U."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import masks
from .._base.errors import InputError, silenced
from .._base.samples import check_choice
from .._base.skymap import SkyMap
from .._base.types import MapLike, StokesLike
from .._estimators.sky.pol_inputs import load_stokes
from .._estimators.sky.polarised import PolEstimator, load_pol_inputs, pol_one_off
from .._estimators.sky.scalar import SkyEstimator, load_inputs, one_off
from .._results.spectrum import Spectrum

# The options of one kind of data alone, with their defaults.
POLARISED = {"pol_mask": None, "convention": None, "purity": 0, "pure_b": False}
_SCALAR = {"engine": "fast"}


def checked_spectrum(spectrum: Any) -> str:
    return check_choice(str(spectrum).upper(), "spectrum", ("EE", "BB"))


def drop(options: dict[str, Any], defaults: dict[str, Any], remedy: str) -> None:
    """Take these options out, and refuse any that was given."""
    for name, default in defaults.items():
        value = options.pop(name, None)
        if value is not None and not (np.isscalar(value) and value == default):
            raise InputError(f"{name} {remedy}")


@dataclass(frozen=True)
class Source:
    """`mask` has the data's gaps, nside and frame. `spectrum` is None for a scalar map."""

    data: Any
    mask: SkyMap
    spectrum: str | None
    options: dict[str, Any]

    @classmethod
    def of(
        cls, sky: StokesLike, mask: MapLike | None, options: dict[str, Any], symmetric: bool = False
    ) -> "Source":
        """`options` are `spectrum`, and those of both `sky_spectrum` and `pol_spectra`."""
        options = dict(options)
        loaded: Any
        if (spectrum := options.pop("spectrum")) is None:
            drop(options, POLARISED, "is for polarisation: give spectrum='EE' or 'BB' too")
            loaded, weights = load_inputs(sky, mask, options)  # type: ignore[arg-type]
        else:
            spectrum, nest = checked_spectrum(spectrum), options["nest"]
            drop(options, _SCALAR, "is for a scalar map: leave it out")
            options["remove_dipole"] = False
            stokes = replace(load_stokes(sky, nest, "the map"), i=None)
            loaded, _, weights = load_pol_inputs(stokes, mask, options.pop("pol_mask"), nest)
        if symmetric:
            weights = replace(weights, values=masks.symmetric(weights), gaps=None)
        return cls(loaded, weights, spectrum, options)

    def _one_off(self, mask: SkyMap) -> tuple[Any, Any, dict[str, Any]]:
        build: Any = one_off if self.spectrum is None else pol_one_off
        return build(self.data, mask, self.options)

    def estimator(self, mask: SkyMap) -> SkyEstimator | PolEstimator:
        return self._one_off(mask)[0]

    def measured(self, mask: SkyMap) -> Spectrum:
        estimator, data, call = self._one_off(mask)
        # For EE, BB is measured too, but is not what was asked for.
        unwanted = ["the gaps and edges leak E into B"] if self.spectrum == "EE" else []
        with silenced(*unwanted):
            found = estimator(data, **call)
        return found if self.spectrum is None else found[self.spectrum]
