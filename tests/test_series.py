"""Uneven light curves."""

import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from tests.checks import assert_mean, assert_scatter, porous
from tests.reference import agn_times, sampled_curve, series_matrix

pytestmark = porous
K = np.array([0.002, 0.01, 0.05, 0.3])
TIME = agn_times(np.random.default_rng(0))


def bending(f):
    return 1 / (1 + (f / 0.0864) ** 2)


@given(seed=st.integers(0, 99), k=st.floats(1e-4, 0.1), neighbours=st.integers(0, 6))
def test_any_sampling_matches_the_direct_sums(seed, k, neighbours):
    rng = np.random.default_rng(seed)
    time = rng.permutation(np.append(rng.pareto(1.2, 150).cumsum(), np.full(8, 3.0))) + 2e5
    flux, error = rng.standard_normal(time.size), rng.uniform(0, 1, time.size)
    matrix = series_matrix(time, k, neighbours)
    found = smh.series_spectrum(time, flux + 1e4, error, k=k, min_neighbours=neighbours)
    noise = np.sum((matrix * error) ** 2)
    assert found.noise[0] == pytest.approx(noise, rel=1e-6)
    assert (found.power + found.noise)[0] == pytest.approx(np.sum((matrix @ flux) ** 2), rel=1e-6)


def test_white_noise_has_the_two_sided_level(rng):
    est = smh.SeriesEstimator(np.arange(2000) * 0.5, k=K[1:])
    assert_mean([est(rng.normal(0, 3, 2000)).power for _ in range(60)], 9 * 0.5, 0.02)


def test_normalisations_and_magnitudes(rng):
    flux, error = rng.normal(1e43, 1e42, TIME.size), np.full(TIME.size, 1e41)
    two, one, rms = (
        smh.series_spectrum(TIME, flux, error, k=K, norm=n)
        for n in ("two-sided", "one-sided", "fractional-rms")
    )
    assert_allclose([one.power, one.error], [2 * two.power, 2 * two.error])
    assert_allclose(rms.power, one.power / flux.mean() ** 2)
    magnitudes, spread = 120 - 2.5 * np.log10(flux), 2.5 / np.log(10) * error / flux
    converted = smh.series_spectrum(
        TIME, magnitudes, spread, k=K, norm="fractional-rms", magnitudes=True
    )
    assert_allclose(converted.power, rms.power)


def test_kinds_of_time(rng):
    flux = rng.random(TIME.size)
    expected = smh.series_spectrum(TIME, flux, k=K).power
    dates = np.datetime64("2020-01-01") + (TIME * 86400).astype("m8[s]")
    for time in (Time(58000 + TIME, format="mjd", scale="tt"), TIME * u.day, dates):
        spectrum = smh.series_spectrum(time, flux * u.Jy, k=(K / u.day).to(u.Hz))
        assert spectrum.unit == u.Jy**2 * u.day
        assert_allclose(spectrum.power, expected, rtol=1e-7)


def test_missing_values_are_left_out(rng):
    time, flux, error = TIME.copy(), rng.random(TIME.size), np.full(TIME.size, 0.1)
    time[5], flux[70], error[70], error[200] = [np.nan] * 4
    with pytest.warns(smh.SphmexhatWarning, match="1 points have no error bar"):
        found = smh.series_spectrum(time, flux, error, k=K)
    clean = smh.series_spectrum(*(np.delete(x, [5, 70, 200]) for x in (time, flux, error)), k=K)
    assert_allclose([found.power, found.error], [clean.power, clean.error], rtol=1e-2)
    assert_allclose(found.power, clean.power)


def test_a_scale_without_points_is_nan_and_flagged(rng):
    spectrum = smh.series_spectrum(
        TIME, rng.random(TIME.size), np.ones(TIME.size), k=[1e-5, 0.01, 50]
    )
    assert spectrum.reliable.tolist() == [False, True, False]
    assert np.isnan(spectrum.power).tolist() == [False, False, True]


def test_filtered_curves_keep_the_order_given(rng):
    time, flux = rng.permutation(TIME), rng.random(TIME.size)
    curve = smh.SeriesEstimator(time, k=0.1).filtered(flux)[0]
    direct = series_matrix(time, 0.1) @ flux
    assert_allclose(
        curve.compressed() / np.linalg.norm(curve.compressed()),
        direct / np.linalg.norm(direct),
        atol=1e-9,
    )


def test_bending_power_law_on_agn_sampling(rng):
    time = TIME[TIME < 600]
    est = smh.SeriesEstimator(time, k=K, k_max=2)
    coarse = smh.SeriesEstimator(np.round(time * 4) / 4, k=K, k_max=2)
    spectra = [coarse(sampled_curve(time, bending, rng, 1 / 4)) for _ in range(150)]
    assert_mean([s.power for s in spectra], coarse.expected(bending), 0.01)
    assert_mean(est.simulate(bending, 150).power, est.expected(bending), 0.01)
    assert_array_equal(est.window_precision(), 0)


def test_probed_windows_match_the_exact_ones(monkeypatch):
    exact = smh.SeriesEstimator(TIME[TIME < 600], k=K[1:3], k_max=1).expected(bending)
    monkeypatch.setattr("sphmexhat._geometry.series.geometry._MOST_EXACT", 0)
    est = smh.SeriesEstimator(TIME[TIME < 600], k=K[1:3], k_max=1)
    est.windows(precision=0.03)
    assert (np.abs(est.expected(bending) / exact - 1) < 4 * est.window_precision(bending)).all()


def test_errors_without_gaps(rng):
    est = smh.SeriesEstimator(time := np.arange(1024.0), k=[0.01, 0.04, 0.16])
    assert_scatter([est(sampled_curve(time, lambda f: f**-2, rng, 1)) for _ in range(150)], 0.2)


def test_periodic_gaps(rng):
    time = np.flatnonzero(np.arange(6000) % 100 < 20)
    est = smh.SeriesEstimator(time, k=[0.002, 0.0025, 0.003, 0.02, 0.025, 0.1])
    spectra = [est(sampled_curve(time, lambda f: f**-2, rng, 1)) for _ in range(100)]
    assert spectra[0].reliable.tolist() == [True, True, False, False, True, True]
    assert_mean([s.power for s in spectra], est.expected(lambda f: f**-2), 0.01)
    longer = np.flatnonzero(np.arange(6000) % 100 < 60)
    assert smh.series_spectrum(longer, rng.random(longer.size), k=est.k).reliable.all()


def test_noise_alone_gives_zero_and_cross_spectra_ignore_it(rng):
    est, error = smh.SeriesEstimator(TIME, k=K), rng.uniform(0.2, 2, TIME.size)
    spectra = [est(rng.normal(5, error), error) for _ in range(150)]
    noise = spectra[0].noise
    assert_mean([s.power + noise for s in spectra], noise)
    cross = [est(rng.normal(5, error), error, other=rng.normal(5, error)).power for _ in range(100)]
    assert_mean(cross + noise, noise)


@pytest.mark.parametrize("cross", [False, True])
def test_exact_covariance_matches_simulations(cross):
    est = smh.SeriesEstimator(TIME[TIME < 600][::2], k=[0.004, 0.006, 0.02], k_max=0.2)
    run = est.simulate(bending, 1000, noise=0.2, cross=cross)
    residual = run.power - run.mean
    products = residual[:, :, None] * residual[:, None, :]
    assert_mean(products, est.covariance(bending, 0.2, cross=cross))


def test_chi_squared_is_calibrated_on_uneven_times(rng):
    time = np.round(np.append(rng.uniform(0, 60, 60), rng.uniform(60, 900, 120)) * 4) / 4
    est = smh.SeriesEstimator(time, k_max=2)
    curves = (sampled_curve(time, lambda f: f**-2, rng, 0.25) for _ in range(80))
    fits = [est.fit(est(curve), lambda f: f**-2) for curve in curves]
    assert_mean([[fit.chi2 / fit.dof, fit.parameters[0]] for fit in fits], 1, 0.05)


def test_fit_and_debias(rng):
    est = smh.SeriesEstimator(TIME, k=np.geomspace(0.003, 0.5, 8), k_max=32, norm="one-sided")
    spectrum = est(sampled_curve(TIME, lambda f: 1 / f, rng, 1 / 64))
    fit = est.fit(spectrum, "powerlaw", pivot=0.05)
    assert (np.abs(fit.parameters - [2 / 0.05, -1]) < 3.5 * fit.errors).all()
    bright = est.fit(est(1e43 * sampled_curve(TIME, lambda f: 1 / f, rng, 1 / 64)), lambda f: 2 / f)
    assert abs(bright.parameters[0] - 1e86) < 3.5 * bright.errors[0] < 1e86
    assert (est.debias(spectrum, lambda f: 1 / f).bias > 1.1).any()


def test_one_bad_curve_does_not_stop_the_rest(rng):
    curves = {"good": (TIME, rng.random(TIME.size)), "short": ([1, 2], [3, 4])}
    with pytest.warns(smh.SphmexhatWarning, match="'short' is left out"):
        found = smh.series_spectra(curves, k=K)
    assert list(found) == ["good"] and "min_neighbours" in found.failures["short"]
    assert_array_equal(found["good"].power, smh.series_spectrum(*curves["good"], k=K).power)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"flux": np.ones(5)}, "one value for each time"),
        ({"error": -np.ones(20)}, "negative"),
        ({"time": np.ones(20)}, "two or more times"),
        ({"norm": "leahy"}, "choose from"),
        ({"norm": "fractional-rms", "flux": -np.ones(20)}, "positive"),
        ({"magnitudes": True, "flux": np.full(20, 99.0)}, "no magnitude"),
        ({"k": 0}, "positive and finite"),
        ({"k": "1 Hz"}, "does not convert"),
        ({"k": 0.2, "k_max": 0.1}, "no lower than"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        smh.series_spectrum(**{"time": np.arange(20), "flux": np.ones(20), **options})


def test_a_fit_steps_back_from_where_its_model_has_no_value(rng):
    est = smh.SeriesEstimator(time := np.arange(300.0), norm="fractional-rms")
    spectrum = est(100 + sampled_curve(time, lambda f: 1 / (1 + (f / 0.02) ** 2), rng, 1))
    fit = est.fit(spectrum, lambda k, a, b: a / (1 + (k / b) ** 2.001), start=[1e-5, 0.3])
    safe = est.fit(
        spectrum, lambda k, a, b: np.exp(a) / (1 + (k / np.exp(b)) ** 2.001), start=[-9, -4]
    )
    assert (np.abs(fit.parameters - np.exp(safe.parameters)) < 0.1 * fit.errors).all()
    assert "unit)" not in spectrum.plot().get_ylabel()
