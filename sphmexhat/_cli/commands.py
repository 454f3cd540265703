"""What every command does: check the outputs, compute, then write and print."""

import importlib
import itertools
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

from .._base.errors import InputError, import_extra, warn
from .._base.paths import resolved, split_parts
from .._io.output import (
    FIGURE_ENDINGS,
    MAP_ENDINGS,
    RESULT_ENDINGS,
    SACC_ENDING,
    TABLE_ENDINGS,
    atomic,
    check_output,
    ending_of,
)
from .._results.fit import Fit
from .arguments.common import SACC_COMMANDS
from .executors import open_executor

_MODULES = ("sky", "cross", "studies", "cartesian")
_OUTPUTS = ("output", "plot", "checkpoint")


def _command(name: str) -> Callable[[Namespace], list[Any]]:
    """The function of a command's name, from the module that defines it."""
    for module in (importlib.import_module(f".{one}", __package__) for one in _MODULES):
        function: Any = getattr(module, name.replace("-", "_"), None)
        if getattr(function, "__module__", None) == module.__name__:
            return function
    raise LookupError(f"no module defines the command {name}")


def _names(stem: str, ending: str) -> Iterator[str]:
    return itertools.chain([stem + ending], (f"{stem}-{i}{ending}" for i in itertools.count(2)))


def _free_name(stem: str, ending: str, args: Namespace) -> str:
    """One that the command does not use; and that no file has, unless it may be overwritten."""
    used = {resolved(path) for path in (*_inputs(args), *_outputs(args).values())}
    return next(
        name
        for name in _names(stem, ending)
        if resolved(name) not in used and (args.overwrite or not os.path.exists(resolved(name)))
    )


def _outputs(args: Namespace) -> dict[str, str]:
    return {name: path for name in _OUTPUTS if (path := getattr(args, name, None)) is not None}


def _inputs(args: Namespace) -> list[str]:
    values = (value for name, value in vars(args).items() if name not in (*_OUTPUTS, "command"))
    words = (word for value in values for word in (value if isinstance(value, list) else [value]))
    paths = (str(split_parts(word)[0]) for word in words if isinstance(word, str))
    return [path for path in paths if os.path.isfile(resolved(path))]


def _check_outputs(args: Namespace) -> None:
    outputs, inputs = _outputs(args), _inputs(args)
    if len({resolved(path) for path in outputs.values()}) < len(outputs):
        raise InputError("two outputs have the same name: give each its own")
    tables = RESULT_ENDINGS if args.command in SACC_COMMANDS else TABLE_ENDINGS
    endings = {"plot": FIGURE_ENDINGS, "output": MAP_ENDINGS if args.command == "mask" else tables}
    for name, path in outputs.items():
        if name in endings and ending_of(path, endings[name]) == SACC_ENDING:
            import_extra("sacc", "sacc")
            if args.bands is None:
                raise InputError("SACC is for bands, which have windows: give --bands")
        check_output(path, overwrite=args.overwrite or name == "checkpoint", inputs=inputs)


def _save_tables(results: list[Any], args: Namespace) -> None:
    """The first at the path given, and each of the others beside it, such as out-fit.ecsv."""
    results[0].write(args.output, overwrite=args.overwrite)
    split = -len(ending_of(args.output, RESULT_ENDINGS))
    ending = ".ecsv" if args.output[split:].lower() == SACC_ENDING else args.output[split:]
    for result in results[1:]:
        stem = f"{args.output[:split]}-{type(result).__name__.lower()}"
        result.write(path := _free_name(stem, ending, args), overwrite=args.overwrite)
        if path == stem + ending:
            print(f"wrote {path} beside {args.output}", file=sys.stderr)
        else:
            warn(f"{stem}{ending} exists and is kept: this run's is {path}")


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
            args.plot = _free_name("sphmexhat-demo", ".png", args)
        _check_outputs(args)
        wanted = getattr(args, "progress", False) or sys.stderr.isatty() or args.command == "demo"
        args.progress, args.executor = wanted and not args.quiet, executor
        shown = _command(args.command)(args)
    if not shown:
        return
    try:
        if args.output is not None:
            _save_tables(shown, args)
        if args.plot is not None:
            fits = [one for one in shown if isinstance(one, Fit) and one.spectrum is not None]
            drawn = next(result for result in fits + shown if hasattr(result, "plot")).plot()
            _save_figure(drawn.figure, args.plot, args.overwrite)
    finally:
        print("\n\n".join(map(repr, shown)))
    if args.command == "demo":
        print(f"wrote {args.plot}", file=sys.stderr)
