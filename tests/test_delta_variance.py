"""The Delta-variance, written independently, against our filter."""

import numpy as np
import pytest

import sphmexhat as smh
from scripts.delta_variance import NEAR_ONE, DeltaVariance, model
from tests.reference import gaussian_field, holes

SHAPE = (96, 96)


@pytest.mark.parametrize("k", [0.04, 0.08, 0.16])
def test_agrees_on_periodic_data_without_gaps(k, rng):
    image = gaussian_field(SHAPE, model, rng)
    ours = smh.grid_spectrum(image, k=k, periodic=True).power[0]
    near, wide = (DeltaVariance(np.ones(SHAPE), k, v, periodic=True) for v in (NEAR_ONE, 1.5))
    np.testing.assert_allclose(near(image), ours, rtol=1e-4)
    assert abs(wide(image)[0] / ours - 1) > 1e-3


@pytest.mark.parametrize("v", [NEAR_ONE, 1.5])
def test_peaks_at_its_wavenumber(v):
    wave = np.cos(2 * np.pi * np.arange(96) / 12) * np.ones(SHAPE)
    filters = [DeltaVariance(np.ones(SHAPE), f / 12, v, periodic=True) for f in (0.97, 1, 1.03)]
    variance = [each(wave)[0] * np.sum(each.kernel**2) for each in filters]
    assert np.argmax(variance) == 1


def test_ignores_a_constant_and_what_lies_in_the_gaps(rng):
    image, mask = gaussian_field(SHAPE, model, rng), holes(SHAPE, 10, (3, 10), rng)
    measure = DeltaVariance(mask, 0.08, 1.5)
    np.testing.assert_allclose(measure(np.where(mask, image + 50, 1e6)), measure(image), rtol=1e-6)
