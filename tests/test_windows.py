"""Windows, debiasing, noise, cross-spectra and fits, on the sky."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from tests.checks import assert_mean, assert_scatter, assert_variance, porous, powers
from tests.reference import synfast

pytestmark = [porous, pytest.mark.usefixtures("quick_errors")]
SIGMA = [1.6, 4, 8, 16] * u.deg
NPIX = 12288
HALF = np.random.default_rng(0).random(NPIX) < 0.5
VARIANCE = 2e4 * 10 ** (hp.pix2vec(32, np.arange(NPIX))[0] / 2)


def skies(cl, count=200, beam=1.0):
    return (synfast(cl, 32, seed, smh.pixel_window(32) * beam) for seed in range(count))


@pytest.fixture(scope="module")
def half():
    return smh.SkyEstimator(HALF, sigma=SIGMA)


@pytest.fixture(scope="module")
def est(mask):
    return smh.SkyEstimator(mask, sigma=SIGMA)


def harmonics(nside, ell):
    """The real orthonormal harmonics of one l."""
    for m in range(-ell, ell + 1):
        alm = np.zeros(hp.Alm.getsize(ell), complex)
        alm[hp.Alm.getidx(ell, ell, abs(m))] = 1 if m == 0 else np.sqrt(0.5) * (1j if m < 0 else 1)
        yield hp.alm2map(alm, nside)


@pytest.mark.filterwarnings("ignore:a leftover dipole", "ignore:the map is taken as")
@pytest.mark.parametrize(
    "options", [{}, {"remove_dipole": True}, {"iter": 1, "fwhm": "5deg"}, {"epsilon": 0.3}]
)
def test_windows_are_sums_over_harmonics(options):
    weights = smh.masks.disc(16, (30, 20), "100deg") * (HALF[:3072] + 0.2)
    est = smh.SkyEstimator(weights, sigma=[6, 35] * u.deg, pixwin=False, **options)
    windows, beam = est.windows(), hp.gauss_beam(np.radians(5 * ("fwhm" in options)), 47)
    for ell in (1, 2, 5, 25):
        direct = powers(est, [y * beam[ell] for y in harmonics(16, ell)]).sum(axis=0)
        error = est.window_precision(np.eye(48)[ell]) * direct
        assert (np.abs(windows[:, ell] - direct) <= 4 * error + 1e-12).all(), ell
    assert (est.window_precision() < 0.03).all()


def test_windows_without_a_mask_include_aliasing():
    est = smh.SkyEstimator(nside=8, sigma=[4, 20] * u.deg, pixwin=False)
    direct = powers(est, [y for ell in range(2, 24) for y in harmonics(8, ell)]).sum(axis=0)
    white = np.append([0, 0], np.ones(22))
    assert direct[0] > 1.01 * est.theory(white)[0]
    assert_allclose(est.expected(white), direct, rtol=5e-3)


def test_windows_are_deterministic_and_reach_their_precision(mask):
    a, b = (smh.SkyEstimator(mask, sigma=[2, 6] * u.deg, threads=n) for n in (1, 2))
    assert_array_equal(a.windows(precision=0.02), b.windows(precision=0.02))
    rough, error = a.expected(np.ones(96)), a.window_precision(np.ones(96))
    a.windows(precision=0.002)
    assert (a.window_precision() <= 0.002).all()
    assert (np.abs(a.expected(np.ones(96)) / rough - 1) < 4 * error).all()


def test_porous_mask_is_explained_and_debiased(cl, half):
    spectra, theory = [half(sky) for sky in skies(cl, 20)], half.theory(cl)
    assert half.expected(cl)[0] > 1.2 * theory[0]
    assert_mean(powers(half, skies(cl)), half.expected(cl), 0.01)
    assert_mean([half.debias(s, cl).cl for s in spectra], theory, 0.02)
    assert_mean([half.debias(s).cl for s in spectra], theory, 0.05)


def test_steep_spectrum(est):
    steep = np.append([0, 0], np.arange(2.0, 96) ** -4)
    assert_mean(powers(est, skies(steep)), est.expected(steep), 0.02)


@pytest.mark.filterwarnings("error::sphmexhat.SphmexhatWarning")
def test_only_a_porous_mask_warns(cl, sky, half):
    with pytest.warns(smh.SphmexhatWarning, match="porous.*debias"):
        plain = half(sky, theory=cl)
    assert_array_equal(half(sky, theory=cl, debias=True).cl, half.debias(plain, cl).cl)
    assert smh.sky_spectrum(smh.simulate_sky(cl, 64), smh.masks.paper_like(64)).reliable.all()


def test_debias_refuses_another_estimators_spectrum(sky, est, half):
    with pytest.raises(ValueError, match="other gaps"):
        half.debias(est(sky))
    with pytest.raises(ValueError, match="fwhm_deg, scales"):
        half.debias(smh.sky_spectrum(sky, HALF, fwhm="1deg"))
    with pytest.raises(ValueError, match="already debiased"):
        half.debias(half.debias(half(sky)))


def test_debias_follows_the_datas_own_gaps(cl, sky, half):
    whole = smh.SkyEstimator(nside=32, sigma=SIGMA)
    found = whole.debias(whole(np.where(HALF, sky, np.nan)), cl)
    assert_allclose(found.cl, half.debias(half(sky), cl).cl)


@pytest.mark.filterwarnings("ignore:a leftover dipole")
@pytest.mark.parametrize(
    ("options", "rtol"), [({}, 1e-5), ({"remove_dipole": True}, 1e-5), ({"iter": 3}, 5e-3)]
)
@pytest.mark.parametrize("masked", [True, False])
def test_noise_bias_is_the_sum_over_pixels(rng, options, rtol, masked):
    weights = rng.uniform(0.3, 1, 192) * (rng.random(192) < 0.7) if masked else np.ones(192)
    variance = rng.uniform(1, 10, 192)
    est = smh.SkyEstimator(weights, sigma=[16, 40] * u.deg, fwhm="10deg", **options)
    direct = powers(est, np.diag(np.sqrt(variance))).sum(axis=0)
    if not masked:  # there the mean, removed first, leaks by the quadrature error of nside 4
        rtol = max(rtol, 1e-3)
    assert_allclose(est(variance, noise=variance).noise, direct, rtol=rtol)


def test_noise_alone_gives_zero(est, rng):
    maps = rng.normal(0, np.sqrt(VARIANCE), (200, NPIX))
    found, spectra = powers(est, maps, VARIANCE), [est(x, noise=VARIANCE) for x in maps[:10]]
    assert_mean(found + spectra[0].noise, spectra[0].noise)
    assert_variance(found, np.mean([s.error**2 for s in spectra], axis=0), 0.15)


def test_kinds_of_white_noise_agree(sky, est):
    area = hp.nside2pixarea(32)
    level = f"{np.degrees(np.sqrt(400 * area)) * 60} uK arcmin"
    for noise in (np.full(NPIX, 400), np.full(96, 400 * area), level, 4e-4 * u.mK**2):
        assert_allclose(est(sky * u.uK, noise=noise).cl, est(sky, noise=400).cl, rtol=1e-9)


def test_noise_has_no_beam(sky):
    spectrum = smh.sky_spectrum(sky, sigma=SIGMA, noise=1, pixwin=False)
    assert_allclose(spectrum.noise, hp.nside2pixarea(32))
    smoothed = smh.sky_spectrum(sky, sigma=SIGMA, noise=1, fwhm="3deg")
    plain = smh.sky_spectrum(sky, sigma=SIGMA, fwhm="3deg")
    assert_allclose(smoothed.noise / plain.cl, spectrum.noise / (spectrum.cl + spectrum.noise))


def test_coloured_noise(est):
    nl = 1 + 300 / np.arange(1, 97)
    maps = [synfast(nl, 32, seed) for seed in range(100)]
    assert_mean(powers(est, maps), est(maps[0], noise=nl).noise, 0.01)


def test_cross_spectrum_of_noisy_copies_with_their_own_beams(cl, mask, rng):
    est = smh.SkyEstimator(mask, sigma=SIGMA, fwhm="1deg", other_fwhm="4deg")
    pairs = zip(*(skies(cl, 60, hp.gauss_beam(np.radians(w), 95)) for w in (1, 4)), strict=True)
    noise = np.sqrt(VARIANCE)
    spectra = [
        est(rng.normal(a, noise), other=rng.normal(b, noise), noise=VARIANCE) for a, b in pairs
    ]
    assert_mean([s.cl for s in spectra], est.expected(cl, cross=True), 0.01)
    assert_scatter(spectra)
    assert_mean([est.fit(s, cl).parameters for s in spectra[:25]], 1, 0.01)


def test_cross_spectrum_with_itself_is_the_spectrum(sky, mask, est):
    holed = np.where(HALF, sky, np.nan)
    cross, auto = est(sky * u.uK, other=holed / 1000 * u.mK), est(holed)
    assert_allclose(
        [cross.cl, cross.error, cross.error_fsky], [auto.cl, auto.error, auto.error_fsky]
    )
    with pytest.warns(smh.SphmexhatWarning, match="unit is not stated"):
        est(sky, other=sky / 1000)


@pytest.mark.parametrize("scales", [3, 12])
def test_fitted_amplitudes_cover_the_truth(cl, mask, scales):
    est = smh.SkyEstimator(mask, sigma=np.geomspace(2, 8, scales) * u.deg)
    fits = [est.fit(est(sky), 2 * cl) for sky in skies(cl, 60)]
    covered = np.mean([abs(f.parameters[0] - 0.5) < f.errors[0] for f in fits])
    assert abs(covered - 0.683) < 3 * np.sqrt(0.683 * 0.317 / 60)
    assert_mean([f.parameters for f in fits], 0.5, 0.01)
    assert_mean([[f.chi2] for f in fits], fits[0].dof, 0.2)


def test_power_law_and_function_fits_agree(half):
    truth = np.append([0, 0], 1e-12 * (np.arange(2, 96) / 10) ** -1.5)
    spectrum = half(synfast(truth, 32, 0, smh.pixel_window(32)))
    named = half.fit(spectrum, "powerlaw", pivot=10)
    own = half.fit(spectrum, lambda ell, a, n: a * (ell / 10) ** n, start=[3e-12, -1])
    assert (np.abs(named.parameters - [1e-12, -1.5]) < 3.5 * named.errors).all()
    assert own.names == ("a", "n") and 0 < own.probability < 1
    assert_allclose([own.parameters, own.errors], [named.parameters, named.errors], rtol=1e-3)
    again = half.fit(half.debias(spectrum), "powerlaw", pivot=10)
    assert_allclose(again.parameters, named.parameters, rtol=1e-3)


def test_fit_with_a_given_covariance_is_least_squares(cl, sky):
    est = smh.SkyEstimator(nside=32, sigma=SIGMA[1:])  # whose windows have no error
    spectrum, template = est(sky), est.expected(cl)
    fit = est.fit(spectrum, cl, covariance=np.diag(spectrum.error**2))
    weight = np.sum((template / spectrum.error) ** 2)
    amplitude = np.sum(template * spectrum.cl / spectrum.error**2) / weight
    assert_allclose([fit.parameters[0], fit.errors[0]], [amplitude, weight**-0.5], rtol=1e-6)
    assert fit.chi2 == pytest.approx(np.sum(((spectrum.cl - fit.expected) / spectrum.error) ** 2))


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        ("powerlaw", {"use": np.arange(4) == 0}, "cannot be fitted"),
        (lambda ell, a, b: a * b / ell**2, {"start": [30, 30]}, "no unique minimum"),
        (lambda ell, a: a / ell**2, {}, "needs start"),
        (np.zeros(96), {}, "no power"),
    ],
)
def test_impossible_fits_are_refused(sky, est, model, options, words):
    with pytest.raises(ValueError, match=words):
        est.fit(est(sky), model, **options)
