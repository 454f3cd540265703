"""The command line. It holds no science, and imports none until the arguments are parsed."""

import functools
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .._base.errors import InputError, SphmexhatWarning
from .arguments import build_parser


def _say(kind: str, message: Any) -> None:
    text = " ".join(str(message).split())
    print(
        f"sphmexhat: {kind}: " + "".join(c if c.isprintable() else "?" for c in text),
        file=sys.stderr,
    )


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 for bad input."""
    say_once = functools.cache(_say)  # reading a file makes Python forget what it has shown
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say_once("warning", str(message))
        warnings.simplefilter("default", SphmexhatWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # between libraries, and not the user's
        try:
            args = build_parser().parse_args(argv)
            os.environ.setdefault("MPLBACKEND", "Agg")
            importlib.import_module(".commands", __name__).run(args)  # and so numpy and the rest
            sys.stdout.flush()
        except InputError as error:
            _say("error", error)
            return 2
        except MemoryError as error:
            _say("error", f"out of memory ({error}): use a lower resolution, or a larger machine")
            return 2
        except BrokenPipeError:  # the reader of the table has gone
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
    return 0
