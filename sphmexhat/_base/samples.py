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
from .units import Unit, factor, header_unit, quantities

_UNSEEN_DIGITS = 1.6375
_HUGE = 1e15
# Negative weights, as shares of the peak: what rounding gives, and what a sharp edge rings to.
_ROUNDING, _RINGING = 1e-6, 0.1
COMPLEX = (
    "complex numbers, and real numbers are needed: make a map of a_lm with healpy.alm2map, and "
    "give Q + iU as two rows"
)


@dataclass(frozen=True)
class Samples:
    """Real values with their unit. `gaps` is True where there is no value, or None."""

    values: Array
    gaps: Array | None = None
    unit: Unit | None = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.filled(np.nan), dtype, copy=copy)

    def to(self, unit: Unit | None, name: str) -> Self:
        """Convert to `unit`, which is taken as a statement if the values have none."""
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


def _has_unseen_digits(values: Any) -> Array:
    with np.errstate(all="ignore"):
        return np.abs(10 ** (np.log10(np.abs(values, dtype=float)) % 1) / _UNSEEN_DIGITS - 1) < 1e-6


def _may_hold_unseen(low: float, high: float) -> bool:
    """Judge by the extremes of the values alone, so that ordinary data cost no further pass."""
    if max(-low, high) > _HUGE or 0 < _HUGE * high < -low:
        return True
    return bool(_has_unseen_digits([low, high]).any())


def _far_beyond(flat: Array, gaps: Array) -> Array | None:
    """The values that a void of nine decades parts from all smaller ones, if there are such."""
    sizes = np.where(gaps, 0, np.abs(flat))
    far = sizes > float(sizes.max()) / _HUGE
    rest = float(sizes.max(where=~far, initial=0))
    if not (far.any() and (~far & ~gaps).any()) or rest > 1e-9 * float(sizes[far].min()):
        return None
    # Among zeros any value is far, so there it must be as huge as UNSEEN, and of its sign.
    return far if rest or float(flat[far].max()) < -_HUGE else None


def _find_gaps(values: Array, name: str) -> Array | None:
    """NaN, infinities and UNSEEN, also after a change of its sign or scale."""
    if values.dtype.kind != "f" or not values.size:
        return None
    low, high = float(values.min()), float(values.max())
    if np.isfinite([low, high]).all() and not _may_hold_unseen(low, high):
        return None
    flat = values.reshape(-1)
    gaps, low, high = ~np.isfinite(flat), 0.0, 0.0
    for part in chunks(flat.size):
        huge = np.flatnonzero(flat[part].astype(float) < -_HUGE) + part.start
        gaps[huge] |= _has_unseen_digits(flat[huge])
        rest = flat[part][~gaps[part]]
        low, high = min(low, float(rest.min(initial=0))), max(high, float(rest.max(initial=0)))
    if _may_hold_unseen(low, high) and (far := _far_beyond(flat, gaps)) is not None:
        warn(
            f"{name} has {far.sum()} values near {max(low, high, key=abs):.3g}, taken for gaps: "
            "they look like UNSEEN after arithmetic"
        )
        gaps |= far
    return gaps.reshape(values.shape) if gaps.any() else None


def as_samples(data: Any, name: str) -> Samples:
    """Take the values of an array, a masked array or a Quantity."""
    if isinstance(data, Samples):
        return data
    unit = getattr(data, "unit", None)
    unit = unit if isinstance(unit, u.UnitBase) and unit != u.dimensionless_unscaled else None
    unit = header_unit(unit, name)  # another package's K_CMB or K_RJ becomes ours
    hidden = getattr(data, "mask", None)
    try:
        values = np.asarray(getattr(data, "unmasked", data))
    except (TypeError, ValueError):
        values = np.array(None)
    if values.dtype.kind == "c":
        raise InputError(f"{name} holds {COMPLEX}")
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {values.dtype} values: give an array of real numbers")
    if not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    masked = hidden if isinstance(hidden, np.ndarray) and hidden.any() else None
    return Samples(values, either(masked, _find_gaps(values, name)), unit)


def _is_ringing(values: Array, least: float, peak: float) -> bool:
    """Whether the negative weights are slight, both at their worst and in their sum."""
    below, total = values.sum(where=values < 0, dtype=float), values.sum(dtype=float)
    return bool(-least < _RINGING * peak and -below < _RINGING * total)


def as_weights(mask: Samples, gaps: Array | None, dtype: Any, name: str = "the mask") -> Array:
    """Flat weights with a peak of 1, and 0 in the mask's own gaps and in `gaps`.

    A mask smoothed by harmonics rings about zero in its gaps. Its least weight shows how far,
    and the weights that lie within that ringing, of either sign, become 0.
    """
    values = replace(mask, gaps=either(mask.gaps, gaps)).filled(False).reshape(-1)
    least, peak = float(values.min()), float(values.max())
    if least < 0 and not _is_ringing(values, least, peak):
        raise InputError(
            f"{name} has negative weights, down to {least:.3g}: weights are 0 in gaps and "
            "positive elsewhere (are data and mask swapped?)"
        )
    if not peak:
        raise InputError(f"{name} is empty: it keeps no valid sample. Use 1 to keep and 0 to drop")
    weights = np.empty(values.size, dtype)
    np.divide(values, peak, out=weights, dtype=float, casting="same_kind")
    if least < 0:
        floor = -2 * least / peak
        weights[weights < floor] = 0
        if least < -_ROUNDING * peak:
            warn(
                f"{name} has negative weights, down to {least:.3g}, taken for the ringing of a "
                f"smoothed mask: weights below {floor * peak:.3g} are set to 0. If it is no mask, "
                "data and mask are swapped"
            )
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
