"""ZTF's difference magnitudes, whose signs have a column of their own."""

from dataclasses import replace

import numpy as np

from ..._base.errors import InputError, warn
from ..tables.columns import Columns
from .curve_columns import Layout

_NEGATIVE = ("f", "0", "0.0", "-1", "-1.0", "false")
_MICROJANSKY = 23.9  # the AB magnitude of 1 uJy
_PER_MAGNITUDE = 0.4 * np.log(10)


def with_signs(table: Columns, layout: Layout, *, magnitudes: bool, is_chosen: bool) -> Columns:
    """Turn difference magnitudes into signed fluxes, if any lies below the reference image.

    With `magnitudes` they become those of the difference and the reference together. A column
    that `is_chosen` by the user stays as it is.
    """
    name = table.label(layout.flux)
    if table.bare[layout.flux] not in ("magpsf", "magap") or "isdiffpos" not in table.bare:
        return table
    words = table.data[table.bare.index("isdiffpos")].astype(str)
    if not (negative := np.isin(np.char.lower(np.char.strip(words)), _NEGATIVE)).any():
        return table
    start = f"{table.path}: by isdiffpos, {negative.sum()} rows of {name} are negative differences"
    if is_chosen:
        warn(f"{start}, which magnitudes do not show: leave out flux= (--flux) to have their signs")
        return table
    if magnitudes and "magnr" not in table.bare:
        raise InputError(
            f"{start}, which have no magnitude without that of the reference, magnr: leave out "
            "magnitudes=True (--magnitudes) to have signed fluxes"
        )

    def microjansky(index: int) -> np.ndarray:
        values = table.numbers(index)
        return 10 ** (0.4 * (_MICROJANSKY - np.where(np.abs(values) < 90, values, np.nan)))

    size = microjansky(layout.flux)
    values, gain, unit = np.where(negative, -size, size), _PER_MAGNITUDE * size, "uJy"
    if magnitudes:
        total = values + microjansky(table.bare.index("magnr"))
        total[~(total > 0)] = np.nan
        values, gain, unit = _MICROJANSKY - 2.5 * np.log10(total), size / total, ""
        warn(f"{start}, so the reference, magnr, is added to all; for {name} itself, choose it")
    else:
        warn(f"{start}, so all are read as signed fluxes in uJy; for {name} itself, choose it")
    names, data, units = list(table.names), list(table.data), list(table.units)
    names[layout.flux] = name if magnitudes else "flux"
    data[layout.flux], units[layout.flux] = values, unit
    for index in layout.errors:
        data[index], units[index] = gain * table.numbers(index), unit
    return replace(table, names=names, data=data, units=units)
