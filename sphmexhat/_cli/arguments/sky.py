"""Arguments of the commands for HEALPix maps."""

from argparse import ArgumentParser
from typing import Any

from .common import B_MODE_FITS, FRAMES, analysis, flag, numerics, workers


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
    add(f"--{prefix}frame", type=str.lower, choices=FRAMES, help="in place of COORDSYS")
    add(f"--{prefix}nside", type=int, metavar="N", help=f"read the {what} at this resolution")


def _scales(parser: ArgumentParser) -> Any:
    group = parser.add_argument_group("estimator")
    add = group.add_argument
    add("--sigma", nargs="+", metavar="ANGLE", help="filter widths, such as 30arcmin 1deg")
    add("--ell", nargs="+", type=float, metavar="L", help="or multipoles")
    add(
        "--bands",
        nargs="+",
        metavar="L",
        help="or narrow bands: a width, their edges, or a file of edges or of first and last l",
    )
    return group


def sky_options(parser: ArgumentParser, with_map: bool = True) -> None:
    group = parser.add_argument_group("map and mask")
    add = group.add_argument
    if with_map:
        parser.add_argument(
            "map", help="a HEALPix map; any file may name its HDU or column: 'map.fits[Q_STOKES]'"
        )
        _reading(group, "", "map")
        add(
            "--map-unit",
            metavar="UNIT",
            help="the map's unit, if its file has none; or 'dimensionless'",
        )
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

    group = _scales(parser)
    add = group.add_argument
    for prefix, whose in (("", "the map's"), ("cross-", "the second map's"))[: 1 + with_map]:
        add(f"--{prefix}fwhm", metavar="ANGLE", help=f"{whose} Gaussian beam")
        add(f"--{prefix}beam", metavar="FILE", help="or its B_l, such as 'beams.fits[HDU]'")
        add(
            f"--{prefix}noise",
            metavar="X",
            help="a pixel's variance, a file that has a map of it, or '30 uK arcmin'",
        )
        add(f"--{prefix}noise-cl", metavar="FILE", help="or an N_l")
    add("--beam-column", metavar="NAME", help="the column of B_l")
    add("--beam-hdu", metavar="NAME", help="the HDU of B_l, in a file with several")
    flag(group, "--no-pixwin", "the map has no pixel window")
    flag(group, "--remove-dipole", "fit a dipole on the kept pixels and subtract it")
    templates(group)
    add("--iter", type=int, default=0, metavar="N", help="iterations of the analysis (default: 0)")
    add("--engine", choices=("fast", "healpy"), default="fast", help="healpy is the literal recipe")
    numerics(group)

    group = parser.add_argument_group("theory")
    add = group.add_argument
    add(
        "--theory",
        metavar="FILE",
        help="a file of C_l or D_l, or 'planck' for the bundled best fit",
    )
    add("--theory-column", metavar="NAME", help="its column (default: TT)")
    add("--theory-kind", type=str.lower, choices=("cl", "dl"), help="what it holds")
    flag(group, "--theory-interpolate", "accept a binned spectrum")
    flag(group, "--theory-observed", "it already carries beam and pixel window, as anafast's does")


def templates(group: Any) -> None:
    group.add_argument(
        "--template", action="extend", nargs="+", metavar="FILE", help="maps to fit and subtract"
    )


def exact_errors(group: Any) -> None:
    flag(group, "--exact-errors", "give the exact errors under this mask, as --debias does")


def polarisation(
    parser: ArgumentParser, with_map: bool, what: str = "TT, EE, BB, TE, EB and TB"
) -> Any:
    group = parser.add_argument_group("polarisation")
    add = group.add_argument
    source = "; give one file, or one each of (I,) Q and U" if with_map else ""
    flag(group, "--pol", what + source)
    add("--pol-mask", metavar="FILE", help="the weights of Q and U (default: --mask)")
    add("--purity", type=float, metavar="P", help="weight E and B away from gaps; try 8 to 32")
    flag(group, "--pure-b", "with --bands: fit and subtract E, for the smallest errors of BB")
    add("--pure-b-theory", metavar="FILE", help="the EE and BB that shape it (default: the CMB's)")
    for prefix in ("", "cross-")[: 1 + with_map]:
        add(f"--{prefix}pol-noise", metavar="X", help=f"like --{prefix}noise, for each of Q and U")
        add(f"--{prefix}pol-noise-cl", metavar="FILE", help="or the N_l of E and B")
    if with_map:
        add(
            "--convention",
            type=str.lower,
            choices=("cosmo", "iau"),
            help="the sign of U (default: the file's POLCCONV, else cosmo)",
        )
    return group


def spectrum(parser: ArgumentParser) -> None:
    sky_options(parser)
    parser.add_argument("more", nargs="*", default=[], help="more maps, or patterns, for one table")
    workers(parser, seeded=False)
    polarisation(parser, with_map=True)
    group = analysis(parser, ("amplitude", "powerlaw", *B_MODE_FITS))
    exact_errors(group)
    flag(group, "--anafast", "compare with healpy.anafast over f_sky")
    group.add_argument(
        "--anafast-cl", metavar="FILE", help="or with your own, of the map times the mask"
    )


def cross(parser: ArgumentParser) -> None:
    parser.add_argument(
        "fields",
        help="a TOML file with a table for each field, such as [100] with map = 'a.fits', mask = "
        "'m.fits' and fwhm = '9.7arcmin'; its paths are relative to it",
    )
    group = _scales(parser)
    flag(group, "--pure-b", "with --bands: pure_b for every polarised field that does not set it")
    numerics(group)
    group = analysis(parser, ("amplitude", *B_MODE_FITS))
    exact_errors(group)
    add = group.add_argument
    add("--theory", metavar="FILE", help="of every pair: a file of C_l or D_l, or 'planck'")
    add(
        "--pair-theory",
        action="append",
        nargs=3,
        metavar=("FIELD", "FIELD", "FILE"),
        help="or of one pair, which may name a group; it may be repeated",
    )
    add(
        "--combine",
        action="append",
        nargs="+",
        metavar=("GROUP", "SPLIT"),
        help="average the cross-spectra of these splits as one field; it may be repeated",
    )
    add(
        "--spectra",
        nargs="+",
        type=str.upper,
        choices=[a + b for a in "TEB" for b in "TEB"],
        metavar="NAME",
        help="keep only these, such as TT TE ET EE",
    )
    add("--lmin", type=float, metavar="L", help="keep the rows from this multipole")
    add("--lmax", type=float, metavar="L", help="and up to this one")


def simulate(parser: ArgumentParser) -> None:
    sky_options(parser, with_map=False)
    polarisation(parser, with_map=False)
    workers(parser).add_argument(
        "-n", "--count", type=int, default=100, metavar="N", help="realisations (default: 100)"
    )


def demo(parser: ArgumentParser) -> None:
    parser.add_argument("--nside", type=int, default=512, metavar="N", help="default: 512")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument(
        "--bands", type=int, metavar="WIDTH", help="draw the acoustic peaks, in bands this wide"
    )


def mask(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--nside", type=int, required=True, metavar="N")
    add("--frame", type=str.lower, choices=FRAMES, default="galactic", help="default: galactic")
    flag(parser, "--paper", "remove |b| < 13 deg and 700 random sources: 24%% of the sky")
    add("--latitude", metavar="ANGLE", help="remove the band within this of the equator")
    add("--sources", metavar="FILE", help="remove discs about the sources of a catalogue")
    add("--random-sources", type=int, metavar="N", help="remove N discs at random")
    add("--radius", metavar="ANGLE", help="of those discs")
    add("--seed", type=int, default=0, help="of the random discs (default: 0)")
    add("--disc", nargs=3, metavar=("LON", "LAT", "RADIUS"), help="keep only this disc")
    add("--hemisphere", nargs=2, type=float, metavar=("LON", "LAT"), help="keep only this half")
    flag(parser, "--symmetric", "also mask the antipode of every gap")
