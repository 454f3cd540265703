"""From results to the plain arrays that figures are drawn from."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np

from .._base.arrays import Array, ratio
from .._base.text import literal
from .._core.statistic import LEAST_BEAM
from .._geometry.sky import beams
from .._plot.records import Chart, Points, setting_limits
from .header import has_beam


def scale_label(meta: Mapping[str, Any], sigma: u.Quantity) -> str:
    if meta["geometry"] == "sky":
        return r"multipole $\ell$"
    unit = literal(str(sigma.unit**-1))
    if meta["geometry"] == "series":
        return f"frequency [{unit or 'cycles per unit of time'}]"
    return f"$k$ [{unit or 'cycles per unit of spacing'}]"


def _power_label(spectrum: Any) -> str:
    name = r"$\ell(\ell+1)\,C_\ell/2\pi$" if spectrum.meta["geometry"] == "sky" else "power"
    units = [] if spectrum.meta["unit_known"] else ["(data unit)$^2$"]
    if str(spectrum.unit):
        units.append(spectrum.unit.to_string("latex_inline"))
    if not str(spectrum.sigma.unit):
        is_series = spectrum.meta["geometry"] == "series"
        units.append(
            "(unit of time)" if is_series else f"(unit of spacing)$^{spectrum.meta['ndim']}$"
        )
    return f"{name} [{' '.join(units)}]" if units else name


def _points(label: str, s: Any, power: Array, error: Array, theory: Array | None) -> Points:
    x = s.ell_eff if has_beam(s.meta) else s.k
    weight = x * (x + 1) / (2 * np.pi) if s.meta["geometry"] == "sky" else 1
    model = None if theory is None else weight * np.asarray(theory)
    extent = None if s.edges is None else np.array([s.edges[:-1], s.edges[1:]]) - 0.5
    return Points(label, x, weight * power, weight * error, s.reliable, model, extent)


def _curve(cl: Any, points: Points) -> tuple[Array, Array] | None:
    """D_l from a C_l, over the multipoles that the points are sensitive to."""
    if cl is None:
        return None
    reach = (points.x.min() / 2, 2 * points.x.max()) if points.extent is None else points.extent
    ell = np.arange(max(2, int(np.min(reach))), min(len(cl), int(np.max(reach)) + 1))
    return ell, ell * (ell + 1) * np.array(cl, float)[ell] / (2 * np.pi)


def _recorded_cl(meta: Mapping[str, Any], key: str) -> Any:
    """A curve that `compare_anafast` recorded, for one map or for this one of several spectra."""
    return meta.get(key) or meta.get(f"{key}s", {}).get(meta.get("spectrum"))


def _raw_anafast(meta: Mapping[str, Any]) -> Array | None:
    """[l]: without the beam, and NaN where too little is left by that."""
    if (cl := _recorded_cl(meta, "anafast_cl")) is None:
        return None
    letters = enumerate(meta.get("spectrum", "TT"))
    first, second = (beams.transfer(meta, x != "T")[i * meta["cross"]] for i, x in letters)
    beam = (first * second)[: len(cl)]
    return ratio(np.array(cl, float), beam * (beam > LEAST_BEAM * beam.max()))


def _is_logarithmic(series: list[Points], meta: Mapping[str, Any]) -> bool:
    """Unless the sky's D_l is nearly level, or the power is truly of either sign."""
    used = np.concatenate(setting_limits(series))
    y, error = np.hstack([[s.y, s.error] for s in series])[:, used]
    on_sky, clear = meta["geometry"] == "sky", y[y > 2 * error]
    if (on_sky or meta["cross"]) and ((y < -3 * error) & (error > 0)).any():
        return False
    return bool(clear.size and clear.max() > 100 * clear.min() if on_sky else (y > 0).any())


def default_label(spectrum: Any) -> str:
    return "Mexican hat" if spectrum.edges is None else "bands"


def chart_of(spectra: Mapping[str, Any], theory: Array | None, cl: Array | None = None) -> Chart:
    """Labelled spectra, as D_l on the sky.

    `theory` [scale] is that of the first, and `cl` [l] the same before it was filtered.
    """
    first = next(iter(spectra.values()))
    series = []
    for label, s in spectra.items():
        own = theory if theory is None or s is first or s.theory is None else s.theory
        series.append(_points(label, s, s.power, s.error, own))
    logarithmic = _is_logarithmic(series, first.meta)
    if first.anafast is not None:
        label = "filtered anafast / f_sky"
        series.append(_points(label, first, first.anafast, np.zeros(len(first)), theory))
    if cl is None and theory is not None and np.array_equal(theory, first.theory):
        cl = _recorded_cl(first.meta, "theory_cl")
    xlabel = scale_label(first.meta, first.sigma)
    return Chart(
        series,
        r"effective multipole $\ell$" if has_beam(first.meta) else xlabel,
        _power_label(first),
        logarithmic,
        curve=_curve(cl, series[0]),
        title=first.meta.get("spectrum") or "",
        raw=_curve(_raw_anafast(first.meta), series[0]),
        theory_label="filtered theory" if first.edges is None else "binned theory",
    )
