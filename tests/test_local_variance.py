"""The dipole of the local variance."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sphmexhat as smh
from sphmexhat._geometry.sky.discs import Discs
from sphmexhat._results.directional import length_error, unbiased_length
from tests.checks import assert_mean

NSIDE, AXIS = 16, (225, -20)
POINTS = np.array(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))
MASK = smh.masks.latitude_cut(NSIDE, "22deg") & ~smh.masks.disc(NSIDE, (100, 50), "20deg")
DISCS = {"radius": "16deg", "axes": 192}
SIGMA = [4, 8] * u.deg


@pytest.fixture(scope="module")
def skies(cl):
    return np.array([smh.simulate_sky(cl, NSIDE, seed=seed) for seed in range(60)])


def recipe(data, sims):
    """The map, and the dipoles of the data and of each simulation, from [disc] variances."""
    centres = np.column_stack([np.ones(192), *hp.pix2vec(4, np.arange(192))])
    use = np.isfinite(data)

    def dipole(own, others):
        mean = others.mean(axis=0)
        root = 1 / (others / mean).std(axis=0, ddof=1)
        return np.linalg.lstsq((centres * root[:, None])[use], ((own / mean - 1) * root)[use])[0][
            1:
        ]

    simulated = [dipole(one, np.delete(sims, i, 0)) for i, one in enumerate(sims)]
    return data / sims.mean(axis=0) - 1, dipole(data, sims), np.linalg.norm(simulated, axis=1)


def in_discs(function, values):
    discs = [hp.query_disc(NSIDE, hp.pix2vec(4, i), np.radians(16)) for i in range(192)]
    return [function(values[d][MASK[d]]) if MASK[d].mean() >= 0.1 else np.nan for d in discs]


def test_it_is_the_published_recipe(skies):
    cleaned = [hp.remove_dipole(np.where(MASK, sky, hp.UNSEEN)) for sky in skies[:13]]
    variances = np.array([in_discs(np.var, sky) for sky in cleaned])
    chart, dipole, simulated = recipe(variances[0], variances[1:])
    found = smh.local_variance(skies[0] + 1e6 + 3e3 * POINTS[0], MASK, sims=skies[1:13], **DISCS)
    assert np.isnan(chart).any()
    assert_allclose(found.map, chart, atol=1e-9)
    assert_allclose(found.amplitude * hp.ang2vec(found.lon, found.lat, lonlat=True), dipole)
    assert_allclose(found.simulated, simulated)
    assert found.p == (1 + np.sum(simulated > found.amplitude)) / 13 == found.p_all_scales


def test_scale_by_scale_it_is_that_of_the_filtered_map(skies):
    est = smh.SkyEstimator(MASK, sigma=SIGMA, remove_dipole=True)
    found = smh.local_variance(skies[0], MASK, sims=skies[1:11], sigma=SIGMA, **DISCS)
    squares = np.array([est.filtered(sky).data ** 2 for sky in skies[:11]])
    for scale in range(2):
        variances = np.array([in_discs(np.mean, one) for one in squares[:, scale]])
        _, dipole, simulated = recipe(variances[0], variances[1:])
        assert_allclose(found.dipole[scale], dipole)
        assert_allclose(found.simulated[:, scale], simulated)
    again = smh.local_variance(skies[0], estimator=est, sims=skies[1:11], **DISCS)
    assert_array_equal(again.p, found.p)


@given(st.integers(3, 12), st.floats(0, 360), st.floats(-90, 90), st.floats(0.45, 1.57))
def test_disc_sums_are_sums_over_the_pixels_within(nside, lon, lat, radius):
    values = np.random.default_rng(nside).normal(size=12 * nside**2)
    discs = Discs(nside, np.array([lon, 0]), np.array([lat, 90]), radius)
    cosine = hp.ang2vec(lon, lat, lonlat=True) @ hp.pix2vec(nside, np.arange(values.size))
    on_rim = np.abs(cosine - np.cos(radius)) < 1e-7
    missed = discs.sums(values)[0] - values[cosine > np.cos(radius)].sum()
    assert abs(missed) < 1e-9 + np.abs(values[on_rim]).sum()


def test_p_is_uniform_under_uneven_noise_that_the_simulations_share(skies, rng):
    noisy = rng.normal(skies, 60 * 10 ** (POINTS[2] / 2))
    est, p = smh.SkyEstimator(MASK, sigma="4deg"), []
    for i in range(40):  # each sky in turn is the data
        sims = np.delete(noisy, i, 0)[rng.permutation(59)[:11]]
        p.append(smh.local_variance(noisy[i], estimator=est, sims=sims, **DISCS).p[0])
    assert stats.chisquare(np.histogram(p, np.linspace(0, 1, 5) + 1e-9)[0]).pvalue > 1e-3
    with pytest.warns(smh.SphmexhatWarning, match="times that of the simulations"):
        assert smh.local_variance(noisy[0], MASK, sims=skies[1:20], **DISCS).p == 1 / 20


@pytest.mark.filterwarnings("ignore:the measured power")
@pytest.mark.parametrize("scales", [{}, {"sigma": "4deg"}])
def test_a_modulation_is_recovered_through_declared_noise(cl, skies, rng, scales):
    """Opposite modulations of one sky cancel its own dipole, so a few skies suffice."""
    vector, variance = 0.1 * hp.ang2vec(*AXIS, lonlat=True), 1500 * 10 ** (POINTS[2] / 4)
    options = {"cl": cl, "count": 40, "noise": variance, **DISCS, **scales}
    differences = []
    for sky in skies[:4]:
        noise = rng.normal(0, np.sqrt(variance))
        pair = [sky * (1 + sign * vector @ POINTS) + noise for sign in (1, -1)]
        up, down = (smh.local_variance(one, MASK, **options).modulation_vector for one in pair)
        differences.append(np.ravel(up - down) @ vector / 0.2)
    assert_mean(np.array(differences)[:, None], 0.1)


def test_the_length_of_a_noisy_vector_is_unbiased_and_its_error_covers(rng):
    covariance = np.diag([1.2, 1, 0.7]) * 0.025**2
    vectors = rng.multivariate_normal([0.04, 0.04, 0.0412], covariance, 20000)
    found, error = unbiased_length(vectors, covariance), length_error(vectors, covariance)
    assert abs(found.mean() - 0.07) < 0.05 * error.mean()
    assert np.mean(np.abs(found - 0.07) < error) == pytest.approx(0.68, abs=0.03)
    assert (found > 0).all()


def test_it_runs_on_an_executor_and_resumes(cl, skies, tmp_path):
    options = {"cl": cl, "radius": "16deg", "axes": 768}  # enough for the rows to be packed
    saved = tmp_path / "saved.json"
    with ThreadPoolExecutor(2) as pool:
        smh.local_variance(skies[0], MASK, count=10, executor=pool, checkpoint=saved, **options)
    resumed = smh.local_variance(skies[0], MASK, count=12, checkpoint=saved, **options)
    unbroken = smh.local_variance(skies[0], MASK, count=12, **options)
    assert_array_equal(resumed.simulated, unbroken.simulated)
    with pytest.raises(ValueError, match=r"other settings \(min_kept\)"):
        smh.local_variance(skies[0], MASK, count=12, checkpoint=saved, min_kept=0.5, **options)


@pytest.mark.parametrize("scales", [{}, {"sigma": "4deg"}, {"sigma": SIGMA}])
def test_it_reopens_and_plots(skies, tmp_path, scales):
    found = smh.local_variance(skies[0], MASK, sims=skies[1:11], **DISCS, **scales)
    for ending in ("ecsv", "fits", "json"):
        found.write(tmp_path / f"a.{ending}")
        again = smh.read_result(tmp_path / f"a.{ending}")
        assert repr(again) == repr(found)
        for name in ("map", "mean_field", "simulated", "p", "modulation_covariance"):
            assert_array_equal(getattr(again, name), getattr(found, name), strict=True)
    line = again.plot().axes[1].lines[0]
    assert line.get_xdata()[0] == np.ravel(found.amplitude)[0]


def test_mistakes_are_refused(cl, skies):
    for options, words in [
        ({}, "nothing to compare with"),
        ({"cl": cl, "count": 5}, "5 simulations are too few"),
        ({"cl": cl, "sims": skies}, "give one or the other"),
        ({"cl": cl * 1e-12}, "unit"),
        ({"sims": skies[1:] * 1e-6}, "map 0: it is .* times as large as the data"),
        ({"cl": cl, "radius": "3deg"}, "too few pixels"),
        ({"cl": cl, "radius": 8}, "unit"),
        ({"cl": cl, "radius": "80deg", "min_kept": 0.9}, "too little of every disc"),
    ]:
        with pytest.raises(ValueError, match=words):
            smh.local_variance(skies[0], MASK, **DISCS | options)


def test_the_plain_variance_notices_power_that_the_filters_hardly_see(cl, skies):
    checkers = 40 * (-1.0) ** np.arange(MASK.size)
    with pytest.warns(smh.SphmexhatWarning, match="variance is .* times that of the simulations"):
        smh.local_variance(skies[0] + checkers, MASK, cl=cl, count=20, **DISCS)


def test_doubtful_simulations_are_named(skies):
    with pytest.warns(smh.SphmexhatWarning, match="map 0: it is the data themselves"):
        found = smh.local_variance(skies[0], MASK, sims=skies[:12], **DISCS)
    assert len(found.simulated) == 11 and list(found.failures) == ["map 0"]
    with pytest.warns(smh.SphmexhatWarning, match="such as map 11, have a power far from"):
        smh.local_variance(skies[0], MASK, sims=[*skies[1:12], skies[12] / 10], **DISCS)
    with pytest.warns(smh.SphmexhatWarning, match="only 10 of the 11 sims differ"):
        smh.local_variance(skies[0], MASK, sims=[*skies[1:11], skies[1]], **DISCS)


def test_the_commands(cl, cli, skies, rng):
    hp.write_map("map.fits", skies[0], dtype=float)
    hp.write_map("mask.fits", MASK, dtype=float)
    noises = rng.normal(0, 3, (10, MASK.size))
    for i in range(10):
        hp.write_map(f"cmb_{i}.fits", skies[1 + i] * 1e-6, dtype=float, column_units="K_CMB")
        hp.write_map(f"noise_{i}.fits", noises[i], dtype=float)
    inputs, sims = ["map.fits", "--mask", "mask.fits", "--unit", "uK"], skies[1:11] + noises
    own = [*inputs, "--sims", "cmb_*.fits", "--noise-sims", "noise_*.fits"]
    discs = ["--radius", "16deg", "--axes", 192]
    assert "10 given simulations" in cli("local-variance", *own, *discs, "-o", "a.fits")[0]
    expected = smh.local_variance(skies[0], MASK, sims=sims, **DISCS)
    assert_allclose(smh.read_result("a.fits").simulated, expected.simulated)
    cli(
        "local-variance", *inputs, *discs, "--theory", "planck", "-n", 10, "--boost", "-o", "b.json"
    )
    expected = smh.local_variance(skies[0], MASK, cl=cl, count=10, boost=smh.Boost(), **DISCS)
    assert_allclose(smh.read_result("b.json").simulated, expected.simulated)
    cli("hemispheres", *own, "--scan", "--axes", 48, "--sigma", "4deg", "-o", "c.ecsv")
    expected = smh.scan_hemispheres(skies[0], MASK, sigma="4deg", axes=48).significance(sims=sims)
    for name in ("best_lon", "best_lat", "dipole_lon", "dipole_lat", "p_dipole"):
        assert_allclose(getattr(smh.read_result("c.ecsv"), name), getattr(expected, name))
    error = cli("local-variance", *own, "-o", "cmb_3.fits", "--overwrite", status=2)[1]
    assert "also an input" in error


def test_smica(cl, data):
    found = smh.local_variance(
        data / "healpix/map_smica_nside_128.fits",
        data / "healpix/com_mask_cutoff_0.9_nside_128.fits",
        cl=cl, count=150, fwhm="1deg",
    )  # fmt: skip
    assert abs(found.amplitude - 0.128) < 3.5 * 0.055 / np.sqrt(150)  # the mean field's own dipole
    assert np.degrees(hp.rotator.angdist((found.lon, found.lat), (215, -20), lonlat=True)) < 10
    assert found.p < 0.03


def test_the_guides_script_finds_its_modulation(tmp_path, monkeypatch):
    guide = (Path(__file__).parents[1] / "docs" / "hemispheres.md").read_text()
    monkeypatch.chdir(tmp_path)
    exec(guide.split("```python")[1].split("```")[0], names := {})
    for found in (names["variance"], smh.read_result("chance.ecsv")):
        assert np.all(np.abs(found.modulation - 0.15) < 3 * found.modulation_error)
        assert found.p_all_scales < 0.05
