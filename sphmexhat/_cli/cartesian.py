"""The commands for grids and light curves. Each returns the results to print."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from .._estimators.grid.counts import counts_field
from .._estimators.grid.estimator import GridEstimator
from .._estimators.grid.inputs import mask_for
from .._estimators.options import split_options
from .._estimators.series.estimator import SeriesEstimator
from .._estimators.series.groups import series_spectra
from .._io.curves import read_light_curve, read_light_curves
from .._io.images import read_image
from .shared import fitted, number_or_text, only_with, picked

_SHARED = ("k", "sigma", "epsilon", "progress", "theory", "debias", "exact_errors")


def _finished(args: Namespace, estimator: Any, spectrum: Any) -> list[Any]:
    shown = spectrum if args.slope is None else spectrum.corrected(args.slope)
    return [shown, *fitted(args, estimator, spectrum, args.theory)]


def grid(args: Namespace) -> list[Any]:
    counts = args.counts or args.exposure or args.background or args.model
    only_with(args, args.theory or args.fit != "amplitude", "--theory", "fit")
    only_with(args, args.cross, "--cross", "cross_hdu", "cross_fwhm", "cross_psf", "cross_noise")
    only_with(args, args.mask, "--mask", "mask_hdu")
    only_with(args, not counts, "an image that is not counts", "noise", "cross", "unit")
    image = read_image(args.image, hdu=args.hdu)
    mask = None if args.mask is None else read_image(args.mask, hdu=args.mask_hdu)
    noise = number_or_text(args.noise)
    if counts:
        images = map(number_or_text, (args.exposure, args.background, args.model))
        image, mask, noise = counts_field(image, mask, *images)
    options = picked(
        args,
        *_SHARED,
        "periodic",
        "oversize",
        "fwhm",
        "psf",
        "include",
        "exclude",
        "unit",
        "threads",
    )
    options |= {
        "spacing": args.spacing[0] if args.spacing and len(args.spacing) == 1 else args.spacing,
        "noise": noise,
        "templates": args.template,
        "exact_errors": args.exact_errors or (None if counts else False),
        "other": None if args.cross is None else read_image(args.cross, hdu=args.cross_hdu),
        "other_fwhm": args.cross_fwhm,
        "other_psf": args.cross_psf,
        "other_noise": number_or_text(args.cross_noise),
    }
    build, call = split_options(options)
    estimator = GridEstimator(mask_for(image, mask), **build)
    return _finished(args, estimator, estimator(image, **call))


def series(args: Namespace) -> list[Any]:
    only_with(args, args.theory or args.fit != "amplitude", "--theory", "fit")
    only_with(args, not args.group_by, "a single curve, not --group-by", "fit", "cross")
    only_with(args, not args.no_error, "error bars, not --no-error", "error")
    reading = picked(args, "time", "flux", "hdu", "band", "magnitudes", "pool", "keep_flagged")
    reading["error"] = False if args.no_error or args.cross else args.error
    options = picked(args, *_SHARED, "min_neighbours", "norm", "magnitudes", "k_max")
    if args.group_by:
        found = series_spectra(read_light_curves(args.curve, args.group_by, **reading), **options)
        if args.slope is not None:
            found = replace(found, _spectra={n: s.corrected(args.slope) for n, s in found.items()})
        return [found]
    time, flux, error = read_light_curve(args.curve, **reading)
    if args.cross:
        options["other"] = read_light_curve(args.curve, **(reading | {"flux": args.cross})).flux
    build, call = split_options(options)
    estimator = SeriesEstimator(time, **build)
    return _finished(args, estimator, estimator(flux, error, **call))
