"""Result tables: as files, as text and as HTML."""

import csv
import html
import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Column, Table

from .._base.errors import InputError
from .._base.text import printable
from .._base.types import PathLike
from .._base.units import parse_unit
from .files import kind_of, load_hdu, native, open_fits, opened, reading
from .output import TABLE_ENDINGS, atomic, ending_of

FORMAT_VERSION = 2
"""The newest. A file has the lowest version whose readers cannot misread it."""
_PREFIX = "sphmexhat."
ATTACHED = "attached array"
"""The key of a large array in a table's meta, at any depth. Only a FITS file keeps it."""


def plain(value: Any) -> Any:
    """As JSON holds it: lists, dictionaries and Python scalars, with None for NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _units(table: Table) -> dict[str, str]:
    return {name: str(table[name].unit or "") for name in table.colnames}


def as_ascii(text: str) -> str:
    """As a FITS table holds it."""
    return printable(text).encode("ascii", "backslashreplace").decode()


def _write_ecsv(table: Table, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        table.write(file, format="ascii.ecsv")


def _write_json(table: Table, path: Path) -> None:
    content = {
        **{key: table.meta.pop(key) for key in ("format", "format_version")},
        "meta": table.meta,
        "units": _units(table),
        "columns": {name: plain(np.asarray(table[name])) for name in table.colnames},
    }
    path.write_text(json.dumps(content, allow_nan=False) + "\n", encoding="ascii")


def _with_attached(meta: Any, change: Callable[[Any], Any]) -> Any:
    """A copy in which what is `ATTACHED` is changed, or left out if it is changed to None."""
    if not isinstance(meta, dict):
        return meta
    result = {key: _with_attached(item, change) for key, item in meta.items()}
    if ATTACHED in result and (found := change(result.pop(ATTACHED))) is not None:
        result[ATTACHED] = found
    return result


def _write_fits(table: Table, path: Path, attached: list[Any]) -> None:
    """A table, then its meta and exact units as JSON: header cards would cut and round them."""
    described = json.dumps({"meta": table.meta, "units": _units(table)}).encode("ascii")
    bare = Table({name: np.asarray(table[name]) for name in table.colnames})
    for name in bare.colnames:
        if bare[name].dtype.kind == "U":
            bare[name] = [as_ascii(text).encode() for text in bare[name]]
    hdu = fits.table_to_hdu(bare)
    hdu.name = "RESULT"
    for column, unit in zip(hdu.columns, _units(table).values(), strict=True):
        if unit and unit.isascii() and len(unit) < 68:
            column.unit = unit
    hdu.header["FORMAT"] = table.meta["format"]
    hdu.header["FMTVERS"] = (table.meta["format_version"], "version of the format")
    meta = fits.ImageHDU(np.frombuffer(described, np.uint8), name="META")
    more = [fits.ImageHDU(values, name="WINDOWS", ver=i + 1) for i, values in enumerate(attached)]
    fits.HDUList([fits.PrimaryHDU(), hdu, meta, *more]).writeto(path, checksum=True)


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _write_csv(table: Table, path: Path) -> None:
    names = [name for name in table.colnames if table[name].ndim == 1]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*names, "format_version"])
        for row in zip(*(table[name].tolist() for name in names), strict=True):
            writer.writerow([*map(_cell, row), table.meta["format_version"]])


def write_table(
    table: Table,
    path: PathLike,
    kind: str,
    *,
    overwrite: bool,
    ending: str | None = None,
    version: int = 1,
) -> None:
    ending, attached = ending or ending_of(path, TABLE_ENDINGS), list[Any]()

    def hdu_version(values: Any) -> int | None:
        attached.append(values)
        return len(attached) if ending == ".fits" else None

    marks = {"format": _PREFIX + kind, "format_version": version}
    meta = marks | plain(_with_attached(table.meta, hdu_version))
    table = Table(list(table.itercols()), meta=meta, copy=False)
    as_fits = partial(_write_fits, attached=attached)
    write: Any = {".ecsv": _write_ecsv, ".fits": as_fits, ".json": _write_json, ".csv": _write_csv}
    with atomic(path, overwrite=overwrite) as scratch:
        write[ending](table, scratch)


def _read_any(path: PathLike) -> Table:
    if kind_of(path) == "fits":
        with open_fits(path) as hdus:
            if "META" not in hdus or "RESULT" not in hdus:
                return Table()
            content = json.loads(load_hdu(hdus["META"], path).tobytes())
            data = load_hdu(hdus["RESULT"], path)
            content["columns"] = {name: native(data[name]) for name in data.names}
            content["meta"] = _with_attached(
                content["meta"], lambda ver: np.array(load_hdu(hdus["WINDOWS", ver], path), float)
            )
    else:
        with opened(path) as file:
            text = file.read().decode("utf-8-sig")
        if text.startswith("# %ECSV"):
            limit = csv.field_size_limit(2**31 - 1)  # one cell can hold thousands of simulations
            try:
                return Table.read(text.splitlines(), format="ascii.ecsv")
            finally:
                csv.field_size_limit(limit)
        if not text.lstrip().startswith("{"):
            return Table()
        content = json.loads(text)
        if "columns" not in content:
            return Table()
        content["meta"] |= {key: content[key] for key in ("format", "format_version")}
    table = Table(meta=content["meta"])
    for name, values in content["columns"].items():
        array = np.array(values)
        array = array.astype(float) if array.dtype == object else array
        table[name] = Column(array, unit=content["units"][name] or None)
    return table


def _not_saved(path: PathLike, kind: str) -> InputError:
    return InputError(
        f"{path} is not a saved {kind}: give an ECSV, FITS or JSON file that sphmexhat wrote (CSV "
        "holds the plain columns only)"
    )


def _kind(table: Table) -> str | None:
    name = str(table.meta.get("format"))
    return name.removeprefix(_PREFIX) if name.startswith(_PREFIX) else None


def saved_kind(path: PathLike) -> str:
    """The name of the class that wrote a file."""
    with reading(path, "a saved result"):
        if (kind := _kind(_read_any(path))) is None:
            raise _not_saved(path, "result")
        return kind


@contextmanager
def read_table(path: PathLike, kind: str) -> Iterator[Table]:
    """A table that `write_table` wrote. Errors in its use are reported as damage to the file."""
    with reading(path, f"a saved {kind}"):
        table = _read_any(path)
        if (found := _kind(table)) is None:
            raise _not_saved(path, kind)
        if found != kind:
            raise InputError(f"{path} is not a saved {kind} but a {found}: use read_result")
        del table.meta["format"]
        for column in table.itercols():  # astropy does not know K_RJ
            column.unit = parse_unit(column.unit)
        if (version := table.meta.pop("format_version")) > FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}: upgrade sphmexhat to read it")
        yield table


def _cells(table: Table) -> list[list[str]]:
    """Rows of text: names, units if there are any, then values."""

    def shown(value: Any) -> str:
        return f"{value:.5g}" if isinstance(value, float) else printable(str(value))

    units = list(_units(table).values())
    rows = zip(*(table[name].tolist() for name in table.colnames), strict=True)
    head = [table.colnames, units] if any(units) else [table.colnames]
    return head + [[shown(value) for value in row] for row in rows]


def as_text(table: Table, title: str) -> str:
    cells = _cells(table)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(len(cells) - len(table), ["-" * width for width in widths])
    lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in cells]
    return "\n".join([*map(printable, title.split("\n")), *lines] if title else lines)


def as_html(table: Table, title: str) -> str:
    cells = _cells(table)
    tags = ["th"] * (len(cells) - len(table)) + ["td"] * len(table)
    rows = (
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(tags, cells, strict=True)
    )
    heading = html.escape(title).replace("\n", "<br>")
    caption = f"<caption>{heading}</caption>" if title else ""
    # The classes keep MathJax from reading dollar signs in users' text.
    return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{"".join(rows)}</table>'
