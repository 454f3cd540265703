"""The sky estimator against the literal recipe, and its invariances."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from sphmexhat._core.filters import FilterBank
from sphmexhat._core.operator import MaskedFilter
from sphmexhat._geometry.sky.geometry import SkyGeometry
from tests.checks import assert_mean, assert_variance, porous, powers
from tests.reference import WIDTHS, sky_recipe, synfast

pytestmark = [porous, pytest.mark.usefixtures("quick_errors")]
SIGMA = [2, 4, 8, 20] * u.deg


def power(sky, mask, **options):
    return smh.sky_spectrum(sky, mask, sigma=SIGMA, **options).cl


@pytest.mark.parametrize("apodised", [False, True])
def test_engines_match_the_recipe(sky, mask, apodised):
    weights = mask * (1.2 + hp.pix2vec(32, np.arange(sky.size))[0] * apodised)
    window = smh.pixel_window(32) * hp.gauss_beam(np.radians(2), 95)
    literal = [sky_recipe(sky, weights, s, window) for s in SIGMA.to_value(u.rad)]
    assert_allclose(power(sky, weights, fwhm="2deg", engine="healpy"), literal, rtol=1e-5)
    assert_allclose(power(sky, weights, fwhm="2deg", iter=3), literal, rtol=1e-5)


@pytest.mark.parametrize("single_from", [256, 128])  # double and single precision
def test_default_is_close_to_the_healpy_engine(cl, single_from, monkeypatch):
    nside = 128
    monkeypatch.setattr("sphmexhat._estimators.sky.pipeline._SINGLE_PRECISION_FROM", single_from)
    sky, mask = synfast(cl, nside, 0, smh.pixel_window(nside)), smh.masks.paper_like(nside)
    sigma = np.array([1, 1.9, 5, 30]) * hp.nside2resol(nside) * u.rad
    fast, slow = (smh.sky_spectrum(sky, mask, sigma=sigma, engine=e).cl for e in ("fast", "healpy"))
    assert (np.abs(fast / slow - 1) < [6e-3, 1e-4, 1e-4, 1e-4]).all()


def test_default_is_healpy_without_iterations(sky, mask):
    sigma = 0.85 * hp.nside2resol(32)
    centred = (sky - sky[mask].mean()) * mask
    a, b = (
        hp.smoothing(centred, sigma=sigma * w, iter=0)[mask]
        / hp.smoothing(mask * 1.0, sigma=sigma * w, iter=0)[mask]
        for w in WIDTHS
    )
    found = smh.SkyEstimator(mask, sigma=sigma * u.rad).filtered(sky)[0]
    assert_array_equal(found.mask, ~mask)
    assert_allclose(found[mask], a - b, atol=1e-9)


@pytest.mark.parametrize("kind", ["paper", "half", "sparse", "islands", "stripes", "strip", "cap"])
def test_coarse_grids_match_the_pixels(kind, rng):
    lon, lat = hp.pix2ang(64, np.arange(49152), lonlat=True)
    weights = {
        "paper": smh.masks.paper_like(64),
        "half": rng.random(lon.size) < 0.5,
        "sparse": rng.random(lon.size) < 0.003,
        "islands": ~smh.masks.random_sources(64, 60, "4deg"),
        "stripes": lon % 18 < 7,
        "strip": abs(lat - 20) < 3,
        "cap": lat > 75,
    }[kind].astype(float)
    sigma = np.radians([4, 6, 8, 12, 16, 30])
    filters = [
        MaskedFilter(SkyGeometry(weights, sigma, 1e-3, 2, least_rings=n), 0) for n in (0, None)
    ]
    assert filters[0].factors(5).gain.size < lon.size / 4
    for slope in (0, -4):
        sky = synfast(np.arange(1.0, 193) ** slope, 64, 0)
        coarse, exact = (FilterBank(f).moments([f.prepare(sky)])[0, 0] for f in filters)
        assert_allclose(coarse, exact, rtol=1e-4)


@pytest.mark.parametrize(("iterations", "dipole"), [(0, False), (2, False), (0, True)])
def test_adjoint(mask, rng, iterations, dipole):
    weights = mask * rng.uniform(0.5, 1, mask.size)
    operator = MaskedFilter(
        SkyGeometry(weights, np.radians([2, 30]), 1e-3, 1, iterations, dipole), 0
    )
    x = rng.standard_normal(mask.size)
    field = operator.prepare(x)
    for factors in map(operator.factors, operator.scales):
        y = rng.standard_normal(factors.gain.size)
        forward = factors.apply(field.coefficients) @ y * field.amplitude
        assert forward == pytest.approx(x @ factors.adjoint(y, operator.geometry), rel=1e-8)


@settings(max_examples=10)
@given(offset=st.floats(-3e6, 3e6), gain=st.floats(-40, 40), weight=st.floats(-30, 30))
def test_constants_units_and_weights_change_nothing(sky, mask, offset, gain, weight):
    changed = power((sky + offset) * 10**gain, mask * 10**weight)
    assert_allclose(changed / 100**gain, power(sky, mask), rtol=1e-9)


def test_single_precision_survives_the_monopole_and_tiny_units(cl):
    sky, mask = smh.simulate_sky(cl, 256), smh.masks.paper_like(256)
    assert_allclose(power((sky + 2.7255e6) * 1e-30, mask) * 1e60, power(sky, mask), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:the map has .* taken for gaps")
@pytest.mark.parametrize("junk", [np.nan, np.inf, -np.inf, hp.UNSEEN, hp.UNSEEN * 1e6, 1e300])
def test_values_under_the_mask_change_nothing(sky, mask, junk):
    assert_array_equal(power(np.where(mask, sky, junk), mask), power(sky, mask))


@pytest.mark.parametrize("gap", [np.nan, np.inf, hp.UNSEEN, hp.UNSEEN * 1e6, hp.UNSEEN * 1e-6])
@pytest.mark.parametrize("dtype", ["f8", ">f4"])
def test_bad_values_are_gaps(sky, mask, gap, dtype):
    holed = np.where(mask, sky, gap).astype(dtype)
    assert_allclose(power(holed, None), power(sky, mask), rtol=1e-6)
    assert_allclose(smh.SkyEstimator(nside=32, sigma=SIGMA)(holed).cl, power(sky, mask), rtol=1e-6)


def test_unseen_after_arithmetic_is_a_gap(sky, mask):
    with pytest.warns(smh.SphmexhatWarning, match="UNSEEN after arithmetic"):
        assert_allclose(power(np.where(mask, sky, hp.UNSEEN / 2.7255), None), power(sky, mask))


def test_masked_arrays_quantities_and_orders(sky, mask):
    expected = power(sky, mask)
    assert_array_equal(power(np.ma.masked_array(sky, ~mask), None), expected)
    spectrum = smh.sky_spectrum(sky * u.uK, mask, sigma=SIGMA, unit="mK")
    assert spectrum.unit == u.mK**2
    assert_allclose(spectrum.cl * 1e6, expected)
    nested = [hp.reorder(x * 1.0, r2n=True) for x in (sky, mask)]
    assert_array_equal(power(*nested, nest=True), expected)
    maps = smh.SkyEstimator(nested[1], sigma=SIGMA, nest=True).filtered(nested[0])
    ring = smh.SkyEstimator(mask, sigma=SIGMA).filtered(sky)
    assert_array_equal(maps[1].filled(0), hp.reorder(ring[1].filled(0), r2n=True))


def test_a_wrong_order_is_noticed(sky):
    with pytest.warns(smh.SphmexhatWarning, match="looks NESTED"):
        power(hp.reorder(sky, r2n=True), None)
    with pytest.warns(smh.SphmexhatWarning, match="looks RING"):
        power(sky, None, nest=True)


def test_a_constant_has_no_power(mask):
    spectrum = smh.sky_spectrum(np.full(mask.size, 2.7255), mask, sigma=SIGMA)
    assert_array_equal([spectrum.cl, spectrum.error], 0)


def test_scales_keep_their_order_and_spelling(sky, mask):
    spectrum = smh.sky_spectrum(sky, mask, sigma=["8deg", 120 * u.arcmin, "20°", "14400 arcsec"])
    assert_allclose(spectrum.cl, power(sky, mask)[[2, 0, 3, 1]], rtol=1e-12)
    assert_allclose(spectrum.ell * (spectrum.ell + 1), 2 / spectrum.sigma.to_value(u.rad) ** 2)
    assert_allclose(smh.sky_spectrum(sky, mask, ell=spectrum.ell).cl, spectrum.cl)


@pytest.mark.parametrize("fwhm", [None, "10deg"])
def test_default_scales_are_reliable(sky, mask, fwhm):
    for weights in (mask, smh.masks.disc(32, (0, 0), "25deg")):
        spectrum = smh.sky_spectrum(sky, weights, fwhm=fwhm)
        assert len(spectrum) >= 2 and spectrum.reliable.all()


def test_unreliable_scales_are_computed_and_flagged(sky):
    patch = smh.masks.disc(32, (0, 0), "20deg")
    spectrum = smh.sky_spectrum(sky, patch, sigma=[0.1, 1.5, 1.6, 8, 20, 120] * u.deg)
    assert spectrum.reliable.tolist() == [False, False, True, True, False, False]
    assert np.isfinite([spectrum.cl, spectrum.error]).all()
    assert smh.sky_spectrum(sky, sigma=SIGMA, fwhm="10deg").reliable.tolist() == [0, 1, 1, 1]


def test_ringing_into_small_weights_is_flagged(sky, rng):
    z = hp.pix2vec(32, np.arange(sky.size))[2]
    for weights in (10 ** rng.uniform(-12, 0, z.size), np.exp(-40 * z**2), 1e-3 + (z > 0)):
        spectrum = smh.sky_spectrum(sky, weights, sigma=[1.6, 4] * u.deg)
        assert np.isfinite(spectrum.cl).all() and spectrum.reliable.tolist() == [False, True]
    assert smh.sky_spectrum(sky, rng.random(sky.size) < 0.2, sigma="1.6deg").reliable[0]


def test_the_cache_changes_nothing(sky, mask):
    assert_array_equal(power(sky, mask, cache=0, threads=1), power(sky, mask, cache="1 GiB"))


def test_threads_change_nothing(cl):
    sky, mask = smh.simulate_sky(cl, 128), smh.masks.paper_like(128)
    assert_array_equal(power(sky, mask, threads=1), power(sky, mask, threads=4))


def test_threads_respect_the_environment(mask, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert smh.SkyEstimator(mask).pipeline.geometry.threads == 1


@pytest.mark.filterwarnings("ignore:the measured power")  # the map has no such beam
def test_theory_and_errors_follow_their_formulas(cl, sky, mask):
    spectrum = smh.sky_spectrum(sky, mask, sigma=SIGMA, beam=hp.gauss_beam(0.05, 200), theory=cl)
    ell, sigma = np.arange(96), SIGMA.to_value(u.rad)[:, None]
    hat = np.subtract(*(np.exp(-ell * (ell + 1) * (sigma * w) ** 2 / 2) for w in WIDTHS))
    passed = (hat * hp.gauss_beam(0.05, 95) * smh.pixel_window(32)) ** 2
    norm = passed @ (2 * ell + 1)
    assert_allclose(spectrum.theory, passed * cl[:96] @ (2 * ell + 1) / norm)
    each = passed * cl[:96] / norm[:, None]
    assert_allclose(
        spectrum.covariance, 2 / mask.mean() * (each * (2 * ell + 1)) @ each.T, atol=1e-9
    )
    modes = (2 * spectrum.ell + 1) * 1.155 * spectrum.ell * mask.mean()
    assert_allclose(spectrum.error_fsky, spectrum.cl * np.sqrt(2 / modes))


@pytest.mark.parametrize("part", ["all", "paper", "half"])
def test_mean_and_scatter_of_synfast(cl, part):
    mask = np.ones(49152, bool) if part == "all" else smh.masks.latitude_cut(64, "13deg")
    mask &= part == "all" or smh.masks.random_sources(64, 150, "1.2deg")
    mask &= part != "half" or smh.masks.hemisphere(64, (0, 45))
    est = smh.SkyEstimator(mask, sigma=[1, 2, 4, 20] * u.deg)
    skies = [synfast(cl, 64, seed, smh.pixel_window(64)) for seed in range(120)]
    found = powers(est, skies)
    assert_mean(found[:, :3], est.theory(cl)[:3], 0.015)
    assert_variance(found, np.mean([est(sky).error ** 2 for sky in skies[:8]], axis=0), 0.15)


def test_dipole_is_noticed_and_removed(sky, mask):
    tilted = sky + 3400 * hp.ang2vec(264, 48, lonlat=True) @ hp.pix2vec(32, np.arange(sky.size))
    with pytest.warns(smh.SphmexhatWarning, match="leftover dipole.*remove_dipole"):
        power(tilted, mask)
    cleaned = hp.remove_dipole(np.where(mask, tilted, hp.UNSEEN))
    assert_allclose(power(tilted, mask, remove_dipole=True), power(cleaned, mask), rtol=1e-8)


@pytest.mark.parametrize("radius", ["15deg", "40deg", "90deg", "180deg"])
def test_no_dipole_warning_on_ordinary_skies(cl, radius):
    est = smh.SkyEstimator(smh.masks.disc(32, (0, 45), radius), sigma=[4, 8, 20, 40, 60] * u.deg)
    for seed in range(40):  # a warning is an error here
        assert est(synfast(cl, 32, seed)).reliable[0]


@pytest.mark.parametrize(("factor", "unit"), [(1e-3, "in mK"), (1e-6, "in K")])
def test_a_theory_in_other_units_is_noticed(cl, sky, mask, factor, unit):
    with pytest.warns(smh.SphmexhatWarning, match=f"map is probably {unit}"):
        spectrum = smh.sky_spectrum(sky * factor, mask, sigma=SIGMA, theory=cl)
    assert (spectrum.error < spectrum.cl).all()
    stated = smh.sky_spectrum(
        sky * factor * u.Unit(unit[3:]), mask, sigma=SIGMA, theory=cl * u.uK**2
    )
    assert_allclose(stated.theory, spectrum.theory * factor**2)


def test_errors_from_a_wrong_theory_are_not_silent(cl, sky, mask):
    with pytest.warns(smh.SphmexhatWarning, match="times the theory, on which the errors rest"):
        smh.sky_spectrum(sky * 5, mask, sigma=SIGMA, theory=cl)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sigma": 1.0}, "no angular unit"),
        ({"sigma": "0deg"}, "positive and finite"),
        ({"sigma": [1, np.nan] * u.deg}, "positive and finite"),
        ({"sigma": []}, "one value or a flat list"),
        ({"sigma": "wide"}, "not understood"),
        ({"sigma": "4rad"}, "check its unit"),
        ({"sigma": np.ones(1001) * u.deg}, "limit of 1000"),
        ({"ell": 10}, "choose one"),
        ({"fwhm": 0.01}, "no angular unit"),
        ({"fwhm": "90deg"}, "beam vanishes"),
        ({"beam": np.zeros(96)}, "beam vanishes"),
        ({"beam": np.ones(30)}, "beam stops at l = 29"),
        ({"theory": np.ones(30)}, "stops short"),
        ({"engine": "slow"}, "choose from fast, healpy"),
        ({"epsilon": 0}, "give a number from"),
        ({"iter": -1}, "whole number"),
        ({"noise": -1}, "negative"),
        ({"noise": -np.ones(50)}, "N_l"),
        ({"noise": "30 uK arcmin"}, "needs the map's unit"),
        ({"other": np.ones(48)}, "nside 2"),
        ({"mask": np.zeros(12288)}, "empty"),
        ({"mask": -np.ones(12288)}, "negative weights"),
        ({"mask": np.ones(1000)}, "no HEALPix map"),
        ({"sky": np.ones((3, 12288))}, "single row"),
        ({"sky": np.ones(12288, complex)}, "real numbers"),
        ({"sky": np.full(12288, np.nan)}, "empty"),
        ({"sky": "absent.fits"}, "does not exist"),
    ],
)
def test_bad_input_is_refused(sky, options, words):
    with pytest.raises(ValueError, match=words):
        smh.sky_spectrum(**{"sky": sky, "sigma": SIGMA, **options})


@pytest.mark.parametrize("nside", 2 ** np.arange(1, 14))
def test_pixel_window_matches_the_official_tables(data, nside):
    table = fits.getdata(data / f"pixel_windows/pixel_window_n{nside:04d}.fits").field(0)
    assert_allclose(smh.pixel_window(nside), table[: 3 * nside], rtol=5e-4)


def test_pixel_window_matches_subpixel_sums():
    total = np.zeros(6)
    for pixel in range(48):
        one = np.zeros(12 * 64**2)
        one[hp.nest2ring(64, np.arange(1024) + 1024 * pixel)] = 48 / (4 * np.pi)
        total += 4 * np.pi * hp.anafast(one, lmax=5, iter=0) / 48
    assert_allclose(smh.pixel_window(2), np.sqrt(total), rtol=5e-4)


def test_simulated_sky_has_its_spectrum(cl):
    sky = smh.simulate_sky(cl, 64, fwhm="2deg", seed=3)
    window = smh.pixel_window(64) * hp.gauss_beam(np.radians(2), 191)
    modes = 2 * np.arange(2, 128) + 1
    ratio = np.average(hp.anafast(sky)[2:128] / (cl[:192] * window**2)[2:128], weights=modes)
    assert abs(ratio - 1) < 3.5 * np.sqrt(2 / modes.sum())


def test_an_observed_spectrum_is_not_smoothed_twice(cl):
    sky = smh.simulate_sky(cl, 64, fwhm="2deg")
    est = smh.SkyEstimator(nside=64, sigma=[2, 5] * u.deg, fwhm="2deg")
    assert_allclose(est.theory(hp.anafast(sky, iter=0), observed=True), est(sky).cl, rtol=1e-6)
