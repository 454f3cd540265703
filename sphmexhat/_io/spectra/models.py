"""Theories as users give them, on a geometry's modes, with gaps where they have no value."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..._base.samples import Samples, as_samples, is_path
from ..._base.types import ModelLike
from ..._core.geometry import Geometry
from ..._core.models import evaluate
from .mappings import as_mapping, named_spectra
from .plausibility import check_rows, check_start, disorder
from .reading import load_cl, load_spectra, read_power


def cartesian_model(model: ModelLike, geometry: Geometry) -> Samples:
    """Take the power from a function of k, a table's path, one number, or a value for each mode."""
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
    """Take C_l from a function of l, a path, an array from l = 0, or a dictionary's TT."""
    if callable(model):
        return evaluate(model, geometry)
    if (mapping := as_mapping(model)) is not None:
        named = named_spectra(mapping)
        if "TT" not in named:
            raise InputError(f"the theory has {', '.join(named)} and no TT: give the one to use")
        return sky_model(named["TT"], geometry, remove_dipole)
    table = load_cl(model) if is_path(model) else as_samples(model, "the theory")
    if table.values.ndim != 1:
        raise InputError(
            f"the theory has shape {table.values.shape}: give one row of C_l from l = 0"
        )
    check_start(table.filled(np.nan))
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


def _rows_by_name(model: Any, with_temperature: bool) -> dict[str, Any]:
    rows = model if isinstance(model, list | tuple) or np.ndim(model) == 2 else [model]
    rows = rows.T if not isinstance(rows, list | tuple) and len(rows) > 7 else rows
    if len(rows) > 1 and np.ndim(rows[0]) == 1 and (np.diff(np.asarray(rows[0])) == 1).all():
        raise InputError(
            "the theory's first row is l itself: give its file's path, or a dictionary with 'ell' "
            "and the spectra by name"
        )
    if len(rows) not in ((4, 6) if with_temperature else _ORDERS) or np.ndim(rows[0]) != 1:
        raise InputError(
            "the theory needs several spectra: give 'planck', a file, a dictionary by name, or "
            "rows in healpy's order TT, EE, BB, TE (EB, TB)"
            + ("" if with_temperature else " or EE, BB")
        )
    return dict(zip(_ORDERS[len(rows)], rows, strict=True))


def _aligned(named: Mapping[str, Any]) -> dict[str, Array]:
    """Bring the spectra that are arrays or numbers to one unit and length, to compare them."""
    tables = {
        name: as_samples(given, "the theory")
        for name, given in named.items()
        if not (callable(given) or is_path(given)) and np.ndim(given) < 2
    }
    unit = next((table.unit for table in tables.values() if table.unit is not None), None)
    arrays = {name: table.to(unit, "the theory").filled(np.nan) for name, table in tables.items()}
    size = min((array.size for array in arrays.values() if array.ndim), default=0)
    return {name: np.resize(array, size).astype(float) for name, array in arrays.items()}


def _by_name(model: Any, with_temperature: bool) -> Mapping[str, Any]:
    """Name the spectra of a file, a dictionary or rows, and check them against their names."""
    mapping = as_mapping(model)
    if mapping is None and not is_path(model):
        named = _rows_by_name(model, with_temperature)
        if (aligned := _aligned(named)).keys() == named.keys():
            check_rows(aligned)
        return named
    named = load_spectra(model) if mapping is None else named_spectra(mapping)
    if sign := disorder(_aligned(named)):
        warn(f"the theory is taken by its names, but {sign}: check which spectrum is which")
    return named


def _named_function(model: Any, geometry: Geometry, with_temperature: bool) -> dict[str, Samples]:
    """Evaluate a model. A fit may try values that no sky has, so only the rows' EE is checked."""
    with np.errstate(all="ignore"):
        found = model(geometry.modes[geometry.lowest_mode :].copy())
    if isinstance(found, Mapping):
        named = named_spectra(found)
    elif len(named := _rows_by_name(found, with_temperature)) > 3:
        check_rows(_aligned({"EE": named["EE"]}))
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


def between_fields(
    model: Any, geometry: Geometry, names: Sequence[str], remove_dipole: bool, whose: str
) -> Samples:
    """The spectra of these `names` between two fields. ET, BE and BT are TE, EB and TB unless a
    dictionary gives them.
    """
    if list(names) == ["TT"]:
        found = model(geometry.modes[geometry.lowest_mode :].copy()) if callable(model) else model
        if not callable(model) and np.ndim(found) == 2:
            return polarised_model(model, geometry, names, remove_dipole)
        if callable(model) and (isinstance(found, Mapping) or np.ndim(found) == 2):
            return polarised_model(model, geometry, names, remove_dipole)
        return sky_model(model, geometry, remove_dipole)
    found = model(geometry.modes[geometry.lowest_mode :].copy()) if callable(model) else model
    own = {str(key).upper(): x for key, x in found.items()} if isinstance(found, Mapping) else {}
    swapped = {name: own.pop(name) for name in ("ET", "BE", "BT") if name in own}
    plain = [name[::-1] if name in ("ET", "BE", "BT") else name for name in names]

    def table(given: Any, wanted: Sequence[str]) -> Samples:
        try:
            return polarised_model(
                (lambda _: given) if callable(model) else given, geometry, wanted, remove_dipole
            )
        except InputError as error:
            raise InputError(str(error).replace("the theory", whose, 1)) from error

    if not swapped:
        return table(found, plain)
    tables = [
        table(
            {name[::-1]: swapped[name]}
            if name in swapped
            else own
            | {n[::-1]: x for n, x in swapped.items() if n not in names and n[::-1] not in own},
            [key],
        )
        for name, key in zip(names, plain, strict=True)
    ]
    unit = next((one.unit for one in tables if one.unit is not None), None)
    values = np.concatenate([one.to(unit, whose).filled(np.nan) for one in tables])
    return Samples(values, np.isnan(values) if np.isnan(values).any() else None, unit)
