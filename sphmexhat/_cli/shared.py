"""Arguments that several commands translate in the same way."""

from argparse import Namespace
from typing import Any

from .._base.errors import InputError


def picked(args: Namespace, *names: str) -> dict[str, Any]:
    """The arguments that are options of the same name."""
    return {name: getattr(args, name) for name in names}


def number_or_text(text: str | None) -> Any:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def bands_in(words: list[str] | None) -> Any:
    """Give a width or a file's path alone, and edges as a list."""
    given = [number_or_text(word) for word in words or ()]
    if len(given) > 1 and any(isinstance(item, str) for item in given):
        raise InputError("--bands takes numbers, or one file: put the maps before it")
    given = [int(item) if isinstance(item, float) and item.is_integer() else item for item in given]
    return given[0] if len(given) == 1 else given or None


def only_with(args: Namespace, condition: Any, needed: str, *names: str) -> None:
    """Refuse arguments that would otherwise be ignored."""
    for name in () if condition else names:
        if (value := getattr(args, name, None)) is not None and value is not False:
            remedy = "add that, or leave it out" if needed.startswith("--") else "leave it out"
            raise InputError(f"--{name.replace('_', '-')} needs {needed}: {remedy}")


def fitted(args: Namespace, estimator: Any, spectrum: Any, theory: Any) -> list[Any]:
    """The fit that was asked for, if any."""
    if args.fit is None:
        return []
    return [estimator.fit(spectrum, theory if args.fit == "amplitude" else args.fit)]
