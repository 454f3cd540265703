"""Theories as users give them, on a geometry's modes, with gaps where they have no value."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.errors import InputError, warn
from ..._base.samples import Samples, as_samples, is_path
from ..._base.types import ModelLike
from ..._core.geometry import Geometry
from ..._core.models import evaluate
from .reading import load_cl, load_spectra, read_power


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


# The rows of an array of spectra, by their number: healpy's orders, with and without temperature.
_ORDERS = {
    2: ("EE", "BB"),
    3: ("EE", "BB", "EB"),
    4: ("TT", "EE", "BB", "TE"),
    6: ("TT", "EE", "BB", "TE", "EB", "TB"),
}


def _by_name(model: Any, with_temperature: bool) -> Mapping[str, Any]:
    if is_path(model):
        return load_spectra(model)
    if isinstance(model, Mapping):
        named = {str(name).upper(): values for name, values in model.items()}
        if unknown := set(named) - set(_ORDERS[6]):
            raise InputError(
                f"the theory has {unknown.pop()!r}: name its spectra {', '.join(_ORDERS[6])}"
            )
        return named
    rows = model if isinstance(model, list | tuple) or np.ndim(model) == 2 else [model]
    rows = rows.T if not isinstance(rows, list | tuple) and len(rows) > 6 else rows
    if len(rows) not in ((4, 6) if with_temperature else _ORDERS) or np.ndim(rows[0]) != 1:
        raise InputError(
            "the theory needs several spectra: give 'planck', a file, a dictionary by name, or "
            "rows in healpy's order TT, EE, BB, TE (EB, TB)"
            + ("" if with_temperature else " or EE, BB")
        )
    named = dict(zip(_ORDERS[len(rows)], rows, strict=True))
    if len(rows) > 3 and np.mean(np.asarray(named["EE"]) < 0) > 0.1:
        raise InputError(
            "the theory's second row is often negative, as TE is, but rows are taken as TT, EE, "
            "BB, TE: reorder them, or give a dictionary by name"
        )
    return named


def _named_function(model: Any, geometry: Geometry, with_temperature: bool) -> dict[str, Samples]:
    with np.errstate(all="ignore"):
        found = model(geometry.modes[geometry.lowest_mode :].copy())
    named = _by_name(found, with_temperature)
    return {name: evaluate(lambda _, x=values: x, geometry) for name, values in named.items()}  # type: ignore[misc]


def polarised_model(
    model: Any, geometry: Geometry, names: Sequence[str], remove_dipole: bool
) -> Samples:
    """The spectra of these `names`, one after another. EB and TB are zero unless they are given.

    From a path, a mapping, rows in healpy's order, or a function of l that returns one of those.
    """
    warm = "TT" in names
    named = _named_function(model, geometry, warm) if callable(model) else _by_name(model, warm)
    if missing := [name for name in names if name not in named and name not in ("EB", "TB")]:
        if {"TT", "EE"} & set(missing):
            raise InputError(
                f"the theory has no {' or '.join(missing)}: give one with {', '.join(names[:4])}, "
                "such as 'planck'"
            )
        warn(f"the theory has no {' or '.join(missing)}, which is taken as zero: give it to say so")
    size, tables = geometry.modes.size, []
    for name in names:
        given = named.get(name, 0)
        given = np.full(size, given) if np.isscalar(given) and not is_path(given) else given
        tables.append(sky_model(given, geometry, remove_dipole or name != "TT"))
    unit = next((table.unit for table in tables if table.unit is not None), None)
    values = np.concatenate([table.to(unit, "the theory").filled(np.nan) for table in tables])
    gaps = np.isnan(values)
    return Samples(values, gaps if gaps.any() else None, unit)
