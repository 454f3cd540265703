"""Paths as users give them."""

import os
from pathlib import Path

from .errors import InputError
from .types import PathLike


def resolved(path: PathLike) -> Path:
    """Absolute, with `~` and links followed: it names one file whatever the working folder."""
    try:
        return Path(os.path.realpath(os.path.expanduser(path)))
    except (TypeError, ValueError):
        raise InputError(f"{path!r} is not a path: give a file's name") from None
