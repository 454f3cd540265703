"""The band of frequencies that periodic gaps leave unprobed (the paper's section 6.3)."""

import numpy as np

from .._base.arrays import Array


def blind(times: Array, k: Array) -> Array:
    """[scale]: whether k lies between 1 / (4 period) and 1 / (2 stretch).

    That holds if `times`, sorted and distinct, come in three or more stretches at a regular
    period, with gaps longer than the stretches.
    """
    result = np.zeros(k.size, bool)
    steps = np.diff(times)
    if steps.size < 8:
        return result
    step = float(np.median(steps))
    longest = 3 * step
    while (cuts := np.flatnonzero(steps > longest)).size >= 2:
        starts, ends = times[np.append(0, cuts + 1)], times[np.append(cuts, -1)]
        period, stretch = np.median(np.diff(starts)), np.median(ends - starts) + step
        regular = np.mean(np.abs(np.diff(starts) / period - 1) < 0.1) >= 0.75
        if regular and 2 * stretch < period * (1 - 1e-9):
            result |= (4 * period * k > 1 + 1e-9) & (2 * stretch * k < 1 - 1e-9)
        longest *= 2
    return result
