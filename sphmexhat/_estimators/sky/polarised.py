"""Spectra of temperature and polarisation."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..._base.samples import either, is_path
from ..._base.types import (
    AngleLike,
    MapLike,
    MapsLike,
    PathLike,
    PolModelLike,
    PolNoiseLike,
    SizeLike,
    StokesLike,
    UnitLike,
)
from ..._io.maps.stokes import Stokes
from ..._results.fit import Fit
from ..._results.many import ManySpectra
from ..._results.polarisation import PolSimulation, PolSpectra, rows_of
from ..._results.spectrum import Spectrum
from ..analysis.anisotropy import Boost, Modulation
from ..analysis.filtered import filtered_outputs
from ..analysis.many import measure_many
from ..base import Estimator
from ..options import ONE_OFF_CACHE, documented, options_in, split_options
from .b_modes import b_mode_fit, is_b_mode_model
from .description import checked_stokes
from .pipeline import SkyPipeline
from .pol_inputs import load_pol_mask, load_stokes, warn_of_unused_masks
from .scalar import load_inputs, plot_filtered

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _joint(spectra: PolSpectra) -> Spectrum:
    if not isinstance(spectra, PolSpectra):
        raise InputError(
            f"expected all the spectra first, not a {type(spectra).__name__}: pass the whole result"
        )
    return spectra.joint


@documented
class PolEstimator:
    """TT, EE, BB, TE, EB and TB of HEALPix maps under one mask.

    Its methods are those of `SkyEstimator`. What is an array by scale there is a dictionary of
    them here, by the spectra's names.

    Parameters
    ----------
    mask
        Weights, 0 in gaps: an array, a path or the result of `read_mask`.
    stokes
        "IQU"; or "QU", for EE, BB and EB alone.
    {pol}
    {work}

    Examples
    --------
    >>> import sphmexhat as smh
    >>> est = smh.PolEstimator(smh.masks.latitude_cut(16, "15deg"), ell=[8, 16], stokes="QU")
    >>> leak = est.expected({"EE": smh.planck_cl("EE"), "BB": 0})
    >>> bool((leak["BB"] < 0.3 * leak["EE"]).all())
    True
    """

    pipeline: SkyPipeline
    """The working parts, for the package's own studies. They are not public, and may change."""

    def __init__(
        self,
        mask: MapLike | None = None,
        *,
        pol_mask: MapLike | None = None,
        convention: Literal["cosmo", "iau"] | None = None,
        purity: float = 0,
        pure_b: bool | PolModelLike = False,
        stokes: Literal["IQU", "QU"] = "IQU",
        nside: int | None = None,
        sigma: AngleLike | None = None,
        ell: ArrayLike | None = None,
        bands: int | ArrayLike | None = None,
        fwhm: AngleLike | None = None,
        beam: MapLike | None = None,
        other_fwhm: AngleLike | None = None,
        other_beam: MapLike | None = None,
        pixwin: bool = True,
        nest: bool | None = None,
        unit: UnitLike | None = None,
        remove_dipole: bool = False,
        templates: Sequence[StokesLike] | StokesLike | None = None,
        epsilon: float = 1e-3,
        iter: int = 0,
        threads: int | None = None,
        cache: SizeLike | None = None,
        progress: bool = False,
    ) -> None:
        stokes = checked_stokes(stokes)  # type: ignore[assignment]
        self.pipeline = SkyPipeline.of_one_map(**options_in(locals()))

    @property
    def _flat(self) -> Any:
        """The same estimator, with the rows of all the spectra one after another."""
        flat = Estimator()
        flat.pipeline = self.pipeline
        return flat

    def _by_name(self, rows: Array, cross: bool) -> dict[str, Array]:
        names = self.pipeline.crossed(cross).components.names
        return dict(zip(names, np.split(rows, len(names)), strict=True))

    @property
    def sigma(self) -> u.Quantity:
        """Widths of the filters."""
        return self._flat.sigma

    @property
    def ell(self) -> Array:
        """Multipoles, with l (l + 1) = 2 / sigma^2; or the bands' centres."""
        return self._flat.k

    @property
    def k(self) -> Array:
        """The same as `ell`."""
        return self._flat.k

    @property
    def modes(self) -> Array:
        """The multipoles of the windows' columns."""
        return self._flat.modes

    def __repr__(self) -> str:
        return repr(self._flat).replace("Estimator", type(self).__name__)

    @documented
    def __call__(
        self,
        stokes: StokesLike,
        *,
        other: StokesLike | None = None,
        noise: PolNoiseLike | None = None,
        other_noise: PolNoiseLike | None = None,
        theory: PolModelLike | None = None,
        debias: bool = False,
        exact_errors: bool = False,
    ) -> PolSpectra:
        """Measure the spectra.

        Parameters
        ----------
        stokes
            I, Q and U, or Q and U: the rows of an array, one file, or a list of maps or files.
        {pol call}
        """
        options = options_in(locals(), "stokes")
        return PolSpectra(self._flat(stokes, **options))

    def filtered(self, stokes: StokesLike) -> dict[str, np.ma.MaskedArray]:
        """The filtered maps "T", "E" and "B", each [scale, pixel] and masked in the gaps."""
        maps = filtered_outputs(self.pipeline, stokes)  # type: ignore[arg-type]
        return {o.letter: x for o, x in zip(self.pipeline.components.outputs, maps, strict=True)}

    def plot_filtered(self, stokes: StokesLike, *, ax: Any = None) -> Figure:
        """Plot the filtered T, E and B in Mollweide projection. `ax` lists one Axes a panel."""
        return plot_filtered(self.pipeline, stokes, ax)

    def theory(
        self, model: PolModelLike, *, cross: bool = False, observed: bool = False
    ) -> dict[str, Array]:
        """A model through the filters and the beams' weights, with no mask.

        `observed` says that it already carries beam and pixel window, as `healpy.anafast`'s does.
        """
        return self._by_name(self._flat.theory(model, cross=cross, observed=observed), cross)

    def windows(
        self, *, precision: float | None = None, cross: bool = False
    ) -> dict[str, dict[str, Array]]:
        """[measured][true][scale, l]: `windows()["BB"]["EE"]` is the leak of E into B.

        `precision` is the relative error to reach in each spectrum's windows on itself.
        """
        if precision is not None:
            self.pipeline.refine_windows(precision)
        true = self.pipeline.components.model_names
        return {
            name: dict(zip(true, np.split(rows, len(true), axis=1), strict=True))
            for name, rows in self._by_name(self._flat.windows(cross=cross), cross).items()
        }

    def window_precision(self, model: PolModelLike | None = None) -> dict[str, Array]:
        """The relative standard error of `expected(model)`; zero where it is exact.

        Without a model, it is given for TT, EE and BB, as in `SkyEstimator.window_precision`.
        """
        return self._by_name(self._flat.window_precision(model), False)

    def expected(self, model: PolModelLike, *, cross: bool = False) -> dict[str, Array]:
        """The mean measurement under this mask, with what leaks between the spectra."""
        return self._by_name(self._flat.expected(model, cross=cross), cross)

    def covariance(
        self,
        model: PolModelLike,
        noise: PolNoiseLike | None = None,
        *,
        cross: bool = False,
        other_noise: PolNoiseLike | None = None,
        precision: float | None = None,
    ) -> Array:
        """The exact joint covariance, in the order of `PolSpectra.covariance`.

        With `cross` it is the covariance for one sky seen twice. See `SkyEstimator.covariance`.
        """
        options = options_in(locals())
        return self._flat.covariance(**options)

    @documented
    def debias(
        self,
        spectra: PolSpectra,
        cl: PolModelLike | None = None,
        *,
        noise: PolNoiseLike | None = None,
        other_noise: PolNoiseLike | None = None,
    ) -> PolSpectra:
        """The spectra without the mask's bias or the leak of E into B, and with exact errors.

        Parameters
        ----------
        cl
            Only its shapes matter. Without it, they are inferred.
        {again}
        """
        return PolSpectra(
            self._flat.debias(_joint(spectra), cl, noise=noise, other_noise=other_noise)
        )

    def simulate(
        self,
        model: PolModelLike,
        count: int,
        *,
        seed: int = 0,
        noise: PolNoiseLike | None = None,
        cross: bool = False,
        other_noise: PolNoiseLike | None = None,
        modulation: Modulation | None = None,
        boost: Boost | None = None,
        executor: Executor | None = None,
        worker_threads: int = 1,
        checkpoint: PathLike | None = None,
    ) -> PolSimulation:
        """Measure `count` Gaussian skies with correlated T and E. See `SkyEstimator.simulate`."""
        options = options_in(locals())
        return PolSimulation(self._flat.simulate(**options))

    def measure_many(
        self,
        maps: MapsLike,
        *,
        noise: PolNoiseLike | None = None,
        theory: PolModelLike | None = None,
        debias: bool = False,
        exact_errors: bool = False,
        executor: Executor | None = None,
        worker_threads: int = 1,
        checkpoint: PathLike | None = None,
    ) -> ManySpectra:
        """Measure many sets of Stokes maps. See `SkyEstimator.measure_many`.

        Each is an array, a file, or a list of (I,) Q and U. `result["EE"]` picks one spectrum.
        """
        return measure_many(self.pipeline, **options_in(locals()))

    @documented
    def fit(
        self,
        spectra: PolSpectra,
        model: PolModelLike,
        *,
        start: Sequence[float] | None = None,
        use: Sequence[str] | ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        noise: PolNoiseLike | None = None,
        other_noise: PolNoiseLike | None = None,
    ) -> Fit:
        """Fit several spectra together, through the windows and with their joint covariance.

        Parameters
        ----------
        model
            A template, whose one amplitude is fitted; or a function `model(ell, *parameters)`
            that returns a dictionary of spectra, along with `start`. "r", "lensing" or "r+lensing"
            fits those to BB, on Planck's best fit.
        use
            The names of the spectra to fit, or a boolean for each row. The default is every
            reliable row.
        covariance
            As in `SkyEstimator.fit`.
        {again}
        """
        if is_b_mode_model(model):
            model, start, use = b_mode_fit(model, start, use, _joint(spectra).meta["unit_known"])
        options, joint, rows = options_in(locals(), "spectra", "use"), _joint(spectra), use
        if use is not None and np.asarray(use).dtype.kind == "U":
            rows = np.zeros(len(joint), bool)
            for name in np.atleast_1d(use):
                if str(name).upper() not in spectra:
                    raise InputError(f"use holds {str(name)!r}: choose from {', '.join(spectra)}")
                rows[rows_of(joint, name)] = True
            rows &= joint.reliable
        return self._flat.fit(joint, use=rows, **options)


def load_pol_inputs(
    stokes: StokesLike | Stokes,
    mask: MapLike | None,
    pol_mask: MapLike | None,
    nest: bool | None,
    with_gaps: bool = True,
) -> tuple[Stokes, Any, Any]:
    """The maps, and the masks of T and of P with the maps' own gaps. Without I, the first is None.

    A file's own TMASK and PMASK serve where no mask is given.
    """
    maps = load_stokes(stokes, nest, "the map")
    if mask is None and (maps.mask is not None or (pol_mask is None and maps.pol_mask is not None)):
        warn(
            "no mask is given, so the file's own are used: to keep all the sky, pass a mask of ones"
        )
        mask, pol_mask = maps.mask, maps.pol_mask if pol_mask is None else pol_mask
    pol_mask = mask if pol_mask is None else pol_mask
    shared = pol_mask is mask and not is_path(mask)  # a file may have a column for each
    q, options = replace(maps.q, gaps=either(maps.q.gaps, maps.u.gaps)), {"nest": nest}
    if pol_mask is not None:
        pol_mask = load_pol_mask(pol_mask, nest, q.nside)
    pol_weights = load_inputs(q, pol_mask, options, with_gaps)[1]
    if maps.i is None:
        return maps, None, pol_weights
    weights = load_inputs(maps.i, pol_mask if shared else mask, options, with_gaps)[1]
    return maps, weights, pol_weights


def pol_one_off(
    stokes: StokesLike | Stokes, mask: MapLike | None, options: dict[str, Any]
) -> tuple[PolEstimator, Stokes, dict[str, Any]]:
    """An estimator for one map, with the map's gaps in its masks; the map; the call's options."""
    build, call = split_options(options)
    maps, weights, build["pol_mask"] = load_pol_inputs(
        stokes, mask, build.get("pol_mask"), build.get("nest")
    )
    if call.get("other") is not None:
        call["other"] = load_stokes(call["other"], build.get("nest"), "other")
        if mask is None and maps.mask is None and maps.pol_mask is None:
            warn_of_unused_masks(call["other"], "other")
    elif build.get("unit") is None:
        build["unit"] = maps.q.unit
    lacks_i = maps.i is None or (call.get("other") is not None and call["other"].i is None)
    return PolEstimator(weights, stokes="QU" if lacks_i else "IQU", **build), maps, call


@documented
def pol_spectra(
    stokes: StokesLike,
    mask: MapLike | None = None,
    *,
    pol_mask: MapLike | None = None,
    convention: Literal["cosmo", "iau"] | None = None,
    purity: float = 0,
    pure_b: bool | PolModelLike = False,
    other: StokesLike | None = None,
    noise: PolNoiseLike | None = None,
    other_noise: PolNoiseLike | None = None,
    theory: PolModelLike | None = None,
    debias: bool = False,
    exact_errors: bool = False,
    nside: int | None = None,
    sigma: AngleLike | None = None,
    ell: ArrayLike | None = None,
    bands: int | ArrayLike | None = None,
    fwhm: AngleLike | None = None,
    beam: MapLike | None = None,
    other_fwhm: AngleLike | None = None,
    other_beam: MapLike | None = None,
    pixwin: bool = True,
    nest: bool | None = None,
    unit: UnitLike | None = None,
    remove_dipole: bool = False,
    templates: Sequence[StokesLike] | StokesLike | None = None,
    epsilon: float = 1e-3,
    iter: int = 0,
    threads: int | None = None,
    cache: SizeLike | None = ONE_OFF_CACHE,
    progress: bool = False,
) -> PolSpectra:
    """TT, EE, BB, TE, EB and TB of a HEALPix map with gaps; from Q and U alone, EE, BB and EB.

    The mask's edges leak some E into B: `debias` removes its mean. `purity` for the filters, and
    `pure_b` for bands, lessen its scatter too.

    Parameters
    ----------
    stokes
        I, Q and U, or Q and U: the rows of an array, one file, or a list of maps or files.
    mask
        Weights, 0 in gaps. Without one, a file's own TMASK and PMASK are used if it has them.
    {pol call}
    {pol}
    {work}

    Examples
    --------
    >>> import numpy as np, healpy as hp, sphmexhat as smh
    >>> cls = [smh.planck_cl(name)[:96] for name in ("TT", "EE", "BB", "TE")]
    >>> iqu, mask = hp.synfast(cls, 32, new=True), smh.masks.latitude_cut(32, "15deg")
    >>> pol = smh.pol_spectra(iqu, mask, bands=[10, 25, 40], pixwin=False)
    >>> list(pol), pol["EE"].cl.shape, pol.covariance.shape
    (['TT', 'EE', 'BB', 'TE', 'EB', 'TB'], (2,), (12, 12))
    """
    estimator, maps, call = pol_one_off(stokes, mask, options_in(locals(), "stokes", "mask"))
    return estimator(maps, **call)  # type: ignore[arg-type]
