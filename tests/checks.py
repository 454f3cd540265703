"""Assertions whose tolerances come from the sampling error."""

import numpy as np
import pytest

from tests.reference import offset

porous = pytest.mark.filterwarnings("ignore:the mask is porous", "ignore:the gaps and edges")


def assert_mean(samples, prediction, tolerance=0.0):
    """The mean is within `tolerance` of the prediction, beyond 3.5 standard errors."""
    found, error = offset(samples, prediction)
    assert (np.abs(found) < tolerance + 3.5 * error).all(), (found, error)


def assert_scatter(spectra, tolerance=0.15):
    """The scatter is within `tolerance` of the errors, beyond 3 standard errors."""
    scatter = np.std([s.power for s in spectra], axis=0, ddof=1)
    ratio = scatter / np.mean([s.error for s in spectra], axis=0)
    assert (np.abs(ratio - 1) < tolerance + 3 / np.sqrt(2 * len(spectra))).all(), ratio


def assert_variance(samples, variance, tolerance=0.07):
    """The scatter is within `tolerance` of the root of `variance`, beyond 3.5 standard errors.

    Those come from the fourth moment, since a power that few modes rule is far from Gaussian.
    """
    squares = (samples - np.mean(samples, axis=0)) ** 2 * len(samples) / (len(samples) - 1)
    found, error = offset(squares, variance)
    assert (np.abs(found) < 2 * tolerance + 3.5 * error).all(), (found, error)
