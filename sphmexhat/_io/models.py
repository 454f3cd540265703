"""Theories as users give them, on a geometry's modes, with gaps where they have no value."""

from dataclasses import replace

import numpy as np

from .._base.errors import InputError
from .._base.samples import Samples, as_samples, is_path
from .._base.types import ModelLike
from .._core.geometry import Geometry
from .._core.models import evaluate
from .spectra import load_cl, read_power


def cartesian_model(model: ModelLike, geometry: Geometry) -> Samples:
    """From a function of k, a table's path, one number, or a value for each mode."""
    modes = geometry.modes
    if callable(model):
        return evaluate(model, geometry)
    if is_path(model):
        return as_samples(read_power(model, modes), "the theory")
    table = as_samples(model, "the theory")
    if table.gaps is not None or table.values.shape not in ((), modes.shape):
        raise InputError(
            f"the theory has shape {table.values.shape}: give a function of k, one number, or "
            f"{modes.size} finite values on the estimator's modes"
        )
    return replace(table, values=table.values * np.ones(modes.size))


def sky_model(model: ModelLike, geometry: Geometry, remove_dipole: bool) -> Samples:
    """From a function of l, a path, or C_l from l = 0."""
    if callable(model):
        return evaluate(model, geometry)
    table = load_cl(model) if is_path(model) else as_samples(model, "the theory")
    if table.values.ndim != 1:
        raise InputError(
            f"the theory has shape {table.values.shape}: give one row of C_l from l = 0"
        )
    size = geometry.modes.size
    values = np.full(size, np.nan)
    values[: table.values.size] = table.filled(np.nan)[:size]
    values[:2] = np.nan_to_num(values[:2], posinf=0) * [0, not remove_dipole]
    gaps = np.isnan(values)
    return Samples(values, gaps if gaps.any() else None, table.unit)
