"""From results to the plain arrays that figures are drawn from."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np

from .._base.arrays import Array
from .._base.text import literal
from .._plot.records import Chart, Points


def scale_label(meta: Mapping[str, Any], sigma: u.Quantity) -> str:
    if meta["geometry"] == "sky":
        return r"multipole $\ell$"
    unit = str(sigma.unit**-1)
    return ("frequency" if meta["geometry"] == "series" else "$k$") + (
        f" [{literal(unit)}]" if unit else ""
    )


def chart_of(spectra: Mapping[str, Any], theory: Array | None) -> Chart:
    """Labelled spectra, as D_l on the sky. `theory` [scale] is that of the first."""
    first = next(iter(spectra.values()))
    on_sky = first.meta["geometry"] == "sky"

    def points(label: str, s: Any, power: Array, error: Array) -> Points:
        weight = s.k * (s.k + 1) / (2 * np.pi) if on_sky else 1
        model = theory if theory is None or s is first or s.theory is None else s.theory
        model = None if model is None else weight * np.asarray(model)
        return Points(label, s.k, weight * power, weight * error, s.reliable, model)

    series = [points(label, s, s.power, s.error) for label, s in spectra.items()]
    if first.anafast is not None:
        series.append(points("anafast / f_sky", first, first.anafast, np.zeros(len(first))))
    name = r"$\ell(\ell+1)\,C_\ell/2\pi$" if on_sky else "power"
    name += f" [{first.unit.to_string('latex_inline')}]" if str(first.unit) else ""
    shown = np.concatenate([one.y for one in series])
    steep = (shown > 0).any() and (not on_sky or np.nanmax(shown) > 100 * np.nanmin(shown) > 0)
    return Chart(series, scale_label(first.meta, first.sigma), name, bool(steep))
