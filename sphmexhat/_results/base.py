"""What all results share: they are immutable, and print and save as a table."""

import copy
from abc import ABC, abstractmethod
from dataclasses import fields
from typing import Any, NoReturn

import numpy as np
from astropy.table import Table

from .._base.types import PathLike
from .._io.results import as_html, as_text, write_table


class FrozenDict(dict[str, Any]):
    """A dictionary that cannot be changed."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("a result is immutable: copy its meta with dict()")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


class Result(ABC):
    """Base of the frozen dataclasses that the package returns."""

    def __post_init__(self: Any) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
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

    def _title(self) -> str:
        return ""

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write atomically as ECSV, FITS, JSON or CSV, by the ending of `path`."""
        kind = next(c.__name__ for c in type(self).__mro__ if not c.__name__.startswith("_"))
        write_table(self._stored(), path, kind, overwrite=overwrite)

    def __repr__(self) -> str:
        return as_text(self.to_table(), self._title())

    def _repr_html_(self) -> str:
        return as_html(self.to_table(), self._title())
