"""The error and the warning that the package raises."""

import importlib
import inspect
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class MissingFileError(InputError, FileNotFoundError):
    """An input file does not exist."""


class OutputExistsError(InputError, FileExistsError):
    """An output file exists, and overwriting was not asked for."""


class SphmexhatWarning(UserWarning):
    """A guess that was made, or a reason to distrust a result."""


_openings: ContextVar[tuple[str, ...]] = ContextVar("openings", default=())
_categories: ContextVar[tuple[type[Warning], ...]] = ContextVar("categories", default=())
_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)


@contextmanager
def _holding(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def silenced(*openings: str) -> Iterator[None]:
    """Drop the package's warnings that begin with one of `openings`, in this thread alone.

    With no openings nothing is dropped, and with "" all of them are.
    """
    with _holding(_openings, _openings.get() + openings):
        yield


class _ByContext(type):
    """A class that stands for a warning filter's text and category, and asks the current thread."""

    def match(cls, text: str) -> bool:
        if (heard := _heard.get()) is not None:
            heard.append(text)
        return True

    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _categories.get())


class _Ignored(Warning, metaclass=_ByContext):
    """It matches the warnings that the current thread is `ignoring`."""


_FILTER = ("ignore", _Ignored, _Ignored, None, 0)
_filtering = threading.Lock()
_open_blocks: list[Any] = []  # for each, the list of filters that it found


@contextmanager
def ignoring(category: type[Warning]) -> Iterator[list[str]]:
    """Drop a library's warnings of a category, in this thread alone.

    It gives a list of the text of every warning that the block issues. `catch_warnings` would
    swap the filters of the whole process, which two threads then restore in the wrong order. Here
    all blocks share one filter, which is inert in other threads and leaves with the last block.
    """
    heard: list[str] = []
    with _filtering:
        filters: Any = warnings.filters
        _open_blocks.append(filters)
        if filters[:1] != [_FILTER]:
            filters.insert(0, _FILTER)
        # Otherwise a warning that was once shown would not reach the filters again.
        warnings._filters_mutated()  # type: ignore[attr-defined]  # noqa: SLF001
    try:
        with _holding(_categories, (*_categories.get(), category)), _holding(_heard, heard):
            yield heard
    finally:
        with _filtering:
            _open_blocks.pop(next(i for i, one in enumerate(_open_blocks) if one is filters))
            if not any(one is filters for one in _open_blocks):
                for _ in range(filters.count(_FILTER)):
                    filters.remove(_FILTER)


def warn(message: str) -> None:
    """Issue a warning that points at the user's own line."""
    if message.startswith(_openings.get()):
        return
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SphmexhatWarning, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module}, which is not installed: install sphmexhat with its "
            f"[{extra}] extra"
        ) from error
