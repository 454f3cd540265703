"""Theories as users give them, on a geometry's modes, with gaps where they have no value."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..._base.samples import Samples, as_samples, is_path
from ..._base.types import ModelLike
from ..._core.geometry import Geometry
from ..._core.models import evaluate
from .mappings import as_mapping, named_spectra
from .multipoles import ELL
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
_TURNED = ("ET", "BE", "BT")
_ODD = ("EB", "TB", "BE", "BT")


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


def _called(model: Any, geometry: Geometry) -> Any:
    """Call a function of l on the modes that it describes."""
    with np.errstate(all="ignore"):
        return model(geometry.modes[geometry.lowest_mode :].copy())


def _on_modes(values: Any, geometry: Geometry) -> Samples:
    """Put what a function of l returned on all the modes."""
    return evaluate(lambda _: values, geometry)


def _by_name(
    given: Any, geometry: Geometry, names: Sequence[str], *, was_called: bool
) -> Mapping[str, Any]:
    """Name the spectra of a file, a dictionary or rows, and check that rows are in order.

    A fit may try values that no sky has, so of the rows of a function only EE is checked.
    """
    if is_path(given):
        return load_spectra(given)
    if (mapping := as_mapping(given)) is not None:
        named = named_spectra(mapping)
    else:
        named = _rows_by_name(given, "TT" in names)
        if not was_called:
            check_rows(_aligned(named))
        elif "TE" in named:
            check_rows(_aligned({"EE": named["EE"]}))
    return {name: _on_modes(x, geometry) for name, x in named.items()} if was_called else named


def _joined(
    named: Mapping[str, Any], geometry: Geometry, names: Sequence[str], remove_dipole: bool
) -> Samples:
    """Put the spectra of these `names` one after another."""
    if missing := [name for name in names if name not in named and name not in _ODD]:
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


def polarised_model(
    model: Any, geometry: Geometry, names: Sequence[str], remove_dipole: bool, cross: bool = False
) -> Samples:
    """Give one sky's spectra of these `names`, one after another. EB and TB are zero by default.

    The model is a path, a mapping, rows in healpy's order, or a function of l that returns one.
    If it is of the `cross`-spectra of two maps, any of them may be negative.
    """
    given = _called(model, geometry) if callable(model) else model
    named = _by_name(given, geometry, names, was_called=callable(model))
    if not (cross or callable(model)) and (sign := disorder(_aligned(named))):
        warn(f"the theory is taken by its names, but {sign}: check which spectrum is which")
    return _joined(named, geometry, names, remove_dipole)


def _with_turned(
    given: Any, geometry: Geometry, names: Sequence[str], *, was_called: bool
) -> dict[str, Any]:
    """Name the spectra between two fields, where ET is TE unless a dictionary tells them apart."""
    read = partial(_by_name, geometry=geometry, names=names, was_called=was_called)
    mapping = as_mapping(given) or {}
    keys = [key for key in mapping if str(key).upper() in _TURNED]
    if not keys:
        named = dict(read(given))
    else:
        axis = {key: mapping[key] for key in mapping if str(key).lower() in ELL}
        rest = {key: mapping[key] for key in mapping if key not in keys}
        turned = read(axis | {str(key)[::-1]: mapping[key] for key in keys})
        named = {name[::-1]: values for name, values in turned.items()}
        named |= {name: values for name, values in turned.items() if name[::-1] not in names}
        named |= read(rest) if len(rest) > len(axis) else {}
    return {name: named[name[::-1]] for name in _TURNED if name[::-1] in named} | named


def between_fields(
    model: Any, geometry: Geometry, names: Sequence[str], remove_dipole: bool, whose: str
) -> Samples:
    """Give the spectra of these `names` between two fields. Errors call the model `whose`.

    Any of them may be negative. Between two scalars, the model may be one spectrum alone.
    """
    was_called = callable(model)
    given = _called(model, geometry) if was_called else model
    try:
        if list(names) == ["TT"] and as_mapping(given) is None and np.ndim(given) < 2:
            return (
                _on_modes(given, geometry)
                if was_called
                else sky_model(given, geometry, remove_dipole)
            )
        named = _with_turned(given, geometry, names, was_called=was_called)
        return _joined(named, geometry, names, remove_dipole)
    except InputError as error:
        raise type(error)(str(error).replace("the theory", whose, 1)) from error
