"""The asymmetry about every axis, and its significance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, ratio
from .._base.errors import InputError, warn
from .._base.frames import one_direction
from .._base.progress import tracker
from .._base.samples import check_number
from .._base.types import (
    AngleLike,
    DirectionLike,
    MapLike,
    ModelLike,
    PolNoiseLike,
    SizeLike,
    StokesLike,
    UnitLike,
)
from .._core.operator import Prepared
from .._estimators.checks import check_data
from .._estimators.options import documented, options_in
from .._estimators.pipeline import Pipeline
from .._estimators.sky.polarised import PolEstimator
from .._estimators.sky.scalar import SkyEstimator
from .._results.directional import directions, fitted_vectors, length, p_value
from .._results.scan import Scan, Significance, dipoles, largest
from .caps import Caps, band_limit
from .ensemble import Ensemble, mean_of_others, scatter_of
from .studied_map import StudiedMap, checked_radius, load_studied

# A best axis is doubtful if its caps keep less than this share of what the best-covered ones do.
_WELL_COVERED = 0.3


@dataclass(frozen=True)
class _Summary:
    """What is kept of the asymmetry of one sky [scale, ...], or of many [sky, scale, ...]."""

    largest: Array
    fixed: Array
    dipole: Array
    modulation: Array

    def packed(self) -> Array:
        """[8, scale], beginning with the rows that the first release kept."""
        return np.vstack([self.largest, self.fixed, self.dipole.T, self.modulation.T])

    @classmethod
    def unpacked(cls, rows: Array) -> _Summary:
        values = rows.swapaxes(-1, -2)
        return cls(values[..., 0], values[..., 1], values[..., 2:5], values[..., 5:8])


@dataclass(frozen=True)
class _Search:
    """What is taken from a sky: its `whole` asymmetry or only the summary; then its mean power."""

    caps: Caps
    levers: Array
    whole: bool

    @property
    def pipeline(self) -> Pipeline:
        return self.caps.power.pipeline

    @property
    def length(self) -> int:
        return 1 + (self.levers.shape[1] if self.whole else 8)

    def settings(self) -> dict[str, Any]:
        caps = self.caps
        return {
            "job": "scan",
            "axes": caps.axes,
            "radius": caps.radius,
            "axis": caps.fixed,
            "noise": [noise.digest for noise in caps.power.noises],
            # These are None for a run that the first release could have made.
            "min_kept": caps.min_kept,
            "mean_field": self.whole or None,
            "spectrum": caps.power.pair or None,
        }

    def summary(self, asymmetry: Array) -> _Summary:
        count = self.caps.axes
        scanned = asymmetry[:, :count]
        fixed = np.full(len(scanned), np.nan) if self.caps.fixed is None else asymmetry[:, count]
        modulation = fitted_vectors(scanned, self.levers[:, :count])
        return _Summary(largest(scanned), fixed, dipoles(scanned), modulation)

    def __call__(self, values: list[Array]) -> Array:
        asymmetry, squares = self.caps.asymmetry(self.pipeline.bank.prepare(values))
        kept = asymmetry.T if self.whole else self.summary(asymmetry).packed()
        return np.vstack([kept, squares[self.caps.power.outputs[0]]])

    def upgrade(self, row: Array) -> Array:
        """A checkpoint of the first release holds no dipoles, and no mean power."""
        return np.pad(row, ((0, self.length - len(row)), (0, 0)), constant_values=np.nan)


def _less_mean_field(observed: Array, simulated: Array) -> tuple[Array, Array]:
    """The data less the simulations' mean, and each simulation less the mean of the others.

    Noise can leave a simulation without a value, and it then counts toward no mean.
    """
    known, values = np.isfinite(simulated), np.nan_to_num(simulated)
    others = ratio(mean_of_others(values), mean_of_others(known))
    return observed - ratio(values.sum(axis=0), known.sum(axis=0)), simulated - others


@dataclass(frozen=True)
class _Comparison:
    """`Scan.significance`."""

    studied: StudiedMap
    caps: Caps
    fields: list[Prepared]

    def __call__(
        self, scan: Scan, *, axis: DirectionLike | None, mean_field: bool | None, **options: Any
    ) -> Significance:
        mean_field = options["sims"] is not None if mean_field is None else bool(mean_field)
        ensemble = Ensemble.of(self.studied, 1 + mean_field, **options)
        point = None if axis is None else one_direction(axis, scan.meta["frame"], "axis")
        # Without noise the theory's unit cancels in an asymmetry, so p is right in any.
        ensemble.check_theory(self.fields, refuse=bool(self.caps.power.noises))
        caps = self.caps if point is None else replace(self.caps, fixed=point)
        asymmetry, squares = caps.asymmetry(self.fields)
        search = _Search(caps, caps.levers(), mean_field)
        found = ensemble(search, search.length * len(asymmetry), search.upgrade)
        rows, levels = found.rows[:, :-1], found.rows[:, -1]
        if found.names:  # the theory of drawn skies has been checked
            labels = [f"power at sigma = {sigma:.3g}" for sigma in scan.sigma]
            found.check_levels(squares[caps.power.outputs[0]], levels, labels)
        if mean_field:
            asymmetry, maps = _less_mean_field(asymmetry, rows.swapaxes(1, 2))
            rows = np.array([search.summary(one).packed() for one in maps])
        data, simulated = search.summary(asymmetry), _Summary.unpacked(rows)
        recent = ~np.isnan(levels).all(axis=1)
        if not recent.all():
            warn(
                f"{np.sum(~recent)} realisations in the checkpoint are from a release that kept no "
                f"dipoles: p_dipole and the modulation rest on the other {recent.sum()}"
            )
        modulation, vectors = data.modulation, simulated.modulation[recent]
        if not mean_field and len(vectors) > 1:  # the mask's own asymmetry is no modulation
            modulation, vectors = _less_mean_field(modulation, vectors)
        p_fixed = p_value(np.abs(data.fixed), np.abs(simulated.fixed))
        return Significance(
            sigma=scan.sigma,
            asymmetry=data.largest,
            simulated=simulated.largest,
            reliable=scan.reliable,
            fixed_axis_asymmetry=None if point is None else data.fixed,
            p_fixed_axis=None if point is None else p_fixed,
            meta={**scan.meta, **found.meta, "axis": point, "mean_field": mean_field},
            map=asymmetry[:, : caps.axes],
            simulated_dipole=length(simulated.dipole[recent]) if recent.any() else None,
            modulation_vector=modulation if recent.any() else None,
            modulation_covariance=scatter_of(vectors) if recent.any() else None,
        )


def _check_cover(caps: Caps, asymmetry: Array) -> None:
    kept = np.array([caps.kept(scale) for scale in range(len(asymmetry))])
    if not kept.any():
        raise InputError(
            "no axis has two opposite caps that the mask keeps enough of: lower min_kept "
            "(--min-kept), widen the radius, or use local_variance"
        )
    best = kept[np.arange(len(kept)), np.nan_to_num(asymmetry, nan=-np.inf).argmax(axis=1)]
    if (
        caps.min_kept is None
        and (poor := best[(best > 0) & (best < _WELL_COVERED * kept.max())]).size
    ):
        warn(
            f"the largest asymmetry is that of a cap which is {1 - poor.min():.0%} masked, and so "
            "scatters most: leave such caps out with min_kept=0.5 (--min-kept)"
        )


@documented
def scan_hemispheres(
    sky: StokesLike,
    mask: MapLike | None = None,
    *,
    axes: int = 768,
    radius: AngleLike = "90deg",
    min_kept: float | None = None,
    symmetric: bool = False,
    estimator: SkyEstimator | PolEstimator | None = None,
    spectrum: Literal["EE", "BB"] | None = None,
    pol_mask: MapLike | None = None,
    convention: Literal["cosmo", "iau"] | None = None,
    purity: float = 0,
    other: StokesLike | None = None,
    noise: PolNoiseLike | None = None,
    other_noise: PolNoiseLike | None = None,
    theory: ModelLike | None = None,
    debias: bool = False,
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
    templates: Sequence[MapLike] | MapLike | None = None,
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
        The radius of the two opposite caps, from 2 to 90 degrees.
    min_kept
        The least fraction of each cap that the mask must keep, such as 0.5. By default it is a
        tenth of what the best-covered cap keeps.
    symmetric
        Also mask the antipode of every gap.
    estimator
        In place of the mask and of the options from `nside` on. The mask's work is then done
        once for all the maps that are scanned.
    spectrum, pol_mask, convention, purity
        As in `hemispheres`, for polarisation.
    other, noise, other_noise
        As in `sky_spectrum`, whose `theory`, `debias` and `bands` are refused. Each cap loses its
        noise.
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
    options = options_in(locals(), "sky", "mask", "axes", "radius", "min_kept")
    radians = checked_radius(radius, axes)
    least = None if min_kept is None else check_number(min_kept, "min_kept", 0.01, 0.99)
    if theory is not None or debias:
        raise InputError(
            "a scan takes no theory and is not debiased: use its significance(cl, count)"
        )
    rings = int(1.5 * band_limit(radians))  # the coarse grids must resolve a cap's edge
    studied = load_studied(sky, mask, options, rings, scan_hemispheres)
    pipeline, power = studied.pipeline, studied.power
    caps, fields = Caps(power, radians, int(axes), least), pipeline.prepare(studied.samples)
    asymmetry, squares = caps.asymmetry(fields, tracker(pipeline.progress, "scanning"))
    check_data(pipeline, studied.samples, fields, squares)
    _check_cover(caps, asymmetry)
    own = {"axes": int(axes), "radius_deg": round(math.degrees(radians), 12), "min_kept": least}
    return Scan(
        pipeline.sigma,
        power.statistic.k,
        *directions(axes),
        asymmetry,
        power.statistic.reliable[power.rows],
        studied.meta | own | {"noise": bool(power.noises)},
        _Comparison(studied, caps, fields),
    )
