"""The error and the warning that the package raises."""

import importlib
import inspect
import os
import warnings
from types import FrameType, ModuleType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class MissingFileError(InputError, FileNotFoundError):
    """An input file does not exist."""


class OutputExistsError(InputError, FileExistsError):
    """An output file exists, and overwriting was not asked for."""


class SphmexhatWarning(UserWarning):
    """A guess that was made, or a reason to distrust a result."""


def warn(message: str) -> None:
    """Issue a warning that points at the user's own line."""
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
