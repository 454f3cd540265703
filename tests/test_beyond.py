"""The paper's filters under a porous mask, for maps with power beyond l = 3 nside - 1."""

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sphmexhat as smh
from tests.checks import assert_mean, porous

pytestmark = porous

NSIDE, PIXELS = 32, 12 * 32**2
ELL = np.arange(3 * NSIDE)
WHITE = np.full(ELL.size, hp.nside2pixarea(NSIDE))  # pixels of unit variance
MASK, OTHER = 1.0 * (np.random.default_rng(0).random((2, PIXELS)) > [[0.3], [0.15]])
OPTIONS = {"ell": [28, 44], "pixwin": False}


@pytest.fixture(scope="module")
def est():
    return smh.SkyEstimator(MASK, **OPTIONS)


def band_limited(cl, rng):
    size = hp.Alm.getsize(ELL[-1])
    alm = rng.standard_normal(2 * size).view(complex) / np.sqrt(2)
    alm[: ELL.size] = alm[: ELL.size].real * np.sqrt(2)
    return hp.alm2map(hp.almxfl(alm, np.sqrt(cl)), NSIDE)


@pytest.mark.parametrize("ell", [[28, 44], [12, 16]])
def test_white_pixels_are_debiased_and_fitted(ell, rng):
    est = smh.SkyEstimator(MASK, ell=ell, pixwin=False)
    plain = [est(rng.standard_normal(PIXELS), theory=WHITE) for _ in range(40)]
    assert (np.mean([one.cl for one in plain], axis=0) > 1.04 * est.expected(WHITE)).all()
    assert_mean([est.debias(one, WHITE).cl for one in plain], WHITE[0])
    assert_mean([est.debias(one).cl for one in plain], WHITE[0])
    assert_mean([est.fit(one, WHITE).parameters for one in plain], 1)


def test_only_the_holes_that_two_masks_share_bring_it_into_their_cross_spectrum(rng):
    masks = {"a": MASK, "b": MASK * OTHER, "c": OTHER}

    def fields(sky):
        return {name: smh.Field(sky, mask, pixwin=False) for name, mask in masks.items()}

    est = smh.CrossEstimator(fields(rng.standard_normal(PIXELS)), ell=OPTIONS["ell"])
    skies = (dict.fromkeys(masks, sky) for sky in rng.standard_normal((40, PIXELS)))
    assert_mean([est(maps, theory=WHITE, debias=True).cl for maps in skies], WHITE[0])


def test_white_q_and_u_are_debiased(rng):
    est, model = smh.PolEstimator(MASK, stokes="QU", **OPTIONS), {"EE": WHITE, "BB": WHITE}
    found = [est(qu, theory=model, debias=True) for qu in rng.standard_normal((30, 2, PIXELS))]
    assert_mean([np.append(one["EE"].cl, one["BB"].cl) for one in found], WHITE[0])


def test_neither_a_band_limited_sky_nor_declared_noise_is_taken_for_it(est, rng):
    sky = band_limited(WHITE, rng) + rng.standard_normal(PIXELS)
    plain = est(sky, theory=WHITE, noise=1.0)
    assert_allclose(est.debias(plain, WHITE).cl, plain.cl * plain.theory / est.expected(WHITE))


def test_a_file_keeps_it_and_a_unit_does_not_change_it(est, rng, tmp_path):
    sky = rng.standard_normal(PIXELS)
    direct = est(sky, theory=WHITE, debias=True)
    est(sky, theory=WHITE).write(tmp_path / "plain.fits")
    again = est.debias(smh.Spectrum.read(tmp_path / "plain.fits"), WHITE)
    assert_allclose([again.cl, again.error], [direct.cl, direct.error])
    scaled = est(sky * -1e-9, theory=WHITE * 1e-18, debias=True)
    assert_allclose([scaled.cl * 1e18, scaled.error * 1e18], [direct.cl, direct.error], 1e-4)


def test_the_narrowest_scale_needs_no_theory(rng):
    est, cl = smh.SkyEstimator(MASK, ell=[20, 50], pixwin=False), 1 / np.maximum(ELL, 2) ** 2
    plain = [est(band_limited(cl * (ELL > 1), rng)) for _ in range(30)]
    assert_mean([est.debias(one).cl / est.debias(one, cl).cl for one in plain], 1)


def test_two_noisy_maps_need_no_theory_of_a_rising_spectrum(rng):
    est, blue = smh.SkyEstimator(OTHER, ell=[28, 36, 44], pixwin=False), 1.0 * ELL**2
    est.windows(precision=0.001)
    noise = {"noise": 3e5, "other_noise": 3e5}
    pairs = (rng.normal(band_limited(blue, rng), 3e5**0.5, (2, PIXELS)) for _ in range(20))
    plain = [est(a, other=b, **noise) for a, b in pairs]
    shifts = [(est.debias(one).cl - est.debias(one, blue).cl) / one.error for one in plain]
    assert (np.abs(np.mean(shifts, axis=0)) < 0.2).all()


def test_a_scale_that_narrower_ones_swamp_needs_a_theory(rng):
    est, blue = smh.SkyEstimator(MASK, ell=[8, 28, 44], pixwin=False), 1.0 * ELL**2
    est.windows(precision=0.001)
    with pytest.warns(smh.SphmexhatWarning, match="at 1 of the scales, most .* give a theory"):
        est(band_limited(blue, rng), debias=True)
    found = [est(band_limited(blue, rng), theory=blue, debias=True).cl for _ in range(30)]
    assert_mean(found, est.theory(blue))
