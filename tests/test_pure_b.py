"""B modes from which a fit of the E modes is subtracted."""

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sphmexhat as smh
from sphmexhat._geometry.sky import pure_b
from tests.checks import assert_offsets, assert_variance, powers
from tests.reference import synfast_iqu

NSIDE, OPTIONS = 16, {"bands": [2, 12, 22, 33], "pixwin": False, "threads": 1}
MASK = smh.masks.latitude_cut(NSIDE, "15deg") & smh.masks.random_sources(NSIDE, 10, "8deg")
CMB = {name: smh.planck_cl(name)[:48] for name in ("EE", "BB")}
VARIANCE = 1e-4 * 3 ** hp.pix2vec(NSIDE, np.arange(3072))[0]


def sky(cls, seed, variance=0.0):
    none = np.zeros(48)
    signal = synfast_iqu([none, cls["EE"], cls["BB"], none], NSIDE, seed)[1:]
    return np.random.default_rng(seed).normal(signal, np.sqrt(variance))


@pytest.fixture(scope="module")
def est():
    return smh.PolEstimator(MASK, stokes="QU", pure_b=True, **OPTIONS)


@pytest.fixture(scope="module")
def plain():
    return smh.PolEstimator(MASK, stokes="QU", **OPTIONS)


def test_the_filter_is_the_explicit_wiener_filter(rng):
    weights = hp.ud_grade(MASK * 1.0, 4)
    est = smh.PolEstimator(weights, stokes="QU", pure_b=True, bands=[2, 8], pixwin=False)
    (high_pass,) = est.pipeline.work.passes.values()
    shares, columns = high_pass.sky.e_over_b * hp.nside2pixarea(4), []
    for index, (ell, m) in enumerate(zip(*hp.Alm.getlm(11), strict=True)):
        for phase in [1] if m == 0 else [0.5**0.5, 0.5**0.5 * 1j]:
            alm = np.zeros((3, 78), complex)
            alm[1, index] = phase * np.sqrt(shares[ell])
            columns.append(hp.alm2map(alm, 4)[1:].ravel())
    y, m, qu = np.transpose(columns), np.tile(weights, 2), rng.standard_normal(384)
    fit = y @ np.linalg.solve(np.eye(y.shape[1]) + y.T * m @ y, y.T @ (m * qu))
    found = high_pass.purifier((qu[:192] + 1j * qu[192:]) * weights)
    assert_allclose(np.append(found.real, found.imag), m * (qu - fit), atol=0.03)


def test_it_is_unbiased_with_noise_and_a_wrong_filter_and_scatters_less(est, plain):
    cls = {"EE": 1.3 * CMB["EE"], "BB": smh.planck_cl("BB", r=0.001)[:48]}
    skies, noise = [sky(cls, seed, VARIANCE) for seed in range(120)], {"P": VARIANCE}
    found, first = powers(est, skies, noise), est(skies[0], noise=noise, theory=cls)
    error = np.sqrt(first.covariance.diagonal())
    assert_offsets(found, np.concatenate(list(est.expected(cls).values())), error)
    assert_variance(found, error**2)
    usual = powers(plain, skies, noise)
    assert_allclose(found[:, :3], usual[:, :3], rtol=1e-9)  # EE
    assert (found[:, 3:6].std(axis=0) < 0.7 * usual[:, 3:6].std(axis=0)).all()


def test_the_windows_of_the_lowest_b_modes_are_sums_over_harmonics(est):
    waves = []
    for m in range(-2, 3):
        alm = np.zeros((3, 6), complex)
        alm[2, hp.Alm.getidx(2, 2, abs(m))] = 0.5**0.5 * (1j if m < 0 else 1) if m else 1
        waves.append(hp.alm2map(alm, NSIDE)[1:])
    direct = powers(est, waves).sum(axis=0)[3:6]
    assert_allclose(est.windows()["BB"]["BB"][:, 2], direct, rtol=0.05)


def test_it_scales_with_the_map_and_survives_saving(est, tmp_path, quick_errors):
    one, scaled = (est(gain * sky(CMB, 0)) for gain in (1, -1e6))
    assert_allclose(scaled["BB"].cl, 1e12 * one["BB"].cl, rtol=2e-3)
    assert_allclose(scaled["BB"].error, 1e12 * one["BB"].error, rtol=2e-3)
    one.write(tmp_path / "b.fits")
    read = smh.read_result(tmp_path / "b.fits")
    assert_allclose(read.windows["BB"]["EE"], one.windows["BB"]["EE"])
    assert_allclose(est.fit(read, CMB).parameters, est.fit(one, CMB).parameters)


def test_a_map_crossed_with_itself_has_its_own_spectrum(est, quick_errors):
    qu = sky(CMB, 1)
    assert_allclose(est(qu, other=qu, theory=CMB)["BB"].cl, est(qu, theory=CMB)["BB"].cl, 1e-6)


def test_a_plain_estimator_refuses_a_pure_result(est, plain):
    with pytest.raises(ValueError, match="measured with other pure_b"):
        plain.fit(est(sky(CMB, 0), theory=CMB), CMB)


def test_hemispheres_are_purified(quick_errors):
    qu = synfast_iqu([0 * CMB["EE"], CMB["EE"], CMB["BB"], 0 * CMB["EE"]], 8, 2)[1:]
    options = {"bands": [2, 17], "pixwin": False, "theory": CMB}
    halves = smh.hemispheres(qu, spectrum="BB", axis=(0, 90), pure_b=True, **options)
    north = smh.pol_spectra(qu, smh.masks.hemisphere(8, (0, 90)), pure_b=True, **options)
    assert_allclose(halves.north.cl, north["BB"].cl)
    with pytest.raises(ValueError, match="pure_b is for polarisation"):
        smh.hemispheres(qu[0], pure_b=True, bands=8)


def test_a_solve_that_does_not_converge_is_an_error(est, monkeypatch):
    monkeypatch.setattr(pure_b, "_MOST_STEPS", 2)
    with pytest.raises(ValueError, match="did not converge"):
        est(sky(CMB, 0))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"pure_b": True}, "give bands="),
        ({"purity": 8, "bands": 10}, "pure_b=True"),
        ({"pure_b": {"EE": CMB["EE"], "BB": 0 * CMB["BB"]}, "bands": 10}, "both positive"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        smh.PolEstimator(MASK, stokes="QU", **options)
