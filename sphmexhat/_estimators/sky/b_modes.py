"""The named models of BB that `fit` takes: tensors and lensing, on Planck's best fit."""

from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np

from ..._base.arrays import Array
from ..._base.errors import warn
from ..._io.spectra import planck_cl


def _spectra(ell: Array, r: float, lensing: float) -> dict[str, u.Quantity]:
    tables = {name: planck_cl(name, r=r, lensing=lensing) for name in ("TT", "EE", "BB", "TE")}
    return {
        name: np.interp(ell, np.arange(cl.size), cl, right=0) * u.uK**2
        for name, cl in tables.items()
    }


_MODELS: dict[str, tuple[Callable[..., Any], list[float]]] = {
    "r": (lambda ell, r: _spectra(ell, r, 1), [0]),
    "lensing": (lambda ell, lensing: _spectra(ell, 0, lensing), [1]),
    "r+lensing": (_spectra, [0, 1]),
}


def is_b_mode_model(model: Any) -> bool:
    """Tell whether a model is "r", "lensing" or "r+lensing"."""
    return isinstance(model, str) and model in _MODELS


def b_mode_fit(name: Any, start: Any, use: Any, unit_known: bool) -> tuple[Any, Any, Any]:
    """Give the `model`, `start` and `use` of `fit` for a named model. BB alone is the default."""
    if not unit_known:
        warn(f"the fit of {name} takes a map without a unit to be in uK: state it with unit=")
    model, guess = _MODELS[name]
    return model, guess if start is None else start, ["BB"] if use is None else use
