"""The TOML file of `sphmexhat cross`, which has a table for each field."""

import difflib
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._base.errors import InputError
from .._base.paths import names_a_file
from .._base.units import noise_level
from .._estimators.sky.cross import Field
from .._estimators.sky.cross_pipeline import about
from .._io.files import opened, reading
from .._io.maps import read_map
from .._io.maps.stokes import holds_stokes, read_stokes

_TEXT, _SWITCH, _FILES = (str, "text in quotes"), (bool, "true or false"), (str | list, "files")
_KEYS: dict[str, tuple[Any, str]] = {
    "map": _FILES,
    **dict.fromkeys(("map_unit", "unit", "mask", "pol_mask", "stokes", "convention"), _TEXT),
    "fwhm": (str, "an angle with its unit, such as '5arcmin'"),
    "beam": _TEXT,
    "noise": (str | int | float | dict, "a level, a variance, a file, or a table of T and P"),
    "templates": _FILES,
    "pure_b": (bool | str, "true, false or a theory's file"),
    **dict.fromkeys(("pixwin", "remove_dipole", "nest"), _SWITCH),
}
_WITH_PATHS = ("map", "mask", "pol_mask", "beam", "noise", "templates", "pure_b")
_OTHER_NAMES = {"data": "map", "file": "map", "path": "map", "weights": "mask", "ordering": "nest"}
_EXAMPLE = "such as [100] followed by map = 'a.fits'"


def _check_key(key: str, value: Any) -> None:
    if key not in _KEYS:
        (nearest,) = difflib.get_close_matches(key.lower(), [*_KEYS, *_OTHER_NAMES], 1, 0)
        raise InputError(
            f"there is no key {key!r}: the nearest is {_OTHER_NAMES.get(nearest, nearest)!r}, of "
            f"{', '.join(_KEYS)}"
        )
    kind, wanted = _KEYS[key]
    if not isinstance(value, kind) or (key == "noise" and isinstance(value, bool)):
        raise InputError(f"{key} = {value!r} is not allowed: give {wanted}")


@dataclass
class FieldsFile:
    """`tables` has each field's options, whose paths are among `inputs`."""

    path: str
    tables: dict[str, dict[str, Any]] = field(default_factory=dict)
    inputs: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        with reading(self.path, "a TOML file"), opened(self.path) as file:
            try:
                tables = tomllib.loads(file.read().decode("utf-8-sig"))
            except tomllib.TOMLDecodeError as error:
                raise InputError(
                    f"{self.path} is not valid TOML: {error}. Give each field a table, {_EXAMPLE}, "
                    "with text in quotes"
                ) from error
        if list(tables) == ["fields"] and _holds_tables(tables["fields"]):
            tables = tables["fields"]
        if not _holds_tables(tables):
            raise InputError(
                f"{self.path} must hold a table for each field and nothing else, {_EXAMPLE}: what "
                "the fields share, as --bands, goes on the command line"
            )
        for name, table in tables.items():
            with self._about(name):
                for key, value in table.items():
                    _check_key(key, value)
                if "map" not in table:
                    raise InputError("it has no map: add map = 'FILE'")
            paths = {key: self._located(table[key], key) for key in _WITH_PATHS if key in table}
            self.tables[name] = table | paths

    def _about(self, name: str) -> Any:
        return about(f"[{name}] of {self.path}")

    def _located(self, value: Any, key: str) -> Any:
        """With every path taken from the file's own folder, and never from the working one."""
        if isinstance(value, Mapping):
            return {name: self._located(item, key) for name, item in value.items()}
        if isinstance(value, list):
            return [self._located(item, key) for item in value]
        if not isinstance(value, str) or (key, value) == ("pure_b", "planck"):
            return value
        path = os.path.join(os.path.dirname(self.path), os.path.expanduser(value))
        if key == "noise" and noise_level(value) is not None and not names_a_file(path):
            return value
        self.inputs.append(path)
        return path

    def fields(self, pure_b: bool) -> dict[str, Field]:
        """`pure_b` is the default of the polarised ones."""
        result = {}
        for name, table in self.tables.items():
            options = dict(table)
            data, unit, nest = options.pop("map"), options.pop("map_unit", None), table.get("nest")
            data = data[0] if isinstance(data, list) and len(data) == 1 else data
            with self._about(name):
                is_scalar = isinstance(data, str) and (
                    table.get("stokes", "").upper() in ("T", "I") or not holds_stokes(data)
                )
                if unit is not None:
                    data = (read_map if is_scalar else read_stokes)(data, nest=nest, unit=unit)
            options.setdefault("pure_b", pure_b and not is_scalar)
            result[name] = Field(data, **options)
        return result


def _holds_tables(value: Any) -> bool:
    return isinstance(value, dict) and {type(item) for item in value.values()} == {dict}
