"""Narrow bands, against healpy, plain MASTER, simulations and NaMaster's values for SMICA."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from tests.checks import assert_mean, assert_offsets, assert_variance, powers
from tests.reference import NAMASTER_SMICA, Master, c2_taper, synfast

WINDOW = smh.pixel_window(32)
STEEP = np.append([0, 0], np.arange(2.0, 96) ** -3)
VARIANCE = 3e3 * 10 ** (hp.pix2vec(32, np.arange(12288))[0] / 2)


def mean_dl(cl, edges):
    ell = np.arange(edges[-1])
    return np.add.reduceat(ell * (ell + 1) * cl[: ell.size] / (2 * np.pi), edges[:-1]) / np.diff(
        edges
    )


@pytest.fixture(scope="module")
def est(mask):
    return smh.SkyEstimator(mask, bands=10)


def test_on_the_full_sky_they_are_band_means_of_anafast(cl):
    sky = synfast(cl, 64, 0)
    found = smh.sky_spectrum(sky, bands=[2, 9, 30, 31, 70, 128], pixwin=False)
    assert_allclose(found.dl, mean_dl(hp.anafast(sky), found.edges), rtol=2e-3)
    assert_allclose(found.dl_error / found.dl, found.error / found.cl)
    assert_array_equal(found.ell, [5, 19, 30, 50, 98.5])


def test_theory_is_the_band_mean_and_a_flat_spectrum_is_recovered(cl, mask):
    est = smh.SkyEstimator(mask, bands=10, fwhm="2deg")
    scale = est.ell * (est.ell + 1) / (2 * np.pi)
    assert_allclose(est.theory(cl) * scale, mean_dl(cl, np.arange(2, 93, 10)))
    assert_allclose(est.expected(lambda ell: 2 * np.pi / (ell * (ell + 1))) * scale, 1, rtol=1e-9)


@pytest.mark.parametrize("steep", [False, True])
def test_mean_and_scatter_with_and_without_a_theory(cl, est, steep):
    cl = STEEP if steep else cl
    skies = [synfast(cl, 32, seed, WINDOW) for seed in range(300)]
    found, expected, first = powers(est, skies), est.expected(cl), est(skies[0], theory=cl)
    assert_allclose(first.cl, found[0])
    assert_allclose(expected[2:], est.theory(cl)[2:], rtol=0.02)  # from l = 22
    use = first.reliable
    assert_offsets(found[:, use], expected[use], first.error[use])
    assert_variance(found[:, use], first.error[use] ** 2)
    alone = [est(sky) for sky in skies[:6]]
    assert_allclose([one.cl for one in alone], found[:6])
    assert_variance(found[:, 1:6], np.mean([one.error[1:6] ** 2 for one in alone], axis=0), 0.1)


@pytest.fixture(scope="module")
def porous():
    mask = smh.masks.latitude_cut(16, "15deg") & (np.random.default_rng(0).random(3072) > 0.3)
    return smh.SkyEstimator(mask, bands=[2, 8, 16, 24, 33], pixwin=False)


@pytest.mark.parametrize("slope", [-4, 2, "white pixels"])
def test_unlike_spectra_under_a_porous_mask_need_no_theory(porous, rng, slope):
    if slope == "white pixels":
        cl, skies = np.full(48, 4 * np.pi / 3072), rng.standard_normal((400, 3072))
    else:
        cl = np.append([0, 0], np.arange(2.0, 48) ** slope)
        skies = [synfast(cl, 16, seed) for seed in range(400)]
    found, error = powers(porous, skies), porous(skies[0], theory=cl).error
    assert_offsets(found, porous.expected(cl), error)
    assert_variance(found, error**2)


def test_without_a_theory_steep_bands_are_correlated_as_they_scatter(porous):
    cl = np.append([0, 0], np.arange(2.0, 48) ** -3)
    skies = [synfast(cl, 16, seed) for seed in range(400)]
    found = np.mean([porous(sky, exact_errors=True).covariance for sky in skies[:6]], axis=0)
    error = np.sqrt(found.diagonal())
    assert_allclose(found / np.outer(error, error), np.corrcoef(powers(porous, skies).T), atol=0.15)


@pytest.mark.parametrize("radius", ["35deg", "110deg"])
def test_a_line_sets_the_errors_of_two_noisy_maps_without_a_theory(radius, rng, quick_errors):
    cl, variance = STEEP * np.arange(96) * (1 + 99 * (np.arange(96) == 33)), 0.5
    est = smh.SkyEstimator(smh.masks.disc(32, (0, 40), radius), bands=[2, 24, 44, 64], pixwin=False)
    skies = [synfast(cl, 32, seed) for seed in range(300)]
    first, second = rng.normal(skies, np.sqrt(variance), (2, *np.shape(skies)))
    noises = {"noise": variance, "other_noise": variance}
    errors = [est(a, other=b, **noises).error[1] for a, b in zip(first[:60], second, strict=False)]
    assert_variance(powers(est, first, others=second)[:, [1]], np.mean(np.square(errors)))


def test_the_gradient_of_a_steep_sky_on_a_patch_is_not_called_a_dipole(cl, quick_errors):
    est = smh.SkyEstimator(smh.masks.disc(32, (0, 40), "35deg"), bands=[2, 24, 44], pixwin=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(40):
            est(synfast(STEEP ** (4 / 3), 32, seed))
    assert len(caught) < 4  # at the 1% that is allowed, one chance in 1000 of more
    with pytest.warns(smh.SphmexhatWarning, match="leftover dipole"):
        est(synfast(cl, 32, 0) + 3400 * hp.pix2vec(32, np.arange(12288))[1])


def test_simulations_are_calibrated_as_maps_are(porous):
    """Without the calibration, these bands are off by more than an error bar."""
    run = porous.simulate(np.append([0, 0], np.ones(46)), 200)
    assert_offsets(run.power, run.expected, run.error)
    assert_variance(run.power, run.error**2)


def test_debias_removes_what_the_windows_add_to_the_theory(porous):
    steep = np.append([0, 0], np.arange(2.0, 48) ** -4)
    sky = synfast(steep, 16, 0)
    plain, debiased = (porous(sky, theory=steep, debias=choice) for choice in (False, True))
    assert (np.abs(plain.expected - plain.theory) > 0.3 * plain.error).any()
    assert_allclose(debiased.cl, plain.cl * plain.theory / plain.expected)
    assert_allclose(debiased.expected, plain.theory)
    assert debiased.meta["errors"] == "exact"


def test_a_null_test_has_errors_from_the_data(porous, rng):
    noise = rng.standard_normal(3072)
    null = porous(noise, noise=1.0, theory=np.zeros(48))
    assert_allclose(null.error, porous(noise, noise=1.0).error)
    fit = porous.fit(null, np.zeros(48))
    assert fit.dof == null.reliable.sum() and fit.chi2 < 4 * fit.dof


def test_they_scatter_less_than_master_at_any_taper():
    mask, edges = smh.masks.random_sources(32, 100, "6deg"), [*range(2, 93, 10), 96]
    est = smh.SkyEstimator(mask, bands=10)
    rivals = [Master(c2_taper(mask, t) if t else mask, edges, WINDOW) for t in (0, 4, 8)]
    skies = [synfast(STEEP, 32, seed, WINDOW) for seed in range(60)]
    ours = (powers(est, skies).std(axis=0) * est.ell * (est.ell + 1) / (2 * np.pi))[1:6]
    for rival in rivals:
        assert np.mean(ours / np.std([rival(sky) for sky in skies], axis=0)[1:6]) < 1


def test_weights_beams_noise_templates_and_the_dipole(cl, mask, rng):
    weights, template = c2_taper(mask, 6), synfast(STEEP, 32, 999)
    est = smh.SkyEstimator(
        weights, bands=[4, 12, 30, 60], fwhm="2deg", remove_dipole=True, templates=[template]
    )
    dirt = 3e3 * template + 3e3 * hp.pix2vec(32, np.arange(12288))[2]
    beam = WINDOW * hp.gauss_beam(np.radians(2), 95)
    maps = [rng.normal(synfast(cl, 32, i, beam) + dirt, np.sqrt(VARIANCE)) for i in range(200)]
    found, first = powers(est, maps, VARIANCE), est(maps[0], noise=VARIANCE, theory=cl)
    assert_allclose(first.cl, found[0])
    assert_offsets(found, est.expected(cl), first.error)
    assert_variance(found, first.error**2)
    assert_variance(found, est.covariance(cl, VARIANCE, precision=0.05).diagonal())


def test_cross_spectra_and_coloured_noise(cl, mask):
    est = smh.SkyEstimator(mask, bands=20, fwhm="1deg", other_fwhm="2deg")
    nl = 1 + 99 / np.arange(1, 97)
    beams = [WINDOW * hp.gauss_beam(np.radians(width), 95) for width in (1, 2)]
    first, second = (
        [synfast(cl, 32, i, beam) + synfast(nl, 32, 1000 * j + i) for i in range(150)]
        for j, beam in enumerate(beams, 1)
    )
    found = powers(est, first, others=second)
    errors = [est(first[i], other=second[i], theory=cl).error for i in range(5)]
    assert_mean(found, est.expected(cl, cross=True), 0.003)
    assert_variance(found, np.mean(np.square(errors), axis=0), 0.1)
    assert_mean(powers(est, first, nl), est.expected(cl), 0.003)


@pytest.mark.parametrize("stokes", [None, "IQU"])
def test_each_band_is_the_quadratic_form_of_its_gradient(rng, stokes):
    mask, options = smh.masks.latitude_cut(8, "15deg"), {"bands": [2, 9, 16], "remove_dipole": True}
    est = smh.PolEstimator(mask, **options) if stokes else smh.SkyEstimator(mask, **options)
    for count in (1, 2):
        assert_quadratic(est, rng.standard_normal((count, *[3] * bool(stokes), 768)))


def assert_quadratic(est, maps):
    samples = est.pipeline.load_maps(*maps)
    pipeline = est.pipeline.for_data(samples)
    statistic, fields = pipeline.statistic, pipeline.prepare(samples)

    def form(row, gradient, factor):
        pairs = zip(gradient, samples, strict=True)
        return factor * sum(np.vdot(g, x.values).real for g, x in pairs if g is not None)

    products = statistic.flat(statistic.moments(fields))
    found = statistic.gradients(fields, np.arange(products.size), form)
    assert_allclose(list(found.values()), products, rtol=1e-6)


def test_simulations_fits_and_anafast(cl, sky, mask, est, quick_errors):
    run = est.simulate(cl, 4)
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(est.simulate(cl, 3, executor=pool).power, run.power[:3])
    spectrum = est(sky, theory=cl)
    fit = est.fit(spectrum, 2 * cl)
    assert (
        abs(fit.parameters[0] - 0.5) < 3.5 * fit.errors[0]
        and fit.dof == spectrum.reliable.sum() - 1
    )
    assert_allclose(est.debias(spectrum, cl).cl, spectrum.cl * spectrum.theory / spectrum.expected)
    both = smh.compare_anafast(sky, mask, bands=10, pixwin=False)
    plain = hp.anafast((sky - sky[mask].mean()) * mask) / mask.mean()
    assert_allclose(both.anafast * both.dl / both.cl, mean_dl(plain, both.edges))


@settings(max_examples=5)
@given(offset=st.floats(-3e6, 3e6), gain=st.integers(-30, 30))
def test_constants_and_units_change_nothing(cl, sky, est, offset, gain):
    changed = est((sky + offset) * 4.0**gain, theory=cl * 16.0**gain)
    assert_allclose(changed.cl / 16.0**gain, est(sky, theory=cl).cl, rtol=1e-7)


def test_doubtful_bands_are_flagged_and_hopeless_ones_refused(sky, mask, est):
    def reliable(mask, **options):
        return smh.SkyEstimator(mask, **options).pipeline.statistic.reliable

    assert est(sky).reliable.tolist() == [True] * 6 + [False] * 3
    assert reliable(mask, bands=10, fwhm="6deg").tolist() == [True] * 5 + [False] * 2
    assert not reliable(mask, bands=[2, 96]).any()
    cap = smh.masks.disc(32, (0, 90), "30deg")
    assert not reliable(cap, bands=3)[2:].any()
    with pytest.raises(ValueError, match=r"wider ones, such as bands=\d+") as refusal:
        smh.sky_spectrum(sky, cap, bands=1)
    width = int(str(refusal.value).split("bands=")[1].split()[0])
    assert reliable(cap, bands=width).mean() > 0.5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bands": 0}, "whole width"),
        ({"bands": 2.5}, "whole width"),
        ({"bands": [0, 2]}, "edges from 2"),
        ({"bands": [20, 10]}, "rising"),
        ({"bands": [2, 200]}, "nside 32 holds only"),
        ({"bands": [2, 90], "fwhm": "10deg"}, "the beam"),
        ({"bands": 10, "ell": 10}, "take the place"),
        ({"bands": 10, "theory": np.ones(40)}, "the band up to l = 41"),
    ],
)
def test_bad_bands_are_refused(sky, options, words):
    with pytest.raises(ValueError, match=words):
        smh.sky_spectrum(sky, **options)


def test_files_plots_and_commands(cli, cl, sky, mask, est, quick_errors):
    hp.write_map("map.fits", sky, column_units="uK")
    hp.write_map("mask.fits", mask * 1.0)
    words = ["map.fits", "--mask", "mask.fits", "--theory", "planck", "--bands", 10]
    out, _ = cli("sky", *words, "-o", "bands.fits", "--plot", "bands.png")
    found = smh.read_result("bands.fits")
    assert_allclose(found.dl, est(sky * u.uK, theory=cl).dl)
    assert "ell_min" in out and found.edges[-1] == 92
    assert_allclose(est.fit(found, cl).parameters, est.fit(est(sky, theory=cl), cl).parameters)
    assert "2 bands" in cli("demo", "--nside", 32, "--bands", 30, "--quiet")[0]
    assert Path("bands.png").exists() and Path("sphmexhat-demo.png").exists()


def test_smica_agrees_with_namaster_and_polspice(data):
    found = smh.sky_spectrum(
        data / "healpix/map_smica_nside_128.fits",
        data / "healpix/com_mask_cutoff_0.9_nside_128.fits",
        fwhm="1deg",
        bands=16,
    )
    beam = hp.gauss_beam(np.radians(1), 383) * smh.pixel_window(128)
    spice = mean_dl(
        smh.read_cl(data / "spectra/cl_smica_nside_128_commask.txt") / beam**2, found.edges[:17]
    )
    for theirs in (NAMASTER_SMICA, spice):
        assert np.sqrt(np.mean(((found.dl[:16] - theirs) / found.dl_error[:16]) ** 2)) < 0.7


def test_the_theory_is_tested_on_calibrated_bands():
    """Half the pixels, and white power: before its calibration, a band is 30% low."""
    mask, white = np.random.default_rng(0).random(49152) < 0.5, np.append([0, 0], np.ones(190))
    est = smh.SkyEstimator(mask, bands=np.arange(8, 129, 24))
    for seed in range(8, 12):
        found = est(smh.simulate_sky(white, 64, seed=seed), theory=white)  # a warning would fail
        assert (np.abs(found.cl - found.theory) < 4 * found.error).all()
