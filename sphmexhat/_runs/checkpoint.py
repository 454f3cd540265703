"""The saved state of a long run."""

import base64
import time
from typing import Any

import numpy as np
from astropy.table import Table

from .._base.arrays import Array
from .._base.errors import InputError, warn
from .._base.paths import resolved
from .._base.types import PathLike
from .._io.output import check_output
from .._io.results import plain, read_table, write_table

_INTERVAL = 1.0  # seconds between saves, at least
_MOST_PLAIN = 512  # values in a row that is written as numbers; longer ones are packed

Key = int | str
"""A realisation's number, or the fingerprint of a user's map."""


def _packed(row: Array) -> str:
    return base64.b64encode(row.astype("<f8").tobytes()).decode()


def _unpacked(row: Any, shape: list[int] | None) -> Array:
    if shape is None:
        return np.array(row, float)
    return np.frombuffer(base64.b64decode(str(row)), "<f8").reshape(shape)


def _same(a: Any, b: Any) -> bool:
    """Equal, up to the rounding by which two machines differ."""
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return abs(a - b) <= 1e-9 * abs(a)
    return bool(a == b)


class Checkpoint:
    """Finished realisations, kept in a JSON file if there is a `path`."""

    def __init__(self, path: PathLike | None, settings: dict[str, Any]) -> None:
        self.path, self.settings = None if path is None else resolved(path), plain(settings)
        self.rows: dict[Key, Array] = {}
        self._unsaved = False
        self._due = 0.0
        if self.path is None:
            return
        check_output(self.path, overwrite=True)
        if self.path.exists():
            with read_table(self.path, "Checkpoint") as table:
                shape = table.meta.pop("packed_shape", None)
                keys = {*table.meta, *self.settings} - {"version"}
                other = [k for k in keys if not _same(table.meta.get(k), self.settings.get(k))]
                self.rows = {key.item(): _unpacked(row, shape) for key, row in table.iterrows()}
            if other == ["method"]:  # each realisation depends on its seed alone
                warn(f"{path} is from a release that measured otherwise, so its rows are redone")
                self.rows = {}
            elif other:
                raise InputError(
                    f"{path} holds a run with other settings ({', '.join(sorted(other))}): "
                    "restore them, or choose another checkpoint file"
                )

    def add(self, key: Key, row: Array) -> None:
        self.rows[key] = row
        self._unsaved = True
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        if self.path is None or not self._unsaved:
            return
        began = time.monotonic()
        order = sorted(self.rows)
        rows, meta = [self.rows[key] for key in order], dict(self.settings)
        if rows[0].size > _MOST_PLAIN:
            results, meta["packed_shape"] = np.array([*map(_packed, rows)], object), rows[0].shape
        else:
            results = np.array(rows)
        table = Table({"realisation": order, "result": results}, meta=meta)
        write_table(table, self.path, "Checkpoint", overwrite=True, ending=".json")
        self._unsaved = False
        self._due = began + max(_INTERVAL, 20 * (time.monotonic() - began))
