"""The commands for HEALPix maps. Each returns the results to print."""

from argparse import Namespace
from typing import Any

import numpy as np

from .. import masks
from .._base.errors import InputError
from .._base.units import factor, parse_unit
from .._estimators.sky.inputs import load_mask, without_instrument
from .._estimators.sky.scalar import SkyEstimator, load_inputs, one_off
from .._io import maps
from .._io.spectra import load_cl, read_beam
from .._studies.anafast import users_anafast, with_anafast
from .._studies.demo import acoustic_peaks, paper_experiment
from . import many, polarisation
from .arguments.common import B_MODE_FITS
from .shared import bands_in, fitted, number_or_text, only_with, picked
from .sky_files import given_noise, read_flagged


def _theory(args: Namespace) -> Any:
    names = ("theory_column", "theory_kind", "theory_interpolate", "theory_observed")
    only_with(args, args.theory, "--theory", *names)
    only_with(args, args.theory != "planck", "a file as --theory", "theory_observed")
    if args.theory is None:
        return None
    return load_cl(args.theory, args.theory_column, args.theory_kind, None, args.theory_interpolate)


def estimator_options(args: Namespace) -> dict[str, Any]:
    """Give the options of `SkyEstimator`."""
    only_with(args, args.beam, "--beam", "beam_column", "beam_hdu")
    names = (
        "sigma",
        "ell",
        "fwhm",
        "unit",
        "remove_dipole",
        "epsilon",
        "iter",
        "engine",
        "threads",
    )
    beam = (
        None
        if args.beam is None
        else read_beam(args.beam, column=args.beam_column, hdu=args.beam_hdu)
    )
    given = {"bands": bands_in(args.bands), "templates": args.template}
    given = {name: value for name, value in given.items() if value is not None}
    return picked(args, *names, "progress") | given | {"beam": beam, "pixwin": not args.no_pixwin}


def sky_inputs(args: Namespace) -> tuple[Any, Any, dict[str, Any]]:
    """The map, the mask and the options of `sky_spectrum`."""
    only_with(
        args, args.cross, "--cross", "cross_fwhm", "cross_beam", "cross_noise", "cross_noise_cl"
    )
    options = estimator_options(args) | {"theory": _theory(args), "debias": args.debias}
    loaded = read_flagged(args, args.map, "", args.map_unit)
    factor(loaded.unit, parse_unit(args.unit), args.map)  # refuse it by the file's name
    options |= {
        "noise": given_noise(args.noise, args.noise_cl),
        "other": read_flagged(args, args.cross, "cross_", args.cross_unit),
        "other_fwhm": args.cross_fwhm,
        "other_beam": args.cross_beam,
        "other_noise": given_noise(args.cross_noise, args.cross_noise_cl),
    }
    if args.theory_observed:
        options["theory"] = without_instrument(options["theory"], loaded.nside, options)
    return loaded, read_flagged(args, args.mask, "mask_", nside=loaded.nside), options


def run_options(args: Namespace) -> dict[str, Any]:
    return picked(args, "seed", "executor", "worker_threads", "checkpoint")


def sky(args: Namespace) -> list[Any]:
    only_with(args, args.theory or args.fit != "amplitude", "--theory", "fit")
    only_with(args, args.pol or args.fit not in B_MODE_FITS, "--pol", "fit")
    polarisation.check_flags(args)
    if args.pol:
        return polarisation.spectra(args, estimator_options(args))
    names = many.several_maps(args)
    loaded, weights, options = sky_inputs(args)
    options["exact_errors"] = args.exact_errors
    if names is not None:
        return many.spectra(args, names, load_mask(weights, None, loaded.nside), options)
    loaded, weights = load_inputs(loaded, weights, options)
    given = users_anafast(args.anafast_cl, weights)
    estimator, loaded, call = one_off(loaded, weights, options)
    if args.anafast or given is not None:
        spectrum = with_anafast(estimator, loaded, call, given)
    else:
        spectrum = estimator(loaded, **call)
    return [spectrum, *fitted(args, estimator, spectrum, options["theory"])]


def simulate(args: Namespace) -> list[Any]:
    args.theory = args.theory or "planck"
    polarisation.check_flags(args)
    if args.pol:
        return polarisation.simulation(args, estimator_options(args), run_options(args))
    theory, options = _theory(args), estimator_options(args)
    if options["unit"] is None and theory.unit is not None:
        options["unit"] = theory.unit**0.5
    estimator = SkyEstimator(
        read_flagged(args, args.mask, "mask_", nside=args.nside), nside=args.nside, **options
    )
    if args.theory_observed:
        theory = without_instrument(theory, estimator.pipeline.geometry.nside, options)
    return [
        estimator.simulate(
            theory, args.count, noise=given_noise(args.noise, args.noise_cl), **run_options(args)
        )
    ]


def demo(args: Namespace) -> list[Any]:
    if args.bands is not None:
        return [acoustic_peaks(args.nside, args.bands, args.seed, args.progress)]
    return [paper_experiment(args.nside, args.seed, args.progress)]


def mask(args: Namespace) -> list[Any]:
    only_with(args, args.sources or args.random_sources, "--sources or --random-sources", "radius")
    nside, parts = args.nside, []
    if args.paper:
        parts.append(masks.paper_like(nside))
    if args.latitude is not None:
        parts.append(masks.latitude_cut(nside, args.latitude))
    if args.sources is not None:
        parts.append(masks.sources(nside, args.sources, args.radius, frame=args.frame))
    if args.random_sources is not None:
        parts.append(masks.random_sources(nside, args.random_sources, args.radius, seed=args.seed))
    if args.disc is not None:
        parts.append(masks.disc(nside, tuple(map(number_or_text, args.disc[:2])), args.disc[2]))
    if args.hemisphere is not None:
        parts.append(masks.hemisphere(nside, args.hemisphere))
    if not parts:
        raise InputError(
            "nothing is masked: give --paper, --latitude, --sources, --disc or the like"
        )
    kept = np.logical_and.reduce(parts)
    kept = masks.symmetric(kept) if args.symmetric else kept
    if not kept.any():
        raise InputError("the mask would be empty: remove less")
    maps.write_mask(kept, args.output, args.frame, overwrite=args.overwrite)
    print(f"{args.output}: nside {nside}, f_sky {kept.mean():.4f}")
    return []
