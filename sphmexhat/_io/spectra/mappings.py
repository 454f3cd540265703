"""Theories in dictionaries, as CLASS and CAMB return them or as users build them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base.errors import InputError, warn
from ..._base.samples import as_samples
from ..tables.columns import Columns
from ..tables.headers import bare_name
from .multipoles import ELL
from .reading import CAMB_SETS, as_spectra, spectra_in
from .spectrum_tables import LENSING, NAMES, SPECTRA

_SOURCE = "the theory"


def as_mapping(model: Any) -> Mapping[Any, Any] | None:
    """Give a dictionary, an astropy Table or an array with fields by name. Others give None."""
    if isinstance(model, Mapping):
        return model
    names = getattr(getattr(model, "dtype", None), "names", None)
    return {name: model[name] for name in names} if names else None


def _as_table(arrays: Mapping[str, Any], kind: str | None) -> dict[str, Any]:
    """Read arrays as a file's columns are read."""
    columns = [as_samples(values, f"{name} of {_SOURCE}") for name, values in arrays.items()]
    if len({one.values.shape for one in columns}) > 1 or columns[0].values.ndim != 1:
        raise InputError(
            f"{', '.join(arrays)} of {_SOURCE} differ in shape: give flat arrays of one length"
        )
    data, units = [one.filled(np.nan) for one in columns], [str(one.unit or "") for one in columns]
    rows = as_spectra(Columns(_SOURCE, list(arrays), data, units, is_arrays=True))
    return spectra_in(rows, kind)


def _from_camb(model: Mapping[Any, Any], key: str) -> dict[str, Any]:
    """Read one set of `get_cmb_power_spectra`, whose columns are TT, EE, BB and TE from l = 0."""
    if np.ndim(model[key]) != 2 or np.shape(model[key])[1] != 4:
        raise InputError(
            f"{key!r} of {_SOURCE} is not CAMB's 4 columns: give TT, EE, BB and TE by name"
        )
    if others := [str(name) for name in model if name != key]:
        warn(
            f"{_SOURCE}: reading {key!r}, and not {', '.join(others)}; to choose, give a "
            "dictionary with that key alone"
        )
    return _as_table(dict(zip(SPECTRA, np.transpose(model[key]), strict=False)), None)


def named_spectra(model: Mapping[Any, Any]) -> dict[str, Any]:
    """Give the CMB spectra of a dictionary by their names in capitals, as C_l from l = 0.

    They are that already, unless the dictionary has l itself or its keys say otherwise.
    """
    if key := next((key for key in CAMB_SETS if key in model), None):
        return _from_camb(model, key)
    bare = {str(key): bare_name(str(key)) for key in model}
    if "et" in bare.values() and "te" not in bare.values():
        return named_spectra({"TE" if bare[str(x)] == "et" else x: model[x] for x in model})
    given = {str(key): model[key] for key in model if bare[str(key)] in (*NAMES, *ELL)}
    spectra = [NAMES[bare[key]] for key in given if bare[key] in NAMES]
    if not spectra or len(set(spectra)) < len(spectra):
        raise InputError(
            f"{_SOURCE} has {', '.join(map(repr, bare)) or 'no keys'}: name its spectra "
            f"{', '.join(SPECTRA)}, each once"
        )
    if unknown := [key for key in bare if key not in given and not LENSING.fullmatch(bare[key])]:
        warn(
            f"{_SOURCE} has {', '.join(map(repr, unknown))}, which is not used: its spectra are "
            f"named {', '.join(SPECTRA)}"
        )
    if all(bare[key] in NAMES and not bare[key].startswith("d") for key in given):
        return dict(zip(spectra, given.values(), strict=True))
    # A spectrum whose key does not say what it holds is a C_l, as everywhere else.
    renamed = {"C_l " * (bare[key].upper() in SPECTRA) + key: given[key] for key in given}
    return _as_table(renamed, None)
