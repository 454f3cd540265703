"""Opening a saved result of any kind."""

import sys
from typing import Any

from .._base.errors import InputError
from .._base.types import PathLike
from .._io.results import saved_kind
from .base import Result


def read_result(path: PathLike) -> Any:
    """The result in an ECSV, FITS or JSON file that its `write` saved, whatever its kind.

    Examples
    --------
    >>> import sphmexhat as smh
    >>> smh.sky_spectrum(smh.simulate_sky(smh.planck_cl(), 8), ell=[5, 10]).write("spec.ecsv")
    >>> smh.read_result("spec.ecsv").ell.round()
    array([ 5., 10.])
    """
    kind = saved_kind(path)
    package = sys.modules[__name__.partition(".")[0]]  # it loads each public name on first use
    owner = getattr(package, kind) if kind in package.__all__ else None
    if not (isinstance(owner, type) and issubclass(owner, Result)):
        raise InputError(
            f"{path} is not a saved result but a {kind!r}: give a result's file, or upgrade "
            "sphmexhat if a later version wrote it"
        )
    return owner.read(path)
