"""Spectra within and between any number of HEALPix maps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, fields as attributes
from functools import wraps
from typing import Any, Literal, cast

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._base.samples import is_path
from ..._base.types import (
    AngleLike,
    MapLike,
    PathLike,
    PolModelLike,
    PolNoiseLike,
    SizeLike,
    StokesLike,
    UnitLike,
)
from ..._base.units import NONE, parse_unit
from ..._io.maps.stokes import Stokes
from ..._results.cross import CrossSpectra
from ..._results.fit import Fit
from ..._results.simulation import Simulation
from ..._results.spectrum import Spectrum
from ..analysis.debias import labelled
from ..base import Estimator
from ..options import ONE_OFF_CACHE, documented, options_in, split_options
from .b_modes import b_mode_fit, is_b_mode_model
from .cross_pipeline import CrossPipeline, Label, about, is_by_pair, is_polarised, temperature_of
from .description import MapOptions, checked_stokes
from .polarised import load_pol_inputs
from .scalar import load_inputs

CrossModelLike = PolModelLike | Mapping[tuple[str, str], PolModelLike]


@dataclass(frozen=True, eq=False, repr=False)
class Field:
    """One map of `cross_spectra`, with all that describes it.

    Parameters
    ----------
    data
        A scalar map; or Q and U, or I, Q and U, as the rows of an array, one file, or a list.
    mask, pol_mask
        Weights, 0 in gaps; and those of Q and U, if they differ.
    stokes
        "T", "QU" or "IQU": which of them to use. The default is all that `data` holds.
    fwhm, beam, pixwin
        Its beam, as an angle or as B_l, and whether it carries the pixel window.
    unit
        It is converted to this unit, or taken to be in it. "" says that it has no dimension.
    noise
        As in `sky_spectrum` or `pol_spectra`. It is subtracted from the map's own spectra.
    templates, remove_dipole, nest, convention, pure_b
        Likewise.

    Examples
    --------
    >>> import sphmexhat as smh
    >>> smh.Field(smh.simulate_sky(smh.planck_cl(), 16), fwhm="5deg", unit="uK")
    <Field: fwhm='5deg', unit='uK'>
    """

    data: StokesLike
    mask: MapLike | None = None
    _: KW_ONLY
    pol_mask: MapLike | None = None
    stokes: Literal["T", "QU", "IQU"] | None = None
    fwhm: AngleLike | None = None
    beam: MapLike | None = None
    pixwin: bool = True
    unit: UnitLike | None = None
    noise: PolNoiseLike | None = None
    templates: Sequence[StokesLike] | StokesLike | None = None
    remove_dipole: bool = False
    nest: bool | None = None
    convention: Literal["cosmo", "iau"] | None = None
    pure_b: bool | PolModelLike = False

    def __repr__(self) -> str:
        given = ((one.name, getattr(self, one.name), one.default) for one in attributes(self))
        shown = (
            f"{n}={x!r}"
            for n, x, default in given
            if x is not default and (np.isscalar(x) or is_path(x))
        )
        return f"<Field: {', '.join(shown)}>"


def _loaded(name: str, field: Field) -> tuple[Any, MapOptions]:
    """A field's data, and its options with the masks at the data's nside."""
    options = {one.name: getattr(field, one.name) for one in attributes(field)}
    data, stokes = options.pop("data"), options["stokes"]
    del options["noise"]
    if stokes is None:
        stokes = None if is_polarised(data) else "T"
    else:
        stokes = checked_stokes("T" if stokes == "I" else stokes, ("T", "QU", "IQU"))
    if stokes == "T":
        data = temperature_of(data, field.nest)
    else:
        data, options["mask"], options["pol_mask"] = load_pol_inputs(
            data, field.mask, field.pol_mask, field.nest, with_gaps=False
        )
        stokes = stokes or ("QU" if data.i is None else "IQU")
    if not isinstance(data, Stokes):
        if field.pol_mask is not None or field.convention is not None:
            raise InputError("pol_mask and convention are for Q and U: leave them out")
        data, options["mask"] = load_inputs(data, field.mask, {"nest": field.nest}, with_gaps=False)
    own_unit = (data.q if isinstance(data, Stokes) else data).unit
    unit = own_unit if field.unit is None else parse_unit(field.unit) or NONE
    options |= {"name": name, "stokes": stokes, "unit": unit}
    return data, MapOptions(**options)


def _described(fields: Mapping[str, Field]) -> tuple[dict[str, Any], list[MapOptions]]:
    if not (
        isinstance(fields, Mapping) and fields and all(isinstance(name, str) for name in fields)
    ):
        raise InputError(
            'give the fields as a dictionary by name, such as {"100": smh.Field(map, mask)}'
        )
    data, maps = {}, []
    for name, field in fields.items():
        if not isinstance(field, Field):
            raise InputError(
                f"{name!r} is a {type(field).__name__}: wrap it, as in smh.Field(map, mask)"
            )
        with about(f"field {name!r}"):
            data[name], options = _loaded(name, field)
        maps.append(options)
    nsides = {name: (x.q if isinstance(x, Stokes) else x).nside for name, x in data.items()}
    if len(set(nsides.values())) > 1:
        listing = ", ".join(f"{name} has {nside}" for name, nside in nsides.items())
        raise InputError(
            f"the fields differ in nside ({listing}): bring them to one with read_map(nside=)"
        )
    return data, maps


def _joint(spectra: CrossSpectra) -> Spectrum:
    if not isinstance(spectra, CrossSpectra):
        raise InputError(
            f"expected all the spectra first, not a {type(spectra).__name__}: pass the whole "
            "result, or what its select gives"
        )
    return spectra.joint


def for_splits(model: Any, groups: Mapping[str, Sequence[str]]) -> Any:
    """A model that names combined fields, as one that names their splits."""
    if not is_by_pair(model):
        return model
    members = {key: [groups.get(name, [name]) for name in key] for key in model}
    return {
        (a, b): model[key]
        for key, (first, second) in members.items()
        for i, a in enumerate(first)
        for b in (second[i + 1 :] if key[0] == key[1] and key[0] in groups else second)
    }


@documented
class CrossEstimator:
    """Every spectrum within and between some fields, each under its own mask.

    The fields' maps give their kind, nside and unit. The masks' work is done once, and is shared
    by fields whose masks are equal. Arrays have the rows of each of `labels` in turn.

    A theory is one model for all, or a dictionary of them by pair: `{("100", "galaxies"): cl}`.
    The errors of pairs that it leaves out rest on the data.

    Parameters
    ----------
    fields
        A `Field` for each name.
    sigma, ell, bands, iter, threads
        As in `SkyEstimator`.
    {work}

    Examples
    --------
    >>> import sphmexhat as smh
    >>> sky = smh.simulate_sky(smh.planck_cl(), 16)
    >>> fields = {"a": smh.Field(sky), "b": smh.Field(sky, smh.masks.latitude_cut(16, "15deg"))}
    >>> est = smh.CrossEstimator(fields, bands=10)
    >>> est({"a": sky, "b": -sky}).labels
    [('a', 'a', 'TT'), ('a', 'b', 'TT'), ('b', 'b', 'TT')]
    """

    pipeline: CrossPipeline
    """The working parts, for the package's own studies. They are not public, and may change."""

    def __init__(
        self,
        fields: Mapping[str, Field],
        *,
        sigma: AngleLike | None = None,
        ell: ArrayLike | None = None,
        bands: int | ArrayLike | None = None,
        epsilon: float = 1e-3,
        iter: int = 0,
        threads: int | None = None,
        cache: SizeLike | None = None,
        progress: bool = False,
    ) -> None:
        options = options_in(locals(), "fields")
        self._data, maps = _described(fields)
        self._noise = {
            name: field.noise for name, field in fields.items() if field.noise is not None
        }
        self.pipeline = CrossPipeline(maps, **options)

    @property
    def _flat(self) -> Any:
        flat = Estimator()
        flat.pipeline = self.pipeline
        return flat

    def _noises(self, noise: Any) -> Any:
        if noise is not None and not isinstance(noise, Mapping):
            return noise  # which the pipeline refuses
        return self._noise | dict(noise or {}) or None

    @property
    def labels(self) -> list[Label]:
        """(field, field, spectrum), for each spectrum."""
        return self.pipeline.labels

    @property
    def sigma(self) -> u.Quantity:
        """Widths of the filters."""
        return self._flat.sigma

    @property
    def ell(self) -> Array:
        """Multipoles, with l (l + 1) = 2 / sigma^2; or the bands' centres."""
        return self._flat.k

    def __repr__(self) -> str:
        return repr(self._flat).replace(
            "Estimator:", f"CrossEstimator: {', '.join(self.pipeline.maps)};"
        )

    def __call__(
        self,
        maps: Mapping[str, StokesLike] | None = None,
        *,
        noise: Mapping[str, PolNoiseLike] | None = None,
        theory: CrossModelLike | None = None,
        debias: bool = False,
        exact_errors: bool = False,
    ) -> CrossSpectra:
        """Measure the spectra.

        Parameters
        ----------
        maps
            One for each field. The default is the fields' own.
        noise
            By field, in place of the fields' own.
        theory, debias, exact_errors
            As in `cross_spectra`.
        """
        options = options_in(locals(), "maps") | {"noise": self._noises(noise)}
        return CrossSpectra(self._flat(self._data if maps is None else maps, **options))

    def theory(self, model: CrossModelLike) -> Array:
        """A model through the filters and the beams' weights, with no mask; NaN if left out."""
        theory = self.pipeline.theory(model)
        return self.pipeline.statistic.passband @ theory.values * self.pipeline.rows_given(theory)

    def expected(self, model: CrossModelLike) -> Array:
        """The mean measurement under these masks, and NaN for pairs that the model leaves out."""
        return self._flat.expected(model)

    def windows(self, *, precision: float | None = None) -> dict[Label, dict[Label, Array]]:
        """[measured label][true label][row, l]. See `SkyEstimator.windows` for `precision`."""
        if precision is not None:
            self.pipeline.refine_windows(precision)
        blocks = labelled(self.pipeline, self.pipeline.statistic.windows)
        return dict(zip(self.labels, blocks, strict=True))

    def covariance(
        self,
        model: CrossModelLike,
        noise: Mapping[str, PolNoiseLike] | None = None,
        *,
        precision: float | None = None,
    ) -> Array:
        """The exact joint covariance of Gaussian fields. See `SkyEstimator.covariance`."""
        return self._flat.covariance(model, self._noises(noise), precision=precision)

    def debias(
        self,
        spectra: CrossSpectra,
        cl: CrossModelLike | None = None,
        *,
        noise: Mapping[str, PolNoiseLike] | None = None,
    ) -> CrossSpectra:
        """The spectra without the masks' bias, and with exact errors. See `PolEstimator.debias`."""
        if "combined" in (joint := _joint(spectra)).meta:
            raise InputError(
                "these spectra are combined: debias them first, and combine the result"
            )
        return CrossSpectra(self._flat.debias(joint, cl, noise=self._lacking(joint, noise)))

    def _lacking(self, joint: Spectrum, noise: Any) -> Any:
        """The noise to give again: the fields' own serves a result that has lost its."""
        has_lost = (
            joint.origin is not None and joint.origin.noise.any() and not joint.origin.data.noises
        )
        return self._noises(noise) if has_lost or noise is not None else None

    def simulate(
        self,
        model: CrossModelLike,
        count: int,
        *,
        seed: int = 0,
        noise: Mapping[str, PolNoiseLike] | None = None,
        executor: Executor | None = None,
        worker_threads: int = 1,
        checkpoint: PathLike | None = None,
    ) -> Simulation:
        """Measure `count` sets of correlated Gaussian fields. See `SkyEstimator.simulate`."""
        return self._flat.simulate(**options_in(locals()) | {"noise": self._noises(noise)})

    def fit(
        self,
        spectra: CrossSpectra,
        model: CrossModelLike,
        *,
        start: Sequence[float] | None = None,
        use: Sequence[str | Label] | ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        noise: Mapping[str, PolNoiseLike] | None = None,
    ) -> Fit:
        """Fit several spectra together, through the windows and with their joint covariance.

        Parameters
        ----------
        spectra
            A result, which may be selected or combined.
        model
            A theory, whose one amplitude is fitted; or a function `model(ell, *parameters)` that
            returns one, along with `start`. Only the pairs that it gives are fitted. "r",
            "lensing" or "r+lensing" fits those to every BB, on Planck's best fit.
        use
            The names or labels of the spectra to fit, or a boolean for each row. The default is
            every reliable row.
        covariance
            As in `SkyEstimator.fit`.
        noise
            For a result that was read from a file, if it is not the fields' own.
        """
        joint, chosen = _joint(spectra), spectra
        if is_b_mode_model(model):
            fields = spectra.meta["fields"]
            units = [fields[name]["unit"] for pair in spectra.select("BB") for name in pair]
            model, start, use = b_mode_fit(model, start, use, None not in units)
        if use is not None and not all(isinstance(x, bool | np.bool_) for x in cast(Any, use)):
            chosen = spectra.select(use)  # type: ignore[arg-type]
            kept = [label in chosen.labels for label in spectra.labels]
            use = np.repeat(kept, spectra.ell.size) & joint.reliable

        def by_pair(given: Any) -> Any:
            """One model is for the pairs that are fitted: the others may be unlike them."""
            given = given if is_by_pair(given) else dict.fromkeys(chosen, given)
            return for_splits(given, joint.meta.get("combined", {}))

        if callable(function := model):
            model = wraps(function)(lambda *arguments: by_pair(function(*arguments)))
        elif not (isinstance(model, str) and model == "powerlaw"):
            model = by_pair(model)
        noise = self._lacking(joint, noise)
        return self._flat.fit(
            joint, model, start=start, use=use, covariance=covariance, noise=noise
        )


@documented
def cross_spectra(
    fields: Mapping[str, Field],
    *,
    theory: CrossModelLike | None = None,
    debias: bool = False,
    exact_errors: bool = False,
    sigma: AngleLike | None = None,
    ell: ArrayLike | None = None,
    bands: int | ArrayLike | None = None,
    epsilon: float = 1e-3,
    iter: int = 0,
    threads: int | None = None,
    cache: SizeLike | None = ONE_OFF_CACHE,
    progress: bool = False,
) -> CrossSpectra:
    """Every spectrum within and between any number of HEALPix maps, with one covariance.

    Parameters
    ----------
    fields
        A `Field` for each name, with its own mask, beam, unit and noise.
    theory
        One model for all the pairs, or a dictionary of them such as `{("100", "galaxies"): cl}`.
        A pair with Q and U takes its spectra by name, as in `pol_spectra`. The errors rest on the
        theory where it is given, and on the data elsewhere.
    debias, exact_errors, sigma, ell, bands, iter, threads
        As in `sky_spectrum`.
    {work}

    Examples
    --------
    >>> import sphmexhat as smh
    >>> sky, mask = smh.simulate_sky(smh.planck_cl(), 16), smh.masks.latitude_cut(16, "15deg")
    >>> fields = {"cmb": smh.Field(sky, mask, unit="uK"), "tracer": smh.Field(sky / 1e3, unit="")}
    >>> out = smh.cross_spectra(fields, bands=10)
    >>> out["cmb", "tracer"]["TT"].cl.shape, out.covariance.shape
    ((4,), (12, 12))
    """
    build, call = split_options(options_in(locals(), "fields"))
    return CrossEstimator(fields, **build)(**call)
