"""Paths as users give them."""

import os
import re
from pathlib import Path

from .errors import InputError
from .types import PathLike


def resolved(path: PathLike) -> Path:
    """Absolute, with `~` and links followed: it names one file whatever the working folder."""
    try:
        return Path(os.path.realpath(os.path.expanduser(path)))
    except (TypeError, ValueError):
        raise InputError(f"{path!r} is not a path: give a file's name") from None


def split_parts(path: PathLike) -> tuple[PathLike, list[str]]:
    """Split `maps.fits[2][Q]` into the file and its parts, unless a file has that very name."""
    if not isinstance(path, str | os.PathLike):
        return path, []
    name, parts = os.fsdecode(path), list[str]()
    while not os.path.exists(os.path.expanduser(name)):
        if not (match := re.fullmatch(r"(.+)\[([^\[\]]+)\]", name)):
            break
        name, parts = match[1], [match[2].strip(), *parts]
    return (name if parts else path), parts


def names_a_file(path: PathLike) -> bool:
    """Tell whether a file exists at a path, which may name a part of it."""
    return os.path.exists(os.path.expanduser(split_parts(path)[0]))
