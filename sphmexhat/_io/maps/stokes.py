"""Polarised HEALPix maps: I, Q and U in one file, or in a file each."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from ..._base.errors import InputError, silenced, warn
from ..._base.frames import common_frame
from ..._base.samples import is_path
from ..._base.skymap import SkyMap
from ..._base.types import PathLike, UnitLike
from ..._base.units import parse_unit
from .. import files
from ..files import Choice
from . import scalar
from .layers import Layer, layers
from .opening import MapFile, open_maps
from .quantities import STOKES_NAMES, Quantity, spelled
from .request import MASK, Request

_POL_MASK = ("PMASK", "P_MASK", "POL_MASK", "POLMASK", "MASK_P", "MASK_POL")
_CONVENTIONS = {"COSMO": "cosmo", "HEALPIX": "cosmo", "IAU": "iau"}
_SHEARS = ("GAMMA", "SHEAR", "G", "E")
_ANONYMOUS = re.compile(r"(col(umn)?|field|unknown|map|signal|f)?[ _]?\d+", re.I)


@dataclass(frozen=True)
class Stokes:
    """RING maps of one nside and frame. U is as stored, in the files' own `convention`."""

    i: SkyMap | None
    q: SkyMap
    u: SkyMap
    convention: str | None = None
    """It is "cosmo" or "iau", or None if it is not stated."""
    mask: SkyMap | None = None
    """This is the file's own TMASK."""
    pol_mask: SkyMap | None = None
    """This is the file's own PMASK."""


def named_stokes(given: list[str]) -> dict[str, int]:
    """Find which of some names are those of I, Q and U."""
    names = [spelled(name) for name in given]
    return {own: names.index(form) for form, own in reversed(STOKES_NAMES.items()) if form in names}


def _shears(given: list[str]) -> dict[str, int]:
    """Find two shears among some names, as Q and U."""
    names = [spelled(name) for name in given]
    stem = next((stem for stem in _SHEARS if {stem + "1", stem + "2"} <= set(names)), None)
    return {} if stem is None else {"Q": names.index(stem + "1"), "U": names.index(stem + "2")}


def _by_names(held: list[Layer], path: PathLike) -> dict[str, Layer]:
    """Find Q, U and perhaps I among a file's maps: in one HDU if they can be, else in any."""
    groups = [list(own) for _, own in itertools.groupby(held, lambda one: one.hdu)]
    for find, tried in itertools.product((named_stokes, _shears), (groups, [held])):
        sets = ({x: own[i] for x, i in find([one.label for one in own]).items()} for own in tried)
        if fitting := [named for named in sets if {"Q", "U"} <= named.keys()]:
            taken, *others = (named["Q"].title or str(named["Q"].hdu) for named in fitting)
            files.announce_part(path, "HDU", taken, others)
            if find is _shears:
                warn(
                    f"{path}: the shears {fitting[0]['Q'].label} and {fitting[0]['U'].label} are "
                    "taken as Q and U. Surveys differ in the sign of the second, which mixes E and "
                    "B: flip it with convention='iau' (--convention iau)"
                )
            is_led = [own[0] for own in groups[1:]] == [fitting[0]["Q"], fitting[0]["U"]]
            is_led = is_led and find is named_stokes and held[0].quantity is Quantity.SIGNAL
            return ({"I": held[0]} if is_led else {}) | fitting[0]
    return {}


def _in_one_file(request: Request) -> dict[str, Layer]:
    """Find where one file holds Q, U and perhaps I, by their names or else by their order."""
    held, path = layers(request), request.path
    if named := _by_names(held, path):
        return named
    if len({one.hdu for one in held}) == 3 and files.kind_of(path) == "fits":
        with files.open_fits(path) as hdus:  # HEALPix's cut skies need not name their HDUs
            if hdus[held[0].hdu].header.get("POLAR"):
                warn(f"{path}: its three HDUs of maps are taken as I, Q and U, in order")
                return dict(zip("IQU", (one for one in held if one.is_first), strict=True))
    names = [one.label for one in held if one.label]
    if len(held) not in (2, 3) or not all(map(_ANONYMOUS.fullmatch, names)):
        has = f"columns {', '.join(names)}" if names else f"{len(held)} of the 2 or 3 rows needed"
        raise InputError(
            f"{path} has no Q and U, but {has}: give a file with columns such as Q_STOKES and "
            "U_STOKES, or a list of separate files for Q and U"
        )
    parameters = "IQU"[-len(held) :]
    if names:
        warn(f"{path}: columns {', '.join(names)} are taken as {', '.join(parameters)}, in order")
    return dict(zip(parameters, held, strict=True))


def _own_column(file: MapFile, path: PathLike, parameter: str) -> int | None:
    """Find one parameter's column in a file given for it alone. None leaves the usual choice."""
    named, stated = named_stokes(file.names), file.keyword("STOKES")
    if parameter in named and (parameter != "I" or stated not in ("Q", "U")):
        return named[parameter]
    # A column named for temperature says nothing: healpy gives that name to any single map.
    others = sorted(set(named) - {"I"}) or [stated] * (stated in ("I", "Q", "U"))
    if others and others != [parameter]:
        raise InputError(
            f"{path} holds Stokes {' and '.join(others)}, and is given for {parameter}: list the "
            "files in the order I, Q, U"
        )
    return None


def convention_of(maps: Iterable[SkyMap], name: str) -> str | None:
    """The sign of U that the files of some maps state, if any does."""
    stated = {one.polcconv for one in maps} - {""}
    if unknown := stated - set(_CONVENTIONS):
        raise InputError(
            f"{name} gives the polarisation convention {unknown.pop()!r}, which is not known: set "
            "its POLCCONV to COSMO or IAU"
        )
    if len(conventions := {_CONVENTIONS[word] for word in stated} - {None}) > 1:
        raise InputError(
            f"{name} conflict in POLCCONV, which sets the sign of U: give files of one release, "
            "or correct the header that is wrong"
        )
    return next(iter(conventions), None)


def _own_mask(
    file: MapFile, request: Request, wanted: tuple[str, ...], frame: str | None
) -> SkyMap | None:
    upper = [name.strip().upper() for name in file.names]
    column = next((upper.index(name) for name in wanted if name in upper), None)
    if column is None:
        return None
    return scalar.read_from(file, replace(request, is_mask=True, column=column), None, frame)


def _matched(found: dict[str, SkyMap], unit: UnitLike | None) -> dict[str, SkyMap]:
    """The maps in one unit and frame."""
    if len({sky.nside for sky in found.values()}) > 1:
        listing = ", ".join(f"{name} has nside {sky.nside}" for name, sky in found.items())
        raise InputError(f"{listing}: give them at one resolution")
    frame = common_frame({name: sky.frame for name, sky in found.items()})
    wanted = parse_unit(unit)
    stated = [name for name in "QUI" if name in found and found[name].unit is not None]
    if stated and (unstated := [name for name in found if name not in stated]):
        shared = found[stated[0]].unit
        warn(f"no unit is stated for {' and '.join(unstated)}: it is taken as {shared}")
        found = found | {name: replace(found[name], unit=shared) for name in unstated}
    wanted = found["Q"].unit if wanted is None else wanted
    return {name: replace(sky.to(wanted, name), frame=frame) for name, sky in found.items()}


def read_stokes(
    paths: PathLike | Sequence[PathLike],
    *,
    nest: bool | None = None,
    fallback_nest: bool | None = None,
    column: Choice = None,
    hdu: Choice = None,
    unit: UnitLike | None = None,
    frame: str | None = None,
) -> Stokes:
    """Read one file of I, Q and U or of Q and U; or a file for each, in that order.

    `fallback_nest` is the order of files that state none, and `column` that of a file for one
    parameter. The other options are `read_map`'s.
    """
    listed = [paths] if is_path(paths) else list(paths)  # type: ignore[arg-type]
    if len(listed) not in (1, 2, 3) or not all(map(is_path, listed)):
        raise InputError("give one file that holds Q and U, or files for Q, U or for I, Q, U")
    given = [Request(path, False, column, hdu, nest, None, fallback_nest) for path in listed]
    requests = dict(zip("IQU"[-len(listed) :], (one.located() for one in given), strict=True))
    if len(listed) == 1:
        if requests["U"].column is not None:
            raise InputError(
                "one file's Stokes columns are found by name or order: leave out the column, or "
                "list the file for each of Q and U, as 'map.fits[A]' and 'map.fits[B]'"
            )
        whole, held = requests["U"], _in_one_file(requests["U"])
        requests = {
            name: replace(whole, hdu=held[name].hdu, column=held[name].column)
            for name in "IQU"
            if name in held
        }
    found: dict[str, SkyMap] = {}
    sources, mask, pol_mask = set(), None, None
    for _, group in itertools.groupby(requests, lambda x: (requests[x].path, requests[x].hdu)):
        parameters = list(group)
        with open_maps(request := requests[parameters[0]]) as file:
            for name in parameters:
                own = requests[name].column
                own = _own_column(file, request.path, name) if own is None else own
                if (request.path, request.hdu, own) in sources:
                    raise InputError(
                        f"{request.path} is given twice: give a file for each of Q and U"
                    )
                sources.add((request.path, request.hdu, own))
                found[name] = scalar.read_from(file, replace(request, column=own), None, frame)
            if len(listed) == 1 or "I" in parameters:
                mask = mask or _own_mask(file, request, MASK, frame)
            pol_mask = pol_mask or _own_mask(file, request, _POL_MASK, frame)
    found = _matched(found, unit)
    convention = convention_of(found.values(), ", ".join(map(str, listed)))
    return Stokes(found.get("I"), found["Q"], found["U"], convention, mask, pol_mask)


def holds_stokes(path: PathLike) -> bool:
    """Tell whether a file has Q and U, by name or as rows, and its path picks no one column."""
    if (request := Request(path, False).located()).column is not None:
        return False
    held = layers(request)
    with silenced(""):
        is_named = bool(_by_names(held, path))
    return is_named or (len(held) in (2, 3) and not any(one.label for one in held))


def read_pol_mask(
    path: PathLike, *, fallback_nest: bool | None = None, wanted_nside: int | None = None
) -> SkyMap:
    """Read a mask, preferring a column meant for polarisation."""
    request = Request(
        path,
        True,
        fallback_nest=fallback_nest,
        wanted_nside=wanted_nside,
        preferred=(*_POL_MASK, *MASK, "Q_STOKES", "Q_POLARISATION"),
    )
    return scalar.read(request)
