"""Turn what users pass into clean arrays. Inputs are never modified."""

import os
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self, TypeGuard

import astropy.units as u
import numpy as np

from .arrays import Array, chunks
from .errors import InputError, warn
from .limits import MAX_SCALES
from .types import PathLike
from .units import Unit, factor, quantities

_UNSEEN_DIGITS = 1.6375


@dataclass(frozen=True)
class Samples:
    """Real values with their unit. `gaps` is True where there is no value, or None."""

    values: Array
    gaps: Array | None = None
    unit: Unit | None = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.filled(np.nan), dtype, copy=copy)

    def to(self, unit: Unit | None, name: str) -> Self:
        """In `unit`, which is taken as a statement if the values have none."""
        if unit is None:
            return self
        scale = factor(self.unit, unit, name)
        values = self.values if scale == 1 else np.multiply(self.values, scale, dtype=float)
        return replace(self, values=values, unit=unit)

    def flat(self) -> "Samples":
        gaps = None if self.gaps is None else self.gaps.reshape(-1)
        return Samples(self.values.reshape(-1), gaps, self.unit)

    def filled(self, value: float) -> Array:
        return self.values if self.gaps is None else np.where(self.gaps, value, self.values)


def is_path(value: Any) -> TypeGuard[PathLike]:
    return isinstance(value, str | os.PathLike)


def either(a: Array | None, b: Array | None) -> Array | None:
    """The union of two optional sets of gaps."""
    return a if b is None else b if a is None else a | b


def _find_gaps(values: Array, name: str) -> Array | None:
    """NaN, infinities and UNSEEN, also after a change of unit by a power of ten."""
    if values.dtype.kind != "f" or not values.size:
        return None
    if float(values.min()) > -1e15 and np.isfinite(values.max()):
        return None
    flat = values.reshape(-1)
    gaps, odd = ~np.isfinite(flat), np.zeros(flat.size, bool)
    for part in chunks(flat.size):
        low = np.flatnonzero((flat[part].astype(float) < -1e15) & ~gaps[part]) + part.start
        digits = 10 ** (np.log10(-flat[low].astype(float)) % 1)
        odd[low] = np.abs(digits / _UNSEEN_DIGITS - 1) > 1e-6
        gaps[low] = ~odd[low]
    if odd.any():
        rest = flat[~(gaps | odd)]
        if rest.size and max(rest.max(), -float(rest.min())) < -1e-9 * float(flat[odd].max()):
            warn(
                f"{name} has {odd.sum()} values near {flat[odd].min():.3g}, taken for gaps: they "
                "look like UNSEEN after arithmetic"
            )
            gaps |= odd
    return gaps.reshape(values.shape) if gaps.any() else None


def as_samples(data: Any, name: str) -> Samples:
    """From an array, a masked array or a Quantity."""
    if isinstance(data, Samples):
        return data
    unit = getattr(data, "unit", None)
    unit = unit if isinstance(unit, u.UnitBase) and unit != u.dimensionless_unscaled else None
    hidden = getattr(data, "mask", None)
    try:
        values = np.asarray(getattr(data, "unmasked", data))
    except (TypeError, ValueError):
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {values.dtype} values: give an array of real numbers")
    if not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    masked = hidden if isinstance(hidden, np.ndarray) and hidden.any() else None
    return Samples(values, either(masked, _find_gaps(values, name)), unit)


def as_weights(mask: Samples, gaps: Array | None, dtype: Any, name: str = "the mask") -> Array:
    """Flat weights with a peak of 1, and 0 in the mask's own gaps and in `gaps`."""
    values = replace(mask, gaps=either(mask.gaps, gaps)).filled(False).reshape(-1)
    if (least := values.min()) < 0:
        raise InputError(
            f"{name} has negative weights, down to {least:.3g}: weights are 0 in gaps and "
            "positive elsewhere (are data and mask swapped?)"
        )
    if not (peak := values.max()):
        raise InputError(f"{name} is empty: it keeps no valid sample. Use 1 to keep and 0 to drop")
    weights = np.empty(values.size, dtype)
    np.divide(values, float(peak), out=weights, dtype=float, casting="same_kind")
    return weights


def check_scales(values: Array, name: str) -> Array:
    if values.size > MAX_SCALES:
        raise InputError(f"{values.size} scales are above the limit of {MAX_SCALES}: ask for fewer")
    if (bad := values[~(np.isfinite(values) & (values > 0))]).size:
        raise InputError(f"{name} holds {bad[0]:g}: every scale must be positive and finite")
    return values


def in_unit(value: Any, unit: Unit, name: str) -> Array:
    """Numbers in `unit`. Bare numbers are taken to be in it already."""
    result = quantities(value, name)
    bare = result.unit == u.dimensionless_unscaled
    return result.value * factor(None if bare else result.unit, unit, name)


def cartesian_sigma(k: Any, sigma: Any, length: Unit, default: tuple[float, float]) -> Array:
    """Filter widths from wavenumbers or widths; or else a ladder over the `default` range of k."""
    if k is not None and sigma is not None:
        raise InputError("both k and sigma are given: choose one")
    if sigma is not None:
        return check_scales(in_unit(sigma, length, "sigma"), "sigma")
    k = ladder(*default) if k is None else check_scales(in_unit(k, length**-1, "k"), "k")
    return 1 / (np.sqrt(2) * np.pi * k)


def ladder(low: float, high: float) -> Array:
    """Values from `low` to `high`, about a factor of 1.5 apart; `high` alone if no room."""
    if low >= high:
        return np.array([high])
    return np.geomspace(low, high, 1 + max(1, round(np.log(high / low) / np.log(1.5))))


def check_number(value: Any, name: str, low: float, high: float) -> float:
    if not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name}={value!r} is not allowed: give a number from {low:g} to {high:g}")
    return float(value)


def check_epsilon(value: Any, most: float = 1.0) -> float:
    return check_number(value, "epsilon", 1e-9, most)


def check_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise InputError(f"{name}={value!r} is not known: choose from {', '.join(choices)}")
    return str(value)
