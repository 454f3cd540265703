"""Polarised HEALPix maps: I, Q and U in one file, or in a file each."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from ..._base.errors import InputError, warn
from ..._base.frames import common_frame
from ..._base.samples import is_path
from ..._base.skymap import SkyMap
from ..._base.types import PathLike, UnitLike
from ..._base.units import parse_unit
from .. import files
from ..files import Choice
from . import scalar
from .opening import MapFile, is_healpix, open_maps
from .quantities import spelled
from .request import MASK, Request

_POL_MASK = ("PMASK", "P_MASK", "POL_MASK", "POLMASK", "MASK_P", "MASK_POL")
_CONVENTIONS = {"COSMO": "cosmo", "HEALPIX": "cosmo", "IAU": "iau"}
# Words that may stand beside I, Q or U in the name of a map, from the surest. An error's may not.
_QUALIFIERS = ("STOKES", "POLARISATION", "POLARIZATION", "", "POL", "MAP", "SIGNAL", "ML", "MEAN")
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
    found = {}
    for parameter, letters in (
        ("I", ("I", "T", "TEMPERATURE", "INTENSITY")),
        ("Q", "Q"),
        ("U", "U"),
    ):
        forms = (form for q in _QUALIFIERS for x in letters for form in (x + q, q + x))
        if name := next((form for form in forms if form in names), None):
            found[parameter] = names.index(name)
    return found


def _shears(given: list[str]) -> dict[str, int]:
    """Find two shears among some names, as Q and U."""
    names = [spelled(name) for name in given]
    stem = next((stem for stem in _SHEARS if {stem + "1", stem + "2"} <= set(names)), None)
    return {} if stem is None else {"Q": names.index(stem + "1"), "U": names.index(stem + "2")}


def _columns(file: MapFile, path: PathLike) -> dict[str, int]:
    """Find where one file holds Q, U and perhaps I."""
    if {"Q", "U"} <= (named := named_stokes(file.names)).keys():
        return named
    if shears := _shears(file.names):
        q, u = shears.values()
        warn(
            f"{path}: the shears {file.names[q]} and {file.names[u]} are taken as Q and U. Surveys "
            "differ in the sign of the second, which mixes E and B: flip it with convention='iau' "
            "(--convention iau)"
        )
        return shears
    listed = [i for i in range(len(file.names) or file.rows) if i != file.index]
    names = [file.names[i] for i in listed] if file.names else []
    if len(listed) not in (2, 3) or not all(map(_ANONYMOUS.fullmatch, names)):
        held = f"columns {', '.join(names)}" if names else f"{file.rows} of the 2 or 3 rows needed"
        raise InputError(
            f"{path} has no Q and U, but {held}: give a file with columns such as Q_STOKES and "
            "U_STOKES, or a list of separate files for Q and U"
        )
    parameters = "IQU"[-len(listed) :]
    if names:
        warn(f"{path}: columns {', '.join(names)} are taken as {', '.join(parameters)}, in order")
    return dict(zip(parameters, listed, strict=True))


def _own_column(file: MapFile, path: PathLike, parameter: str) -> int | None:
    """Find one parameter's column in a file given for it alone. None leaves the usual choice."""
    named, stated = named_stokes(file.names), file.keyword("STOKES")
    if parameter in named and (parameter != "I" or stated not in ("Q", "U")):
        return named[parameter]
    # A column named for temperature says nothing: healpy gives that name to any single map.
    others = [name for name in named if name != "I"] or [stated] * (stated in ("I", "Q", "U"))
    if others and others != [parameter]:
        raise InputError(
            f"{path} holds Stokes {' and '.join(others)}, and is given for {parameter}: list the "
            "files in the order I, Q, U"
        )
    return None


def _spread_out(request: Request) -> dict[str, Request]:
    """Find I, Q and U in a file that gives each an HDU or an array, as HEALPix's cut skies do."""
    path, kind = request.path, files.kind_of(request.path)
    if request.hdu is not None or kind == "text":
        return {}
    if kind == "numpy":
        places = named_stokes(list(files.array_shapes(path)))
    else:
        with files.open_fits(path) as hdus:
            maps = [i for i, hdu in enumerate(hdus) if files.has_data(hdu) and is_healpix(hdu)]
            held = {i: named_stokes(files.column_names(hdus[i])).keys() for i in maps}
            if any({"Q", "U"} <= names for names in held.values()):
                return {}
            titles = [next(iter(held[i] - {"I"}), hdus[i].name) for i in maps]
            places = {name: maps[at] for name, at in named_stokes(titles).items()}
            if "I" not in places and len(maps) == 3 and {*places.values()} == {*maps[1:]}:
                places["I"] = maps[0]
            if "Q" not in places and len(maps) == 3 and hdus[maps[0]].header.get("POLAR"):
                warn(f"{path}: its three HDUs of maps are taken as I, Q and U, in order")
                places = dict(zip("IQU", maps, strict=True))
    if not {"Q", "U"} <= places.keys():
        return {}
    return {name: replace(request, hdu=places[name]) for name in "IQU" if name in places}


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
        requests = _spread_out(requests["U"]) or requests
    found: dict[str, SkyMap] = {}
    sources, mask, pol_mask, is_alone = set(), None, None, len(requests) == 1
    for parameter, request in requests.items():
        with open_maps(request) as file:
            path, own = request.path, request.column
            own = own if is_alone or own is not None else _own_column(file, path, parameter)
            if (path, request.hdu, own) in sources:
                raise InputError(f"{path} is given twice: give a file for each of Q and U")
            sources.add((path, request.hdu, own))
            for name, place in (_columns(file, path) if is_alone else {parameter: own}).items():
                found[name] = scalar.read_from(file, replace(request, column=place), None, frame)
            if is_alone or parameter == "I":
                mask = _own_mask(file, request, MASK, frame)
            pol_mask = pol_mask or _own_mask(file, request, _POL_MASK, frame)
    found = _matched(found, unit)
    convention = convention_of(found.values(), ", ".join(map(str, listed)))
    return Stokes(found.get("I"), found["Q"], found["U"], convention, mask, pol_mask)


def holds_stokes(path: PathLike) -> bool:
    """Tell whether a file has Q and U, by name or as rows, and its path picks no one column."""
    if (request := Request(path, False).located()).column is not None:
        return False
    if _spread_out(request):
        return True
    with open_maps(request) as file:
        is_named = {"Q", "U"} <= named_stokes(file.names).keys()
        return is_named or bool(_shears(file.names)) or file.rows in (2, 3)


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
