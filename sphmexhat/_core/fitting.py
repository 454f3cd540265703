"""Generalised least squares, with a covariance that depends on the model."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from .._base.arrays import Array
from .._base.errors import InputError

# Close scales make combinations whose predicted variance is nearly zero. The mask adds to it in
# ways that counting modes misses, so combinations below this eigenvalue are not used.
_LEAST_EIGENVALUE = 0.03


def whitening(covariance: Array) -> Array:
    """[combination, scale]: turns residuals into independent ones of unit variance."""
    variance = covariance.diagonal()
    if not (np.isfinite(covariance).all() and (variance > 0).all()):
        raise InputError(
            "the covariance of the fit is not positive at every scale: give a model or starting "
            "values with positive power, or a valid covariance="
        )
    error = np.sqrt(variance)
    values, vectors = np.linalg.eigh(covariance / np.outer(error, error))
    keep = values > _LEAST_EIGENVALUE
    return (vectors[:, keep] / np.sqrt(values[keep])).T / error


def _solve(
    data: Array, predict: Callable[[Array], Array], start: Array, white: Array
) -> tuple[Array, Array, float]:
    if len(white) < start.size:
        raise InputError(
            f"{start.size} parameters cannot be fitted to {len(white)} independent scales: "
            "measure more scales, a factor of 1.5 or more apart"
        )
    # In units of the starting values, so that steps suit parameters of any size.
    unit = np.where(np.abs(start) > 0, np.abs(start), 1.0)
    result = least_squares(
        lambda x: white @ (predict(x * unit) - data), start / unit, jac="3-point", x_scale="jac"
    )
    lengths = np.linalg.norm(result.jac, axis=0)
    if not (result.success and lengths.all()) or np.linalg.cond(result.jac / lengths) > 1e8:
        raise InputError(
            "the fit found no unique minimum: give better starting values, or fewer parameters"
        )
    inverse = np.linalg.pinv(result.jac / lengths) * (unit / lengths)[:, None]
    return result.x * unit, inverse @ inverse.T, 2 * float(result.cost)


def fit(
    data: Array,
    predict: Callable[[Array], Array],
    start: Array,
    first_covariance: Array,
    covariance: Callable[[Array], Array],
) -> tuple[Array, Array, float, int]:
    """The parameters, their covariance, chi-squared and its degrees of freedom.

    Errors taken from the data favour scales that fluctuated low. So after a first pass they are
    taken from the model, and the fit is repeated until the two agree.
    """
    best = _solve(data, predict, start, whitening(first_covariance))[0]
    for _ in range(30):
        white, previous = whitening(covariance(best)), best
        best, spread, chi2 = _solve(data, predict, np.where(start == 0, best, start), white)
        if (np.abs(best - previous) <= 1e-3 * np.sqrt(spread.diagonal())).all():
            break
    return best, spread, chi2, len(white) - start.size
