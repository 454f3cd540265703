"""Exact errors, and the warnings that call for them."""

import warnings

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from sphmexhat._core import window_store
from tests.checks import assert_mean, assert_variance, porous, powers
from tests.reference import gaussian_field, holes, sampled_curve, synfast

pytestmark = porous
STEEP = np.append([0, 0], np.arange(2.0, 400) ** -4)
CHEAP_WORK = window_store._CHEAP_WORK  # as it is outside the tests
HALF = np.random.default_rng(0).random(12288) < 0.5


def wick(forms, shared, first, second):
    """The covariance of a.Q b for each Q, from those of (a, b), (a, a) and (b, b)."""
    return np.array(
        [[np.trace(p @ shared @ q @ shared + p @ second @ q @ first) for q in forms] for p in forms]
    )


def quadratic_forms(est, weights, size):
    """[scale, sample, sample], from the filtered field of each sample alone."""
    columns = np.array([est.filtered(one).filled(0).reshape(len(est.k), -1) for one in size])
    forms = np.einsum("psi,i,qsi->spq", columns, weights.ravel(), columns, optimize=True)
    probe = size[weights.argmax()]
    return forms * (est(probe).power / forms[:, weights.argmax(), weights.argmax()])[:, None, None]


@pytest.mark.filterwarnings("ignore::sphmexhat.SphmexhatWarning")
@pytest.mark.parametrize("cross", [False, True])
def test_the_sky_against_explicit_matrices(rng, cross):
    weights, variance = (
        rng.uniform(0.3, 1, 192) * (rng.random(192) < 0.6),
        rng.uniform(0, 0.02, 192),
    )
    options = {"remove_dipole": True, "templates": [rng.random(192)], "pixwin": False}
    est = smh.SkyEstimator(weights, sigma=[15, 22, 40] * u.deg, **options)
    cosine = np.clip(np.transpose(points := hp.pix2vec(4, np.arange(192))) @ points, -1, 1)
    signal = np.polynomial.legendre.legval(cosine, STEEP[:12] * (2 * np.arange(12) + 1) / 4 / np.pi)
    total = signal + np.diag(variance)
    exact = wick(
        quadratic_forms(est, weights, np.eye(192)), signal if cross else total, total, total
    )
    found = est.covariance(STEEP, variance, cross=cross, precision=0.02)
    error = np.sqrt(exact.diagonal())
    assert (np.abs(found - exact) < 3.5 * 2 * 0.02 * np.outer(error, error)).all()


def test_a_grid_against_explicit_matrices(rng):
    mask, variance = rng.random((12, 14)) < 0.7, rng.uniform(0, 9, (12, 14))
    est = smh.GridEstimator(mask, k=[0.1, 0.25], periodic=True)
    k = np.hypot(*np.meshgrid(np.fft.fftfreq(12), np.fft.fftfreq(14), indexing="ij"))
    by_lag = np.fft.ifft2(np.where(k > 0, 1 / np.maximum(k, 1e-9) ** 2, 0)).real
    y, x = np.divmod(np.arange(168), 14)
    total = by_lag[y[:, None] - y, x[:, None] - x] + np.diag(variance.ravel())
    exact = wick(
        quadratic_forms(est, mask * 1.0, np.eye(168).reshape(-1, 12, 14)), total, total, total
    )
    found = est.covariance(lambda k: k**-2, variance, precision=0.01)
    assert_allclose(found.diagonal(), exact.diagonal(), rtol=3.5 * 2 * 0.01)


def test_a_long_light_curve_is_sampled_to_the_closed_form(rng, monkeypatch):
    time, variance = np.sort(rng.uniform(0, 100, 80)), rng.uniform(0, 2, 80)
    options = {"k": [0.03, 0.1], "k_max": 2}
    exact = smh.SeriesEstimator(time, **options).covariance(lambda k: 1 / k, variance)
    monkeypatch.setattr("sphmexhat._geometry.series.geometry._MOST_EXACT", 0)
    found = smh.SeriesEstimator(time, **options).covariance(
        lambda k: 1 / k, variance, precision=0.04
    )
    assert_allclose(found.diagonal(), exact.diagonal(), rtol=3.5 * 2 * 0.04)


def test_the_full_sky_has_the_closed_form(cl):
    est = smh.SkyEstimator(nside=32, sigma=[4, 6, 20] * u.deg)
    windows = np.array([est.theory(row) for row in np.eye(96)]).T
    exact = (windows * 2 * cl[:96] ** 2 / (2 * np.arange(96) + 1)) @ windows.T
    assert_allclose(est.covariance(cl), exact, rtol=5e-3)


def test_a_coarse_stand_in_gives_the_same_errors(cl, monkeypatch):
    mask, sigma = smh.masks.paper_like(64) & smh.masks.hemisphere(64, (0, 45)), [8, 16] * u.deg
    noise = 2e5 * (1.2 + hp.pix2vec(64, np.arange(mask.size))[0])
    quick = smh.SkyEstimator(mask, sigma=sigma).covariance(cl, noise)
    monkeypatch.setattr("sphmexhat._geometry.sky.sphere.Sphere.coarser", lambda *_: None)
    plain = smh.SkyEstimator(mask, sigma=sigma).covariance(cl, noise)
    assert_allclose(quick.diagonal(), plain.diagonal(), rtol=3.5 * 2 * np.hypot(0.02, 0.02))


@settings(max_examples=5)
@given(power=st.integers(-100, 100), seed=st.integers(0, 99))
def test_the_covariance_is_positive_in_any_unit(power, seed):
    mask = np.random.default_rng(seed).random(192) < 0.7
    est, unit = smh.SkyEstimator(mask, sigma=[20, 22, 40] * u.deg), 10.0**power
    plain = est.covariance(STEEP, 0.01, precision=0.2)
    assert_allclose(est.covariance(STEEP * unit, 0.01 * unit, precision=0.2), plain * unit**2, 1e-5)
    assert np.linalg.eigvalsh(plain).min() > 0


@pytest.mark.filterwarnings("ignore:the windows' own error")
def test_a_steep_sky_with_half_its_pixels_is_debiased_without_a_theory(quick_errors):
    est = smh.SkyEstimator(HALF, sigma=[1.6, 2.4, 4, 8] * u.deg)
    skies = [synfast(STEEP, 32, seed, smh.pixel_window(32)) for seed in range(100)]
    assert est.expected(STEEP)[0] > 2 * est.theory(STEEP)[0]
    assert_variance(powers(est, skies), est.covariance(STEEP).diagonal())
    debiased = [est(sky, debias=True) for sky in skies[:12]]
    assert_mean([s.cl for s in debiased], est.theory(STEEP), 0.02)
    assert_variance([s.cl for s in debiased], np.mean([s.error**2 for s in debiased], axis=0), 0.15)


def test_meta_says_which_errors_and_how_good_the_windows_are(cl, sky, mask, rng):
    est, sky = smh.SkyEstimator(mask, sigma=[2, 6] * u.deg), rng.normal(sky, 30)
    plain, exact = (est(sky, theory=cl, noise=900, exact_errors=flag) for flag in (False, True))
    assert (plain.meta["errors"], exact.meta["errors"]) == ("counted", "exact")
    assert_array_equal(plain.cl, exact.cl)
    assert_allclose(exact.covariance, est.covariance(cl, 900))
    debiased = est.debias(plain, cl)
    assert debiased.meta["errors"] == "exact" and max(debiased.meta["window_error"]) < 0.15
    assert_allclose(debiased.error * debiased.bias, exact.error, rtol=0.012)
    assert_allclose(est.simulate(cl, 2, noise=900).error, exact.error)
    est.windows(precision=0.5)  # and so the fewest probes
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        worst = max(est.debias(plain, cl).meta["window_error"])
    assert (worst > 0.15) == any("own error" in str(one.message) for one in caught)


def test_the_windows_stated_error_is_their_error(cl):
    """With one or two probes a scale, the error is forecast and not measured."""
    mask, sigma = smh.masks.paper_like(32), np.geomspace(2, 8, 4) * u.deg
    est, better = (smh.SkyEstimator(mask, sigma=sigma) for _ in range(2))
    better.windows(precision=0.004)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sphmexhat._core.window_store._CHEAP_WORK", 0)
        error = np.hypot(est.window_precision(cl), better.window_precision(cl))
    assert (np.abs(est.expected(cl) / better.expected(cl) - 1) < 3.5 * error).all()
    assert (
        est.window_precision(cl) * est.expected(cl)
        < 0.15 * est(synfast(cl, 32, 0, smh.pixel_window(32)), theory=cl).error
    ).all()


@pytest.mark.parametrize("kind", ["image", "curve"])
def test_power_law_fits_cover_the_truth(rng, kind):
    if kind == "image":
        est = smh.GridEstimator(holes((48, 48), 150, (1, 2.6), rng), k=np.geomspace(0.05, 0.25, 5))
        data = [gaussian_field((96, 96), lambda k: k**-4, rng)[:48, :48] for _ in range(25)]
        truth = [1e4, -4]
    else:
        time = np.sort(rng.choice(400, 120, replace=False)) / 4
        est = smh.SeriesEstimator(time, k=np.geomspace(0.03, 0.4, 6), k_max=2)
        data, truth = (
            [sampled_curve(time, lambda k: k**-2, rng, 0.25) for _ in range(30)],
            [100, -2],
        )
    fits = [est.fit(est(one), "powerlaw", pivot=0.1) for one in data]
    covered = np.mean([np.abs(fit.parameters - truth) < fit.errors for fit in fits], axis=0)
    assert (np.abs(covered - 0.683) < 3 * np.sqrt(0.683 * 0.317 / len(fits))).all()


def test_counts_with_a_strip_of_low_exposure(rng):
    exposure = np.where(np.arange(64) < 16, 1.0, 1000) * np.ones((64, 1))
    images = [rng.poisson(0.01 * exposure) for _ in range(100)]
    quick = [smh.counts_spectrum(x, exposure=exposure, k=0.2, exact_errors=False) for x in images]
    chosen = [smh.counts_spectrum(x, exposure=exposure, k=0.2) for x in images[:3]]
    assert chosen[0].meta["errors"] == "exact"
    assert_variance([s.power for s in quick], np.mean([s.error**2 for s in chosen]))
    assert smh.counts_spectrum(images[0][:, 16:], k=0.2).meta["errors"] == "counted"


@pytest.mark.filterwarnings("error::sphmexhat.SphmexhatWarning")
def test_leaks_that_spoil_a_plain_result_are_announced(cl, rng):
    smooth_edge = smh.masks.latitude_cut(64, "20deg")
    with pytest.warns(smh.SphmexhatWarning, match="debias"):
        smh.sky_spectrum(synfast(STEEP, 64, 1), smooth_edge, pixwin=False, remove_dipole=True)
    with pytest.warns(smh.SphmexhatWarning, match="edges leak"):
        smh.grid_spectrum(gaussian_field((512, 512), lambda k: k**-4, rng)[:200, :200])
    time = np.sort(rng.choice(4000, 300, replace=False)) / 4
    with pytest.warns(smh.SphmexhatWarning, match="edges leak"):
        smh.series_spectrum(time, sampled_curve(time, lambda k: 1 / k, rng, 0.25))
    # These are as good as their errors say, and must stay quiet.
    smh.sky_spectrum(smh.simulate_sky(cl, 64), smooth_edge)
    smh.grid_spectrum(gaussian_field((512, 512), lambda k: k**-2, rng)[:200, :200])
    even = np.arange(1000.0)
    smh.series_spectrum(even, sampled_curve(even, lambda k: k**-2, rng, 1))


def test_quick_errors_that_fail_are_replaced_or_announced(cl, rng, monkeypatch):
    """Counting modes gives errors that are over 30% too large under this mask."""
    mask, sky = rng.random(12288) < 0.3, smh.simulate_sky(cl, 32)
    est = smh.SkyEstimator(mask, sigma="15deg")
    exact = np.sqrt(est.covariance(cl))[0]
    assert_allclose(est(sky, theory=cl).error, exact, rtol=0.15)
    monkeypatch.setattr("sphmexhat._estimators.analysis.covariance._ALWAYS_TESTED", 0)
    with pytest.warns(smh.SphmexhatWarning, match="times too large.*exact_errors"):
        assert est(sky, theory=cl).error > 1.3 * exact
    assert_allclose(est(sky, theory=cl, exact_errors=True).error, exact, rtol=0.05)


def test_a_prediction_from_rough_windows_is_announced(monkeypatch):
    steep = np.append([0, 0], np.arange(2.0, 192) ** -4)
    options = {"mask": smh.masks.paper_like(64), "sigma": [1, 1.5] * u.deg}
    monkeypatch.setattr("sphmexhat._core.window_store._CHEAP_WORK", CHEAP_WORK)
    est = smh.SkyEstimator(**options)
    error = np.sqrt(est.covariance(steep).diagonal())
    assert (est.window_precision(steep) * est.expected(steep) < 0.15 * error).all()
    monkeypatch.setattr("sphmexhat._core.window_store._CHEAP_WORK", 0)  # as on a large map
    with pytest.warns(smh.SphmexhatWarning, match="the windows' own error"):
        smh.SkyEstimator(**options).expected(steep)
