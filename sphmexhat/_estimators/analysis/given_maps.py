"""The user's own maps, many at a time: listed here, and read where they are measured."""

import glob
import hashlib
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ..._base.arrays import digest
from ..._base.errors import InputError, MissingFileError, warn
from ..._base.frames import common_frame
from ..._base.paths import names_a_file, resolved, split_parts
from ..._base.samples import Samples, as_samples, either, is_path
from ..._base.types import MapsLike, PathLike
from ..._base.units import Unit
from ..._io.maps.stokes import Stokes
from ..pipeline import Pipeline

Reader = Callable[[PathLike], Any]

_MOST_NAMED = 5


@dataclass(frozen=True)
class Given:
    """One map: an array or a file, or the sum of several."""

    name: str
    parts: tuple[Any, ...]
    fingerprint: str
    """It changes when a file does, so that a checkpoint never stands in for other data."""

    def load(self, pipeline: Pipeline, unit: Unit | None, read: Reader | None) -> list[Samples]:
        """Read its fields. They are converted to `unit`, or taken to be in it, if that is given."""
        total: list[Samples] = []
        for part in self.parts:
            data = read(part) if read is not None and is_path(part) else part
            loaded = [field.to(unit, "the map") for field in pipeline.load_maps(data)]
            total = [_sum(a, b) for a, b in zip(total, loaded, strict=True)] if total else loaded
        return total

    def blame(self, error: Exception) -> str:
        return f"{self.name}: {error}"


def frame_of(field: Samples) -> str | None:
    return getattr(field, "frame", None)


def _sum(a: Samples, b: Samples) -> Samples:
    common_frame({"the signal": frame_of(a), "the noise": frame_of(b)})
    b = b.to(a.unit, "the noise")
    values = np.add(a.filled(0), b.filled(0), dtype=np.result_type(a.values, b.values, float))
    return replace(a, values=values, gaps=either(a.gaps, b.gaps), unit=b.unit)


def is_pattern(item: Any) -> bool:
    return is_path(item) and glob.has_magic(os.fspath(item)) and not names_a_file(item)


def _in_counting_order(path: str) -> list[Any]:
    """sim_2 comes before sim_10."""
    return [int(text) if i % 2 else text for i, text in enumerate(re.split(r"(\d+)", path))]


def _file(path: PathLike) -> Given:
    file, parts = split_parts(path)
    target = f"{resolved(file)}{''.join(f'[{part}]' for part in parts)}"
    try:
        state = resolved(file).stat()
    except OSError as error:
        raise MissingFileError(f"cannot read {path}: {error.strerror}; check its name") from None
    identity = os.fsencode(f"{target} {state.st_size} {state.st_mtime_ns}")
    return Given(os.fspath(path), (target,), hashlib.sha256(identity).hexdigest()[:16])


def _fingerprint(values: Any, name: str) -> str:
    samples = as_samples(values, name)
    return f"{digest(samples.values, samples.gaps)}{samples.unit or ''}"


def _expand(item: Any, name: str) -> list[Given]:
    """The maps that one item stands for."""
    if isinstance(item, tuple) and len(item) == 2:
        signals, noises = (_each(part) if _is_many(part) else _expand(part, name) for part in item)
        if len(signals) != len(noises):
            raise InputError(
                f"there are {len(signals)} signal maps and {len(noises)} noise maps: give as many "
                "of each, or a list of (signal, noise) pairs"
            )
        return [
            Given(
                a.name if a.name == b.name else f"{a.name} + {b.name}",
                a.parts + b.parts,
                f"{a.fingerprint}+{b.fingerprint}",
            )
            for a, b in zip(signals, noises, strict=True)
        ]
    if is_pattern(item):
        paths = sorted(glob.glob(os.path.expanduser(item)), key=_in_counting_order)
        if not paths:
            raise MissingFileError(f"no file matches {item}: check the pattern")
        return [_file(path) for path in paths]
    if is_path(item):
        return [_file(item)]
    if isinstance(item, Stokes):
        rows = [_fingerprint(row, name) for row in (item.i, item.q, item.u) if row is not None]
        return [Given(name, (item,), ",".join([str(item.convention), *rows]))]
    if isinstance(item, list | tuple) and not isinstance([*item, 0][0], Real):  # (I,) Q and U
        members = [
            _file(x) if is_path(x) else Given(name, (x,), _fingerprint(x, name)) for x in item
        ]
        whole = [member.parts[0] for member in members]
        return [Given(members[0].name, (whole,), ",".join(one.fingerprint for one in members))]
    return [Given(name, (item,), _fingerprint(item, name))]


def _is_many(item: Any) -> bool:
    """Whether it is a pattern or a list of maps, and not a list of one map's numbers."""
    return is_pattern(item) or (isinstance(item, list) and not isinstance([*item, 0][0], Real))


def _each(maps: Any) -> list[Given]:
    items = [maps] if is_path(maps) else maps
    return [one for i, item in enumerate(items) for one in _expand(item, f"map {i}")]


def listed(maps: MapsLike, name: str) -> list[Given]:
    """Every map that was given, in order. No file is read yet."""
    if isinstance(maps, tuple) and len(maps) == 2:
        if not all(map(_is_many, maps)):
            raise InputError(
                f"{name}=(a, b) could mean two things: write [a, b] for two maps, or [(a, b)] for "
                "their sum"
            )
        maps = [maps]
    lone = isinstance(maps, Samples | Stokes) or getattr(maps, "ndim", 2) < 2
    if lone or isinstance(maps, Mapping) or not (is_path(maps) or isinstance(maps, Iterable)):
        raise InputError(
            f"{name} is no list of maps: give a list of arrays or paths, or a pattern such as "
            "'sims/*.fits'"
        )
    if not (entries := _each(maps)):
        raise InputError(f"{name} is empty: give at least one map")
    # Results list maps by name, so two that differ cannot have the same one.
    prints: dict[str, list[str]] = {}
    for place, entry in enumerate(entries):
        if entry.fingerprint not in (known := prints.setdefault(entry.name, [])):
            known.append(entry.fingerprint)
        if repeat := known.index(entry.fingerprint):
            entries[place] = replace(entry, name=f"{entry.name} ({repeat + 1})")
    return entries


def report(reasons: Sequence[str], total: int) -> None:
    """Name the maps that could not be used."""
    if len(reasons) == total:
        raise InputError(reasons[0])
    if reasons:
        more = f"; and {rest} more" if (rest := len(reasons) - _MOST_NAMED) > 0 else ""
        warn(
            f"{len(reasons)} of {total} maps are left out, and listed in the result's failures. "
            f"{'; '.join(reasons[:_MOST_NAMED])}{more}"
        )
