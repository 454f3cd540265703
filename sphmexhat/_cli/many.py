"""Commands that are given many maps."""

from argparse import Namespace
from functools import partial
from typing import Any

from .._estimators.given_maps import is_pattern, listed
from .._estimators.many import measure_many
from .._estimators.options import split_options
from .._estimators.sky import SkyEstimator
from .._io.maps import read_map
from .._io.output import check_output
from .shared import only_with, picked


def files_in(args: Namespace, maps: Any, name: str) -> list[Any]:
    """The files that names and patterns stand for. No output may replace one."""
    files = [part for one in listed(maps, name) for part in one.parts]
    for path in (args.output, args.plot):
        if path is not None:
            check_output(path, overwrite=args.overwrite, inputs=files)
    return files


def several_maps(args: Namespace) -> list[str] | None:
    """The names and patterns of the `sky` command, or None if it has one file.

    `args.map` becomes the first file, which settles the resolution of the mask.
    """
    if not args.more and not is_pattern(args.map):
        only_with(args, False, "several maps", "checkpoint", "workers", "dask", "mpi")
        return None
    only_with(args, False, "one map", "cross", "fit", "anafast", "anafast_cl")
    names = [args.map, *args.more]
    args.map = str(files_in(args, names, "the maps")[0])
    return names


def spectra(args: Namespace, names: list[str], mask: Any, options: dict[str, Any]) -> list[Any]:
    """Those of several maps, from the options of `sky_spectrum`."""
    build, call = split_options({**options, "cache": None})
    nest = None if args.ordering is None else args.ordering == "nested"
    reading = picked(args, "column", "hdu", "nside", "frame")
    read = partial(read_map, nest=nest, unit=args.map_unit, **reading)
    call = {name: value for name, value in call.items() if not name.startswith("other")}
    call |= picked(args, "executor", "worker_threads", "checkpoint")
    return [measure_many(SkyEstimator(mask, **build).pipeline, names, read=read, **call)]
