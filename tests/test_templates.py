"""Maps that are fitted and removed."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sphmexhat as smh
from tests.checks import assert_mean, porous, powers
from tests.reference import gaussian_field, synfast

pytestmark = [porous, pytest.mark.usefixtures("quick_errors")]
SIGMA = [2, 6, 16] * u.deg


@pytest.fixture(scope="module")
def foregrounds():
    return [np.exp(synfast(np.arange(1.0, 97) ** -3, 32, 50 + i)) for i in range(3)]


def regression(data, columns, weights):
    """The coefficients and residual of a weighted fit, with a constant."""
    design = np.column_stack([*columns, np.ones(data.size)])
    best = np.linalg.lstsq(design * np.sqrt(weights)[:, None], data * np.sqrt(weights))[0]
    return best, data - design @ best


@pytest.mark.parametrize("dipole", [False, True])
def test_it_is_a_weighted_regression(sky, mask, foregrounds, rng, dipole):
    weights, dirty = (
        mask * rng.uniform(0.5, 1, mask.size),
        sky + 300 * foregrounds[0] - 70 * foregrounds[2],
    )
    best, residual = regression(
        dirty, [*foregrounds, *hp.pix2vec(32, np.arange(sky.size))][: 3 + 3 * dipole], weights
    )
    found = smh.sky_spectrum(
        dirty, weights, sigma=SIGMA, templates=foregrounds, remove_dipole=dipole
    )
    assert_allclose(found.template_coefficients, best[:3], rtol=1e-8)
    assert_allclose(found.cl, smh.sky_spectrum(residual, weights, sigma=SIGMA).cl, rtol=1e-8)


@pytest.mark.parametrize("masked", [False, True])
def test_the_windows_carry_the_power_that_the_fit_takes(cl, mask, masked):
    templates = [synfast(cl * (np.arange(cl.size) < 8), 32, 1000 + i) for i in range(12)]
    est = smh.SkyEstimator(mask if masked else None, nside=32, sigma=SIGMA[1:], templates=templates)
    assert est.expected(cl)[-1] < 0.8 * est.theory(cl)[-1]
    skies = (synfast(cl, 32, i, smh.pixel_window(32)) for i in range(150))
    assert_mean(powers(est, skies), est.expected(cl))


@pytest.mark.filterwarnings("error::sphmexhat.SphmexhatWarning")
def test_a_bright_template_that_is_removed_draws_no_warning(sky, foregrounds):
    cut, dirty = smh.masks.latitude_cut(32, "15deg"), sky + 1e5 * foregrounds[0]
    assert smh.sky_spectrum(dirty, cut, ell=[10, 20], templates=foregrounds[0]).reliable.all()


def test_noise_bias_with_templates_is_the_sum_over_pixels(rng):
    variance, templates = rng.uniform(1, 10, (6, 7)), rng.random((2, 6, 7))
    est = smh.GridEstimator(rng.uniform(0.3, 1, (6, 7)), k=0.25, templates=templates)
    direct = sum(est(spike.reshape(6, 7)).power for spike in np.diag(np.sqrt(variance.ravel())))
    assert_allclose(est(variance, noise=variance).noise, direct, rtol=1e-6)


def test_a_ramp_is_removed_from_an_image(rng):
    ramp, image = (
        np.add.outer(np.arange(40.0), np.zeros(50)),
        gaussian_field((40, 50), lambda k: 1 / k, rng),
    )
    clean, dirty = (smh.grid_spectrum(x, templates=ramp, k=0.05) for x in (image, image + 9 * ramp))
    assert_allclose(dirty.power, clean.power, rtol=1e-9)
    assert_allclose(dirty.template_coefficients - clean.template_coefficients, 9)


def test_degenerate_templates_are_left_out_and_gaps_are_masked(sky, mask, foregrounds):
    a, b, _ = foregrounds
    plain = smh.sky_spectrum(sky, mask, sigma=SIGMA, templates=[a, b])
    with pytest.warns(smh.SphmexhatWarning, match=r"template 1, 3, 4 \(from 0\)"):
        same = smh.sky_spectrum(
            sky, mask, sigma=SIGMA, templates=[a, np.float32(1e20 * a), b, a - b, mask]
        )
    assert_allclose(same.cl, plain.cl, rtol=1e-9)
    assert_allclose(same.template_coefficients[[0, 2]], plain.template_coefficients)
    holed = smh.sky_spectrum(sky, sigma=SIGMA, templates=[np.where(mask, a, np.nan), b])
    assert_allclose(holed.cl, plain.cl, rtol=1e-9)
    with pytest.raises(ValueError, match="template 0 has nside 16"):
        smh.sky_spectrum(sky, templates=[np.ones(3072)])
    with pytest.raises(ValueError, match="other templates"):
        smh.SkyEstimator(mask, sigma=SIGMA, templates=[b, a]).debias(plain)


def test_foregrounds_are_removed_from_wmap(data):
    mask, options = (
        data / "healpix/com_mask_cutoff_0.9_nside_128.fits",
        {"sigma": [1, 2, 4, 8] * u.deg, "fwhm": "1deg", "unit": "uK"},
    )
    smica = smh.sky_spectrum(data / "healpix/map_smica_nside_128.fits", mask, **options).cl
    wmap, templates = (
        data / "healpix/wmap_band_smth_imap_r7_9yr_V_v5.fits",
        sorted(data.glob("templates/*.fits")),
    )
    assert_allclose(
        smh.sky_spectrum(wmap, mask, **options).cl / smica, [1.02, 1.03, 1.07, 1.11], atol=0.006
    )
    cleaned = smh.sky_spectrum(wmap, mask, templates=templates, **options)
    assert_allclose(cleaned.cl / smica, [0.98, 1.00, 1.02, 1.03], atol=0.006)
