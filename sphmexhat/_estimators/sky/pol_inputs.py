"""Stokes maps and polarised beams, as users give them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._base.errors import InputError, silenced, warn
from ..._base.frames import common_frame
from ..._base.paths import split_parts
from ..._base.samples import as_samples, check_choice, either, is_path
from ..._base.skymap import SkyMap
from ..._base.types import MapLike, StokesLike
from ..._base.units import Unit, factor
from ..._io.maps.stokes import Stokes, convention_of, read_pol_mask, read_stokes
from ..._io.spectra.beams import read_beam
from . import inputs as inputs

CONVENTIONS = ("cosmo", "iau")


@dataclass(frozen=True)
class PolMap(SkyMap):
    """Q + iU, with the sign of U that HEALPix uses."""

    sign: str = ""
    """How the sign of U was settled."""

    def to(self, unit: Unit | None, name: str) -> Self:
        scale = factor(self.unit, unit, name)
        values = self.values if scale == 1 else np.multiply(self.values, scale, dtype=complex)
        return replace(self, values=values, unit=unit or self.unit)


def check_convention(convention: str | None) -> str | None:
    return (
        None
        if convention is None
        else check_choice(str(convention).lower(), "convention", CONVENTIONS)
    )


def load_stokes(data: StokesLike | Stokes, nest: bool | None, name: str) -> Stokes:
    """In RING order, in one unit and frame, with U as it was given."""
    if isinstance(data, Stokes):
        return data
    listed = isinstance(data, list | tuple)
    if is_path(data) or (listed and all(map(is_path, data))):  # type: ignore[arg-type]
        found = read_stokes(data, fallback_nest=nest)  # type: ignore[arg-type]
        rows: Any = [one for one in (found.i, found.q, found.u) if one is not None]
    else:
        given: Any = data
        rows = given if listed or np.ndim(given) == 2 else [given]
        rows = rows.T if getattr(rows, "shape", [0])[-1] in (2, 3) else rows
        if len(rows) not in (2, 3):
            raise InputError(
                f"{name} is {len(rows)} map(s): give I, Q and U, or Q and U, as the rows of an "
                "array or as a list; for one map, use sky_spectrum"
            )
        found = Stokes(None, rows[-2], rows[-1])
    labels = [f"{letter} of {name}" for letter in "IQU"[-len(rows) :]]
    maps = [inputs.load(row, nest, label) for row, label in zip(rows, labels, strict=True)]
    if len({one.nside for one in maps}) > 1:
        raise InputError(f"the Stokes parameters of {name} differ in nside: give them at one")
    frame = common_frame({label: one.frame for label, one in zip(labels, maps, strict=True)})
    unit = next((one.unit for one in maps if one.unit is not None), None)
    maps = [
        replace(one.to(unit, label), frame=frame) for one, label in zip(maps, labels, strict=True)
    ]
    convention = convention_of(maps, f"the files of {name}")
    i = maps[0] if len(maps) == 3 else None
    return replace(found, i=i, q=maps[-2], u=maps[-1], convention=convention)


def warn_of_unused_masks(stokes: Stokes, name: str) -> None:
    """For a map that is measured with no mask at all."""
    if stokes.mask is not None or stokes.pol_mask is not None:
        warn(f"{name} has masks of its own, which are not used: give its file as the mask")


def as_complex(stokes: Stokes, convention: str | None, name: str) -> PolMap:
    """`convention` overrides the file's. Without either, U has HEALPix's sign."""
    if None not in (convention, stokes.convention) and convention != stokes.convention:
        warn(
            f"{name} states the {str(stokes.convention).upper()} convention, which is "
            "overridden as you asked"
        )
    used = convention or stokes.convention or "cosmo"
    source = "as given" if convention else "from the file" if stokes.convention else "assumed"
    q, u = stokes.q, stokes.u
    values = np.empty(q.values.size, np.result_type(q.values, u.values, np.complex64))
    values.real, values.imag = q.values, u.values
    if used == "iau":
        np.conjugate(values, out=values)
    if (gaps := either(q.gaps, u.gaps)) is not None:
        values[gaps] = 0
    return PolMap(values, gaps, q.unit, q.frame, sign=f"{used.upper()} ({source})")


def load_pol_mask(mask: MapLike, nest: bool | None, nside: int | None) -> SkyMap:
    """Like `load_mask`, but a file's column for polarisation comes first."""
    if is_path(mask):
        mask = read_pol_mask(mask, fallback_nest=nest, wanted_nside=nside)
    return inputs.load_mask(mask, nest, nside)


def split_beam(beam: MapLike | None) -> tuple[Any, Any]:
    """B_l of T and of P: from a file, one row for both, or healpy's columns."""
    if beam is None:
        return None, None
    if is_path(beam):
        temperature = read_beam(beam)
        with silenced(f"{split_parts(beam)[0]}: reading HDU"):  # it has been said
            return temperature, read_beam(beam, polarised=True)
    values = as_samples(beam, "beam").filled(np.nan)
    if values.ndim != 2 or min(values.shape) not in (2, 3, 4):
        return beam, beam
    first, second, *_ = values if len(values) < values.shape[1] else values.T
    return first, second
