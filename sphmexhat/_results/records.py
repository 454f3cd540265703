"""A spectrum within the meta of another result's file."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np

from .._base.units import NONE, parse_unit
from .spectrum import OPTIONAL, Spectrum, origin_from, origin_record

_ARRAYS = ("k", "power", "covariance", *OPTIONAL)


def as_record(spectrum: Spectrum) -> dict[str, Any]:
    """All of a spectrum, as JSON can hold it."""
    record = {name: getattr(spectrum, name) for name in ("meta", "reliable", *_ARRAYS)}
    units = {"unit": str(spectrum.unit), "sigma_unit": str(spectrum.sigma.unit)}
    return record | units | {"sigma": spectrum.sigma.value} | origin_record(spectrum)


def from_record(record: Mapping[str, Any], **fallback: Any) -> Spectrum:
    """The inverse of `as_record`.

    The first release recorded only meta and covariance: `fallback` gives the other fields, from
    the table's columns.
    """
    parts = {**fallback, **record}
    if "unit" in record:
        parts["unit"] = parse_unit(record["unit"]) or NONE
        parts["sigma"] = u.Quantity(record["sigma"], record["sigma_unit"])
    return Spectrum(
        sigma=parts["sigma"],
        reliable=np.array(parts["reliable"], bool),
        unit=parts["unit"],
        meta=dict(parts["meta"]),
        origin=origin_from(parts.get("origin")),
        **{name: np.array(parts[name], float) for name in _ARRAYS if parts.get(name) is not None},
    )
