"""Arguments that several commands share."""

from argparse import ArgumentParser
from typing import Any

FRAMES = ("galactic", "equatorial", "ecliptic")
B_MODE_FITS = ("r", "lensing", "r+lensing")
SACC_COMMANDS = ("sky", "cross", "demo")


def flag(group: Any, name: str, text: str) -> None:
    group.add_argument(name, action="store_true", help=text)


def outputs(parser: ArgumentParser, plot: bool, sacc: bool) -> None:
    group = parser.add_argument_group("output")
    kinds = ".ecsv, .fits, .json or .csv" if plot else ".fits or .fits.gz"
    kinds += "; or .sacc, with --bands" * sacc
    group.add_argument("-o", "--output", metavar="FILE", required=not plot, help=kinds)
    if plot:
        group.add_argument("--plot", metavar="FILE", help="a figure: .png, .pdf or .svg")
        flag(group, "--progress", "show progress even when standard error is no terminal")
    flag(group, "--overwrite", "replace existing output files")
    flag(group, "--quiet", "show no progress")


def numerics(group: Any, threads: bool = True) -> None:
    group.add_argument("--epsilon", type=float, default=1e-3, help="the paper's (default: 1e-3)")
    if threads:
        group.add_argument("--threads", type=int, metavar="N", help="default: all usable cores")


def analysis(parser: ArgumentParser, fits: tuple[str, ...] = ("amplitude", "powerlaw")) -> Any:
    group = parser.add_argument_group("analysis")
    flag(group, "--debias", "divide out the mask's bias")
    if fits:
        more = "; r and the amplitude of lensing are fitted to BB" * ("r" in fits)
        group.add_argument("--fit", choices=fits, help="amplitude needs --theory" + more)
    return group


def workers(parser: ArgumentParser, seeded: bool = True) -> Any:
    group = parser.add_argument_group("simulations" if seeded else "several maps")
    if seeded:
        group.add_argument("--seed", type=int, default=0, help="default: 0")
    group.add_argument("--checkpoint", metavar="FILE", help="save here as the run goes, and resume")
    where = group.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="run in N local processes")
    where.add_argument("--dask", metavar="ADDRESS", help="run on a Dask scheduler")
    flag(where, "--mpi", "run on the ranks of mpiexec; rank 0 directs")
    group.add_argument("--worker-threads", type=int, default=1, metavar="N", help="default: 1")
    return group
