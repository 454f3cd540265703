"""Which of a spectrum's columns are printed and saved, and in what order."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from .._base.arrays import Array
from .header import has_beam

_NOMINAL = ("dl", "dl_error")
_EFFECTIVE = ("ell_eff", "dl_eff", "dl_eff_error")
# Programs read files by the position of a column, so these stay first, and new ones come after.
_FORMAT_1 = (
    *("sigma", "ell", "k", "cl", "dl", "power", "error", "error_fsky"),
    *("theory", "noise", "anafast", "bias", "reliable", "covariance"),
)


def scale_columns(sigma: u.Quantity, k: Array, meta: Mapping[str, Any]) -> dict[str, Any]:
    """Those that say where each row lies. A band includes its `ell_max`."""
    if meta["geometry"] != "sky":
        return {"sigma": sigma, "k": Column(k, unit=sigma.unit**-1)}
    if (edges := meta.get("bands")) is None:
        return {"sigma": sigma, "ell": k}
    first, last = np.resize(edges[:-1], k.size), np.resize(edges[1:], k.size) - 1
    return {"ell_min": first, "ell_max": last, "ell": k}


def as_printed(table: Table, meta: Mapping[str, Any]) -> Table:
    """Keep one D_l, the effective one if there is a beam. Bands drop the paper's error too."""
    hidden = [*(_NOMINAL if has_beam(meta) else _EFFECTIVE)]
    if meta.get("bands") is not None:
        hidden.append("error_fsky")
    return table[[name for name in table.colnames if name not in hidden]]


def as_saved(table: Table, sigma: u.Quantity) -> Table:
    """With `sigma`, which bands do not show, and with any column of labels still in front."""
    labels = [name for name in table.colnames if table[name].dtype.kind == "U" and name != "unit"]
    table["sigma"] = sigma
    names = dict.fromkeys([*labels, *_FORMAT_1, *table.colnames])
    return table[[name for name in names if name in table.colnames]]
