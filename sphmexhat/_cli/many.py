"""Commands that are given many maps."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

from .._base.errors import InputError
from .._estimators.analysis.given_maps import is_pattern, listed
from .._estimators.analysis.many import measure_many
from .._estimators.options import split_options
from .._estimators.sky.polarised import pol_one_off
from .._estimators.sky.scalar import SkyEstimator
from .._io.maps import read_map
from .._io.maps.stokes import Stokes, read_stokes
from .._io.output import SACC_ENDING, check_output
from .shared import only_with, picked


def files_in(args: Namespace, maps: Any, name: str) -> list[Any]:
    """The files that names and patterns stand for. No output may replace one."""
    files = [part for one in listed(maps, name) for part in one.parts]
    for path in (args.output, args.plot):
        if path is not None:
            check_output(path, overwrite=args.overwrite, inputs=files)
    return files


def several_maps(args: Namespace) -> list[str] | None:
    """The names and patterns of the `sky` command; None for one map, in up to 3 files with --pol.

    The arguments are left with the first file alone, which settles the resolution of the mask.
    """
    names = [args.map, *args.more]
    if len(names) <= (3 if args.pol else 1) and not any(map(is_pattern, names)):
        only_with(args, False, "several maps", "checkpoint", "workers", "dask", "mpi")
        return None
    only_with(args, False, "one map", "cross", "fit", "anafast", "anafast_cl")
    if str(args.output).lower().endswith(SACC_ENDING):
        raise InputError("these maps have no joint covariance for SACC: use 'sphmexhat cross'")
    args.map, args.more = str(files_in(args, names, "the maps")[0]), []
    return names


def _measured(
    args: Namespace, names: list[str], estimator: Any, call: dict[str, Any], read: Any
) -> list[Any]:
    nest = None if args.ordering is None else args.ordering == "nested"
    read = partial(read, nest=nest, unit=args.map_unit, hdu=args.hdu, frame=args.frame)
    call = {name: value for name, value in call.items() if not name.startswith("other")}
    call |= picked(args, "executor", "worker_threads", "checkpoint")
    return [measure_many(estimator.pipeline, names, read=read, **call)]


def spectra(args: Namespace, names: list[str], mask: Any, options: dict[str, Any]) -> list[Any]:
    """Measure several maps, with the options of `sky_spectrum`."""
    build, call = split_options(options | {"cache": None})
    read = partial(read_map, column=args.column, nside=args.nside)
    return _measured(args, names, SkyEstimator(mask, **build), call, read)


def polarised_spectra(
    args: Namespace, names: list[str], first: Stokes, mask: Any, options: dict[str, Any]
) -> list[Any]:
    """Likewise with the options of `pol_spectra`. The `first` map's gaps do not mask the rest."""
    q, u = (replace(one, gaps=None) for one in (first.q, first.u))
    whole = replace(first, i=None if first.i is None else replace(first.i, gaps=None), q=q, u=u)
    estimator, _, call = pol_one_off(whole, mask, options | {"cache": None})
    return _measured(args, names, estimator, call, read_stokes)
