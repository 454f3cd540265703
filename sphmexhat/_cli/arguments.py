"""The commands' arguments."""

from argparse import ArgumentParser
from typing import Any, NoReturn

from .. import __version__
from .._base.errors import InputError

_FRAMES = ("galactic", "equatorial", "ecliptic")


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # a new flag must not break a script

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


def _flag(group: Any, name: str, text: str) -> None:
    group.add_argument(name, action="store_true", help=text)


def _outputs(parser: ArgumentParser, plot: bool = True) -> None:
    group = parser.add_argument_group("output")
    kinds = ".ecsv, .fits, .json or .csv" if plot else ".fits or .fits.gz"
    group.add_argument("-o", "--output", metavar="FILE", required=not plot, help=kinds)
    if plot:
        group.add_argument("--plot", metavar="FILE", help="a figure: .png, .pdf or .svg")
        _flag(group, "--progress", "show progress even when standard error is no terminal")
    _flag(group, "--overwrite", "replace existing output files")
    _flag(group, "--quiet", "show no progress")


def _reading(group: Any, prefix: str, what: str) -> None:
    add = group.add_argument
    add(
        f"--{prefix}column", metavar="NAME", help=f"the {what}'s column: a name, or a number from 0"
    )
    add(f"--{prefix}hdu", metavar="NAME", help=f"the {what}'s HDU, likewise")
    add(
        f"--{prefix}ordering",
        type=str.lower,
        choices=("ring", "nested"),
        help="in place of ORDERING",
    )
    add(f"--{prefix}frame", type=str.lower, choices=_FRAMES, help="in place of COORDSYS")
    add(f"--{prefix}nside", type=int, metavar="N", help=f"read the {what} at this resolution")


def _sky(parser: ArgumentParser, with_map: bool = True) -> None:
    group = parser.add_argument_group("map and mask")
    add = group.add_argument
    if with_map:
        parser.add_argument("map", help="a HEALPix map")
        _reading(group, "", "map")
        add("--map-unit", metavar="UNIT", help="the map's unit, if its file has none")
        add("--cross", metavar="MAP", help="a second map, for a cross-spectrum")
        _reading(group, "cross-", "second map")
        add("--cross-unit", metavar="UNIT", help="its unit, if its file has none")
    else:
        add("--nside", type=int, metavar="N", help="the resolution (default: the mask's)")
    add("--mask", metavar="FILE", help="weights, 0 in gaps")
    _reading(group, "mask-", "mask")
    add(
        "--unit", metavar="UNIT", help="convert to this unit; a map without one is taken to have it"
    )

    group = parser.add_argument_group("estimator")
    add = group.add_argument
    add("--sigma", nargs="+", metavar="ANGLE", help="filter widths, such as 30arcmin 1deg")
    add("--ell", nargs="+", type=float, metavar="L", help="or multipoles")
    for prefix, whose in (("", "the map's"), ("cross-", "the second map's"))[: 1 + with_map]:
        add(f"--{prefix}fwhm", metavar="ANGLE", help=f"{whose} Gaussian beam")
        add(f"--{prefix}beam", metavar="FILE", help="or its B_l")
        add(
            f"--{prefix}noise",
            metavar="X",
            help="a pixel's variance, a map of it, or '30 uK arcmin'",
        )
        add(f"--{prefix}noise-cl", metavar="FILE", help="or an N_l")
    add("--beam-column", metavar="NAME", help="the column of B_l")
    _flag(group, "--no-pixwin", "the map has no pixel window")
    _flag(group, "--remove-dipole", "fit a dipole on the kept pixels and subtract it")
    add("--iter", type=int, default=0, metavar="N", help="iterations of the analysis (default: 0)")
    add("--engine", choices=("fast", "healpy"), default="fast", help="healpy is the literal recipe")
    _numerics(group)

    group = parser.add_argument_group("theory")
    add = group.add_argument
    add(
        "--theory",
        metavar="FILE",
        help="a file of C_l or D_l, or 'planck' for the bundled best fit",
    )
    add("--theory-column", metavar="NAME", help="its column (default: TT)")
    add("--theory-kind", type=str.lower, choices=("cl", "dl"), help="what it holds")
    _flag(group, "--theory-interpolate", "accept a binned spectrum")


def _numerics(group: Any, threads: bool = True) -> None:
    group.add_argument("--epsilon", type=float, default=1e-3, help="the paper's (default: 1e-3)")
    if threads:
        group.add_argument("--threads", type=int, metavar="N", help="default: all usable cores")


def _analysis(parser: ArgumentParser, fit: bool = True) -> Any:
    group = parser.add_argument_group("analysis")
    _flag(group, "--debias", "divide out the mask's bias")
    if fit:
        group.add_argument(
            "--fit", choices=("amplitude", "powerlaw"), help="amplitude needs --theory"
        )
    return group


def _workers(parser: ArgumentParser) -> Any:
    group = parser.add_argument_group("simulations")
    group.add_argument("--seed", type=int, default=0, help="default: 0")
    group.add_argument("--checkpoint", metavar="FILE", help="save here as the run goes, and resume")
    where = group.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="run in N local processes")
    where.add_argument("--dask", metavar="ADDRESS", help="run on a Dask scheduler")
    _flag(where, "--mpi", "run on the ranks of mpiexec; rank 0 directs")
    group.add_argument("--worker-threads", type=int, default=1, metavar="N", help="default: 1")
    return group


def _hemispheres(parser: ArgumentParser) -> None:
    _sky(parser)
    group = _analysis(parser, fit=False)
    add = group.add_argument
    add(
        "--axis",
        nargs=2,
        type=float,
        metavar=("LON", "LAT"),
        help="degrees (default: galactic 0 45)",
    )
    add("--axis-frame", type=str.lower, choices=_FRAMES, help="of --axis (default: the map's)")
    _flag(group, "--symmetric", "also mask the antipode of every gap")
    add("--regions", metavar="MAP", help="in place of two halves, the regions of a map of labels")
    _flag(group, "--scan", "scan every axis")
    add("--axes", type=int, metavar="N", help="axes to scan (default: 768)")
    add("--radius", metavar="ANGLE", help="scan opposite discs of this radius (default: 90deg)")
    _workers(parser).add_argument(
        "-n",
        "--count",
        type=int,
        metavar="N",
        help="give a scan's p-values, from N skies of --theory",
    )


def _mask(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--nside", type=int, required=True, metavar="N")
    add("--frame", type=str.lower, choices=_FRAMES, default="galactic", help="default: galactic")
    _flag(parser, "--paper", "remove |b| < 13 deg and 700 random sources: 24%% of the sky")
    add("--latitude", metavar="ANGLE", help="remove the band within this of the equator")
    add("--sources", metavar="FILE", help="remove discs about the sources of a catalogue")
    add("--random-sources", type=int, metavar="N", help="remove N discs at random")
    add("--radius", metavar="ANGLE", help="of those discs")
    add("--seed", type=int, default=0, help="of the random discs (default: 0)")
    add("--disc", nargs=3, metavar=("LON", "LAT", "RADIUS"), help="keep only this disc")
    add("--hemisphere", nargs=2, type=float, metavar=("LON", "LAT"), help="keep only this half")
    _flag(parser, "--symmetric", "also mask the antipode of every gap")


def _cartesian(parser: ArgumentParser, threads: bool) -> Any:
    group = _analysis(parser)
    group.add_argument("--theory", metavar="FILE", help="a table of k and power")
    group.add_argument("--slope", type=float, help="correct the normalisation for P = k^slope")
    group = parser.add_argument_group("estimator")
    group.add_argument(
        "--k", nargs="+", help="wavenumbers, without 2 pi: numbers, or like 0.1/arcsec"
    )
    group.add_argument("--sigma", nargs="+", help="or filter widths")
    _numerics(group, threads)
    return group


def _grid(parser: ArgumentParser) -> None:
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
    add("--include", metavar="FILE", help="keep only the shapes of a DS9 region file")
    add("--exclude", metavar="FILE", help="remove the shapes of a DS9 region file")
    add("--cross", metavar="FILE", help="a second image, for a cross-spectrum")
    add("--cross-hdu", metavar="NAME")
    group = _cartesian(parser, True)
    add = group.add_argument
    add("--spacing", nargs="+", help="one step, one an axis in array order, or wcs (default: 1)")
    _flag(group, "--periodic", "the grid wraps round")
    add("--oversize", type=int, metavar="N", help="models fill a box N times the data (default: 2)")
    for prefix, whose in (("", "the"), ("cross-", "the second image's")):
        add(f"--{prefix}fwhm", metavar="WIDTH", help=f"{whose} Gaussian PSF")
        add(f"--{prefix}psf", metavar="FILE", help="or an image of it")
        add(f"--{prefix}noise", metavar="X", help="a pixel's variance, or an image of it")
    group = parser.add_argument_group("counts (any of these subtracts Poisson noise)")
    _flag(group, "--counts", "the image holds raw counts")
    group.add_argument("--exposure", metavar="FILE")
    group.add_argument("--background", metavar="FILE", help="in counts")
    group.add_argument("--model", metavar="FILE", help="the source, in counts per unit exposure")


def _series(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("curve", help="a text, CSV, QDP or OGIP FITS light curve")
    for name in ("time", "flux", "error", "hdu"):
        add(f"--{name}", metavar="NAME", help="a name, or a number from 0")
    _flag(parser, "--no-error", "read no error bars, and so subtract no noise")
    add("--cross", metavar="NAME", help="a second column of fluxes, for a cross-spectrum")
    add("--group-by", nargs="+", metavar="COLUMN", help="one spectrum for each object or band")
    _flag(parser, "--pool", "take mixed bands or objects as one curve")
    _flag(parser, "--magnitudes", "convert magnitudes to fluxes")
    add = _cartesian(parser, False).add_argument
    add("--min-neighbours", type=int, default=6, metavar="N", help="within 4 sigma (default: 6)")
    add("--norm", choices=("two-sided", "one-sided", "fractional-rms"), default="two-sided")
    add("--k-max", metavar="K", help="the highest frequency in a model")


def _spectrum(parser: ArgumentParser) -> None:
    _sky(parser)
    _flag(_analysis(parser), "--anafast", "compare with healpy.anafast over f_sky")


def _simulate(parser: ArgumentParser) -> None:
    _sky(parser, with_map=False)
    _workers(parser).add_argument(
        "-n", "--count", type=int, default=100, metavar="N", help="realisations (default: 100)"
    )


def _demo(parser: ArgumentParser) -> None:
    parser.add_argument("--nside", type=int, default=512, metavar="N", help="default: 512")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")


_COMMANDS = {
    "demo": (_demo, "the paper's CMB experiment, on a simulated sky"),
    "sky": (_spectrum, "the spectrum of a masked HEALPix map"),
    "hemispheres": (_hemispheres, "compare halves of the sky, or scan every axis"),
    "simulate": (_simulate, "simulate skies (default theory: planck), and check the predictions"),
    "mask": (_mask, "make a HEALPix mask"),
    "grid": (_grid, "the spectrum of an image or a cube"),
    "series": (_series, "the spectrum of an uneven light curve"),
}


def build_parser() -> ArgumentParser:
    parser = _Parser(prog="sphmexhat", description="Mexican-hat power spectra of data with gaps.")
    parser.add_argument("--version", action="version", version=f"sphmexhat {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_arguments, text) in _COMMANDS.items():
        command = commands.add_parser(name, help=text, description=text[0].upper() + text[1:] + ".")
        add_arguments(command)
        _outputs(command, plot=name != "mask")
    return parser
