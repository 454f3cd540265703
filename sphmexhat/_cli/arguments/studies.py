"""Arguments of the commands that compare parts of the sky."""

from argparse import ArgumentParser, BooleanOptionalAction
from typing import Any

from .common import FRAMES, analysis, flag, workers
from .sky import exact_errors, polarisation, sky_options


def _inputs(parser: ArgumentParser) -> None:
    sky_options(parser)
    parser.add_argument("more", nargs="*", default=[], help="with --pol, the files of (Q and) U")
    polarisation(parser, with_map=True, what="study EE or BB").add_argument(
        "--spectrum", type=str.upper, choices=("EE", "BB"), help="default: EE"
    )


def _comparison(parser: ArgumentParser, count: str) -> Any:
    group = workers(parser)
    add = group.add_argument
    add("-n", "--count", type=int, metavar="N", help=count)
    add("--sims", nargs="+", metavar="MAP", help="or with your own: files, or a quoted pattern")
    add("--noise-sims", nargs="+", metavar="MAP", help="as many maps, added to those in order")
    add(
        "--boost",
        nargs="?",
        const=1.0,
        type=float,
        metavar="FACTOR",
        help="give the skies of --theory the Doppler boost, with this boost factor (default: 1)",
    )
    return group


def hemispheres(parser: ArgumentParser) -> None:
    _inputs(parser)
    group = analysis(parser, fits=())
    exact_errors(group)
    add = group.add_argument
    add(
        "--axis",
        nargs=2,
        type=float,
        metavar=("LON", "LAT"),
        help="degrees (default: galactic 0 45)",
    )
    add("--axis-frame", type=str.lower, choices=FRAMES, help="of --axis (default: the map's)")
    flag(group, "--symmetric", "also mask the antipode of every gap")
    add("--regions", metavar="MAP", help="in place of two halves, the regions of a map of labels")
    flag(group, "--scan", "scan every axis")
    add("--axes", type=int, metavar="N", help="axes to scan (default: 768)")
    add("--radius", metavar="ANGLE", help="scan opposite discs of this radius (default: 90deg)")
    add("--min-kept", type=float, metavar="X", help="the least kept fraction of a cap, such as 0.5")
    _comparison(parser, "give a scan's p-values, from N skies of --theory").add_argument(
        "--mean-field",
        action=BooleanOptionalAction,
        help="subtract the simulations' mean asymmetry (default: only that of --sims)",
    )


def local_variance(parser: ArgumentParser) -> None:
    _inputs(parser)
    parser.set_defaults(debias=False)
    parser.epilog = (
        "With --sigma or --ell it goes scale by scale; without, it takes the map itself."
    )
    group = parser.add_argument_group("analysis")
    add = group.add_argument
    add("--radius", metavar="ANGLE", help="of the discs (default: 8deg)")
    add("--axes", type=int, metavar="N", help="the number of discs (default: 3072)")
    add("--min-kept", type=float, metavar="X", help="a disc's least kept fraction (default: 0.1)")
    flag(group, "--symmetric", "also mask the antipode of every gap")
    flag(group, "--keep-dipole", "do not remove the map's own dipole")
    _comparison(parser, "compare with N skies of --theory (default: 1000)")
