"""What a user has said about a HEALPix file, and the choices that follow from it."""

import re
from dataclasses import dataclass, replace
from typing import Self

from ..._base.errors import InputError, warn
from ..._base.types import PathLike
from .. import files
from ..files import Choice
from ..parts import locate

_INTENSITY = ("I_STOKES", "TEMPERATURE", "T", "I", "SIGNAL", "INTENSITY", "STOKES I", "STOKES_I")
_NO_MAP = "ERR|VAR|COV|RMS|SIG|STD|HIT|MASK|WEIGHT"
MASK = ("TMASK", "MASK", "T_MASK", "VALMASK")


@dataclass(frozen=True)
class Request:
    """What the user said about a file."""

    path: PathLike
    is_mask: bool
    column: Choice = None
    hdu: Choice = None
    nest: bool | None = None
    nside: int | None = None
    fallback_nest: bool | None = None
    """This is the order if the file states none; `nest` overrides the file."""
    wanted_nside: int | None = None
    """This is the nside of the map that a mask is for."""
    flags: str | None = None
    """The command line's options for this file begin with this."""
    preferred: tuple[str, ...] = ()
    """Columns of these names are taken before the usual ones."""

    def located(self) -> Self:
        """Move the parts that follow the path into `hdu` and `column`."""
        path, hdu, column = locate(self.path, self.hdu, self.column)
        return replace(self, path=path, hdu=hdu, column=column)

    def option(self, name: str, flag: str) -> str:
        reader, prefix = ("read_mask", "mask-") if self.is_mask else ("read_map", "")
        return f"{reader}({name}=) or --{prefix if self.flags is None else self.flags}{flag}"

    def require_mask(self) -> None:
        if not self.is_mask:
            raise InputError(
                f"{self.path} is a footprint, with no values: give it as the mask (--mask)"
            )

    def nested(self, ordering: str) -> bool:
        stated = {"RING": False, "NEST": True}.get(ordering[:4], self.fallback_nest)
        if self.nest is None and stated is None:
            raise InputError(
                f"{self.path} has no ORDERING keyword of RING or NESTED: state the order with "
                f"{self.option('nest', 'ordering')}"
            )
        if None not in (self.nest, stated) and self.nest != stated:
            warn(f"{self.path} says ORDERING = {ordering}, which is overridden as you asked")
        return bool(stated if self.nest is None else self.nest)

    def value_column(self, names: list[str], index: int | None) -> int | None:
        if self.column is not None:
            return files.choose(names, self.column, "column", self.path)
        upper = {i: name.strip().upper() for i, name in enumerate(names) if i != index}
        for wanted in self.preferred + MASK * self.is_mask + _INTENSITY:
            if wanted in upper.values():
                found = next(i for i, name in upper.items() if name == wanted)
                # As in I_STOKES_INP, a longer name is another version of the same map.
                others = [
                    names[i]
                    for i, name in upper.items()
                    if name.startswith(f"{wanted}_") and not re.search(_NO_MAP, name[len(wanted) :])
                ]
                files.announce_part(self.path, "column", names[found], others)
                return found
        first = next(iter(upper), None)
        if first is not None and len(upper) > 1:
            warn(
                f"{self.path}: reading column {names[first]} of {', '.join(upper.values())}; "
                f"choose another with {self.option('column', 'column')}, or name it after the "
                f"path, as in '{self.path}[{list(upper.values())[1]}]'"
            )
        return first
