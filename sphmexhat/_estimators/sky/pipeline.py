"""From maps, masks and beams as users give them to the filters on the sphere."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self, cast

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from ..._base import healpix
from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._base.frames import common_frame
from ..._base.limits import cache_budget, require_memory, thread_count, whole_number
from ..._base.samples import Samples, check_choice, check_epsilon, is_path, ladder
from ..._base.skymap import SkyMap
from ..._base.types import AngleLike, MapLike, SizeLike
from ..._base.units import Unit
from ..._core.geometry import Geometry
from ..._core.noise import Noise
from ..._core.operator import MaskedFilter
from ..._core.statistic import LEAST_BEAM, Statistic
from ..._geometry.sky.band_powers import BandPowers
from ..._geometry.sky.bands import Bands
from ..._geometry.sky.beyond import SkyFilters
from ..._geometry.sky.coupling import centres
from ..._geometry.sky.geometry import SkyGeometry
from ..._geometry.sky.high_pass import ladder_for_bands, width_at
from ..._geometry.sky.literal import LiteralFilter
from ..._geometry.sky.sphere import Sphere
from ..._io.spectra.models import polarised_model, sky_model
from ..checks import check_same_unit
from ..pipeline import FieldSpec, Pipeline
from . import inputs
from .band_edges import band_edges
from .description import MapOptions, MapReader, describe
from .noise import load_noise
from .pol_inputs import PolMap, load_stokes, warn_of_unused_masks

_SINGLE_PRECISION_FROM = 256  # nside
_WIDEST = 20.0  # degrees, in the default ladder


def _default_sigma(fields: Sequence[FieldSpec]) -> Array:
    """Degrees, widest first: from what the footprints hold down to the pixel or the beams."""
    sky = min((cast(Sphere, one.geometry) for one in fields), key=lambda one: one.f_sky)
    firsts = {one.name: one for one in reversed(fields)}.values()
    powers = (np.abs(one.transfer * one.other_transfer) for one in firsts)
    last = max(2, min(np.flatnonzero(p >= 2 * LEAST_BEAM * p.max()).max() for p in powers))
    narrowest = max(healpix.pixel_size(sky.nside), math.sqrt(2 / (last * (last + 1))))
    widest = min(math.radians(_WIDEST), math.sqrt(0.5 * sky.f_sky))
    return np.array([float(f"{s:.2g}") for s in np.degrees(1 / ladder(1 / widest, 1 / narrowest))])


def _check_memory(nside: int, sigma: Array | None, itemsize: int, whole: int | bool) -> float:
    """Bytes for weights, the weighted map, and the narrowest scale's fields and coefficients."""
    pixels = 3.0 if sigma is None else math.radians(sigma.min()) / healpix.pixel_size(nside)
    sites = 1.0 if whole else min(1, (7 / pixels) ** 2)
    modes = 1.0 if whole else min(1, (1.8 / pixels) ** 2)
    needed = 12 * nside**2 * itemsize * (2 + 5 * sites + 6.5 * modes)
    require_memory(needed, f"a spectrum at nside {nside}", "use wider scales or a lower nside")
    return needed


def _alike(a: Any, b: Any) -> bool:
    """Whether two geometries under one mask differ in nothing."""
    if type(a) is not type(b) or a.weights is not b.weights or a.remove_dipole != b.remove_dipole:
        return False
    first, second = (
        [*x.templates, *(vars(x).get(n) for n in ("purity", "e_over_b"))] for x in (a, b)
    )
    return len(first) == len(second) and all(map(np.array_equal, first, second))


class SkyPipeline(Pipeline):
    """Any number of HEALPix maps, scalar or polarised. The options are those of `SkyEstimator`."""

    tests_errors = True
    describe_map = staticmethod(describe)

    def __init__(
        self,
        maps: Sequence[MapOptions],
        *,
        nside: int | None = None,
        sigma: AngleLike | None = None,
        ell: ArrayLike | None = None,
        bands: int | ArrayLike | None = None,
        epsilon: float = 1e-3,
        iter: int = 0,
        engine: Literal["fast", "healpy"] = "fast",
        threads: int | None = None,
        cache: SizeLike | None = None,
        progress: bool = False,
    ) -> None:
        literal = check_choice(engine, "engine", ("fast", "healpy")) == "healpy"
        iterations = whole_number(iter, "iter", 0) or 3 * literal
        degrees = inputs.sigma_degrees(sigma, ell)
        _check_choices(maps, bands is not None, degrees is not None or bool(iterations))
        masks = [one.masks(None if nside is None else healpix.check_nside(nside)) for one in maps]
        nside = next(mask.nside for mask in masks[0].values())
        dtype = np.dtype("f4" if nside >= _SINGLE_PRECISION_FROM and not iterations else "f8")
        count = sum(3 if one.stokes != "T" else 1 for one in maps)
        needed = _check_memory(
            nside, degrees, dtype.itemsize * count, iterations or bands is not None
        )
        options: dict[str, Any] = {
            "epsilon": check_epsilon(epsilon),
            "iter": iterations,
            "engine": engine,
        }
        blank = SkyGeometry(
            np.broadcast_to(dtype.type(1), 12 * nside**2),
            np.empty(0),
            options["epsilon"],
            thread_count(threads),
            iterations,
            least_rings=None if literal else 0,
        )
        described = {
            one.name: self.describe_map(one, own, blank)
            for one, own in zip(maps, masks, strict=True)
        }
        del masks
        self.readers = {name: one.read for name, one in described.items()}
        self.described = {name: one.options for name, one in described.items()}
        """For each map, what a result of it alone would record."""
        self.frames = {
            key if len(maps) == 1 else f"{key} of {name}": frame
            for name, one in described.items()
            for key, frame in one.frames.items()
        }
        self.frame = common_frame(self.frames)
        fields = [field for one in described.values() for field in one.fields]
        if bands is None:
            degrees = _default_sigma(fields) if degrees is None else degrees
            widths, options["bands"] = np.radians(degrees), None
        else:
            edges = band_edges(bands, np.array([[f.transfer, f.other_transfer] for f in fields]))
            widths, options["bands"] = ladder_for_bands(nside, edges[-1]), edges.tolist()
            degrees = np.degrees(width_at(centres(edges), widths))
        for field in fields:
            field.geometry.sigma = widths
        super().__init__(
            fields,
            degrees * u.deg,
            self._describe_maps() | options,
            cache_budget(cache, needed),
            kind=LiteralFilter if literal else MaskedFilter,
            progress=progress,
        )

    @classmethod
    def of_one_map(cls, **options: Any) -> Self:
        return cls([MapOptions.taken_from(options)], **options)

    def _describe_maps(self) -> dict[str, Any]:
        return next(iter(self.described.values()))

    def _matched(self, geometries: Sequence[Geometry]) -> Sequence[Geometry]:
        """Equal masks are made one array and equal geometries one object, on the same grids."""
        masks: list[Array] = []
        for sky in geometries:
            if not any(sky.weights is one or np.array_equal(sky.weights, one) for one in masks):
                masks.append(sky.weights)
        dense = len(masks) > 1 or any(vars(sky).get("purity") for sky in geometries)
        result: list[Any] = []
        for sky in cast(Sequence[Sphere], geometries):
            mask = next(m for m in masks if m is sky.weights or np.array_equal(m, sky.weights))
            if mask is not sky.weights or dense != sky.dense:
                sky = replace(sky, weights=mask, dense=dense)
            result.append(next((one for one in result if _alike(one, sky)), sky))
        return result

    def _check_beams(self) -> None:
        if self.edges is not None:  # they end where the beam does
            return
        sky = self.geometry
        tables = (one[name] for one in self.described.values() for name in ("beam", "other_beam"))
        size = min(len(table or sky.modes) for table in tables)
        if (short := sky.passband[:, size:].sum(axis=1) > 1e-4 * sky.filter_power).any():
            raise InputError(
                f"the beam stops at l = {size - 1}, short of what {self._name_rows(short)} "
                f"needs: extend it to l = {sky.modes.size - 1}, or drop that scale"
            )
        super()._check_beams()

    @property
    def edges(self) -> Array | None:
        """The edges of the bands, if there are any."""
        return None if self.options["bands"] is None else np.array(self.options["bands"])

    @cached_property
    def work(self) -> Any:
        return super().work if self.edges is None else Bands(self.bank, self.edges, self.progress)

    @cached_property
    def statistic(self) -> Statistic:
        if self.edges is None:
            return SkyFilters(self.bank, self.components, self.transfer, self.work)
        return BandPowers(self.bank, self.components, self.transfer, self.work)

    @property
    def filter_scales(self) -> Array:
        sky = self.geometry
        return sky.sigma if self.edges is None else ladder_for_bands(sky.nside, sky.modes.size)

    def _name_rows(self, rows: Array) -> str:
        if self.edges is None:
            return super()._name_rows(rows)
        last = np.resize(self.edges[1:], rows.size)[rows].min() - 1
        return f"the band up to l = {last}"

    @property
    def geometry(self) -> Sphere:
        return cast(Sphere, self.bank.geometry)

    @cached_property
    def each_map(self) -> dict[str, Self]:
        result = super().each_map
        for name, one in result.items():
            one.options = self.options | self.described.get(name, {})
        return result

    def reader(self, name: str = "") -> MapReader:
        """The reader of a map. A second one is read as the first is."""
        return self.readers.get(name) or next(iter(self.readers.values()))

    def _describe_mask(self) -> dict[str, Any]:
        last = cast(Sphere, self.bank.geometries[-1])
        own = {"f_sky": self.geometry.f_sky, "nest": bool(self.reader().nest)}
        return super()._describe_mask() | own | ({"pol_f_sky": last.f_sky} if last.spin else {})

    def _digested(self) -> list[Array]:
        # With `e_over_b`, so that an earlier release cannot take a pure B for a plain one.
        pure = (vars(sky).get("e_over_b") for sky in dict.fromkeys(self.bank.geometries))
        return super()._digested() + [shares for shares in pure if shares is not None]

    # Data

    def load(self, data: MapLike, name: str) -> SkyMap:
        sky = self.reader().at_nside(data, name)
        common_frame({name: sky.frame} | self.frames)
        return sky

    def read(self, given: dict[str, Any]) -> list[list[SkyMap]]:
        """The fields of each of some maps, by name. Their frames must agree with every other."""
        result = []
        for name, data in given.items():
            reader = self.reader(name)
            if reader.stokes != "T" and reader.is_unmasked:
                warn_of_unused_masks(data := load_stokes(data, reader.nest, name), name)
            result.append(reader(data, name))
        common_frame(
            {name: own[-1].frame for name, own in zip(given, result, strict=True)} | self.frames
        )
        return result

    def load_maps(self, data: Any, other: Any = None) -> list[Samples]:
        if other is None:
            return [one.to(self.units[0], "the map") for one in self.read({"the map": data})[0]]
        first, second = self.read({"the map": data, "other": other})
        if None in (first[0].unit, second[0].unit):
            pair = [replace(x[-1], values=x[-1].values.real) for x in (first, second)]
            check_same_unit(pair, self.bank.geometries[-1].weights)
        pairs = [self.in_common_unit(a, b) for a, b in zip(first, second, strict=True)]
        # Both are then in the frame that either states, which their noise must be in too.
        frame = first[-1].frame or second[-1].frame
        return [replace(cast(SkyMap, pair[i]), frame=frame) for i in range(2) for pair in pairs]

    def describe_data(self, samples: Sequence[Samples], noises: Sequence[Noise]) -> dict[str, Any]:
        signs = dict.fromkeys(one.sign for one in samples if isinstance(one, PolMap))
        result: dict[str, Any] = {"sign_of_u": " x ".join(signs)} if signs else {}
        if self.cross:
            units = (samples[i].unit for i in (0, -1))
            result["map_units"] = [None if unit is None else str(unit) for unit in units]
        return result

    def unflatten(self, field: Array) -> Array:
        return healpix.reorder(field, to_nested=True) if self.reader().nest else field

    def load_model(self, model: Any, units: Sequence[Unit | None]) -> tuple[Samples, Array]:
        names, sky = self.components.model_names, self.geometry
        if len(names) == 1:
            table = sky_model(model, sky, sky.remove_dipole)
        else:
            table = polarised_model(model, sky, names, sky.remove_dipole, self.cross)
        return table.to(units[0], "the theory"), np.ones(len(names), bool)

    def load_noise(self, noise: Any, name: str, data: Samples) -> list[Noise]:
        def variance(given: Any, unit: Unit | None, sky: Sphere) -> Array:
            if is_path(given) or np.ndim(given):
                given = self.reader(name).at_nside(given, "noise")
                common_frame({"noise": given.frame, name: getattr(data, "frame", None)})
            return self.variance(given, unit, sky)

        skies = [cast(Sphere, self.bank.geometries[field]) for field in self.maps[name]]
        return load_noise(skies, noise, data.unit, variance)


def _check_choices(maps: Sequence[MapOptions], has_bands: bool, has_filters: bool) -> None:
    if has_bands and has_filters:
        raise InputError(
            "bands take the place of sigma and ell, and have no iter or healpy engine: "
            "leave those out"
        )
    for one in maps:
        if has_bands and one.purity:
            raise InputError(
                "purity weights the paper's filters: leave out purity. Bands undo the mean leak of "
                "E into B, and pure_b=True (--pure-b) takes it out of their scatter too"
            )
        if (
            one.pure_b is not None
            and one.pure_b is not False
            and not (has_bands and one.stokes != "T")
        ):
            raise InputError(
                "pure_b is for the bands of Q and U: give bands= (--bands), such as 10, or "
                "leave it out"
            )
