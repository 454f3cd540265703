"""The dipolar modulation and the Doppler boost of simulated skies."""

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sphmexhat as smh
from sphmexhat._geometry.sky.distortions import Move
from tests.checks import assert_mean

NSIDE, AXIS = 16, (225, -20)
POINTS = np.array(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))
TOWARD = hp.ang2vec(*AXIS, lonlat=True)


def limited(cl, low, high):
    ell = np.arange(cl.size)
    return np.where((ell >= low) & (ell <= high), cl, 0)


def test_a_modulation_multiplies_its_multipoles_before_the_beam(cl):
    cl, modulation = limited(cl, 2, 25), smh.Modulation(0.3, AXIS, lmin=4, lmax=12)
    whole, part = (smh.simulate_sky(c, NSIDE, pixwin=False) for c in (cl, limited(cl, 4, 12)))
    expected = hp.smoothing(whole + 0.3 * (TOWARD @ POINTS) * part, 0.1, iter=9, lmax=30)
    found = smh.simulate_sky(cl, NSIDE, pixwin=False, fwhm="0.1rad", modulation=modulation)
    assert_allclose(found, expected, atol=1e-6)


def test_a_boost_shows_the_sky_at_rest_from_the_aberrated_direction(cl):
    cl, beta = limited(cl, 2, 6), 0.05
    alm = hp.map2alm(smh.simulate_sky(cl, NSIDE, pixwin=False), 6, iter=9)
    cosine = TOWARD @ POINTS
    at_rest = (cosine - beta) / (1 - beta * cosine)
    across = (POINTS - np.outer(TOWARD, cosine)) / np.sqrt(1 - cosine**2)
    rest = np.outer(TOWARD, at_rest) + across * np.sqrt(1 - at_rest**2)
    seen = hp.get_interp_val(hp.alm2map(alm, 256), *hp.vec2ang(rest.T))
    doppler = np.sqrt(1 - beta**2) / (1 - beta * cosine)
    boost = smh.Boost(beta=beta, axis=AXIS, factor=2.5)
    found = smh.simulate_sky(cl, NSIDE, pixwin=False, boost=boost)
    assert_allclose(found, seen * doppler**2.5, atol=1e-3 * seen.std())


def test_the_default_boost_is_the_solar_systems(cl):
    stated = smh.Boost(beta=369.82 / 299792.458, axis=(264.021, 48.253))
    plain, *boosted = (smh.simulate_sky(cl, 8, boost=b) for b in (None, smh.Boost(), stated))
    assert np.abs(boosted[0] - boosted[1]).max() < 1e-4 * np.abs(boosted[0] - plain).max()


def test_a_boost_of_polarisation_does_not_depend_on_the_coordinates(rng):
    """About the pole, polarisation is not turned at all."""
    size, rotator = 30, hp.Rotator(rot=(40, 65, 10))
    ell, m = hp.Alm.getlm(size - 1)
    alm = (rng.normal(size=(2, m.size)) + 1j * (m > 0) * rng.normal(size=(2, m.size))) * (ell < 7)
    alm *= ell > 1

    def boosted(alm, axis):
        square = np.zeros((2, size, size), complex)
        square[:, m, ell] = alm
        return Move(0.1 * np.array(axis), 1)(square, 1)[:, m, ell]

    def rotated(alm):
        return np.array([rotator.rotate_alm(one.copy()) for one in alm])

    expected = rotated(boosted(alm, [0, 0, 1]))
    assert_allclose(boosted(rotated(alm), rotator([0, 0, 1])), expected, atol=1e-5)
    assert np.abs(expected - rotated(alm)).max() > 0.1


def test_an_estimator_simulates_modulated_skies(cl, tmp_path):
    cap = smh.masks.disc(NSIDE, AXIS, "60deg")
    est, saved = smh.SkyEstimator(cap, sigma="5deg"), tmp_path / "saved.json"
    plain = est.simulate(cl, 20, noise=1, checkpoint=saved).power
    unmoved = est.simulate(cl, 2, noise=1, modulation=smh.Modulation(0, AXIS))
    assert_allclose(unmoved.power, plain[:2])
    modulated = est.simulate(cl, 20, noise=1, modulation=smh.Modulation(0.1, AXIS))
    assert_mean(modulated.power / plain, np.mean((1 + 0.1 * TOWARD @ POINTS[:, cap]) ** 2), 0.002)
    with pytest.raises(ValueError, match=r"other settings \(boost\)"):
        est.simulate(cl, 20, noise=1, checkpoint=saved, boost=smh.Boost())


def test_bad_distortions_are_refused(cl):
    for bad, words in [
        (lambda: smh.Modulation(7, AXIS), "amplitude=7"),
        (lambda: smh.Modulation(0.07, (0, 225)), "not a direction"),
        (lambda: smh.Modulation(0.07, AXIS, lmin=9, lmax=3), "lmax=3"),
        (lambda: smh.Boost(beta=370), "beta=370"),
        (lambda: smh.simulate_sky(cl, 8, modulation=0.07), "give a sphmexhat.Modulation"),
        (
            lambda: smh.GridEstimator(shape=(9, 9)).simulate(np.exp, 1, boost=smh.Boost()),
            "only a sky",
        ),
    ]:
        with pytest.raises(ValueError, match=words):
            bad()
