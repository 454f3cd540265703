"""The dipole of the variance in discs (Akrami et al. 2014, arXiv:1402.0870)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base import healpix
from .._base.arrays import Array, ratio
from .._base.errors import InputError
from .._base.samples import check_number
from .._base.types import (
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
from .._core.components import autos
from .._estimators.analysis.anisotropy import Boost
from .._estimators.checks import check_data
from .._estimators.options import documented, options_in
from .._estimators.sky.polarised import PolEstimator
from .._estimators.sky.scalar import SkyEstimator
from .._results.directional import LEAST_DIRECTIONS, directions, length
from .._results.local_variance import LocalVariance
from .disc_variance import Cover, FilteredVariance, PlainVariance
from .ensemble import Ensemble, mean_of_others, scatter_of
from .studied_map import checked_radius, load_studied

_LEAST_SIMULATIONS = 10  # the weights are their inverse variances
_ENSEMBLE = ("cl", "count", "sims", "boost", "seed", "executor", "worker_threads", "checkpoint")


class _Dipoles(NamedTuple):
    """One scale. The vectors are [sky, 3], with the data first."""

    map: Array
    mean_field: Array
    dipoles: Array
    modulations: Array


def _weighted_fits(values: Array, weights: Array, basis: Array) -> Array:
    """[sky, 4]: least squares of each row of `values` [sky, disc] on `basis` [disc, 4]."""
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    normal = (weights @ products).reshape(-1, 4, 4)
    return np.einsum("nij,nj->ni", np.linalg.pinv(normal), (weights * values) @ basis)


def _fit(observed: Array, simulated: Array, cover: Cover) -> _Dipoles:
    """From the variances [disc] and [realisation, disc].

    Each simulation takes its mean field and its weights from the others, as the data do.
    """
    count, mean = len(simulated), simulated.mean(axis=0)
    use = np.isfinite(observed) & (simulated.std(axis=0) > 0)
    if use.sum() < LEAST_DIRECTIONS:
        missing = np.full((count + 1, 3), np.nan)
        return _Dipoles(mean * np.nan, mean, missing, missing)
    squares = (simulated[:, use] - mean[use]) ** 2
    of_others = (squares.sum(axis=0) - squares * count / (count - 1)) / (count - 2)
    variances = np.vstack([squares.sum(axis=0) / (count - 1), of_others])
    means = np.vstack([mean[use], mean_of_others(simulated[:, use])])
    maps = np.vstack([observed[use], simulated[:, use]]) / means - 1
    weights, ones = ratio(means**2, variances, 0), np.ones(use.sum())
    centres = healpix.direction(*directions(use.size))[use]
    dipoles = _weighted_fits(maps, weights, np.column_stack([ones, centres]))[:, 1:]
    # A modulation acts on the signal alone, twice over, and where the disc is kept.
    signal = 1 - cover.noise[use] / mean[use]
    basis = signal[:, None] * np.column_stack([ones, 2 * cover.centroids[use]])
    fits = _weighted_fits(maps, weights, basis)
    fits[0] = ratio(fits[0], 1 + fits[0, 0])  # over the data's own level, which is no theory's
    return _Dipoles(ratio(observed, mean) - 1, mean, dipoles, fits[:, 1:])


@documented
def local_variance(
    sky: StokesLike,
    mask: MapLike | None = None,
    *,
    radius: AngleLike = "8deg",
    axes: int = 3072,
    min_kept: float = 0.1,
    cl: PolModelLike | None = None,
    count: int | None = None,
    sims: MapsLike | None = None,
    boost: Boost | None = None,
    noise: PolNoiseLike | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    worker_threads: int = 1,
    checkpoint: PathLike | None = None,
    symmetric: bool = False,
    estimator: SkyEstimator | PolEstimator | None = None,
    spectrum: Literal["EE", "BB"] | None = None,
    pol_mask: MapLike | None = None,
    convention: Literal["cosmo", "iau"] | None = None,
    purity: float = 0,
    nside: int | None = None,
    sigma: AngleLike | None = None,
    ell: ArrayLike | None = None,
    bands: int | ArrayLike | None = None,
    fwhm: AngleLike | None = None,
    beam: MapLike | None = None,
    pixwin: bool = True,
    nest: bool | None = None,
    unit: UnitLike | None = None,
    remove_dipole: bool = True,
    templates: Sequence[MapLike] | MapLike | None = None,
    epsilon: float = 1e-3,
    iter: int = 0,
    engine: Literal["fast", "healpy"] = "fast",
    threads: int | None = None,
    cache: SizeLike | None = None,
    progress: bool = False,
) -> LocalVariance:
    """The dipole of the variance in discs, and how often isotropic skies have one as large.

    Without `sigma`, `ell` or an `estimator`, it is the variance of the map itself. With them, it
    is the mean of S^2 at each scale. It refuses `bands`.

    Parameters
    ----------
    radius, axes
        The discs' radius, and their number: the size of a HEALPix map.
    min_kept
        The least fraction of a disc that the mask must keep.
    cl, count
        Compare with this many Gaussian skies (1000 by default), which have the beam and `noise`.
    sims
        Or with your own simulated maps, as `SkyEstimator.measure_many` takes them.
    boost
        A `Boost` for the skies that are drawn.
    noise
        As in `sky_spectrum`. With `sims`, it only keeps the noise from diluting `modulation`.
    seed, executor, worker_threads, checkpoint
        As in `SkyEstimator.simulate`.
    symmetric, estimator
        As in `scan_hemispheres`.
    spectrum, pol_mask, convention, purity
        As in `hemispheres`, for polarisation.
    {sky}
    {work}

    Examples
    --------
    >>> import sphmexhat as smh
    >>> cl, mask = smh.planck_cl(), smh.masks.latitude_cut(16, "15deg")
    >>> sky = smh.simulate_sky(cl, 16, fwhm="5deg", modulation=smh.Modulation(0.3, (225, -20)))
    >>> found = smh.local_variance(sky, mask, radius="16deg", cl=cl, count=99, fwhm="5deg")
    >>> print(found.p)
    0.01
    """
    options = options_in(locals(), "sky", "mask", "radius", "axes", "min_kept")
    comparing = {name: options.pop(name) for name in _ENSEMBLE}
    if cl is not None and count is None:
        comparing["count"] = 1000
    radians, least = checked_radius(radius, axes), check_number(min_kept, "min_kept", 0.01, 1)
    plain = sigma is None and ell is None and estimator is None
    if plain and purity:
        raise InputError("purity weights the filtered maps: give sigma too, or leave it out")
    studied = load_studied(sky, mask, options, 0 if plain else None, local_variance)
    pipeline, power = studied.pipeline, studied.power
    if radians < (smallest := 2 * healpix.pixel_size(studied.meta["nside"])):
        raise InputError(
            f"discs of {math.degrees(radians):g} deg hold too few pixels for a variance: give a "
            f"radius above {math.degrees(smallest):.3g} deg"
        )
    ensemble = Ensemble.of(studied, _LEAST_SIMULATIONS, **comparing)
    measure = (PlainVariance if plain else FilteredVariance)(power, radians, int(axes), least)
    observed, covers = measure([one.values for one in studied.samples]), measure.covers()
    if np.isfinite(observed).sum(axis=1).max() < LEAST_DIRECTIONS:
        raise InputError(
            "the mask keeps too little of every disc: lower min_kept (--min-kept) or the radius, "
            "or give more axes"
        )
    fields = pipeline.prepare(studied.samples)
    check_data(pipeline, studied.samples, fields, autos(power.statistic.moments(fields)))
    ensemble.check_theory(fields)
    found = ensemble(measure, observed.size)
    levels = [np.nansum(variances, axis=-1) for variances in (observed, found.rows)]
    labels = ["variance"] if plain else [f"power at sigma = {s:.3g}" for s in pipeline.sigma]
    if found.names or plain:  # a theory has been checked only as far as the filters reach
        found.check_levels(levels[0], levels[1], labels)
    fits = map(_fit, observed, found.rows.swapaxes(0, 1), covers)
    scales: Any = 0 if plain else slice(None)
    maps, means, dipoles, modulations = (np.array(x)[scales] for x in zip(*fits, strict=True))
    own = {"axes": int(axes), "radius_deg": round(math.degrees(radians), 12), "min_kept": least}
    return LocalVariance(
        sigma=None if plain else pipeline.sigma,
        ell=None if plain else power.statistic.k,
        map=maps,
        mean_field=means,
        dipole=dipoles[..., 0, :],
        simulated=length(dipoles[..., 1:, :]).T,
        modulation_vector=modulations[..., 0, :],
        modulation_covariance=scatter_of(np.moveaxis(modulations, -2, 0)[1:]),
        reliable=np.array(True) if plain else power.statistic.reliable[power.rows],
        meta=studied.meta | found.meta | own | {"noise_declared": bool(power.noises)},
    )
