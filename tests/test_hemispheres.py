"""Masks, hemispheres, regions, scans and the comparison with anafast."""

import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sphmexhat as smh
from tests.checks import assert_mean, porous
from tests.reference import synfast

pytestmark = [porous, pytest.mark.usefixtures("quick_errors")]
SIGMA = [2, 6] * u.deg
FORMATS = Path(__file__).parent / "formats"


def cosine(nside, lon, lat):
    return hp.ang2vec(lon, lat, lonlat=True) @ hp.pix2vec(nside, np.arange(12 * nside**2))


def test_mask_builders():
    assert_array_equal(
        smh.masks.latitude_cut(32, "20deg"), abs(cosine(32, 0, 90)) >= np.sin(np.pi / 9)
    )
    assert smh.masks.latitude_cut(8, "0deg").all()
    assert_array_equal(
        smh.masks.disc(32, (10, -30), "25deg"), cosine(32, 10, -30) > np.cos(np.radians(25))
    )
    assert_array_equal(smh.masks.hemisphere(32, (0, 90)), cosine(32, 0, 90) > 1e-9)
    removed = ~smh.masks.sources(32, ([10, 200], [-30, 5]), [25, 0] * u.deg)
    assert removed.sum() == smh.masks.disc(32, (10, -30), "25deg").sum() + 1
    both = smh.masks.symmetric(~smh.masks.disc(32, (10, -30), "25deg"))
    assert_array_equal(both, abs(cosine(32, 10, -30)) <= np.cos(np.radians(25)))


def test_shipped_masks_are_what_the_builders_make():
    folder, whole = Path(__file__).parents[1] / "masks", smh.masks.paper_like(512)
    assert 1 - whole.mean() == pytest.approx(0.24, abs=0.005)
    side = cosine(512, 0, 45)
    for name, expected in (
        ("paper", whole),
        ("north", whole & (side > 1e-12)),
        ("south", whole & (side < -1e-12)),
    ):
        assert_array_equal(hp.read_map(folder / f"{name}_n512.fits.gz"), expected)


def test_each_half_is_analysed_on_its_own(sky, mask):
    result = smh.hemispheres(sky, mask, axis=(231, -10), sigma=SIGMA)
    n, s = (
        smh.sky_spectrum(sky, mask & (sign * cosine(32, 231, -10) > 0), sigma=SIGMA).cl
        for sign in (1, -1)
    )
    assert_allclose([result.north.cl, result.south.cl, result.asymmetry], [n, s, (n - s) / (n + s)])
    even = smh.hemispheres(sky, mask, symmetric=True)
    assert even.north.meta["f_sky"] == even.south.meta["f_sky"] < mask.mean() / 2
    assert_array_equal(even.north.ell, even.south.ell)


def test_the_asymmetrys_error_is_its_scatter(cl, mask):
    caps = (smh.masks.hemisphere(32, pole) for pole in ((0, 45), (180, -45)))
    north, south = (smh.SkyEstimator(mask & cap, sigma=SIGMA) for cap in caps)
    skies = [synfast(cl, 32, seed) for seed in range(100)]
    found = [smh.Hemispheres(north(sky), south(sky), (0, 45)) for sky in skies]
    assert_allclose(smh.hemispheres(skies[0], mask, sigma=SIGMA).p, found[0].p)
    pulls = np.array([result.asymmetry / result.error for result in found])
    assert (np.abs(pulls.std(axis=0) - 1) < 0.15 + 3 / np.sqrt(200)).all()
    for p in np.transpose([[*result.p, result.p_all_scales] for result in found]):
        assert stats.kstest(p, "uniform").pvalue > 1e-3


def test_the_asymmetrys_covariance_is_propagated_from_the_halves(sky, mask, rng):
    result = smh.hemispheres(sky, mask, sigma=[1.8, 2.2, 3] * u.deg)
    n, s = (
        rng.multivariate_normal(h.cl, h.covariance, 20000) for h in (result.north, result.south)
    )
    assert_allclose(result.covariance, np.cov(((n - s) / (n + s)).T), rtol=4 * np.sqrt(3 / 20000))
    twice = smh.hemispheres(sky, mask, sigma=[1.8, 2.2, 2.2001, 3] * u.deg)
    assert twice.p_all_scales == pytest.approx(result.p_all_scales, rel=1e-2)


def test_halves_and_scans_recover_a_modulation_under_a_lopsided_mask(cl, rng):
    mask = smh.masks.latitude_cut(16, "25deg") & ~smh.masks.disc(16, (100, 50), "25deg")
    options = {"sigma": "4deg", "noise": 300}
    clean = np.array([smh.simulate_sky(cl, 16, seed=seed) for seed in range(30)])
    skies = rng.normal(clean * (1 + 0.2 * cosine(16, 225, -20)), np.sqrt(300))
    assert_mean(
        [smh.hemispheres(x, mask, axis=(225, -20), **options).modulation for x in skies], 0.2
    )
    est = smh.SkyEstimator(mask, sigma="4deg")
    scans = [smh.scan_hemispheres(x, estimator=est, axes=48, noise=300) for x in skies]
    with warnings.catch_warnings(action="ignore"):  # so strong a modulation adds power
        found = [s.significance(cl, 3, seed=i).modulation_vector[0] for i, s in enumerate(scans)]
    assert_mean(1 + np.array(found), 1 + 0.2 * hp.ang2vec(225, -20, lonlat=True))


@pytest.mark.parametrize("letter", "GCE")
def test_axes_respect_the_maps_frame(sky, tmp_path, letter):
    hp.write_map(tmp_path / "map.fits", sky, coord=letter)
    expected = hp.Rotator(coord=["G", letter])(0, 45, lonlat=True) if letter != "G" else (0, 45)
    for axis in (SkyCoord(0, 45, unit="deg", frame="galactic").icrs, None):
        found = smh.hemispheres(tmp_path / "map.fits", axis=axis, sigma=SIGMA).axis
        assert hp.rotator.angdist(found, expected, lonlat=True)[0] < 1e-3


def test_regions(sky, mask):
    cap = cosine(32, 40, 50) > 0.5
    expected = smh.sky_spectrum(sky, mask & cap, sigma=SIGMA).cl
    labels = np.where(cap, 7, np.where(cosine(32, 40, 50) < 0, 2, 0))
    for regions, name in ((labels, 7), ({"cap": cap}, "cap"), ([((40, 50), "60deg")], 0)):
        assert_allclose(
            smh.region_spectra(sky, mask, regions=regions, sigma=SIGMA)[name].cl, expected
        )
    assert list(smh.region_spectra(sky, mask, regions=labels).to_table()["region"][[0, -1]]) == [
        "2",
        "7",
    ]
    with pytest.raises(ValueError, match="'plane' has no pixel"):
        smh.region_spectra(sky, mask, regions={"plane": ~mask})


@pytest.mark.parametrize(("nside", "radius"), [(32, 90), (32, 30), (128, 90)])
def test_scan_is_the_mean_over_each_cap(cl, nside, radius):
    sky, mask = smh.simulate_sky(cl, nside), smh.masks.paper_like(nside)
    scan = smh.scan_hemispheres(sky, mask, sigma=SIGMA, radius=radius * u.deg, axes=48)
    square, direct = smh.SkyEstimator(mask, sigma=SIGMA).filtered(sky).filled(0) ** 2, []
    for lon, lat in zip(scan.lon, scan.lat, strict=True):
        distance = cosine(nside, lon, lat)
        caps = [
            np.sign(np.round(sign * distance - np.cos(np.radians(radius)), 9)) + 1
            for sign in (1, -1)
        ]
        n, s = (square @ cap / (mask @ cap) for cap in caps)
        direct.append((n - s) / (n + s))
    # The caps' edges are soft, which matters little beside the asymmetry's own spread.
    assert (np.std(scan.asymmetry.T - direct, axis=0) < 0.05 * np.std(direct, axis=0)).all()


def test_scan_finds_a_modulation(cl):
    modulation, mask = 1 + 0.1 * cosine(128, 231, -10), smh.masks.paper_like(128)
    scans = [
        smh.scan_hemispheres(synfast(cl, 128, i) * modulation, mask, sigma="0.5deg", pixwin=False)
        for i in range(9)
    ]
    miss = [
        hp.rotator.angdist((s.best_lon[0], s.best_lat[0]), (231, -10), lonlat=True) for s in scans
    ]
    assert np.degrees(np.median(miss)) < 15
    miss = [
        hp.rotator.angdist((s.dipole_lon[0], s.dipole_lat[0]), (231, -10), lonlat=True)
        for s in scans
    ]
    assert np.degrees(np.max(miss)) < 15
    assert np.mean([s.best_asymmetry for s in scans]) == pytest.approx(0.1, abs=0.02)
    result = scans[0].significance(cl, 19, axis=(231, -10))
    assert result.p[0] == result.p_all_scales == result.p_fixed_axis[0] == 1 / 20
    assert result.p_dipole[0] == result.p_dipole_all_scales == 1 / 20
    assert abs(result.modulation[0] - 0.1) < 3.5 * result.modulation_error[0] < 0.05


def test_scan_subtracts_uneven_noise(cl, mask, rng):
    variance = 2000 * 10 ** (cosine(32, 0, 90) / 2)
    maps = [rng.normal(synfast(cl, 32, i), np.sqrt(variance)) for i in range(40)]
    found = [
        smh.scan_hemispheres(m, mask, sigma="2deg", axes=12, noise=variance).asymmetry[0]
        for m in maps
    ]
    assert_mean(1 + np.array(found), 1)
    assert smh.scan_hemispheres(maps[0], mask, sigma="2deg").best_asymmetry[0] > 0.15


def test_caps_without_data_have_no_value(sky):
    mask, options = smh.masks.latitude_cut(32, "40deg"), {"sigma": SIGMA, "radius": "20deg"}
    with pytest.warns(smh.SphmexhatWarning, match="masked.*min_kept"):
        scan = smh.scan_hemispheres(sky, mask, axes=192, **options)
    assert np.isnan(scan.asymmetry[:, abs(scan.lat) < 15]).all()
    assert np.isfinite(scan.asymmetry[:, abs(scan.lat) > 50]).all()
    strict = smh.scan_hemispheres(sky, mask, axes=192, min_kept=0.6, **options)
    kept = [
        mask[smh.masks.disc(32, at, "20deg")].mean() for at in zip(scan.lon, scan.lat, strict=True)
    ]
    assert_array_equal(np.isfinite(strict.asymmetry[0]), np.array(kept) > 0.6)
    with pytest.raises(ValueError, match="no axis has two opposite caps"):
        smh.scan_hemispheres(sky, mask, axes=12, sigma=SIGMA, min_kept=0.6)


def test_p_values_are_uniform_on_isotropic_skies(cl):
    mask, p = smh.masks.latitude_cut(8, "13deg"), []
    est = smh.SkyEstimator(mask, sigma=[8, 16] * u.deg)
    for seed in range(40):
        sky = synfast(cl, 8, seed, smh.pixel_window(8))
        scan = smh.scan_hemispheres(sky, estimator=est, axes=48)
        result = scan.significance(cl, 7, seed=seed, axis=(0, 45))
        p.append([*result.p, result.p_all_scales, result.p_fixed_axis[0], *result.p_dipole])
    for column in np.transpose(p):
        assert stats.chisquare(np.histogram(column, np.linspace(0, 1, 5) + 1e-9)[0]).pvalue > 1e-3


def test_significance_runs_on_an_executor_and_resumes(cl, sky, mask, tmp_path):
    scan = smh.scan_hemispheres(sky, mask, sigma=SIGMA, noise=10)
    with ThreadPoolExecutor(2) as pool:
        scan.significance(cl, 5, executor=pool, checkpoint=tmp_path / "saved")
    resumed = scan.significance(cl, 8, checkpoint=tmp_path / "saved")
    assert_array_equal(resumed.simulated, scan.significance(cl, 8).simulated)
    fixed = scan.significance(cl, 1, axis=(scan.lon[100], scan.lat[100]))
    assert_allclose(fixed.fixed_axis_asymmetry, scan.asymmetry[:, 100])


def test_significance_checks_the_theory_against_the_data(cl, sky, mask, rng):
    options = {"sigma": [1.6, 2.5, 6] * u.deg, "axes": 12}
    with pytest.raises(ValueError, match="unit"):
        smh.scan_hemispheres(sky * 1e-6, mask, noise=1e-12, **options).significance(cl, 1)
    with pytest.warns(smh.SphmexhatWarning, match="unit"):  # without noise, it changes nothing
        other = smh.scan_hemispheres(sky * 1e-6, mask, **options).significance(cl, 3)
    assert_allclose(other.p, smh.scan_hemispheres(sky, mask, **options).significance(cl, 3).p)
    smh.scan_hemispheres(sky * 1e-6 * u.K, mask, **options).significance(cl * u.uK**2, 1)
    with pytest.warns(smh.SphmexhatWarning, match="beam"):
        smh.scan_hemispheres(hp.smoothing(sky, 0.07), mask, **options).significance(cl, 1)
    noisy = rng.normal(sky, 150 * 10 ** (cosine(32, 0, 90) / 4))
    for maps in ({"sky": noisy}, {"sky": sky, "other": noisy}):
        with pytest.warns(smh.SphmexhatWarning, match="noise"):
            smh.scan_hemispheres(**maps, mask=mask, **options).significance(cl, 1)


def test_a_little_lopsided_noise_is_noticed(cl, rng):
    """It adds 3% to the power, which the spectrum alone does not betray."""
    sky = smh.simulate_sky(cl, 64, fwhm="2deg")
    variance, options = (
        45 * (1 + cosine(64, 40, 20)) ** 2,
        {"sigma": "1deg", "fwhm": "2deg", "axes": 12},
    )
    noisy = rng.normal(sky, np.sqrt(variance))
    with pytest.warns(smh.SphmexhatWarning, match="more of it on one side"):
        smh.scan_hemispheres(noisy, **options).significance(cl, 1)
    smh.scan_hemispheres(noisy, noise=variance, **options).significance(cl, 1)
    smh.scan_hemispheres(rng.normal(sky, np.sqrt(variance.mean())), **options).significance(cl, 1)


def test_the_mean_field_of_given_simulations_is_subtracted(cl, mask, rng):
    spread, est = 60 * 10 ** (cosine(32, 0, 90) / 2), smh.SkyEstimator(mask, sigma=SIGMA)
    data, *sims = (rng.normal(smh.simulate_sky(cl, 32, seed=i), spread) for i in range(9))
    scan, *scans = (smh.scan_hemispheres(m, estimator=est, axes=48) for m in (data, *sims))
    maps = np.array([one.asymmetry for one in scans])
    result = scan.significance(sims=sims, axis=(scan.lon[5], scan.lat[5]))
    assert_allclose(result.map, scan.asymmetry - maps.mean(axis=0), atol=1e-12)
    assert_allclose(result.fixed_axis_asymmetry, result.map[:, 5])
    others = [one - np.delete(maps, i, 0).mean(axis=0) for i, one in enumerate(maps)]
    assert_allclose(result.simulated, np.max(others, axis=2))
    dipoles = [[hp.fit_dipole(row)[1] for row in one] for one in others]
    assert_allclose(result.simulated_dipole, np.linalg.norm(dipoles, axis=2))
    assert result.dipole_amplitude[0] < scan.dipole_amplitude[0] / 3
    assert_allclose(scan.significance(sims=sims, mean_field=False).simulated, maps.max(axis=2))


def test_a_scan_reuses_an_estimator(sky, mask, monkeypatch):
    est = smh.SkyEstimator(mask, sigma=SIGMA, fwhm="1deg")
    expected = smh.scan_hemispheres(sky, mask, sigma=SIGMA, fwhm="1deg", axes=12).asymmetry
    smh.scan_hemispheres(sky[::-1], estimator=est, axes=12)
    monkeypatch.setattr("sphmexhat._core.operator.MaskFactors.build", None)
    assert_array_equal(smh.scan_hemispheres(sky, estimator=est, axes=12).asymmetry, expected)
    for extra in ({"mask": mask}, {"fwhm": "2deg"}, {"symmetric": True}):
        with pytest.raises(ValueError, match=f"both estimator and {next(iter(extra))}"):
            smh.scan_hemispheres(sky, estimator=est, **extra)


def test_a_scans_checkpoint_of_the_first_release_resumes(cl, tmp_path):
    saved = shutil.copy(FORMATS / "scan-checkpoint-1.json", tmp_path)
    sky, mask = smh.simulate_sky(cl, 8), smh.masks.latitude_cut(8, "20deg")
    scan = smh.scan_hemispheres(sky, mask, sigma=[10, 20] * u.deg, axes=48, noise=4)
    unbroken = scan.significance(cl, 6, axis=(225, -20))
    for count in (3, 6, 6):
        with pytest.warns(smh.SphmexhatWarning, match=f"rest on the other {count - 3}"):
            resumed = scan.significance(cl, count, axis=(225, -20), checkpoint=saved)
        assert_allclose(resumed.simulated, unbroken.simulated[:count])
        assert repr(resumed)
    assert_array_equal(resumed.p_fixed_axis, unbroken.p_fixed_axis)
    assert_array_equal(resumed.simulated_dipole, unbroken.simulated_dipole[3:])


@pytest.mark.parametrize("ending", ["ecsv", "fits", "json"])
def test_studies_reopen(cl, tmp_path, ending):
    sky, mask = smh.simulate_sky(cl, 8) * u.uK, smh.masks.latitude_cut(8, "35deg")
    scan = smh.scan_hemispheres(sky, mask, sigma="9deg", axes=48, radius="40deg", min_kept=0.3)
    halves = smh.hemispheres(sky, mask, sigma=[9, 12] * u.deg, noise=9)
    for i, result in enumerate([scan, scan.significance(cl, 3, axis=(9, 70)), halves]):
        result.write(path := tmp_path / f"{i}.{ending}")
        assert repr(smh.read_result(path)) == repr(result)
        assert repr(result).startswith("nside 8, f_sky 0.") and "power in uK2" in repr(result)
    with pytest.raises(ValueError, match="run scan_hemispheres again"):
        smh.read_result(tmp_path / f"0.{ending}").significance(cl, 3)
    for kind in ("hemispheres", "demo", "scan", "significance"):
        table = smh.read_result(FORMATS / f"{kind}-1.{ending}").to_table()
        written = Table.read(FORMATS / f"{kind}-1.ecsv")
        smh.read_result(FORMATS / f"{kind}-1.{ending}").write(path := tmp_path / f"{kind}.ecsv")
        assert Table.read(path).colnames[: len(written.colnames)] == written.colnames
        for name in set(written.colnames) & set(table.colnames):
            assert_allclose(np.array(table[name], float), np.array(written[name], float))


def test_a_scan_of_many_axes_reopens_from_text(sky, tmp_path):
    scan = smh.scan_hemispheres(sky, sigma="9deg", axes=12288)
    scan.write(tmp_path / "a.ecsv")
    assert_array_equal(smh.read_result(tmp_path / "a.ecsv").asymmetry, scan.asymmetry)


def test_figures_name_their_axis_frame_and_marks(cl, tmp_path):
    hp.write_map(sky := tmp_path / "map.fits", smh.simulate_sky(cl, 8), coord="E")
    title = smh.hemispheres(sky, axis=(225, -20), sigma="9deg").plot().get_title()
    assert "(225, -20) deg, ecliptic" in title
    scan = smh.scan_hemispheres(sky, sigma="9deg", axes=48)
    for result in (scan, scan.significance(cl, 3)):
        panel = result.plot().axes[0]
        assert panel.get_legend().get_title().get_text() == "ecliptic coordinates"
        (star,) = (line for line in panel.lines if line.get_label() == "fitted dipole")
        where = hp.projector.MollweideProj().ang2xy(scan.dipole_lon, scan.dipole_lat, lonlat=True)
        assert_allclose(star.get_xydata()[0], np.ravel(where), atol=1e-3)
    assert len(smh.read_result(FORMATS / "significance-1.json").plot().axes) == 2


def test_only_halves_of_b_are_warned_of_the_leak_from_e(rng):
    alm = [1, 1j] @ rng.normal(size=(2, hp.Alm.getsize(47)))
    qu = hp.alm2map_spin([alm, 0 * alm], 16, 2, 47)
    smh.hemispheres(qu, spectrum="EE", sigma="5deg", pixwin=False)
    with pytest.warns(smh.SphmexhatWarning, match="leak E into B"):
        smh.hemispheres(qu, spectrum="BB", sigma="5deg", pixwin=False)


def test_anafast_agrees_on_the_full_sky(cl):
    sigma = np.array([2, 5, 20]) * hp.nside2resol(128) * u.rad
    spectrum = smh.compare_anafast(synfast(cl, 128, 0), sigma=sigma, fwhm="20arcmin")
    assert_allclose(spectrum.cl, spectrum.anafast, rtol=1e-4)


def test_anafast_is_divided_by_the_sky_fraction(sky, mask):
    spectrum = smh.compare_anafast(sky, mask, sigma=SIGMA, pixwin=False)
    plain = hp.anafast((sky - sky[mask].mean()) * mask) / mask.mean()
    assert_allclose(
        spectrum.anafast, smh.SkyEstimator(mask, sigma=SIGMA, pixwin=False).theory(plain)
    )
