"""The commands that compare parts of the sky. Each returns the results to print."""

from argparse import Namespace
from typing import Any

from .._base.errors import InputError
from .._base.frames import sky_coordinates
from .._estimators.analysis.anisotropy import Boost
from .._studies import local_variance as variance_study, regions
from .._studies.scan import scan_hemispheres
from . import polarisation
from .many import files_in
from .shared import only_with, picked
from .sky import estimator_options, run_options, sky_inputs


def _given(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name, value in picked(args, *names).items() if value is not None}


def _inputs(args: Namespace) -> tuple[Any, Any, dict[str, Any]]:
    """The data, the mask and the options that every study takes."""
    polarisation.check_flags(args)
    only_with(args, args.pol, "--pol", "spectrum")
    if not args.pol:
        if args.more:
            raise InputError("a study takes one map: give simulations as --sims, or add --pol")
        return sky_inputs(args)
    stokes, mask, options = polarisation.inputs(args, estimator_options(args))
    return stokes, mask, options | {"spectrum": args.spectrum or "EE"}


def _comparison(args: Namespace) -> dict[str, Any]:
    """What to compare with, apart from the theory."""
    only_with(args, args.sims, "--sims", "noise_sims")
    only_with(args, not args.sims, "drawn skies, not --sims", "theory", "count", "boost")
    sims = (args.sims, args.noise_sims) if args.noise_sims else args.sims
    if sims:
        files_in(args, sims, "--sims")
    boost = None if args.boost is None else Boost(factor=args.boost)
    return {"count": args.count, "sims": sims, "boost": boost, **run_options(args)}


def hemispheres(args: Namespace) -> list[Any]:
    simulated = args.count is not None or args.sims is not None
    only_with(args, args.scan, "--scan", "axes", "radius", "min_kept", "count", "sims")
    only_with(args, args.theory or args.sims, "--theory", "count")
    only_with(
        args, simulated, "--count or --sims", "checkpoint", "workers", "dask", "mpi", "boost",
        "mean_field",
    )  # fmt: skip
    only_with(args, simulated or not args.scan, "--count in a scan", "axis", "theory")
    only_with(args, not args.scan, "two halves or --regions", "exact_errors", "pure_b")
    only_with(args, args.axis, "--axis", "axis_frame")
    only_with(args, not args.regions, "two halves, not --regions", "axis", "scan", "symmetric")
    comparison = _comparison(args)
    loaded, weights, options = _inputs(args)
    options |= {} if args.scan else {"exact_errors": args.exact_errors}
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
    options |= _given(args, "axes", "radius", "min_kept", "symmetric")
    scan = scan_hemispheres(loaded, weights, **options)
    if not simulated:
        return [scan]
    return [scan.significance(theory, axis=axis, mean_field=args.mean_field, **comparison), scan]


def local_variance(args: Namespace) -> list[Any]:
    if args.cross is not None:
        raise InputError("the local variance is that of one map: leave out --cross")
    only_with(args, False, "a spectrum in bands, not the local variance", "pure_b")
    only_with(args, not args.remove_dipole, "no --remove-dipole", "keep_dipole")
    comparison = _comparison(args)
    loaded, weights, options = _inputs(args)
    options = {name: value for name, value in options.items() if not name.startswith("other")}
    options |= _given(args, "axes", "radius", "min_kept", "symmetric")
    options |= {"cl": options.pop("theory"), "remove_dipole": not args.keep_dipole}
    del options["debias"]
    return [variance_study.local_variance(loaded, weights, **options, **comparison)]
