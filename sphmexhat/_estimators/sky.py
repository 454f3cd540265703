"""The estimator on the HEALPix sphere."""

import math
from typing import TYPE_CHECKING, Any, cast

import astropy.units as u
import numpy as np

from .._base import healpix
from .._base.arrays import Array
from .._base.errors import InputError, warn
from .._base.frames import common_frame
from .._base.limits import cache_budget, require_memory, thread_count, whole_number
from .._base.samples import (
    Samples,
    as_samples,
    as_weights,
    check_choice,
    check_epsilon,
    is_path,
    ladder,
)
from .._base.skymap import SkyMap
from .._base.units import Unit, factor, parse_unit
from .._core.measurement import LEAST_BEAM, Setup
from .._core.noise import Noise
from .._core.operator import Field, MaskedFilter
from .._geometry.sky.dipole import dipole_excess
from .._geometry.sky.geometry import SkyGeometry
from .._geometry.sky.literal import LiteralFilter
from .._geometry.sky.pixwin import pixel_window
from .._io.spectra import load_cl
from .._results.spectrum import Spectrum
from . import sky_inputs as inputs
from .base import Estimator

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SINGLE_PRECISION_FROM = 256  # nside
_WIDEST = 20.0  # degrees, in the default ladder


def _default_sigma(sky: SkyGeometry, transfer: Array) -> Array:
    """Degrees, widest first: from what the footprint holds down to the pixel or the beam."""
    power = np.abs(transfer[0] * transfer[1])
    last = max(2, np.flatnonzero(power >= 2 * LEAST_BEAM * power.max()).max())
    narrowest = max(healpix.pixel_size(sky.nside), math.sqrt(2 / (last * (last + 1))))
    widest = min(math.radians(_WIDEST), math.sqrt(0.5 * sky.f_sky))
    return np.array([float(f"{s:.2g}") for s in np.degrees(1 / ladder(1 / widest, 1 / narrowest))])


def _check_memory(nside: int, sigma: Array | None, itemsize: int, iterations: int) -> float:
    """Bytes for weights, the weighted map, and the narrowest scale's fields and coefficients."""
    pixels = 3.0 if sigma is None else math.radians(sigma.min()) / healpix.pixel_size(nside)
    sites = 1.0 if iterations else min(1, (7 / pixels) ** 2)
    modes = 1.0 if iterations else min(1, (1.8 / pixels) ** 2)
    needed = 12 * nside**2 * itemsize * (2 + 5 * sites + 6.5 * modes)
    require_memory(needed, f"a spectrum at nside {nside}", "use wider scales or a lower nside")
    return needed


class SkyEstimator(Estimator):
    """Spectra of HEALPix maps under one mask.

    Parameters
    ----------
    mask
        Weights, 0 in gaps: an array, a path or the result of `read_mask`.
    nside
        That of the maps, if there is no mask or it differs from the mask's.
    sigma, ell
        The scales, as angles or as multipoles. The default suits the pixels, beam and mask.
    fwhm, beam
        The map's beam, as an angle or as B_l (an array or a path).
    other_fwhm, other_beam
        The same for the second map of a cross-spectrum, if it differs.
    pixwin
        Whether the map carries the pixel window.
    nest
        The order of arrays, in and out, and of files that state none. Arrays are RING by default.
    unit
        Maps are converted to this unit, or taken to be in it if they have none.
    remove_dipole
        Fit a dipole on the kept pixels, and subtract it.
    epsilon
        The two Gaussians' variances are sigma^2 divided and multiplied by 1 + epsilon.
    iter
        Iterations of the harmonic analysis. The healpy engine uses healpy's 3 in place of 0.
    engine
        "fast", or "healpy" for the paper's recipe written out with `healpy.smoothing`.
    threads
        By default all usable cores, capped by OMP_NUM_THREADS.
    cache
        Memory for the mask's work, such as "2 GiB". What does not fit is redone on each call.
    progress
        Show progress bars.
    """

    def __init__(
        self,
        mask: Any = None,
        *,
        nside: int | None = None,
        sigma: Any = None,
        ell: Any = None,
        fwhm: Any = None,
        beam: Any = None,
        other_fwhm: Any = None,
        other_beam: Any = None,
        pixwin: bool = True,
        nest: bool | None = None,
        unit: Any = None,
        remove_dipole: bool = False,
        epsilon: float = 1e-3,
        iter: int = 0,
        engine: str = "fast",
        threads: int | None = None,
        cache: Any = None,
        progress: bool = False,
    ) -> None:
        literal = check_choice(engine, "engine", ("fast", "healpy")) == "healpy"
        iterations = whole_number(iter, "iter", 0) or 3 * literal
        degrees = inputs.sigma_degrees(sigma, ell)
        loaded = inputs.load_mask(mask, nest, None if nside is None else healpix.check_nside(nside))
        self._nest, self._frame, self._unit = nest, loaded.frame, parse_unit(unit)
        nside, lmax = loaded.nside, 3 * loaded.nside - 1
        dtype = np.dtype("f4" if nside >= _SINGLE_PRECISION_FROM and not iterations else "f8")
        needed = _check_memory(nside, degrees, dtype.itemsize, iterations)

        first, options = inputs.load_beam(fwhm, beam, lmax)
        second, more = inputs.load_beam(other_fwhm, other_beam, lmax, "other_")
        beams = [first, first if other_fwhm is None and other_beam is None else second]
        transfer = np.array([np.pad(b, (0, lmax + 1 - b.size)) for b in beams])
        transfer *= pixel_window(nside) if pixwin else 1

        sky = SkyGeometry(
            as_weights(loaded, None, dtype),
            np.empty(0),
            check_epsilon(epsilon),
            thread_count(threads),
            iterations,
            bool(remove_dipole),
            least_rings=None if literal else 0,
        )
        degrees = _default_sigma(sky, transfer) if degrees is None else degrees
        sky.sigma = np.radians(degrees)
        last = min(b.size for b in beams) - 1
        if (short := sky.passband[:, last + 1 :].sum(axis=1) > 1e-4 * sky.filter_power).any():
            raise InputError(
                f"the beam stops at l = {last}, short of what sigma = {degrees[short].min():g} deg "
                f"needs: extend it to l = {lmax}, or drop that scale"
            )
        options |= more | {
            "nside": nside,
            "pixwin": bool(pixwin),
            "remove_dipole": sky.remove_dipole,
            "epsilon": sky.epsilon,
            "iter": iterations,
            "engine": engine,
        }
        operator = (LiteralFilter if literal else MaskedFilter)(sky, cache_budget(cache, needed))
        super().__init__(Setup(operator, transfer, progress), degrees * u.deg, options)

    @property
    def _geometry(self) -> SkyGeometry:
        return cast(SkyGeometry, self._setup.geometry)

    @property
    def ell(self) -> Array:
        """Multipoles, with l (l + 1) = 2 / sigma^2."""
        return self.k

    def _describe(self) -> dict[str, Any]:
        return {**super()._describe(), "f_sky": self._geometry.f_sky, "nest": bool(self._nest)}

    def _load(self, data: Any, name: str) -> SkyMap:
        sky = inputs.load(data, self._nest, name)
        common_frame({name: sky.frame, "the mask": self._frame})
        if sky.nside != self._geometry.nside:
            raise InputError(
                f"{name} has nside {sky.nside}, and the estimator {self._geometry.nside}: give all "
                f"maps at one resolution, and build the estimator with that nside="
            )
        return sky

    def _load_pair(self, data: Any, other: Any) -> list[Samples]:
        pair = [
            self._load(x, name)
            for x, name in ((data, "the map"), (other, "other"))
            if x is not None
        ]
        common_frame({"the map": pair[0].frame, "other": pair[-1].frame})
        if other is not None and None in (pair[0].unit, pair[1].unit):
            _check_same_unit(pair, self._geometry.weights)
        return super()._load_pair(pair[0], None if other is None else pair[1])

    def _unflatten(self, field: Array) -> Array:
        return healpix.reorder(field, to_nested=True) if self._nest else field

    def _load_model(self, model: Any) -> Samples:
        table = load_cl(model) if is_path(model) else as_samples(model, "the theory")
        if table.values.ndim != 1:
            raise InputError(
                f"the theory has shape {table.values.shape}: give one row of C_l from l = 0"
            )
        size = self._geometry.modes.size
        values = np.full(size, np.nan)
        values[: table.values.size] = table.filled(np.nan)[:size]
        values[:2] = np.nan_to_num(values[:2], posinf=0) * [0, not self._geometry.remove_dipole]
        gaps = np.isnan(values)
        return Samples(values, gaps if gaps.any() else None, table.unit)

    def _load_noise(self, noise: Any, unit: Unit | None) -> Noise:
        sky = self._geometry
        if (level := inputs.white_level(noise, unit)) is not None:
            return super()._load_noise(level**2 / sky.pixel_area, None)
        size = np.size(noise) if np.ndim(noise) == 1 and not isinstance(noise, SkyMap) else 0
        is_map = 12 * math.isqrt(size // 12) ** 2 == size and size > 4 * sky.nside + 1
        if is_map or size in (0, sky.weights.size):
            return super()._load_noise(noise, unit)
        table = as_samples(noise, "noise")
        nl = table.filled(np.nan)[: sky.modes.size].astype(float)
        if size < sky.modes.size or not (nl >= 0).all():
            raise InputError(
                f"noise has {size} values: give one variance, a map of {sky.weights.size}, or an "
                f"N_l of zero or more for every l from 0 to {sky.modes.size - 1}"
            )
        nl *= factor(table.unit, None if unit is None else unit**2, "noise")
        white = nl[2:].min()  # as independent pixels, which is exact and needs no windows
        rest = np.maximum(nl - white, 0)
        return Noise(np.array([white / sky.pixel_area]), rest if rest.any() else None)

    def _inspect(self, samples: Samples, field: Field, moment: Array) -> None:
        sky, setup = self._geometry, self._setup
        if sky.remove_dipole:
            return
        use = setup.reliable(False)
        excess = dipole_excess(setup.operator, sky, samples.values, field, moment, use)
        if excess.any():
            warn(
                f"a leftover dipole multiplies the power at sigma = "
                f"{self._sigma[excess.argmax()]:.3g} by {excess.max():.3g}: pass "
                "remove_dipole=True (--remove-dipole)"
            )

    def debias(self, spectrum: Spectrum, cl: Any = None) -> Spectrum:
        """The spectrum with the mask's bias divided out. Without `cl`, it is inferred."""
        return super().debias(spectrum, cl)

    def plot_filtered(self, sky: Any, *, ax: Any = None) -> "Figure":
        """Plot the filtered maps in Mollweide projection. `ax` lists one Axes a scale."""
        from .._plot.maps import plot_maps

        maps = self.filtered(sky).filled(np.nan) / self._geometry.epsilon
        maps = [healpix.reorder(m, to_nested=False) for m in maps] if self._nest else maps
        unit = self._load_pair(sky, None)[0].unit
        return plot_maps(maps, self._sigma, "S / epsilon" + (f" [{unit}]" if unit else ""), ax)


def _check_same_unit(pair: list[SkyMap], weights: Array) -> None:
    pixels = np.flatnonzero(weights[::7]) * 7
    spreads = []
    for sky in pair:
        kept = pixels if sky.gaps is None else pixels[~sky.gaps[pixels]]
        spreads.append(sky.values[kept].std(dtype=float) if kept.size else 0.0)
    if min(spreads) > 0 and max(spreads) > 200 * min(spreads):
        warn(
            f"other is {spreads[1] / spreads[0]:.1e} times as large as the map, and a unit is "
            "not stated: if they differ, state them with read_map(unit=) (--map-unit, --cross-unit)"
        )
