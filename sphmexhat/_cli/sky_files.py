"""Maps and noise, as the flags describe them."""

from argparse import Namespace
from typing import Any

from .._base.errors import InputError
from .._io import maps
from .._io.spectra import load_nl
from .shared import number_or_text, only_with

_READING = ("column", "hdu", "ordering", "frame", "nside")


def read_flagged(
    args: Namespace, path: str | None, prefix: str, unit: Any = None, nside: int | None = None
) -> Any:
    only_with(args, path, f"--{prefix[:-1]}", *(prefix + name for name in (*_READING, "unit")))
    if path is None:
        return None
    column, hdu, ordering, frame, stated = (getattr(args, prefix + name) for name in _READING)
    nest = None if ordering is None else ordering == "nested"
    flags = prefix.replace("_", "-")
    request = maps.Request(path, prefix == "mask_", column, hdu, nest, stated, None, nside, flags)
    return maps.read(request, unit, frame)


def given_noise(text: str | None, path: str | None, polarised: bool = False) -> Any:
    if text is not None and path is not None:
        raise InputError("a noise is given both as a level and as an N_l: choose one")
    return number_or_text(text) if path is None else load_nl(path, polarised=polarised)
