"""Generalised least squares, with a covariance that depends on the model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from .._base.arrays import Array
from .._base.errors import InputError, warn

# Close scales make combinations whose predicted variance is nearly zero. Those below an
# eigenvalue that the covariance's own error could reach are not used.
_LEAST_EIGENVALUE = {False: 0.03, True: 0.002}
_MOST_ROUNDS = 30
_UNSETTLED = 0.1  # of a parameter's error


class Spread(NamedTuple):
    """A covariance, and whether even its small eigenvalues are to be trusted."""

    matrix: Array
    precise: bool = False


def whitening(covariance: Array, precise: bool = False) -> Array:
    """[combination, scale]: turns residuals into independent ones of unit variance."""
    variance = covariance.diagonal()
    if not (np.isfinite(covariance).all() and (variance > 0).all()):
        raise InputError(
            "the covariance of the fit is not positive at every scale: give a model or starting "
            "values with positive power, or a valid covariance="
        )
    error = np.sqrt(variance)
    values, vectors = np.linalg.eigh(covariance / np.outer(error, error))
    keep = values > _LEAST_EIGENVALUE[precise]
    return (vectors[:, keep] / np.sqrt(values[keep])).T / error


def solve(
    data: Array, predict: Callable[[Array], Array], scale: Array, start: Array, white: Array
) -> tuple[Array, Array, float]:
    """The parameters, their covariance and chi-squared, for a fixed `whitening`."""
    if len(white) < start.size:
        raise InputError(
            f"{start.size} parameters cannot be fitted to {len(white)} independent scales: "
            "measure more scales, a factor of 1.5 or more apart"
        )
    # In units of the user's starting values, so that steps suit parameters of any size.
    unit = np.where(np.abs(scale) > 0, np.abs(scale), 1.0)
    try:
        result = least_squares(
            lambda x: white @ (predict(x * unit) - data), start / unit, jac="3-point", x_scale="jac"
        )
    except ValueError as error:  # the model or its derivatives are not finite
        raise InputError(
            f"from {start.tolist()}, the fit reached parameters where the model has no value: "
            "give better starting values, or fit the logarithm of one that must stay positive"
        ) from error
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
    scale: Array,
    point: Array,
    covariance: Callable[[Array], Spread],
) -> tuple[Array, Array, float, int]:
    """The parameters, their covariance, chi-squared and its degrees of freedom.

    Errors taken from the data favour scales that fluctuated low. So they are taken from the model,
    first at `point`, and the fit is repeated until the two agree. `scale` is each parameter's size.
    """
    if not point.size:
        white = whitening(*covariance(point))
        return (
            point,
            np.empty((0, 0)),
            float(np.sum((white @ (predict(point) - data)) ** 2)),
            len(white),
        )
    last, damping = np.zeros(point.size), 1.0
    for _ in range(_MOST_ROUNDS):
        white = whitening(*covariance(point))
        best, spread, chi2 = solve(data, predict, scale, point, white)
        step = (best - point) / np.sqrt(spread.diagonal())
        if (size := np.abs(step).max()) <= 1e-3:
            break
        # With few modes the model and its covariance can chase each other: damp overshoots.
        damping, last = damping / (1 + (step @ last < 0)), step
        point = point + (best - point) * damping / max(size, 1) ** 0.5
    if size > _UNSETTLED:
        warn(
            f"the fit did not converge: its errors follow the model, and after {_MOST_ROUNDS} "
            f"rounds the parameters still move by {size:.2g} of them. Fix the errors with "
            "covariance=, or fit fewer parameters or scales with more modes"
        )
    return best, spread, chi2, len(white) - point.size
