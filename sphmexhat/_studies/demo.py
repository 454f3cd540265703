"""The paper's CMB experiment (its section 3.2)."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from .. import masks
from .._base.arrays import Array
from .._estimators.sky_simulation import simulate_sky
from .._io.spectra import planck_cl
from .._results.figures import chart_of
from .._results.hemispheres import Hemispheres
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
