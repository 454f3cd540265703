"""Power spectra of data with gaps, by the Mexican-hat method of Arévalo et al. 2012.

The names here, and those of `sphmexhat.masks`, are the public interface. They are imported on
first use, which keeps the command line quick to start.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._base.version import __version__ as __version__

if TYPE_CHECKING:
    from . import masks as masks
    from ._base.errors import InputError as InputError, SphmexhatWarning as SphmexhatWarning
    from ._estimators.analysis.anisotropy import Boost as Boost, Modulation as Modulation
    from ._estimators.grid.counts import counts_spectrum as counts_spectrum
    from ._estimators.grid.estimator import (
        GridEstimator as GridEstimator,
        grid_spectrum as grid_spectrum,
    )
    from ._estimators.series.estimator import (
        SeriesEstimator as SeriesEstimator,
        series_spectrum as series_spectrum,
    )
    from ._estimators.series.groups import series_spectra as series_spectra
    from ._estimators.sky.cross import (
        CrossEstimator as CrossEstimator,
        Field as Field,
        cross_spectra as cross_spectra,
    )
    from ._estimators.sky.polarised import PolEstimator as PolEstimator, pol_spectra as pol_spectra
    from ._estimators.sky.scalar import (
        SkyEstimator as SkyEstimator,
        sky_spectrum as sky_spectrum,
    )
    from ._estimators.sky.simulation import simulate_sky as simulate_sky
    from ._geometry.sky.pixwin import pixel_window as pixel_window
    from ._io.curves import (
        read_light_curve as read_light_curve,
        read_light_curves as read_light_curves,
    )
    from ._io.images import read_image as read_image
    from ._io.maps import read_map as read_map, read_mask as read_mask
    from ._io.spectra import planck_cl as planck_cl, read_beam as read_beam, read_cl as read_cl
    from ._results.collection import Spectra as Spectra
    from ._results.cross import CrossSpectra as CrossSpectra
    from ._results.fit import Fit as Fit
    from ._results.hemispheres import Hemispheres as Hemispheres
    from ._results.local_variance import LocalVariance as LocalVariance
    from ._results.many import ManySpectra as ManySpectra
    from ._results.polarisation import PolSimulation as PolSimulation, PolSpectra as PolSpectra
    from ._results.reading import read_result as read_result
    from ._results.scan import Scan as Scan, Significance as Significance
    from ._results.simulation import Simulation as Simulation
    from ._results.spectrum import Spectrum as Spectrum, power_law_bias as power_law_bias
    from ._studies.anafast import compare_anafast as compare_anafast
    from ._studies.local_variance import local_variance as local_variance
    from ._studies.regions import (
        hemispheres as hemispheres,
        region_spectra as region_spectra,
    )
    from ._studies.scan import scan_hemispheres as scan_hemispheres

_MODULES = {
    "_results.collection": ("Spectra",),
    "_base.errors": ("InputError", "SphmexhatWarning"),
    "_results.fit": ("Fit",),
    "_estimators.grid.estimator": ("GridEstimator", "grid_spectrum"),
    "_estimators.grid.counts": ("counts_spectrum",),
    "_io.curves": ("read_light_curve", "read_light_curves"),
    "_io.images": ("read_image",),
    "_io.maps": ("read_map", "read_mask"),
    "_io.spectra": ("planck_cl", "read_beam", "read_cl"),
    "_estimators.series.estimator": ("SeriesEstimator", "series_spectrum"),
    "_estimators.series.groups": ("series_spectra",),
    "_estimators.sky.polarised": ("PolEstimator", "pol_spectra"),
    "_results.polarisation": ("PolSimulation", "PolSpectra"),
    "_estimators.sky.cross": ("CrossEstimator", "Field", "cross_spectra"),
    "_results.cross": ("CrossSpectra",),
    "_results.reading": ("read_result",),
    "_results.simulation": ("Simulation",),
    "_studies.anafast": ("compare_anafast",),
    "_estimators.sky.scalar": ("SkyEstimator", "sky_spectrum"),
    "_estimators.sky.simulation": ("simulate_sky",),
    "_geometry.sky.pixwin": ("pixel_window",),
    "_results.hemispheres": ("Hemispheres",),
    "_studies.regions": ("hemispheres", "region_spectra"),
    "_studies.scan": ("scan_hemispheres",),
    "_results.scan": ("Scan", "Significance"),
    "_studies.local_variance": ("local_variance",),
    "_results.local_variance": ("LocalVariance",),
    "_results.many": ("ManySpectra",),
    "_estimators.analysis.anisotropy": ("Boost", "Modulation"),
    "_results.spectrum": ("Spectrum", "power_law_bias"),
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}

__all__ = ["masks"]
__all__ += sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name == "masks":
        return importlib.import_module(".masks", __name__)
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOME[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
