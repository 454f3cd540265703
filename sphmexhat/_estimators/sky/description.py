"""One map's masks, beam and templates, from the options that users give."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..._base.arrays import Array, digest, ratio
from ..._base.errors import InputError
from ..._base.frames import common_frame
from ..._base.samples import Samples, as_weights, check_choice, check_number, is_path
from ..._base.skymap import SkyMap
from ..._base.units import parse_unit
from ..._geometry.sky import beams
from ..._geometry.sky.geometry import SkyGeometry
from ..._geometry.sky.sphere import Sphere
from ..._geometry.sky.spin import SpinGeometry
from ..._io.maps.stokes import Stokes
from ..._io.spectra.models import polarised_model
from ..pipeline import FieldSpec
from ..templates import describe_templates, load_templates
from . import inputs
from .pol_inputs import as_complex, check_convention, load_pol_mask, load_stokes, split_beam

_MOST_PURITY = 200


@dataclass(frozen=True, kw_only=True)
class MapOptions:
    """What describes one map, apart from its values. `stokes` is "T", "QU" or "IQU"."""

    name: str = "the map"
    stokes: str = "T"
    mask: Any = None
    pol_mask: Any = None
    fwhm: Any = None
    beam: Any = None
    other_fwhm: Any = None
    other_beam: Any = None
    pixwin: bool = True
    nest: bool | None = None
    unit: Any = None
    remove_dipole: bool = False
    templates: Any = None
    convention: str | None = None
    purity: float = 0
    pure_b: Any = False

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> "MapOptions":
        """From among an estimator's options, which lose them."""
        return cls(**{f.name: options.pop(f.name) for f in fields(cls) if f.name in options})

    def masks(self, nside: int | None) -> dict[str, SkyMap]:
        """The mask of each field, by its name in messages."""
        mask, pol_mask, result = self.mask, self.pol_mask, {}
        # A file may have a column for each field.
        if pol_mask is None and self.stokes != "T" and (is_path(mask) or self.stokes == "QU"):
            pol_mask = mask
        if self.stokes != "QU" and (mask is not None or pol_mask is None):
            mask = inputs.load_mask(mask, self.nest, nside)
            nside = mask.nside
        if pol_mask is not None:
            pol_mask = load_pol_mask(pol_mask, self.nest, nside)
            nside = pol_mask.nside
        if self.stokes != "QU":
            result["the mask"] = inputs.load_mask(None, None, nside) if mask is None else mask
        if self.stokes != "T":
            shared = result.get("the mask") if pol_mask is None else pol_mask
            result["pol_mask"] = shared or inputs.load_mask(None, None, nside)
        return result


@dataclass(frozen=True)
class MapReader:
    """How the values of one map are read, and what its results record."""

    stokes: str
    nside: int
    nest: bool | None
    convention: str | None
    is_unmasked: bool

    def at_nside(self, data: Any, name: str) -> SkyMap:
        sky = inputs.load(data, self.nest, name)
        if sky.nside != self.nside:
            raise InputError(
                f"{name} has nside {sky.nside}, and the estimator {self.nside}: give all "
                f"maps at one resolution, and build the estimator with that nside="
            )
        return sky

    def __call__(self, data: Any, name: str, needs_i: bool = True) -> list[SkyMap]:
        """Its fields."""
        if self.stokes == "T":
            return [self.at_nside(data, name)]
        stokes = load_stokes(data, self.nest, name)
        self.at_nside(stokes.q, name)
        polarised = as_complex(stokes, self.convention, name)
        if self.stokes == "QU":
            return [polarised]
        if stokes.i is None and needs_i:
            raise InputError(f"{name} has no I: give it, or build the estimator with stokes='QU'")
        return [stokes.i or SkyMap(np.zeros(polarised.values.size, "f4")), polarised]


def _templates(given: Any, read: MapReader, frames: dict[str, Any]) -> list[tuple[Any, Any]]:
    """For each field: its templates, and their gaps. `frames` gains theirs."""
    loaded: dict[str, list[SkyMap]] = {}

    def field(place: int) -> Any:
        def load(template: Any, name: str) -> Samples:
            if name not in loaded:
                loaded[name] = read(template, name, needs_i=False)
                frames[name] = loaded[name][-1].frame
            return loaded[name][place]

        lone: Any = [given] if isinstance(given, Stokes) else given
        return load_templates(lone, load, 1 + (read.stokes != "T"))

    return [field(place) for place in range(1 + (read.stokes == "IQU"))]


def _e_over_b(pure_b: Any, sky: Sphere, transfer: Array) -> Array | None:
    """[l]: the observed EE over the level of B, for `pure_b=`."""
    if pure_b is None or pure_b is False:
        return None
    table = polarised_model("planck" if pure_b is True else pure_b, sky, ("EE", "BB"), True)
    ee, bb = table.filled(0).reshape(2, -1)
    if (ee < 0).any() or not ee.any() or (bb < 0).any() or not bb.any():
        raise InputError(
            "pure_b needs the EE and BB that the map has, both positive: give True for the CMB's, "
            "or a model whose BB includes any lensing and noise"
        )
    shares = ratio(ee * transfer**2, np.maximum(bb, np.median(bb[bb > 0])), 0) * (sky.modes >= 2)
    return shares.astype("f4").astype(float)  # so that the model's unit leaves no trace


@dataclass(frozen=True)
class Described:
    """One map, ready for a pipeline."""

    fields: list[FieldSpec]
    read: MapReader
    options: dict[str, Any]
    frames: dict[str, str | None]


def describe(given: MapOptions, masks: dict[str, SkyMap], blank: SkyGeometry) -> Described:
    """`blank` has the options that all geometries share, and the type of their weights."""
    nside, polarised = blank.nside, given.stokes != "T"
    options: dict[str, Any] = {"nside": nside, "pixwin": bool(given.pixwin)}
    options["remove_dipole"] = bool(given.remove_dipole)
    for prefix in ("", "other_"):
        fwhm, beam = (getattr(given, prefix + name) for name in ("fwhm", "beam"))
        beam, pol_beam = split_beam(beam) if polarised else (beam, None)
        options |= inputs.load_beam(fwhm, beam, 3 * nside - 1, prefix)
        if polarised:
            options[f"{prefix}pol_beam"] = inputs.load_beam(None, pol_beam, 3 * nside - 1)["beam"]
    convention = check_convention(given.convention)
    if polarised:
        purity = check_number(given.purity, "purity", 0, _MOST_PURITY)
        options |= {"stokes": given.stokes, "convention": convention, "purity": purity}
    unmasked = given.mask is None and given.pol_mask is None
    read = MapReader(given.stokes, nside, given.nest, convention, unmasked)
    frames = {name: mask.frame for name, mask in masks.items()}
    shared, specs = {field.name: getattr(blank, field.name) for field in fields(blank)}, []
    for (name, mask), (templates, gaps) in zip(
        masks.items(), _templates(given.templates, read, frames), strict=True
    ):
        weights = as_weights(mask, gaps, blank.weights.dtype, name)
        own: dict[str, Any] = shared | {"weights": weights, "templates": templates}
        first, second = beams.transfer(options, name == "pol_mask")
        if name == "pol_mask":
            e_over_b = _e_over_b(given.pure_b, blank, first)
            options["pure_b"] = None if e_over_b is None else digest(e_over_b)
            sky: Sphere = SpinGeometry(**own, purity=purity, e_over_b=e_over_b)
        else:
            sky = replace(SkyGeometry(**own), remove_dipole=options["remove_dipole"])
        specs.append(FieldSpec(given.name, sky, first, parse_unit(given.unit), second))
    common_frame(frames)
    if not np.minimum(specs[0].geometry.weights, specs[-1].geometry.weights).any():
        raise InputError("mask and pol_mask share no pixel: measure T and P apart")
    options |= describe_templates(*(spec.geometry for spec in specs))
    return Described(specs, read, options, frames)


def checked_stokes(stokes: Any, choices: tuple[str, ...] = ("IQU", "QU")) -> str:
    return check_choice(str(stokes).upper(), "stokes", choices)
