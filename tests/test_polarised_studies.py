"""Hemisphere studies of E and B, and in narrow bands."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from tests.checks import assert_mean

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*(leak|porous)"),
    pytest.mark.usefixtures("quick_errors"),
]
NSIDE, AXIS, SIGMA = 16, (225, -20), [4, 7] * u.deg
COSINE = hp.ang2vec(*AXIS, lonlat=True) @ hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
MASK = smh.masks.latitude_cut(NSIDE, "15deg")
DISCS = {"radius": "20deg", "axes": 48}
FLAT = 1 / (1 + np.arange(3 * NSIDE)) ** 2
THEORY = {"TT": 9 * FLAT, "EE": FLAT, "BB": FLAT / 2, "TE": 0}
OPTIONS = {"sigma": SIGMA, "pixwin": False}


@pytest.fixture(scope="module")
def skies():
    """[sky, I Q U, pixel]."""
    rng, (ell, m) = np.random.default_rng(3), hp.Alm.getlm(3 * NSIDE - 1)
    unit = rng.normal(size=(24, 3, m.size, 2)) @ [1, 1j]
    unit = np.where(m > 0, unit / np.sqrt(2), unit.real) * (ell > 1)
    roots = np.sqrt([THEORY[name][ell] for name in ("TT", "EE", "BB")])
    return np.array([hp.alm2map(alm * roots, NSIDE) for alm in unit])


def in_discs(function, values):
    discs = [hp.query_disc(NSIDE, hp.pix2vec(2, i), np.radians(20)) for i in range(48)]
    return np.array([function(values[d][MASK[d]]) for d in discs])


@pytest.mark.parametrize("name", ["EE", "BB"])
def test_the_local_variance_is_that_of_the_e_or_b_map(skies, name):
    def plain(iqu):
        return in_discs(
            np.var, hp.alm2map(hp.map2alm(iqu * MASK, iter=0)["TEB".index(name[0])], 16)
        )

    est = smh.PolEstimator(MASK, sigma="4deg")

    def filtered(iqu):
        return in_discs(np.mean, est.filtered(iqu)[name[0]].data[0] ** 2)

    for function, options in ((plain, {"mask": MASK}), (filtered, {"estimator": est})):
        found = smh.local_variance(skies[0], sims=skies[1:11], spectrum=name, **options, **DISCS)
        variances = np.array([function(iqu) for iqu in skies[:11]])
        assert_allclose(np.ravel(found.map), variances[0] / variances[1:].mean(axis=0) - 1)
        assert repr(found).startswith(f"{name}, nside 16")


def test_halves_are_the_polarised_spectra_under_each_halfs_mask(skies, tmp_path):
    options = {"purity": 4, "noise": {"P": 0.01}, **OPTIONS}
    flipped = skies[0, 1:] * [[1], [-1]]
    found = smh.hemispheres(
        flipped, pol_mask=MASK, axis=AXIS, spectrum="BB", convention="iau", **options
    )
    for half, sign in ((found.north, 1), (found.south, -1)):
        expected = smh.pol_spectra(skies[0, 1:], MASK & (sign * COSINE > 0), **options)["BB"]
        assert_allclose([half.cl, half.error], [expected.cl, expected.error])
    found.write(tmp_path / "a.fits")
    assert repr(smh.read_result(tmp_path / "a.fits")) == repr(found)
    assert "hemispheres about" in found.plot().get_title()


def test_a_scan_of_e_loses_its_uneven_noise(skies, rng):
    est, variance = smh.PolEstimator(MASK, stokes="QU", **OPTIONS), 10 ** (COSINE / 2)
    options = {"estimator": est, "spectrum": "EE", "axes": 12}
    noisy = rng.normal(skies[:, 1:], np.sqrt(variance))
    scans = [smh.scan_hemispheres(qu, noise=variance, **options) for qu in noisy]
    assert_mean([1 + scan.asymmetry[0] for scan in scans], 1)
    assert smh.scan_hemispheres(noisy[0], **options).best_asymmetry[0] > 0.2


def test_a_modulation_of_polarisation_is_found(skies):
    modulated = skies[0] * (1 + 0.25 * COSINE)
    options = {"spectrum": "EE", "sigma": "4deg", "pixwin": False}
    scan = smh.scan_hemispheres(modulated, MASK, axes=48, **options)
    for found in (
        scan.significance(THEORY, 19, boost=smh.Boost()),
        scan.significance(sims=skies[1:20]),
        smh.local_variance(modulated, MASK, cl=THEORY, count=19, **options, **DISCS),
    ):
        assert found.p == 1 / 20
        assert abs(found.modulation - 0.25) < 3.5 * found.modulation_error < 0.25  # so not 0


def test_simulated_polarisation_carries_a_modulation():
    cap = COSINE > 0.5
    est = smh.PolEstimator(cap, sigma="5deg")
    level, raised = (
        est.simulate(THEORY | {"TE": 2 * FLAT}, 12, modulation=smh.Modulation(size, AXIS))
        for size in (0, 0.1)
    )
    for name in ("TT", "EE", "TE"):
        assert_mean(level[name].power, level[name].expected)
        assert_mean(
            raised[name].power / level[name].power, np.mean((1 + 0.1 * COSINE[cap]) ** 2), 0.005
        )


def test_many_stokes_maps(skies, tmp_path):
    est = smh.PolEstimator(MASK, fwhm="3deg", **OPTIONS)
    hp.write_map(tmp_path / "iqu.fits", skies[0], dtype=float)
    for letter, values in zip("iqu", skies[1], strict=True):
        hp.write_map(tmp_path / f"{letter}.fits", values, dtype=float)
    apart = [tmp_path / f"{letter}.fits" for letter in "iqu"]
    found = est.measure_many([tmp_path / "iqu.fits", apart, (skies[2], skies[3]), list(skies[4])])
    expected = [est(iqu) for iqu in (skies[0], skies[1], skies[2] + skies[3], skies[4])]
    for name in ("TT", "BB", "TE"):
        assert_allclose(found[name].power, [one[name].cl for one in expected])
    table = found.to_table()
    assert_allclose(table["dl_eff"][:12], expected[0].to_table()["dl_eff"])
    found.write(tmp_path / "a.ecsv")
    assert_array_equal(smh.read_result(tmp_path / "a.ecsv")["EE"].power, found["EE"].power)
    assert len(found.plot().axes) == 6


def test_halves_regions_and_many_maps_take_bands(skies, tmp_path):
    options, sky = {"bands": [8, 20, 32], "pixwin": False}, skies[0, 0]
    expected = smh.sky_spectrum(sky, MASK & (COSINE > 0), **options)
    halves = smh.hemispheres(sky, MASK, axis=AXIS, **options)
    many = smh.SkyEstimator(MASK & (COSINE > 0), **options).measure_many(skies[:2, 0])
    region = smh.region_spectra(sky, MASK, regions=[COSINE > 0], **options)[0]
    assert_allclose([halves.north.cl, many.power[0], region.cl], [expected.cl] * 3)
    for i, result in enumerate([halves, many]):
        result.write(tmp_path / f"{i}.json")
        assert repr(smh.read_result(tmp_path / f"{i}.json")) == repr(result)
        assert list(result.to_table()["ell_max"][:2]) == [19, 31] and result.plot()


def test_mistakes_are_refused(skies):
    est = smh.PolEstimator(MASK, **OPTIONS)
    for data, options, words in [
        (skies[0], {}, "not one HEALPix map"),
        (skies[0, 0], {"spectrum": "EE"}, "give I, Q and U"),
        (skies[0], {"spectrum": "TE"}, "choose from EE, BB"),
        (skies[0, 0], {"purity": 8}, "purity is for polarisation"),
        (skies[0], {"estimator": est}, "along with spectrum"),
        (skies[0, 0], {"bands": 16}, "no filtered map"),
    ]:
        with pytest.raises(ValueError, match=words):
            smh.scan_hemispheres(data, **options)


def test_the_commands(cli, skies):
    hp.write_map("mask.fits", MASK, dtype=float)
    for i, iqu in enumerate(skies[:11]):
        hp.write_map(f"sim_{i}.fits" if i else "data.fits", iqu, dtype=float)
    flags = ["--pol", "--mask", "mask.fits", "--sigma", "4deg", "7deg", "--no-pixwin"]
    sims, options = ["--sims", "sim_*.fits", "--axes", 48], {"spectrum": "EE", **OPTIONS}
    cli("local-variance", "data.fits", *flags, *sims, "--radius", "20deg", "-o", "a.json")
    expected = smh.local_variance(skies[0], MASK, sims=skies[1:11], **options, **DISCS)
    assert_allclose(smh.read_result("a.json").simulated, expected.simulated)
    cli("hemispheres", "data.fits", *flags, "--scan", *sims, "--purity", 4, "-o", "b.json")
    expected = smh.scan_hemispheres(skies[0], MASK, axes=48, purity=4, **options)
    assert_allclose(smh.read_result("b.json").map, expected.significance(sims=skies[1:11]).map)
    cli("hemispheres", "data.fits", *flags, "--spectrum", "bb", "--pol-noise", 0.1, "-o", "c.json")
    expected = smh.hemispheres(skies[0], MASK, spectrum="BB", noise=0.1, **OPTIONS)
    assert_allclose(smh.read_result("c.json").asymmetry, expected.asymmetry)
    cli("sky", "sim_[12].fits", *flags, "-o", "d.json")
    expected = [smh.pol_spectra(iqu, MASK, **OPTIONS)["TE"].cl for iqu in skies[1:3]]
    assert_allclose(smh.read_result("d.json")["TE"].power, expected)
    assert "needs --pol" in cli("hemispheres", "data.fits", "--spectrum", "EE", status=2)[1]
    assert "takes one map" in cli("local-variance", "data.fits", "sim_1.fits", status=2)[1]
