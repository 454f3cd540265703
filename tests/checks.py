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
    The mean over the rows, which is known better, must be within half the tolerance.
    """
    squares = (samples - np.mean(samples, axis=0)) ** 2 * len(samples) / (len(samples) - 1)
    found, error = offset(squares, variance)
    assert (np.abs(found) < 2 * tolerance + 3.5 * error).all(), (found, error)
    pooled, error = offset((squares / variance).reshape(len(squares), -1).mean(axis=1), 1)
    assert abs(pooled) < tolerance + 3.5 * error, (pooled, error)


def assert_offsets(samples, prediction, error, tolerance=0.2):
    """Each mean is within `tolerance` error bars, and their mean within half of that, beyond 3.5
    standard errors.
    """
    pulls = (np.asarray(samples) - prediction) / error
    for own, limit in ((pulls, tolerance), (pulls.mean(axis=1), tolerance / 2)):
        found, spread = own.mean(axis=0), own.std(axis=0, ddof=1) / np.sqrt(len(own))
        assert (np.abs(found) < limit + 3.5 * spread).all(), (found, spread)


def powers(est, maps, noise=None, others=None):
    """[map, row]: what calls of a sky's estimator measure, without the time that errors take."""
    pipeline = est.pipeline.crossed(others is not None)
    statistic, noises, result = pipeline.statistic, pipeline.noises(noise), []
    for each in zip(maps, others, strict=True) if others is not None else zip(maps):
        fields = []
        for one in map(np.atleast_2d, each):
            fields += [one[0]] * (len(one) != 2) + (
                [one[-2] + 1j * one[-1]] if len(one) > 1 else []
            )
        result.append(statistic.flat(statistic.moments(pipeline.bank.prepare(fields))))
    return statistic.power(np.array(result), noises)
