"""The commands' arguments."""

from argparse import Action, ArgumentParser
from typing import Any, NoReturn

from ..._base.errors import InputError, warn
from ..._base.version import __version__
from . import cartesian, sky, studies
from .common import SACC_COMMANDS, outputs


class _Store(Action):
    """An option that holds one value, and says so if it is given a second."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        if flag and getattr(namespace, self.dest) not in (self.default, values):
            shown = " ".join(map(str, values)) if isinstance(values, list) else values
            remedy = "multiply the masks into one file" if flag.endswith("mask") else "give it once"
            warn(f"{flag} is repeated, and only the last is used, {shown}: {remedy}")
        setattr(namespace, self.dest, values)


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # a new flag must not break a script
        self.register("action", None, _Store)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


_COMMANDS = {
    "demo": (sky.demo, "the paper's CMB experiment, on a simulated sky"),
    "sky": (sky.spectrum, "the spectrum of a masked HEALPix map"),
    "cross": (sky.cross, "every spectrum within and between many maps, with one covariance"),
    "hemispheres": (studies.hemispheres, "compare halves of the sky, or scan every axis"),
    "local-variance": (studies.local_variance, "the dipole of the variance in discs, and its p"),
    "simulate": (
        sky.simulate,
        "simulate skies (default theory: planck), and check the predictions",
    ),
    "mask": (sky.mask, "make a HEALPix mask"),
    "grid": (cartesian.grid, "the spectrum of an image or a cube"),
    "series": (cartesian.series, "the spectrum of an uneven light curve"),
}


def build_parser() -> ArgumentParser:
    parser = _Parser(prog="sphmexhat", description="Mexican-hat power spectra of data with gaps.")
    parser.add_argument("--version", action="version", version=f"sphmexhat {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_arguments, text) in _COMMANDS.items():
        command = commands.add_parser(name, help=text, description=text[0].upper() + text[1:] + ".")
        add_arguments(command)
        outputs(command, plot=name != "mask", sacc=name in SACC_COMMANDS)
    return parser
