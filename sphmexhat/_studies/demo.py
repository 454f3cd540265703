"""The paper's CMB experiment (its section 3.2), and the same sky in narrow bands."""

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np

from .. import masks
from .._base.arrays import Array
from .._base.errors import silenced
from .._base.limits import whole_number
from .._estimators.sky.scalar import sky_spectrum
from .._estimators.sky.simulation import simulate_sky
from .._io.spectra import planck_cl
from .._results.figures import chart_of
from .._results.hemispheres import Hemispheres
from .._results.passband import filtered_theory
from .._results.spectrum import Spectrum
from .regions import hemispheres

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PAPER_SIGMA = [0.1, 0.12, 0.22, 0.35, 0.42, 0.5, 1, 2, 3, 4, 8, 10, 20] * u.deg


@dataclass(frozen=True, eq=False, repr=False)
class _Experiment(Hemispheres):
    cl: Array

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        from .._plot.spectra import plot_chart

        halves = {"north": self.north, "south": self.south}
        ell = np.arange(2, self.cl.size)
        curve = ell, ell * (ell + 1) * self.cl[2:] / (2 * np.pi)
        return plot_chart(replace(chart_of(halves, self.north.theory), curve=curve), ax)


def paper_experiment(nside: int, seed: int, progress: bool) -> Hemispheres:
    """One simulated sky, in two masked hemispheres. It plots as the paper's figure."""
    cl = planck_cl()
    sky = simulate_sky(cl, nside, seed=seed) * u.uK
    result = hemispheres(
        sky, masks.paper_like(nside), sigma=PAPER_SIGMA, theory=cl, progress=progress
    )
    return _Experiment(result.north, result.south, result.axis, cl[: 3 * nside])


def _filtered_curve(broad: Any) -> tuple[Array, Array]:
    """The theory's D_l through filters of every width between the spectrum's first and last."""
    ell = np.geomspace(broad.ell.min(), broad.ell.max(), 100)
    sigma = np.sqrt(2 / (ell * (ell + 1))) * u.rad
    cl, _ = filtered_theory("planck", sigma, broad.meta, broad.unit)
    return ell, ell * (ell + 1) * cl / (2 * np.pi)


@dataclass(frozen=True, eq=False, repr=False)
class _Peaks(Spectrum):
    broad: Spectrum | None = None

    def plot(
        self, theory: Any = None, *, ax: "Axes | None" = None, label: str | None = None
    ) -> "Axes":
        from .._plot.spectra import plot_chart

        shown = {
            label or f"bands of {np.diff(self.meta['bands'])[0]}": self,
            "the paper's filters": self.broad,
        }
        chart = chart_of(shown, self.theory, planck_cl())
        bands, broad = chart.series
        series = [bands, replace(broad, curve=_filtered_curve(self.broad))]
        return plot_chart(replace(chart, series=series, logarithmic=False), ax)


def acoustic_peaks(nside: int, width: int, seed: int, progress: bool) -> Spectrum:
    """One masked sky in narrow bands, to l = 2 nside. It plots over the paper's broad points."""
    sky, mask = simulate_sky("planck", nside, seed=seed) * u.uK, masks.paper_like(nside)
    edges = np.arange(2, 2 * nside + 3, whole_number(width, "bands", 1))
    options: dict[str, Any] = {"theory": "planck", "progress": progress}
    bands = sky_spectrum(sky, mask, bands=edges if edges.size > 1 else width, **options)
    sigma = PAPER_SIGMA[np.sqrt(2) / edges[-1] * u.rad < PAPER_SIGMA]
    with silenced("the mask is porous"):  # the paper's figure is of the plain estimate
        broad = sky_spectrum(sky, mask, sigma=sigma if sigma.size else PAPER_SIGMA[-1], **options)
    return _Peaks(
        **{field.name: getattr(bands, field.name) for field in fields(bands)},
        origin=bands.origin,
        broad=broad,
    )
