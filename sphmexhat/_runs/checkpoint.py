"""The saved state of a long run."""

import os
import time
from typing import Any

import numpy as np
from astropy.table import Table

from .._base.arrays import Array
from .._base.errors import InputError
from .._base.types import PathLike
from .._io.output import check_output
from .._io.results import plain, read_table, write_table

_INTERVAL = 1.0  # seconds between saves, at least


def _same(a: Any, b: Any) -> bool:
    """Equal, up to the rounding by which two machines differ."""
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return abs(a - b) <= 1e-9 * abs(a)
    return bool(a == b)


class Checkpoint:
    """Finished realisations by number, kept in a JSON file if there is a `path`."""

    def __init__(self, path: PathLike | None, settings: dict[str, Any]) -> None:
        self.path, self.settings = path, plain(settings)
        self.rows: dict[int, Array] = {}
        self._unsaved = False
        self._due = 0.0
        if path is None:
            return
        check_output(path, overwrite=True)
        if os.path.exists(path):
            with read_table(path, "Checkpoint") as table:
                keys = {*table.meta, *self.settings} - {"version"}
                other = [k for k in keys if not _same(table.meta.get(k), self.settings.get(k))]
                self.rows = {int(i): np.array(row, float) for i, row in table.iterrows()}
            if other:
                raise InputError(
                    f"{path} holds a run with other settings ({', '.join(sorted(other))}): "
                    "restore them, or choose another checkpoint file"
                )

    def add(self, index: int, row: Array) -> None:
        self.rows[index] = row
        self._unsaved = True
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        if self.path is None or not self._unsaved:
            return
        began = time.monotonic()
        order = sorted(self.rows)
        columns = {"realisation": order, "result": np.array([self.rows[i] for i in order])}
        table = Table(columns, meta=self.settings)
        write_table(table, self.path, "Checkpoint", overwrite=True, ending=".json")
        self._unsaved = False
        self._due = began + max(_INTERVAL, 20 * (time.monotonic() - began))
