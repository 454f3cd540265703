"""Arguments of the commands that compare parts of the sky."""

from argparse import ArgumentParser

from .common import FRAMES, analysis, flag, workers
from .sky import sky_options


def hemispheres(parser: ArgumentParser) -> None:
    sky_options(parser)
    group = analysis(parser, fit=False)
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
    workers(parser).add_argument(
        "-n",
        "--count",
        type=int,
        metavar="N",
        help="give a scan's p-values, from N skies of --theory",
    )
