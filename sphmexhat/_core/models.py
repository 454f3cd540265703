"""Models on a geometry's modes: from functions, and from tables that may stop short."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError
from .._base.samples import Samples, as_samples
from .geometry import Geometry
from .windows import Windows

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


def _falls_short(table: Samples, gaps: Array, passband: Windows, windows: Windows | None) -> Array:
    """[row]: whether it needs modes on which the model has no value.

    With `windows`, the power that leaks in from there through the mask counts too.
    """
    values = np.abs(table.filled(0))
    short = passband @ gaps > _MISSING_SHARE * (passband @ np.ones(gaps.shape))
    if windows is not None:
        before = np.maximum.accumulate(np.where(gaps, 0, np.arange(gaps.shape[1])), axis=1)
        missing, weights = np.take_along_axis(values, before, 1) * gaps, windows.changed(np.abs)
        short |= weights @ missing > _MISSING_LEAK * (weights @ values)
    return short


def tabulated(
    table: Samples, modes: Array, sigma: Any, passband: Windows, windows: Windows | None = None
) -> Array:
    """[spectrum, mode]: the model's values, with zeros in its gaps; refused if a row needs those.

    `sigma` gives the rows' widths, or is a function that names the narrowest of some rows.
    """
    values = table.values.reshape(-1, modes.size)
    if table.gaps is None:
        return values.astype(float)
    table = Samples(values, gaps := table.gaps.reshape(values.shape))
    if not (short := _falls_short(table, gaps, passband, windows)).any():
        return table.filled(0)
    known = modes[~gaps.any(axis=0)]
    needs = sigma(short) if callable(sigma) else f"sigma = {sigma[short].min():.4g}"
    span = f"{known[0]:.5g} to {known[-1]:.5g}" if known.size else "nothing"
    raise InputError(
        f"the theory covers {span}, which stops short of what {needs} needs: extend it up to "
        f"{modes[-1]:.5g}, with zeros if it has no power there, or drop that scale"
    )
