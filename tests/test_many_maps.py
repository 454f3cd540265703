"""The user's own maps, many at a time."""

import os
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from sphmexhat._estimators.analysis import many

pytestmark = pytest.mark.usefixtures("quick_errors")
MASK = smh.masks.latitude_cut(8, "15deg")
SIGMA = [9, 14] * u.deg


@pytest.fixture(scope="module")
def est():
    return smh.SkyEstimator(MASK, sigma=SIGMA)


@pytest.fixture
def skies(cl, tmp_path, monkeypatch):
    """Also written as sim_0.fits to sim_11.fits."""
    monkeypatch.chdir(tmp_path)
    skies = np.array([smh.simulate_sky(cl, 8, seed=seed) for seed in range(12)])
    for i, sky in enumerate(skies):
        hp.write_map(f"sim_{i}.fits", sky, dtype=float, column_units="uK")
    return skies


def test_every_way_to_list_maps_gives_the_calls_results(est, skies, cl, monkeypatch):
    monkeypatch.setenv("HOME", os.getcwd())
    expected = [est(sky, noise=50, theory=cl) for sky in skies]
    paths = [f"sim_{i}.fits" for i in range(12)]
    for maps in (skies, iter(skies), paths, "sim_*.fits", "~/sim_*", ["sim_?.fits", "sim_1?.fits"]):
        found = est.measure_many(maps, noise=50, theory=cl)
        assert_allclose(found.power, [one.power for one in expected])
        assert_allclose(found.error, [one.error for one in expected])
    assert found.names == tuple(paths) and found.unit == u.uK**2
    assert_allclose(found.covariance, np.cov(found.power.T))


def test_pairs_are_added(est, skies):
    expected = [est(skies[i] + skies[10 + i]).power for i in range(2)]
    for maps in (
        ("sim_[01].fits", "sim_1?.fits"),
        (["sim_0.fits", skies[1]], [skies[10] * 1e-3 * u.mK, "sim_11.fits"]),
        zip(skies[:2], skies[10:], strict=True),
    ):
        assert_allclose(est.measure_many(maps).power, expected)


def test_units_are_converted_and_gaps_masked(est, skies):
    holed = np.where(np.arange(768) < 40, np.nan, skies[1])
    found = est.measure_many(["sim_0.fits", skies[0] * 1e-6 * u.K, holed])
    assert_allclose(found.power, [est(x).power for x in (skies[0], skies[0], holed)])
    with pytest.warns(smh.SphmexhatWarning, match="it is in uK, and the first map has no unit"):
        est.measure_many([skies[0], "sim_1.fits"])


def test_a_bad_file_is_named_and_only_it_is_redone(est, skies, monkeypatch):
    expected = est.measure_many(skies).power
    os.truncate("sim_0.fits", 4000)
    hp.write_map("sim_7.fits", np.ones(192), dtype=float, overwrite=True)
    with (
        ThreadPoolExecutor(2) as pool,
        pytest.warns(smh.SphmexhatWarning, match=r"2 of 12 maps.*sim_0.fits.*sim_7.fits.*nside 4"),
    ):
        found = est.measure_many("sim_*.fits", executor=pool, checkpoint="saved.json")
    assert list(found.failures) == ["sim_0.fits", "sim_7.fits"]
    assert_array_equal(np.isnan(found.power[:, 0]), np.isin(np.arange(12), [0, 7]))
    assert_allclose(found.mean, np.delete(expected, [0, 7], 0).mean(axis=0))
    for ending in ("ecsv", "fits", "json"):
        found.write(f"a.{ending}")
        assert repr(smh.read_result(f"a.{ending}")) == repr(found)
        assert_array_equal(smh.read_result(f"a.{ending}").power, found.power)
    assert "mean and scatter of 10" in found.plot().get_legend().get_texts()[0].get_text()

    for i, sky in ((0, skies[0]), (7, skies[7]), (3, 2 * skies[3])):
        hp.write_map(f"sim_{i}.fits", sky, dtype=float, column_units="uK", overwrite=True)
    calls, measure = [], many.measure
    monkeypatch.setattr(many, "measure", lambda *a, **k: calls.append(1) or measure(*a, **k))
    expected = expected * np.where(np.arange(12) == 3, 4, 1)[:, None]
    assert_allclose(est.measure_many("sim_*.fits", checkpoint="saved.json").power, expected)
    assert len(calls) == 3
    with pytest.raises(ValueError, match=r"other settings \(noise\)"):
        est.measure_many("sim_*.fits", noise=1, checkpoint="saved.json")


def test_files_are_held_one_at_a_time(tmp_path, rng):
    for i in range(12):
        hp.write_map(tmp_path / f"{i}.fits", rng.normal(size=49152), dtype=float)
    est, peaks = smh.SkyEstimator(nside=64, sigma="9deg"), []
    for pattern in ("[01].fits", "[01].fits", "*.fits"):
        tracemalloc.start()
        est.measure_many(tmp_path / pattern)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 2 * 8 * 49152


def test_bad_lists_are_refused(est, skies):
    for maps, words in [
        ("none_*.fits", "no file matches"),
        (["sim_0.fits", "typo.fits"], "cannot read typo.fits"),
        (("sim_0.fits", "sim_1.fits"), "could mean two things"),
        (("sim_?.fits", "sim_1?.fits"), "10 signal maps and 2 noise maps"),
        (skies[0], "no list of maps"),
        ([], "is empty"),
        (np.ones((20, 192)), "map 0: .*nside 4"),
    ]:
        with pytest.raises(ValueError, match=words):
            est.measure_many(maps)


def test_the_sky_command_gives_one_table_for_several_maps(cli, skies):
    hp.write_map("mask.fits", MASK, dtype=float)
    options = ["--mask", "mask.fits", "--sigma", "9deg", "14deg", "--fwhm", "5deg", "--unit", "mK"]
    est = smh.SkyEstimator(MASK, sigma=SIGMA, fwhm="5deg")
    out = cli("sky", "sim_1.fits", "sim_2.fits", *options, "-o", "a.ecsv", "--plot", "a.png")[0]
    assert out.startswith("nside 8") and out.count("sim_2.fits") == 2
    expected = np.hstack([est(sky / 1000).dl_eff for sky in skies[1:3]])
    assert_allclose(smh.read_result("a.ecsv").to_table()["dl_eff"], expected)
    assert "12 maps" in cli("sky", "sim_*.fits", *options, "--checkpoint", "saved.json")[0]
    assert "needs one map" in cli("sky", "sim_*.fits", "--anafast", status=2)[1]
    assert "also an input" in cli("sky", "sim_*", "-o", "sim_4.fits", "--overwrite", status=2)[1]
