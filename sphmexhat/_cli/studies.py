"""The commands that compare parts of the sky. Each returns the results to print."""

from argparse import Namespace
from typing import Any

from .._base.frames import sky_coordinates
from .._studies import regions
from .._studies.scan import scan_hemispheres
from .shared import only_with, picked
from .sky import run_options, sky_inputs


def hemispheres(args: Namespace) -> list[Any]:
    simulated = args.count is not None
    only_with(args, args.scan, "--scan", "axes", "radius", "count")
    only_with(args, args.theory, "--theory", "count")
    only_with(args, simulated, "--count", "checkpoint", "workers", "dask", "mpi")
    only_with(args, simulated or not args.scan, "--count in a scan", "axis", "theory")
    only_with(args, args.axis, "--axis", "axis_frame")
    only_with(args, not args.regions, "two halves, not --regions", "axis", "scan", "symmetric")
    loaded, weights, options = sky_inputs(args)
    axis = args.axis
    if args.axis_frame is not None:
        axis = sky_coordinates(axis[0], axis[1], args.axis_frame)
    if args.regions:
        return [regions.region_spectra(loaded, weights, regions=args.regions, **options)]
    if not args.scan:
        return [
            regions.hemispheres(loaded, weights, axis=axis, symmetric=args.symmetric, **options)
        ]
    theory = options.pop("theory")
    options |= {
        name: value for name, value in picked(args, "axes", "radius").items() if value is not None
    }
    scan = scan_hemispheres(loaded, weights, symmetric=args.symmetric, **options)
    return (
        [scan.significance(theory, args.count, axis=axis, **run_options(args)), scan]
        if simulated
        else [scan]
    )
