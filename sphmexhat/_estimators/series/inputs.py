"""Times and fluxes of light curves, as users give them."""

import math
from typing import Any

import astropy.units as u
import numpy as np
from astropy.utils import iers

from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._base.limits import MAX_SAMPLES, require_memory
from ..._base.samples import Samples, as_samples, is_path


def load_times(time: Any) -> Samples:
    """Numbers, a Quantity, an astropy Time or TimeDelta, or NumPy dates. The last give days."""
    if hasattr(time, "jd1"):
        with iers.conf.set_temp("auto_download", False):  # leap seconds must not be fetched
            time = (time - time.min()).to(u.day)
    elif (dates := np.asarray(time, object if is_path(time) else None)).dtype.kind in "mM":
        time = (dates - np.nanmin(dates)) / np.timedelta64(1, "D") * u.day
    times = as_samples(time, "time")
    if times.values.ndim != 1 or times.values.size > MAX_SAMPLES:
        raise InputError(f"time has shape {times.values.shape}: give one row of times")
    require_memory(1000 * times.values.size, f"{times.values.size} times", "bin the curve")
    return times


def converted_fluxes(
    samples: Samples,
    variance: Array | None,
    kept: Array,
    name: str,
    magnitudes: bool,
    fractional: bool,
) -> tuple[Samples, Array | None]:
    """Data and their variance: as fluxes if `magnitudes`, and over the mean if `fractional`."""
    values, gain = samples.filled(np.nan).astype(float), np.ones(())
    kept = kept & np.isfinite(values)
    if magnitudes:
        if (odd := values[kept][np.abs(values[kept]) > 60]).size:
            raise InputError(f"{name} holds {odd[0]:g}, which is no magnitude: set it to NaN")
        values = 10 ** (-0.4 * np.where(kept, values, np.nan))
        gain = 0.4 * math.log(10) * values
    if fractional and kept.any():
        if not (mean := values[kept].mean()) > 0:
            raise InputError(
                f"{name} has a mean of {mean:.3g}: fractional-rms needs a positive one"
            )
        spread = values[kept].std()
        if values[kept].min() < 0 and mean < 3 * spread / math.sqrt(kept.sum()):
            raise InputError(
                f"{name} has a mean of {mean:.3g} and a scatter of {spread:.3g}, so its mean is "
                "consistent with zero and fractional-rms cannot divide by it: add back the "
                "reference flux, or use norm='one-sided' (--norm one-sided)"
            )
        values, gain = values / mean, gain / mean
    unit = u.dimensionless_unscaled if fractional else None
    return Samples(values, samples.gaps, unit), None if variance is None else variance * gain**2
