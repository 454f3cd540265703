"""What a result was made from, so that debiasing it or fitting it needs nothing else."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from .._base.arrays import Array
from .._base.units import NONE, Unit, parse_unit
from .._core.components import Pair
from .._core.error_model import ErrorModel
from .._core.noise import Noise

Blocks = dict[Any, Array]
"""One spectrum's windows [row, l], by the label of each true spectrum. Its own comes first."""

_ARRAYS = (
    "scales",
    "noise",
    "from_theory",
    "levels",
    "leaks",
    "octaves",
    "expected",
    "masked_spectra",
    "variances",
)
_OF_A_NOISE = ("variance", "spectrum", "typical", "imbalance")
_MOST_SAVED_VARIANCES = 2**14  # of a field: a light curve's error bars, but no large map


class _Modelled(Protocol):
    def model_units(self, units: Sequence[Unit | None]) -> list[Unit | None]: ...


@dataclass(frozen=True)
class Correction:
    """What was done to the plain power, scale by scale."""

    matrix: Array
    """[scale, spectrum, spectrum]."""
    offset: Array
    """Flat, as the power is."""

    def applied(self, values: Array) -> Array:
        """The matrix times `values` [spectrum and scale, ...]."""
        split = values.reshape(self.matrix.shape[1], len(self.matrix), -1)
        return (self.matrix @ split.swapaxes(0, 1)).swapaxes(0, 1).reshape(values.shape)

    def __call__(self, power: Array) -> Array:
        return self.applied(power) + self.offset


@dataclass(frozen=True, eq=False, kw_only=True)
class Origin:
    """Its arrays cover all the estimator's outputs and scales, whichever the result keeps."""

    pairs: tuple[Pair, ...]
    """The outputs of each of the result's spectra."""
    members: tuple[tuple[Pair, ...], ...] = ()
    """If they were combined: the pairs that each is the mean of. `pairs` has the first of those."""
    scales: Array
    """The estimator's scales that each of them has."""
    data: ErrorModel
    """The data's own power and smooth spectra, and their noise, if a file could keep it."""
    noise: Array
    """[output, scale]: the power of that noise."""
    from_theory: Array
    """[output, output]: the spectra in which the errors rest on the theory, and not on `data`."""
    levels: Array
    """[output, output, scale]: the power that the errors rest on, with the noise."""
    leaks: Array | None = None
    """[output, output, scale, octave]: what the windows of bands add to it, from each octave."""
    octaves: Array | None = None
    """[output, output, octave]: the size there of the spectra that leak."""
    expected: Array | None = None
    """For bands: the theory through the plain windows, in all the estimator's rows."""
    is_exact: bool = False
    is_null: bool = False
    """Whether the theory was zero."""
    noise_is_unknown: bool = False
    """Whether a noise was given, of which an earlier release's file keeps not even the power."""
    units: tuple[Unit | None, ...] = ()
    """[field]: the unit that it was measured in."""
    power_unit: Unit | None = None
    """The unit of the power, which an earlier release recorded in place of those."""
    gaps: tuple[Array | None, ...] = ()
    """[field]: the gaps that the data had and the mask did not."""
    masked_spectra: Array | None = None
    """[output, mode]: the masked fields' smoothed spectra, for the paper's filters."""
    variances: Array | None = None
    """For those on the sky: what tells the power beyond the band limit, if that can matter."""
    windows: tuple[Blocks, ...] | None = None
    """The windows of each of the result's spectra, if it is in bands."""
    correction: Correction | None = None

    def __deepcopy__(self, memo: Any) -> "Origin":
        return self

    def model_units(self, pipeline: _Modelled) -> list[Unit | None]:
        """The units that a theory is converted to."""
        if self.units:
            return pipeline.model_units(self.units)
        return [self.power_unit] * len(pipeline.model_units([None]))

    def of_rows(self, values: Array) -> Array:
        """The result's own rows of [output, output, scale]."""
        return np.concatenate([values[pair][self.scales] for pair in self.pairs])

    def with_windows(self, windows: Sequence[Blocks]) -> "Origin":
        """Take these windows, which have all the estimator's scales."""
        return replace(self, windows=_at(windows, self.scales))

    def part(self, places: Sequence[int], kept: Array) -> "Origin":
        """Keep some of the result's spectra, at some of its scales."""
        windows = None if self.windows is None else _at([self.windows[i] for i in places], kept)
        pairs = tuple(self.pairs[i] for i in places)
        members = tuple(self.members[i] for i in places if self.members)
        return replace(
            self, pairs=pairs, members=members, scales=self.scales[kept], windows=windows
        )

    def averaged(
        self, places: Sequence[Sequence[int]], windows: Sequence[Blocks] | None
    ) -> "Origin":
        """Describe the means of groups of the result's spectra, which have these windows."""
        members = tuple(tuple(self.pairs[i] for i in group) for group in places)
        frozen = None if windows is None else _at(windows, self.scales)
        return replace(
            self, pairs=tuple(group[0] for group in members), members=members, windows=frozen
        )

    def divided(self, bias: float) -> "Origin":
        """Describe the same spectra, divided by a constant."""
        size, count = self.noise.shape[1], len(self.pairs)
        old = self.correction or Correction(
            np.tile(np.eye(count), (size, 1, 1)), np.zeros(size * count)
        )
        return replace(self, correction=Correction(old.matrix / bias, old.offset / bias))


def _at(windows: Sequence[Blocks], rows: Array) -> tuple[Blocks, ...]:
    def kept(block: Array) -> Array:
        result = block if rows.size == len(block) else block[rows]
        result.flags.writeable = False
        return result

    return tuple({label: kept(block) for label, block in blocks.items()} for blocks in windows)


def packed(origin: Origin) -> dict[str, Any]:
    """Pack an origin for JSON, without its windows. The arrays are a NumPy archive in base 64."""
    data = origin.data
    arrays = {name: getattr(origin, name) for name in _ARRAYS}
    arrays |= {"spectra": data.spectra, "power": data.power}
    arrays |= {f"gaps_{i}": gaps for i, gaps in enumerate(origin.gaps)}
    if origin.correction is not None:
        arrays |= vars(origin.correction)
    if all(noise.variance.size <= _MOST_SAVED_VARIANCES for noise in data.noises):
        for i, noise in enumerate(data.noises):
            arrays |= {f"{name}_{i}": getattr(noise, name) for name in _OF_A_NOISE}
    file = io.BytesIO()
    np.savez_compressed(file, **{name: x for name, x in arrays.items() if x is not None})
    units = [None if unit is None else str(unit) for unit in (origin.power_unit, *origin.units)]
    flags = {name: getattr(origin, name) for name in ("is_exact", "is_null", "noise_is_unknown")}
    record = {
        "pairs": origin.pairs,
        "members": origin.members,
        "units": units,
        "fields": len(origin.gaps),
    }
    return record | flags | {"arrays": base64.b64encode(file.getvalue()).decode()}


def unpacked(record: Mapping[str, Any]) -> Origin:
    """The inverse of `packed`."""
    arrays = dict(np.load(io.BytesIO(base64.b64decode(record["arrays"])), allow_pickle=False))
    noises = tuple(
        Noise(*(arrays.get(f"{name}_{i}") for name in _OF_A_NOISE))  # type: ignore[arg-type]
        for i in range(sum(name.startswith("variance_") for name in arrays))
    )
    unit, *units = (None if name is None else parse_unit(name) or NONE for name in record["units"])
    none = np.zeros_like(arrays["from_theory"])
    return Origin(
        pairs=tuple((i, j) for i, j in record["pairs"]),
        members=tuple(tuple((i, j) for i, j in group) for group in record["members"]),
        data=ErrorModel(arrays["spectra"], arrays["power"], none, noises),
        units=tuple(units),
        power_unit=unit,
        gaps=tuple(arrays.get(f"gaps_{i}") for i in range(record["fields"])),
        correction=Correction(arrays["matrix"], arrays["offset"]) if "matrix" in arrays else None,
        **{name: record[name] for name in ("is_exact", "is_null", "noise_is_unknown")},
        **{name: arrays[name] for name in _ARRAYS if name in arrays},
    )
