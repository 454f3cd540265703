"""Arguments of the commands for grids and light curves."""

from argparse import ArgumentParser
from typing import Any

from .common import analysis, flag, numerics
from .sky import exact_errors, templates


def _cartesian(parser: ArgumentParser, threads: bool) -> Any:
    group = analysis(parser)
    exact_errors(group)
    group.add_argument("--theory", metavar="FILE", help="a table of k and power")
    group.add_argument("--slope", type=float, help="correct the normalisation for P = k^slope")
    group = parser.add_argument_group("estimator")
    group.add_argument(
        "--k", nargs="+", help="wavenumbers, without 2 pi: numbers, or like 0.1/arcsec"
    )
    group.add_argument("--sigma", nargs="+", help="or filter widths")
    numerics(group, threads)
    return group


def grid(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("image", help="a FITS, .npy or .npz image or cube")
    add("--hdu", metavar="NAME", help="its HDU, or its array in a .npz: a name, or a number from 0")
    add(
        "--unit",
        metavar="UNIT",
        help="convert to this unit; an image without one is taken to have it",
    )
    add("--mask", metavar="FILE", help="weights, 0 in gaps")
    add("--mask-hdu", metavar="NAME")
    add("--include", metavar="FILE", help="keep only the shapes of a DS9 or CIAO file")
    add("--exclude", metavar="FILE", help="remove the shapes of a DS9 or CIAO file")
    add("--cross", metavar="FILE", help="a second image, for a cross-spectrum")
    add("--cross-hdu", metavar="NAME")
    group = _cartesian(parser, True)
    add = group.add_argument
    add("--spacing", nargs="+", help="one step, one an axis in array order, or wcs (default: 1)")
    templates(group)
    flag(group, "--periodic", "the grid wraps round")
    add("--oversize", type=int, metavar="N", help="models fill a box N times the data (default: 2)")
    for prefix, whose in (("", "the"), ("cross-", "the second image's")):
        add(f"--{prefix}fwhm", metavar="WIDTH", help=f"{whose} Gaussian PSF")
        add(f"--{prefix}psf", metavar="FILE", help="or an image of it")
        add(f"--{prefix}noise", metavar="X", help="a pixel's variance, or an image of it")
    group = parser.add_argument_group("counts (any of these subtracts Poisson noise)")
    flag(group, "--counts", "the image holds raw counts")
    group.add_argument("--exposure", metavar="FILE")
    group.add_argument("--background", metavar="FILE", help="in counts")
    group.add_argument("--model", metavar="FILE", help="the source, in counts per unit exposure")


def series(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("curve", help="a text, CSV, QDP or FITS light curve")
    for name in ("time", "flux", "error", "hdu"):
        add(f"--{name}", metavar="NAME", help="a name, or a number from 0")
    flag(parser, "--no-error", "read no error bars, and so subtract no noise")
    add("--cross", metavar="NAME", help="a second column of fluxes, for a cross-spectrum")
    add("--band", metavar="NAME", help="read only this band or filter")
    add("--group-by", nargs="+", metavar="COLUMN", help="one spectrum for each object or band")
    flag(parser, "--pool", "take mixed bands or objects as one curve")
    flag(parser, "--keep-flagged", "keep flagged rows, limits, placeholders and bins outside GTIs")
    flag(parser, "--magnitudes", "convert magnitudes to fluxes")
    add = _cartesian(parser, False).add_argument
    add("--min-neighbours", type=int, default=6, metavar="N", help="within 4 sigma (default: 6)")
    add("--norm", choices=("two-sided", "one-sided", "fractional-rms"), default="two-sided")
    add("--k-max", metavar="K", help="the highest frequency in a model")
