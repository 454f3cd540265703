"""Images and cubes."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import sphmexhat as smh
from tests.checks import assert_mean, assert_scatter, porous
from tests.reference import gaussian_field, grid_recipe, holes

pytestmark = porous
K = np.array([0.03, 0.06, 0.12, 0.25])


def cutouts(slope, size, count, rng, ndim=2, box=2):
    cut = (slice(size),) * ndim
    return [
        gaussian_field((box * size,) * ndim, lambda k: k**slope, rng)[cut] for _ in range(count)
    ]


@given(
    shape=st.lists(st.integers(3, 14), min_size=1, max_size=4),
    k=st.floats(0.09, 0.45),
    seed=st.integers(0, 99),
)
def test_any_shape_matches_the_recipe(shape, k, seed):
    rng = np.random.default_rng(seed)
    image, spacing = rng.standard_normal(shape).cumsum(axis=0), rng.uniform(1, 2, len(shape))
    mask = rng.random(shape) * (rng.random(shape) < 0.8)
    mask.flat[:2] = 1
    found = smh.grid_spectrum(np.where(mask > 0, image + 1e6, np.nan), mask, k=k, spacing=spacing)
    assert found.power[0] == pytest.approx(grid_recipe(image, mask, k, spacing), rel=1e-5)


@pytest.mark.parametrize(("periodic", "mode"), [(False, "constant"), (True, "wrap")])
def test_wide_filters_match_the_recipe(rng, periodic, mode):
    image, mask = cutouts(-4, 90, 1, rng)[0][:, :71], holes((90, 71), 8, (2, 9), rng)
    k = np.array([0.04, 0.1, 0.4] if periodic else [0.004, 0.01, 0.03, 0.1, 0.4])
    found = smh.grid_spectrum(image, mask, k=k, periodic=periodic).power
    assert_allclose(found, [grid_recipe(image, mask, x, mode=mode) for x in k], rtol=1e-4)


def test_power_is_smooth_in_sigma(rng):
    image = cutouts(-3, 64, 1, rng)[0]
    power = smh.grid_spectrum(image, sigma=np.geomspace(0.8, 30, 400)).power
    assert np.abs(np.diff(np.log(power), 2)).max() < 1e-3


@pytest.mark.parametrize("slope", [0, -1, -2, -3, -4])
def test_the_papers_table(rng, slope):
    images, k = cutouts(slope, 100, 40, rng, box=3), K[:-1]
    for mask in (np.ones((100, 100)), holes((100, 100), 4, (6, 14), rng)):
        est = smh.GridEstimator(mask, k=k)
        power = np.array([est(image).power for image in images])
        slopes = np.polyfit(np.log(k), np.log(power.T), 1)[0]
        assert_mean(1 + slopes[:, None] - slope, 1, 0.06)
        if slope >= -3:  # steeper fields leak through the edges
            assert_mean(power, k**slope * smh.power_law_bias(slope, 2), 0.1)


def test_appendix_b():
    assert_allclose(
        [smh.power_law_bias(-n, 2) for n in range(5)], [1, 0.94, 1, 1.25, 2], atol=0.005
    )
    est = smh.GridEstimator(shape=(64, 64, 64), k=0.12)
    bias = est.theory(lambda k: k ** (-11 / 3)) / 0.12 ** (-11 / 3)
    assert bias[0] == pytest.approx(smh.power_law_bias(-11 / 3, 3), rel=2e-3)


def test_correction_divides_the_bias_out(rng):
    spectrum = smh.grid_spectrum(rng.random((40, 40)), k=K)
    corrected = spectrum.corrected(-4)
    assert_allclose([corrected.power, corrected.error], [spectrum.power / 2, spectrum.error / 2])
    with pytest.raises(ValueError, match="already corrected"):
        corrected.corrected(-4)


@pytest.mark.parametrize(("ndim", "size"), [(1, 1024), (2, 96), (3, 24)])
def test_errors_without_gaps(rng, ndim, size):
    est = smh.GridEstimator(shape=(size,) * ndim, k=K[1:])
    assert_scatter([est(image) for image in cutouts(-ndim, size, 100, rng, ndim)], 0.2)


def test_short_gaps_cost_modes_only_at_narrow_scales(rng):
    white = rng.standard_normal(4000)
    mask = np.arange(4000) % 10 >= 5
    whole, holed = (
        smh.GridEstimator(m, k=[0.01, 0.1])(white, theory=1.0) for m in (mask | True, mask)
    )
    assert_allclose(holed.error / whole.error, [1, np.sqrt(2)], rtol=1e-3)


def test_fit_through_windows_undoes_small_holes(rng):
    est = smh.GridEstimator(holes((64, 64), 290, (1, 2.6), rng), k=K)
    spectra = [est(rng.standard_normal((64, 64))) for _ in range(60)]
    assert np.polyfit(np.log(K), np.log(np.mean([s.power for s in spectra], axis=0)), 1)[0] < -0.1
    # Their mean is fitted and debiased, which is far less work than each of them.
    power = np.array([s.power for s in spectra])
    mean, covariance = replace(spectra[0], power=power.mean(axis=0)), np.cov(power.T) / len(power)
    fit = est.fit(mean, "powerlaw", covariance=covariance)
    assert abs(fit.parameters[1]) < 0.03 + 3.5 * fit.errors[1]
    debiased = est.debias(mean)
    assert (abs(debiased.power - 1) < 0.05 + 3.5 * debiased.error / np.sqrt(len(power))).all()


def test_masked_cube_matches_expected(rng):
    est = smh.GridEstimator(holes((16,) * 3, 36, (2, 5), rng), k=K[1:])
    expected = est.expected(lambda k: k ** (-11 / 3))
    assert_mean([est(cube).power for cube in cutouts(-11 / 3, 16, 100, rng, 3)], expected, 0.02)
    assert_mean(est.simulate(lambda k: k ** (-11 / 3), 100).power, expected, 0.02)


@pytest.mark.parametrize("periodic", [False, True])
def test_noise_bias_is_the_sum_over_pixels(rng, periodic):
    mask, variance = rng.random((6, 9)).round(1), rng.uniform(1, 10, (6, 9))
    est = smh.GridEstimator(mask, k=[0.05, 0.2], spacing=[1, 0.7], periodic=periodic, fwhm=2)
    direct = sum(est(spike.reshape(6, 9)).power for spike in np.diag(np.sqrt(variance.ravel())))
    assert_allclose(est(variance, noise=variance).noise, direct, rtol=1e-6)


def test_psf_and_cross_spectrum(rng):
    spot = ndimage.gaussian_filter(np.pad([[7.0]], 12), 1.5)
    gaussian = smh.GridEstimator(
        shape=(64, 64), k=K, periodic=True, fwhm=0, other_fwhm=1.5 * 2.35482
    )
    tabulated = smh.GridEstimator(shape=(64, 64), k=K, periodic=True, fwhm=0, other_psf=spot)
    images = rng.standard_normal((60, 64, 64))
    for est in (gaussian, tabulated):
        assert_mean(
            [est(x, other=ndimage.gaussian_filter(x, 1.5, mode="wrap")).power for x in images],
            1,
            0.005,
        )


def test_filtered_images_give_the_power(rng):
    image, mask = rng.random((1, 30, 1, 20)), rng.random((30, 20)) < 0.8
    est = smh.GridEstimator(mask, k=[0.05, 0.1])
    maps = est.filtered(image)
    assert_array_equal(maps.mask, [~mask] * 2)
    assert_allclose(
        (maps**2).mean(axis=(1, 2)) / (1e-6 * np.pi * est.k**2), est(image).power, rtol=2e-3
    )


@pytest.fixture
def on_sky(tmp_path, rng):
    header = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 50, "CRVAL2": 20, "BUNIT": "K"}
    header |= {"CRPIX1": 21, "CRPIX2": 16, "CDELT1": -2 / 3600, "CDELT2": 3 / 3600}
    image = rng.random((30, 40))
    fits.writeto(path := tmp_path / "image.fits.gz", image[None], fits.Header(header))
    return path, image


def test_units_come_from_the_wcs(on_sky):
    path, image = on_sky
    expected = smh.grid_spectrum(image, k=0.05, spacing=[3, 2]).power
    for options in ({"k": "3/arcmin"}, {"k": 0.05, "spacing": "wcs"}):
        spectrum = smh.grid_spectrum(path, **options)
        assert spectrum.unit == u.K**2 * u.arcsec**2
        assert_allclose(spectrum.power, expected)
    assert_allclose(smh.grid_spectrum(path, k=0.1).power, smh.grid_spectrum(image, k=0.1).power)


def test_a_mask_from_elsewhere_on_the_sky_is_refused(on_sky, tmp_path):
    header = fits.getheader(on_sky[0])
    header["CRVAL2"] += 0.01
    fits.writeto(tmp_path / "mask.fits", np.ones((30, 40)), header)
    with pytest.raises(ValueError, match="offset"):
        smh.grid_spectrum(on_sky[0], tmp_path / "mask.fits")


def test_regions(on_sky, tmp_path):
    pytest.importorskip("regions")
    (path, image), (y, x), shapes = on_sky, np.mgrid[:30, :40], tmp_path / "shapes.reg"
    wide, narrow = (np.hypot(x - 20, y - 15) < r for r in (10.2, 3.2))
    for text, option, mask in [
        ("circle(21,16,10.2)", "exclude", ~wide),
        ("circle(21,16,10.2)\r\n-circle(21,16,3.2)", "include", wide & ~narrow),
        ("-circle(21,16,3.2)", "include", ~narrow),
    ]:
        shapes.write_text(f"image\n{text}\n")
        found = smh.grid_spectrum(path, k=0.1, **{option: shapes})
        assert_allclose(found.power, smh.grid_spectrum(image, mask, k=0.1).power)
    shapes.write_text("physical\ncircle(21,16,3)\nimage\ncircle(2,2,1)\n")
    with pytest.raises(ValueError, match="cannot be read whole"):
        smh.grid_spectrum(path, exclude=shapes)


def test_poisson_noise_is_subtracted(rng):
    y, x = np.mgrid[:48, :48]
    exposure, model = np.where(x > 4, 20.0 + x, 0), 0.3 / (1 + (np.hypot(x - 24, y - 24) / 15) ** 2)
    options = {"exposure": exposure, "background": exposure * 0.02, "model": model, "k": K[1:]}
    wave = 1 + 0.3 * np.sin(x / 2)
    spectra = [
        smh.counts_spectrum(rng.poisson(exposure * (model * wave + 0.02)), **options)
        for _ in range(100)
    ]
    noise = np.mean([s.noise for s in spectra], axis=0)
    assert_mean(
        [s.power + noise for s in spectra], smh.grid_spectrum(wave, exposure, k=K[1:]).power + noise
    )
    with pytest.warns(smh.SphmexhatWarning, match="counts per unit exposure"):
        smh.counts_spectrum(
            rng.poisson(exposure * model), exposure=exposure, model=model * exposure
        )


def test_reliable_scales(rng):
    assert smh.grid_spectrum(rng.random((50, 200))).reliable.all()
    found = smh.grid_spectrum(rng.random((50, 200)), k=[0.01, 0.03, 0.3, 0.4]).reliable
    assert found.tolist() == [False, True, True, False]
    found = smh.grid_spectrum(rng.random(8000), np.arange(8000) % 100 < 20, k=[0.002, 0.01, 0.03])
    assert found.reliable.tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mask": np.ones((30, 20))}, "one grid"),
        ({"spacing": [1, 2, 3]}, "one for each"),
        ({"spacing": 0}, "positive step"),
        ({"spacing": "wcs"}, "no WCS"),
        ({"k": 50}, "check its unit"),
        ({"k": "0.1/s", "spacing": "1 m"}, "does not convert"),
        ({"psf": np.ones(3)}, "image of the PSF"),
        ({"fwhm": 200, "k": 0.2}, "vanishes"),
        ({"theory": np.ones(3)}, "function of k"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        smh.grid_spectrum(np.eye(20, 30), **options)
