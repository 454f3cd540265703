"""Which columns of a light curve hold its times, its values and their errors."""

import re
from dataclasses import dataclass

from ..._base.errors import InputError, warn
from ..files import Choice
from ..tables import qdp
from ..tables.columns import Columns
from . import ogip
from .missions import MISSIONS, Mission

_DAYS = ("mjd", "jd", "hjd", "bjd", "bjdtdb", "obsmjd", "mjdobs", "hmjd", "btjd", "bkjd", "bmjd")
TIME = ("time", *_DAYS, "t", "timebinstart", "date", "dateobs", "datetime", "timestamp", "epoch")
JULIAN = re.compile(r"(obs|[bhmr]|[bh]m|b[kt]|t)?jd(obs|tdb|utc|tt)?(\b.*|\d*)")
_FLUX = ("netrate", "flux", "rate", "rate1", "countrate", "counts", "luminosity", "lum")
_MAGNITUDE = ("mag", "magnitude")
_VAGUE = ("value", "y")
_ERROR = (
    "error", "err", "errors", "error1", "errrate", "staterr", "uncertainty", "uncert",
    "sigma", "dy", "merr",
)  # fmt: skip
_PAIRS = (("pos", "neg"), ("errpos", "errneg"), ("errhi", "errlo"))
KNOWN = (
    *_FLUX, *_MAGNITUDE, *_VAGUE, *_ERROR, "utdate",
    *(name + end for name in (*_FLUX, *_MAGNITUDE) for end in ("err", "error")),
    *(name for mission in MISSIONS.values() for name in mission.fluxes),
)  # fmt: skip
_OPTIONS = "read_light_curve(time=, flux=, error=) or --time, --flux and --error"


@dataclass(frozen=True)
class Layout:
    time: int | None
    """None in an OGIP table of even bins."""
    flux: int
    errors: list[int]
    """None, one, or the upper and the lower."""
    is_poisson: bool = False
    """Whether the errors are the roots of the counts."""


def is_magnitude(table: Columns, index: int, mission: Mission) -> bool:
    name, unit = table.bare[index], table.units[index].lower()
    by_name = name in (*_MAGNITUDE, *mission.magnitudes) or re.fullmatch(
        r"\w?mag|mag(psf|ap).*", name
    )
    return unit == "mag" or (bool(by_name) and unit != "mmag")


def _present(table: Columns, names: tuple[str, ...]) -> list[int]:
    """The columns with these names, in the names' order."""
    return [table.bare.index(name) for name in dict.fromkeys(names) if name in table.bare]


def _time_columns(table: Columns) -> list[int]:
    julian = tuple(name for name in table.bare if JULIAN.fullmatch(name))  # such as HJD-2450000
    return _present(table, (*TIME[: 1 + len(_DAYS)], *julian, *TIME))


def _value_columns(table: Columns, mission: Mission, magnitudes: bool) -> list[int]:
    fluxes, mags = (*mission.fluxes, *_FLUX), (*mission.magnitudes, *_MAGNITUDE)
    named = _present(table, (*mags, *fluxes) if magnitudes else (*fluxes, *mags))
    # Beside an x and a time, y is a place on the detector.
    return named or _present(table, _VAGUE[: 1 if "x" in table.bare else 2])


def _error_columns(table: Columns, flux: int, values: list[int], mission: Mission) -> list[int]:
    """Find the errors by a name that goes with the flux's, or as an "error" of no other column."""
    name = table.bare[flux]
    for sides in _PAIRS:
        if len(pair := _present(table, tuple(name + side for side in sides))) == 2:
            return pair
    own = [mission.errors[name]] if name in mission.errors else []
    own += [name + end for end in ("err", "error", "unc", "sigma", "e")]
    own += [start + name for start in ("e", "err", "d", "sigma")]
    own += ["sigma" + name[3:]] if name.startswith("mag") and name != "mag" else []
    own += ["error" + name[4:]] if re.fullmatch(r"rate\d+", name) else []
    if (found := table.find(own)) is not None:
        return [found]
    plain = [name for name in _ERROR if name not in mission.bad_bits]
    listed = [i for name in plain for i, bare in enumerate(table.bare) if bare == name]
    holders = {flux, *(i for i, bare in enumerate(table.bare) if table.bare.index(bare) in values)}
    for index in sorted(listed, key=lambda i: i < flux):  # one before the flux may be the time's
        if max((i for i in holders if i < index), default=(values or [flux])[0]) == flux:
            return [index]
    return []


def _count(table: Columns) -> int:
    """Count the columns that the file itself has."""
    return len(table.data) - ("block" in table.names)


def _qdp_layout(table: Columns) -> Layout | None:
    """Follow the commands that say which vectors have one error column, or two."""
    vectors, is_comment = qdp.vectors(table.preamble, _count(table))
    if not vectors:
        return None
    flux = list(vectors)[1]
    if is_comment or flux + 1 + len(vectors[flux]) < _count(table):
        warn(
            f"{table.path}: by its {'commented ' * is_comment}READ commands, column {flux} is "
            f"taken as the flux; choose others, counting from 0, with {_OPTIONS}"
        )
    return Layout(0, flux, vectors[flux])


def _by_position(table: Columns, time: int | None, flux: int | None) -> Layout:
    count = _count(table)
    if (layout := _qdp_layout(table)) is not None:
        return layout
    if count in (2, 3) and time in (None, 0) and flux in (None, 1):
        roles = "time, flux and error" if count == 3 else "time and flux"
        if any(names := table.names[:count]):
            warn(f"{table.path}: {', '.join(names)} are taken as {roles}, in order")
        elif table.doubted:
            warn(
                f"{table.path}: {table.doubted!r} is taken for a title, and the columns as "
                f"{roles}, in order; choose others, counting from 0, with {_OPTIONS}"
            )
        return Layout(0, 1, [2][: count - 2])
    listing = ", ".join(table.names) if any(table.names[:count]) else f"0 to {count - 1}"
    raise InputError(
        f"{table.path} does not show which columns hold time and flux: choose from {listing} "
        f"with {_OPTIONS}"
    )


def _announce(table: Columns, layout: Layout, rivals: list[int]) -> None:
    used = [table.label(i) for i in (layout.time, layout.flux, *layout.errors) if i is not None]
    warn(
        f"{table.path}: reading columns {', '.join(used)}, and not "
        f"{', '.join(map(table.label, rivals))}; choose with {_OPTIONS}"
    )


def choose_columns(
    table: Columns,
    mission: Mission,
    *,
    time: Choice,
    flux: Choice,
    error: Choice | bool,
    magnitudes: bool,
) -> Layout:
    times, values = _time_columns(table), _value_columns(table, mission, magnitudes)
    vectors, is_comment = qdp.vectors(table.preamble, _count(table))
    if vectors := {} if is_comment else vectors:  # a READ command counts for more than a name
        times, values = ([i for i in named if i in vectors] for named in (times, values))
    if flux is None:
        ogip.refuse_events(table, has_values=bool(values or _present(table, _ERROR)))
    first = table.find(table.bare[i] for i in times) if time is None else table.index(time)
    second = table.find(table.bare[i] for i in values) if flux is None else table.index(flux)
    is_named = second is not None and table.bare[second]
    errors = _error_columns(table, second or 0, values, mission) if is_named else []
    if second is None or (first is None and not ogip.has_even_bins(table)):
        guess = _by_position(table, first, second)
        errors = guess.errors if second in (None, guess.flux) else errors
        first = guess.time if first is None else first
        second = guess.flux if second is None else second
    errors = vectors.get(second) or [i for i in errors if not vectors or i in vectors]
    if error is not None and error is not True:
        errors = [] if error is False else [table.index(error)]
    if len({first, second, *errors}) < 2 + len(errors):
        raise InputError(f"{table.path}: one column is chosen twice; check {_OPTIONS}")
    is_open = not errors and error is not False
    layout = Layout(first, second, errors, is_open and ogip.holds_raw_counts(table, second))
    if rivals := times[1:] * (time is None) + values[1:] * (flux is None):
        _announce(table, layout, rivals)
    if is_open and not layout.is_poisson and _count(table) > 2:
        warn(
            f"{table.path}: no error column is known, so noise is not subtracted; choose one with "
            "read_light_curve(error=) or --error"
        )
    if magnitudes and flux is None and table.bare[second] in (*mission.fluxes, *_FLUX):
        warn(f"{table.path} names no magnitudes, so column {table.label(second)} is taken for them")
    return layout
