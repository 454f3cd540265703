"""Numbers and dates as people, spreadsheets and Fortran write them."""

import re
from collections.abc import Iterable

MISSING = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none", "no", "indef"}

ISO_DATE = re.compile(
    r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[T ]+(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d*)?))?)?"
    r" ?(?:Z|UTC|([+-]\d\d):?(\d\d)?)?",
    re.ASCII | re.IGNORECASE,
)
OTHER_DATE = re.compile(r"\d\d?([./-])\w{1,3}\1\d{2,4}(?:[T ].*)?")
SEXAGESIMAL = re.compile(
    r"[+\u2212-]?\d{1,3}(?:[:hd°] ?\d\d?(?:[:m'\u2032] ?\d\d?)?| \d\d \d\d)(?:\.\d*)?[ms\"'\u2033]?"
)
LIMIT = re.compile(r"(?:[<>]=?|[\u2264\u2265]) *")

_GROUPING = "'\u2019 \u00a0\u202f\u2009"
_EXPONENT = r"(?:[de]([+-]?\d+)|([+-]\d{3}))?"


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{group}{_GROUPING}]\d{{3}})+|\d*"
    return re.compile(rf"([+-]?)({whole})(?:[{point}](\d*))?{_EXPONENT}", re.ASCII | re.IGNORECASE)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse(cell: str, point: str) -> float | None:
    """The value of a cell whose decimal mark is `point`; None if it is no number."""
    cell = cell.replace("\u2212", "-")
    if cell.lower().lstrip("+-") in ("inf", "infinity"):
        return float(cell) if cell[1:2] not in "+-" else None
    match = _PATTERNS[point].fullmatch(cell)
    if not match or not (match[2] or match[3]) or (match[5] and match[3] is None):
        return None
    whole = re.sub(r"\D", "", match[2])
    return float(f"{match[1]}{whole or 0}.{match[3] or 0}e{match[4] or match[5] or 0}")


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a limit, a date or an angle."""
    number = cell[limit.end() :] if (limit := LIMIT.match(cell)) else cell
    if any(parse(number, point) is not None for point in ".,"):
        return True
    return any(form.fullmatch(cell) for form in (ISO_DATE, OTHER_DATE, SEXAGESIMAL))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell proves, by being a number with one and not with the other."""
    proven: set[str] = set()
    for cell in cells:
        valid = {point for point in ".," if parse(cell, point) is not None}
        if len(valid) == 1:
            proven |= valid
    return proven
