"""What every command does: check the outputs, compute, then write and print."""

import importlib
import itertools
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from .._base.errors import InputError
from .._base.paths import resolved
from .._io.output import FIGURE_ENDINGS, MAP_ENDINGS, TABLE_ENDINGS, atomic, check_output, ending_of
from .executors import open_executor

_MODULES = ("sky", "studies", "cartesian")
_OUTPUTS = ("output", "plot", "checkpoint")


def _command(name: str) -> Callable[[Namespace], list[Any]]:
    """The function of a command's name, from the module that defines it."""
    for module in (importlib.import_module(f".{one}", __package__) for one in _MODULES):
        function: Any = getattr(module, name.replace("-", "_"), None)
        if getattr(function, "__module__", None) == module.__name__:
            return function
    raise LookupError(f"no module defines the command {name}")


def _free_name(stem: str, overwrite: bool) -> str:
    names = itertools.chain([f"{stem}.png"], (f"{stem}-{i}.png" for i in itertools.count(2)))
    return next(name for name in names if overwrite or not os.path.lexists(name))


def _check_outputs(args: Namespace) -> None:
    outputs = {name: path for name in _OUTPUTS if (path := getattr(args, name, None)) is not None}
    words = (value for name, value in vars(args).items() if name not in _OUTPUTS)
    inputs = [word for word in words if isinstance(word, str) and os.path.isfile(resolved(word))]
    if len({resolved(path) for path in outputs.values()}) < len(outputs):
        raise InputError("two outputs have the same name: give each its own")
    for name, path in outputs.items():
        if name != "checkpoint":
            endings = MAP_ENDINGS if args.command == "mask" else TABLE_ENDINGS
            ending_of(path, FIGURE_ENDINGS if name == "plot" else endings)
        check_output(path, overwrite=args.overwrite or name == "checkpoint", inputs=inputs)


def _save_figure(figure: Any, path: str, overwrite: bool) -> None:
    import matplotlib.pyplot as plt

    with atomic(path, overwrite=overwrite) as scratch:
        figure.savefig(scratch, format=ending_of(path, FIGURE_ENDINGS)[1:], dpi=130)
    plt.close(figure)


def run(args: Namespace) -> None:
    with open_executor(args) as (directs, executor):
        if not directs:
            return
        if args.command == "demo" and args.plot is None:
            args.plot = _free_name("sphmexhat-demo", args.overwrite)
        _check_outputs(args)
        wanted = getattr(args, "progress", False) or sys.stderr.isatty() or args.command == "demo"
        args.progress, args.executor = wanted and not args.quiet, executor
        shown = _command(args.command)(args)
    if not shown:
        return
    # The first result is saved and the first that can be is plotted; all are printed.
    try:
        if args.output is not None:
            shown[0].write(args.output, overwrite=args.overwrite)
        if args.plot is not None:
            drawn = next(result for result in shown if hasattr(result, "plot")).plot()
            _save_figure(drawn.figure, args.plot, args.overwrite)
    finally:
        print("\n\n".join(map(repr, shown)))
    if args.command == "demo":
        print(f"wrote {args.plot}", file=sys.stderr)
