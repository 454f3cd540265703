"""What all results share: they are immutable, and print and save as a table."""

import copy
from abc import ABC, abstractmethod
from dataclasses import fields
from typing import Any, NoReturn, Self

import numpy as np
from astropy.table import Table

from .._base.errors import InputError
from .._base.types import PathLike
from .._core.components import NAMES
from .._io.output import RESULT_ENDINGS, SACC_ENDING, atomic, ending_of
from .._io.results import as_html, as_text, read_table, write_table


class FrozenDict(dict[str, Any]):
    """A dictionary that cannot be changed."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("a result is immutable: copy its meta with dict()")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


def _version(meta: Any) -> int:
    """The format's version: 2 for spectra of many fields, or a selection of polarised ones.

    A reader of version 1 takes polarised spectra to be all there, and in healpy's order.
    """
    if not isinstance(meta, dict):
        return 1
    if "geometry" not in meta:
        return max(map(_version, meta.values()), default=1)
    every = [
        x
        for x in NAMES[: 9 if meta.get("cross") else 6]
        if meta.get("stokes") == "IQU" or "T" not in x
    ]
    is_new = meta.keys() & {"labels", "maps"} or list(meta.get("components", every)) != every
    return 2 if is_new else 1


class Result(ABC):
    """Base of the frozen dataclasses that the package returns."""

    def __post_init__(self: Any) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray) and (value.flags.writeable or value.base is not None):
                value = value.copy()
                value.flags.writeable = False
            elif isinstance(value, dict):
                value = FrozenDict(copy.deepcopy(dict(value)))
            object.__setattr__(self, field.name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()  # copies of arrays come back writeable

    @abstractmethod
    def to_table(self) -> Table:
        """The result as an astropy table."""

    def _stored(self) -> Table:
        """The table that a file holds."""
        return self.to_table()

    @classmethod
    def _from_stored(cls, table: Table) -> Self:
        """The inverse of `_stored`. A public class that defines it opens with `read_result`."""
        raise InputError(f"a {cls._kind()} cannot be rebuilt: open it with astropy's Table.read")

    def _shown(self) -> Table:
        """The table that is printed."""
        return self.to_table()

    def _title(self) -> str:
        """The lines above it. The first is that of `header.describe`."""
        return ""

    @classmethod
    def _kind(cls) -> str:
        return next(c.__name__ for c in cls.__mro__ if not c.__name__.startswith("_"))

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write atomically as ECSV, FITS, JSON or CSV, by the ending of `path`.

        A result that has `to_sacc` also takes the ending .sacc.
        """
        if ending_of(path, RESULT_ENDINGS) != SACC_ENDING:
            table = self._stored()
            write_table(
                table, path, self._kind(), overwrite=overwrite, version=_version(table.meta)
            )
        elif (to_sacc := getattr(self, "to_sacc", None)) is None:
            raise InputError(
                f"a {self._kind()} has no joint covariance with windows, which SACC needs: write "
                "a Spectrum, PolSpectra or CrossSpectra, or what its select gives"
            )
        else:
            with atomic(path, overwrite=overwrite) as scratch:
                to_sacc().save_fits(str(scratch))

    @classmethod
    def read(cls, path: PathLike) -> Self:
        """Read an ECSV, FITS or JSON file made by `write`."""
        with read_table(path, cls._kind()) as table:
            return cls._from_stored(table)

    def __repr__(self) -> str:
        return as_text(self._shown(), self._title())

    def _repr_html_(self) -> str:
        return as_html(self._shown(), self._title())
