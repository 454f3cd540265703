"""Outputs: checked before the work, written atomically."""

import os
import secrets
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .._base.errors import InputError, OutputExistsError
from .._base.paths import resolved, split_parts
from .._base.types import PathLike

TABLE_ENDINGS = (".ecsv", ".fits", ".json", ".csv")
SACC_ENDING = ".sacc"
RESULT_ENDINGS = (*TABLE_ENDINGS, SACC_ENDING)
MAP_ENDINGS = (".fits", ".fits.gz")
FIGURE_ENDINGS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def ending_of(path: PathLike, endings: Collection[str]) -> str:
    for ending in endings:
        if os.fspath(path).lower().endswith(ending):
            return ending
    raise InputError(f"{path} has no known ending: use one of {', '.join(endings)}")


def _scratch(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(4)}.{target.name[-100:]}")


def _unwritable(path: PathLike, error: OSError) -> InputError:
    return InputError(f"cannot write {path}: {error.strerror}; choose another place or name")


def check_output(path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse now an output that would fail, or do harm, later."""
    target = resolved(path)
    try:
        if target.exists():
            files = (resolved(split_parts(one)[0]) for one in inputs)
            if any(os.path.exists(one) and target.samefile(one) for one in files):
                raise InputError(f"{path} is also an input: choose another name for the output")
            if not target.is_file():
                raise InputError(f"{path} is not a regular file: give a file name")
            if not overwrite:
                raise OutputExistsError(
                    f"{path} exists: choose another name, or pass overwrite=True (--overwrite)"
                )
        trial = _scratch(target)
        trial.touch(exist_ok=False)
        trial.unlink()
    except InputError:
        raise
    except OSError as error:
        raise _unwritable(path, error) from None


@contextmanager
def atomic(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """A temporary file that takes the place of `path` once it is whole, and keeps its mode."""
    target = resolved(path)
    check_output(path, overwrite=overwrite)
    scratch = _scratch(target)
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        scratch.unlink(missing_ok=True)
