"""The asymmetry about every axis, and its significance."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import astropy.units as u
import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from .. import masks
from .._base import healpix
from .._base.arrays import Array, ratio
from .._base.errors import InputError
from .._base.frames import one_direction
from .._base.limits import whole_number
from .._base.progress import tracker
from .._base.types import (
    AngleLike,
    DirectionLike,
    MapLike,
    ModelLike,
    NoiseLike,
    PathLike,
    SizeLike,
    UnitLike,
)
from .._base.units import angle
from .._estimators.checks import check_data, check_theory
from .._estimators.options import documented, options_in
from .._estimators.simulate import Observation
from .._estimators.sky import load_inputs, one_off
from .._results.base import Result
from .._runs.parallel import Run
from .caps import Caps, band_limit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_AXES = 12 * 128**2


def _largest(asymmetry: Array) -> Array:
    return np.fmax.reduce(asymmetry, axis=-1)


def _p_value(observed: Array, simulated: Array) -> Array:
    """The data count as one more realisation, so p is never 0."""
    p = (1 + np.sum(~(simulated < observed), axis=0)) / (1 + len(simulated))
    return np.where(np.isnan(observed), np.nan, p)


@dataclass(frozen=True)
class _Search:
    """A job: each scale's largest asymmetry, then that about each fixed axis."""

    everywhere: Caps
    fixed: Caps | None

    def use_threads(self, threads: int) -> None:
        self.everywhere.observation.use_threads(threads)

    def settings(self) -> dict[str, Any]:
        caps, fixed = self.everywhere, self.fixed
        axis = None if fixed is None else [fixed.lon[0], fixed.lat[0]]
        search = {"job": "scan", "axes": caps.lon.size, "radius": caps.radius, "axis": axis}
        return {**caps.observation.settings(), **search}

    def __call__(self, rng: np.random.Generator) -> Array:
        fields = self.everywhere.observation.fields(rng)
        searches = [caps for caps in (self.everywhere, self.fixed) if caps is not None]
        return np.array([_largest(caps.asymmetry(fields)[0]) for caps in searches])


@dataclass(frozen=True, eq=False, repr=False)
class Significance(Result):
    """How often isotropic skies are as asymmetric as the data.

    Attributes
    ----------
    p
        [scale]: each simulation searches for its own best axis.
    p_all_scales
        Also allows for the search over the reliable scales. This is the one to quote.
    p_fixed_axis
        [scale]: two-sided, about `axis`. It is valid only for an axis chosen beforehand.
    asymmetry, simulated
        The largest asymmetry: of the data [scale], and of the simulations [realisation, scale].
    """

    sigma: u.Quantity
    asymmetry: Array
    simulated: Array
    reliable: Array
    fixed_axis_asymmetry: Array | None
    p_fixed_axis: Array | None
    meta: dict[str, Any]

    @property
    def p(self) -> Array:
        return _p_value(self.asymmetry, self.simulated)

    @property
    def p_all_scales(self) -> float:
        # Data and simulations are standardised together, which keeps their ranks exchangeable.
        every = np.vstack([self.asymmetry, self.simulated])
        every = every[:, (self.reliable | ~self.reliable.any()) & np.isfinite(every).all(axis=0)]
        if not every.size:
            return math.nan
        most = ratio(every - every.mean(axis=0), every.std(axis=0), 0).max(axis=1)
        return float(_p_value(most[0], most[1:]))

    def to_table(self) -> Table:
        """One row a scale."""
        names = ["sigma", "asymmetry", "p", "fixed_axis_asymmetry", "p_fixed_axis", "reliable"]
        columns = {name: getattr(self, name) for name in names}
        table = Table({name: column for name, column in columns.items() if column is not None})
        table.meta = {**self.meta, "p_all_scales": self.p_all_scales}
        return table

    def _stored(self) -> Table:
        table = self.to_table()
        table["simulated"] = self.simulated.T
        return table

    def _title(self) -> str:
        return (
            f"p over all scales = {self.p_all_scales:.3g}, from {len(self.simulated)} simulations"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Scan(Result):
    """The asymmetry about every axis.

    Attributes
    ----------
    lon, lat
        [axis]: degrees in the map's frame. The axes are the RING pixels of a HEALPix map.
    asymmetry
        [scale, axis]; NaN where the mask leaves too little of a cap.
    best_lon, best_lat, best_asymmetry
        [scale]: the axis of the largest asymmetry, and its value.
    dipole_lon, dipole_lat
        [scale]: the direction of a dipole fitted to the asymmetry. It finds the axis of a
        modulation better than the single largest value does.
    """

    sigma: u.Quantity
    ell: Array
    lon: Array
    lat: Array
    asymmetry: Array
    reliable: Array
    meta: dict[str, Any]
    _caps: Caps = field(repr=False)
    _fields: list[Any] = field(repr=False)
    _moments: Array = field(repr=False)

    @property
    def best_asymmetry(self) -> Array:
        return _largest(self.asymmetry)

    def _at_best(self, values: Array) -> Array:
        best = np.nan_to_num(self.asymmetry, nan=-np.inf).argmax(axis=1)
        return np.where(np.isnan(self.best_asymmetry), np.nan, values[best])

    @property
    def best_lon(self) -> Array:
        return self._at_best(self.lon)

    @property
    def best_lat(self) -> Array:
        return self._at_best(self.lat)

    @property
    def _dipoles(self) -> Array:
        """[3, scale]."""
        axes = healpix.direction(self.lon, self.lat)
        pairs = zip(self.asymmetry, np.isfinite(self.asymmetry), strict=True)
        return np.transpose([np.linalg.lstsq(axes[known], row[known])[0] for row, known in pairs])

    @property
    def dipole_lon(self) -> Array:
        x, y, _ = self._dipoles
        return np.degrees(np.arctan2(y, x)) % 360

    @property
    def dipole_lat(self) -> Array:
        x, y, z = self._dipoles
        return np.degrees(np.arctan2(z, np.hypot(x, y)))

    def to_table(self) -> Table:
        """The best axis of each scale."""
        units = dict.fromkeys(("best_lon", "best_lat", "dipole_lon", "dipole_lat"), u.deg)
        names = ("sigma", "ell", "best_asymmetry", *units, "reliable")
        return Table({n: getattr(self, n) for n in names}, units=units, meta=dict(self.meta))

    def _stored(self) -> Table:
        table = self.to_table()
        table["asymmetry"] = self.asymmetry
        return table

    def plot(self, *, ax: Any = None) -> Figure:
        """Plot each scale's asymmetry in Mollweide projection, and mark its best axis."""
        from .._plot.maps import plot_maps

        marks = list(zip(self.best_lon, self.best_lat, strict=True))
        return plot_maps(self.asymmetry, self.sigma, "asymmetry", ax, marks)

    def significance(
        self,
        cl: ModelLike,
        count: int,
        *,
        seed: int = 0,
        axis: DirectionLike | None = None,
        executor: Executor | None = None,
        worker_threads: int = 1,
        checkpoint: PathLike | None = None,
    ) -> Significance:
        """Compare with `count` isotropic skies that have the scan's mask, beam and noise.

        `axis` adds a p for one axis chosen beforehand. The rest is as in `SkyEstimator.simulate`.
        """
        like = self._caps.observation
        pipeline = like.pipeline
        run = Run(count, seed, executor, worker_threads, checkpoint, pipeline.progress)
        job = Observation.of(pipeline, cl, like.noises, like.cross)
        if job.noises:  # without noise, the theory's amplitude cancels
            norm, noise = pipeline.statistic().norm[0, 0], job.statistic.noise(job.noises).mean[0]
            check_theory(
                pipeline, False, (self._moments[0] - noise) / norm, noise / norm, job.model
            )
        caps, fixed, about, point = replace(self._caps, observation=job), None, None, None
        if axis is not None:
            point = one_direction(axis, self.meta["frame"], "axis")
            fixed = Caps(job, caps.radius, *np.array(point)[:, None])
            about = fixed.asymmetry(self._fields)[0][:, 0]
        results = run(_Search(caps, fixed))
        return Significance(
            sigma=self.sigma,
            asymmetry=self.best_asymmetry,
            simulated=results[:, 0],
            reliable=self.reliable,
            fixed_axis_asymmetry=about,
            p_fixed_axis=None if about is None else _p_value(np.abs(about), np.abs(results[:, 1])),
            meta={**self.meta, "seed": int(seed), "axis": point},
        )


@documented
def scan_hemispheres(
    sky: MapLike,
    mask: MapLike | None = None,
    *,
    axes: int = 768,
    radius: AngleLike = "90deg",
    symmetric: bool = False,
    other: MapLike | None = None,
    noise: NoiseLike | None = None,
    other_noise: NoiseLike | None = None,
    theory: ModelLike | None = None,
    debias: bool = False,
    nside: int | None = None,
    sigma: AngleLike | None = None,
    ell: ArrayLike | None = None,
    fwhm: AngleLike | None = None,
    beam: MapLike | None = None,
    other_fwhm: AngleLike | None = None,
    other_beam: MapLike | None = None,
    pixwin: bool = True,
    nest: bool | None = None,
    unit: UnitLike | None = None,
    remove_dipole: bool = False,
    epsilon: float = 1e-3,
    iter: int = 0,
    engine: Literal["fast", "healpy"] = "fast",
    threads: int | None = None,
    cache: SizeLike | None = None,
    progress: bool = False,
) -> Scan:
    """The asymmetry about every axis: filter once, then average S^2 over each pair of caps.

    Parameters
    ----------
    axes
        How many: the size of a HEALPix map, such as 768 or 3072.
    radius
        That of the two opposite caps, from 2 to 90 degrees.
    symmetric
        Also mask the antipode of every gap.
    other, noise, other_noise
        As in `sky_spectrum`, whose `theory` and `debias` are refused. Each cap loses its noise.
    {sky}
    {work}

    Examples
    --------
    >>> import sphmexhat as smh
    >>> cl, mask = smh.planck_cl(), smh.masks.latitude_cut(32, "15deg")
    >>> sky = smh.simulate_sky(cl, 32, fwhm="2deg")
    >>> scan = smh.scan_hemispheres(sky, mask, axes=48, ell=[10, 30], fwhm="2deg")
    >>> scan.significance(cl, 9).p.shape
    (2,)
    """
    options = options_in(locals(), "sky", "mask", "axes", "radius", "symmetric")
    degrees, grid = angle(radius, "radius"), math.isqrt(whole_number(axes, "axes", 12) // 12)
    if 12 * grid**2 != axes or axes > _MOST_AXES or not 2 <= degrees <= 90:
        raise InputError(
            f"axes={axes}, radius={degrees:g} deg is not allowed: give 12 n^2 axes, such as 768 or "
            f"3072, up to {_MOST_AXES}, and a radius from 2 to 90 degrees"
        )
    if theory is not None or debias:
        raise InputError(
            "a scan takes no theory and is not debiased: use its significance(cl, count)"
        )
    loaded, weights = load_inputs(sky, mask, options)
    if symmetric:
        weights = replace(weights, values=masks.symmetric(weights), gaps=None)
    estimator, loaded, _ = one_off(loaded, weights, options)
    samples = estimator.pipeline.load_maps(loaded, other)
    pipeline, cross = estimator.pipeline.with_gaps(samples), other is not None
    if pipeline.geometry.least_rings is not None:  # the coarse grids must resolve a cap's edge
        pipeline = pipeline.with_geometry(least_rings=int(1.5 * band_limit(math.radians(degrees))))
    noises = pipeline.noises(noise, other_noise, cross, [one.unit for one in samples])
    lon, lat = healpix.centres(grid)
    caps = Caps(Observation(pipeline, np.empty(0), noises, cross), math.radians(degrees), lon, lat)
    fields = pipeline.prepare(samples)
    asymmetry, moments = caps.asymmetry(fields, tracker(progress, "scanning"))
    check_data(pipeline, samples, fields, moments)
    meta = {**pipeline.meta, "axes": int(axes), "radius_deg": degrees, "frame": loaded.frame}
    reliable = pipeline.statistic(cross).reliable
    return Scan(
        estimator.sigma, estimator.ell, lon, lat, asymmetry, reliable, meta, caps, fields, moments
    )
