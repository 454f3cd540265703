"""Models on a geometry's modes: from functions, and from tables that may stop short."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError
from .._base.samples import Samples, as_samples
from .geometry import Geometry

# Share of a filtered power that may lie where a model is not tabulated.
_MISSING_SHARE = 1e-4
_MISSING_LEAK = 2e-3


def evaluate(function: Callable[[Array], Any], geometry: Geometry) -> Samples:
    """A function of k on the modes, and zero below the lowest that it describes."""
    modes = geometry.modes[geometry.lowest_mode :]
    with np.errstate(all="ignore"):
        table = as_samples(function(modes.copy()), "the model")
    if table.gaps is not None or table.values.shape not in ((), modes.shape):
        raise InputError(
            f"the model must return one finite value for each k from {modes[0]:.4g} "
            f"to {modes[-1]:.4g}: check the function and its parameters"
        )
    values = np.zeros(geometry.modes.size)
    values[geometry.lowest_mode :] = table.values
    return Samples(values, None, table.unit)


def _falls_short(table: Samples, gaps: Array, passband: Array, windows: Array | None) -> Array:
    """[row]: whether it needs modes on which the model has no value.

    With `windows`, the power that leaks in from there through the mask counts too.
    """
    values, known = np.abs(table.filled(0)), np.flatnonzero(~gaps)
    short = passband @ gaps > _MISSING_SHARE * passband.sum(axis=1)
    if windows is not None and known.size:
        before = np.searchsorted(known, np.arange(values.size), "right") - 1
        missing, weights = values[known[before.clip(0)]] * gaps, np.abs(windows)
        short |= weights @ missing > _MISSING_LEAK * (weights @ values)
    return short


def tabulated(
    table: Samples, modes: Array, sigma: Any, passband: Array, windows: Array | None = None
) -> Array:
    """The model's values, with zeros in its gaps; refused if a row needs those.

    `sigma` gives the rows' widths, or is a function that names the narrowest of some rows.
    """
    if (
        table.gaps is None
        or not (short := _falls_short(table, table.gaps, passband, windows)).any()
    ):
        return table.filled(0)
    known = modes[~table.gaps.reshape(-1, modes.size).any(axis=0)]
    needs = sigma(short) if callable(sigma) else f"sigma = {sigma[short].min():.4g}"
    span = f"{known[0]:.5g} to {known[-1]:.5g}" if known.size else "nothing"
    raise InputError(
        f"the theory covers {span}, which stops short of what {needs} needs: extend it up to "
        f"{modes[-1]:.5g}, with zeros if it has no power there, or drop that scale"
    )
