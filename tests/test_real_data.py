"""Public data files, against healpy, NumPy and other groups' results."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from tests.checks import assert_mean, porous
from tests.reference import sampled_curve

pytestmark = pytest.mark.usefixtures("quick_errors")
PLANCK = "spectra/COM_PowerSpect_CMB-base-plikHM-TTTEEE-lowl-lowE-lensing-minimum-theory_R3.01.txt"
SMICA = "healpix/map_smica_nside_128.fits"
COMMON = "healpix/com_mask_cutoff_0.9_nside_128.fits"
announced = pytest.mark.filterwarnings("ignore::sphmexhat.SphmexhatWarning")


def test_smica(data, cli):
    _, err = cli(
        "sky", data / SMICA, "--mask", data / COMMON, "--fwhm", "1deg", "--sigma", "0.5deg", "1deg",
        "2deg", "4deg", "--theory", data / PLANCK, "--plot", "smica.png", "-o", "smica.ecsv",
    )  # fmt: skip
    spectrum = smh.Spectrum.read("smica.ecsv")
    assert_allclose(spectrum.cl, [1.357, 2.181, 4.789, 13.00], rtol=5e-4)
    assert_allclose(spectrum.cl / spectrum.theory, [0.997, 0.995, 1.003, 0.930], atol=6e-4)
    assert not err


def test_planck_with_wmap(data):
    est = smh.SkyEstimator(data / COMMON, sigma=[0.5, 1] * u.deg, fwhm="1deg")
    a, b = (smh.read_map(data / f"healpix/ELC_{f}GHz.fits", unit="mK") for f in (100, 94))
    fit = est.fit(est(a, other=b), data / PLANCK)
    assert abs(fit.parameters[0] - 1) < 3 * fit.errors[0] < 0.04


def test_smica_asymmetry(data):
    scan = smh.scan_hemispheres(data / SMICA, data / COMMON, sigma="3deg", fwhm="1deg")
    assert scan.best_asymmetry[0] == pytest.approx(0.15, abs=0.01)
    assert hp.rotator.angdist((scan.best_lon[0], scan.best_lat[0]), (231, -10), lonlat=True) < 0.15


def test_ordinary_maps_match_healpy(data):
    patterns = ("map_*", "com_*", "ELC*", "wmap*", "mask*", "gaia*")
    paths = [path for pattern in patterns for path in (data / "healpix").glob(pattern)]
    assert len(paths) == 12
    for path in paths:
        theirs = hp.read_map(path).ravel()
        assert_array_equal(smh.read_map(path), np.where(hp.mask_bad(theirs), np.nan, theirs))
    assert smh.read_map(data / "healpix/wmap_band_smth_imap_r7_9yr_V_v5.fits").unit == u.mK


@announced
def test_multi_order_files(data):
    density = smh.read_map(data / "healpix/bayestar.multiorder.fits", nside=128)
    assert np.sum(density) * hp.nside2pixarea(128) == pytest.approx(1)
    uniq = fits.getdata(data / "healpix/P-SDSS9-r.fits")["UNIQ"]
    footprint = smh.read_mask(data / "healpix/P-SDSS9-r.fits")
    assert np.nansum(footprint) / 1024**2 == pytest.approx(np.sum(4.0 ** (1 - np.log2(uniq) // 2)))


def test_sparse_files(data):
    pytest.importorskip("healsparse")
    with pytest.raises(ValueError, match="no ORDERING"):
        smh.read_mask(data / "healpix/test_dr8_mask.fit")
    listed = smh.read_mask(data / "healpix/test_dr8_mask.fit", nest=False)
    assert_array_equal(smh.read_mask(data / "healpix/test_dr8_mask_hs.fit"), listed)


def test_conflicting_and_truncated_files(data):
    with pytest.raises(ValueError, match=r"conflicting nsides, \[16, 32\].*--nside"):
        smh.read_map(data / "healpix/hpx_cmap_explicit.fits")
    found = np.isfinite(smh.read_map(data / "healpix/hpx_cmap_explicit.fits", nside=16))
    assert_array_equal(found, smh.masks.disc(16, (260.05167, 57.91528), "20deg"))
    with pytest.raises(ValueError, match="truncated"):
        smh.read_map(data / "healpix/CMB_testmap_1024_5cols_10rows.fits")


@announced
@pytest.mark.parametrize(
    ("name", "size", "ell", "dl"),
    [
        (PLANCK[8:], 2509, 3, 963.727),
        ("COM_PowerSpect_CMB-TT-full_R3.01.txt", 2509, 3, 936.92),
        ("FFP10_wdipole_lensedCls.dat", 6901, 1, 1003.9),
        ("totcls.dat", 2001, 3, 1536.4),
        ("explanatory00_cl_lensed.dat", 2501, 3, 1.306088274932e-10 * 2.7255e6**2),
        ("cl_smica_nside_128_commask.txt", 384, 2, 135.8852758325767 * 3 / np.pi),
        ("cl_smica_nside_128_fullsky.txt", 384, 2, 210.3926556667476 * 3 / np.pi),
    ],
)
def test_spectra(data, name, size, ell, dl):
    cl = smh.read_cl(data / "spectra" / name)
    assert cl.size == size and cl[ell] * ell * (ell + 1) / (2 * np.pi) == pytest.approx(dl)


def test_bundled_spectrum_and_other_files(data, cl):
    assert cl.size > 6200
    assert_allclose(cl[:2509], smh.read_cl(data / PLANCK), rtol=5e-3)
    path = data / "spectra/planck2018_lcdm_cl_v3.fits"
    assert_allclose(smh.read_cl(path), fits.getdata(path)["TEMPERATURE"])
    with pytest.raises(ValueError, match="binned"):
        smh.read_cl(data / "spectra/COM_PowerSpect_CMB-TT-binned_R3.01.txt")
    path = data / "beams/Bl_smica.csv"
    assert_array_equal(smh.read_beam(path), np.loadtxt(path, delimiter=",", skiprows=4)[:, 0])
    beam = smh.read_beam(data / "beams/gaussbeam_10arcmin_lmax512_pol.fits")
    assert_allclose(beam, hp.gauss_beam(np.radians(1 / 6), 512), rtol=1e-6)


@porous
def test_3c449_matches_another_group(data):
    k, power = np.loadtxt(data / "images/pds_3c449.txt")
    spectrum = smh.grid_spectrum(data / "images/3c449.fits", k=k)
    assert_allclose(spectrum.power, power, rtol=5e-3)
    assert spectrum.unit == u.rad**2 / u.m**4
    angular = smh.grid_spectrum(data / "images/3c449.fits", k=2 * k / u.arcsec)
    assert_allclose(angular.power, spectrum.power / 4, rtol=1e-6)


def test_rosat_image(data, cli):
    pytest.importorskip("regions")
    images = data / "images"
    cli(
        "grid", images / "b_37.fits.gz", "--exposure", images / "expose_mask_37.fits.gz",
        "--background", images / "back_37.fits.gz", "--exclude", images / "test_region.reg",
        "--k", "0.05/arcmin", "1/arcmin", "-o", "out.json",
    )  # fmt: skip
    spectrum = smh.Spectrum.read("out.json")
    ellipse = np.pi * 807.155 * 582.945 / (0.00415203 * 3600) ** 2
    assert 0 < (1 - spectrum.meta["kept_fraction"]) * 512**2 - 110339 < 1.1 * ellipse
    # The cluster dominates at 20 arcmin; at 1 arcmin there is little but photon noise.
    assert (
        spectrum.power[0] > 10 * spectrum.noise[0]
        and abs(spectrum.power[1]) < 0.2 * spectrum.noise[1]
    )


def test_cube(data):
    with pytest.raises(ValueError, match="channels, cube"):
        smh.read_image(data / "cubes/dataset1.npz")
    cube = smh.read_image(data / "cubes/dataset1.npz", hdu="cube")
    assert_array_equal(cube, np.load(data / "cubes/dataset1.npz")["cube"])


@porous
def test_light_curves(data):
    folder = data / "lightcurves"
    for name, skip in (("NGC4051.dat", 1), ("c5100.txt", 0)):
        assert_array_equal(
            smh.read_light_curve(folder / name), np.loadtxt(folder / name, skiprows=skip).T
        )
    time, rate, up, down = np.loadtxt(folder / "M51_ULX7_lc_AVA.qdp", usecols=(0, 3, 4, 5)).T
    assert_allclose(
        smh.read_light_curve(folder / "M51_ULX7_lc_AVA.qdp"), [time, rate, (up - down) / 2]
    )
    theirs, ours = (
        fits.getdata(folder / "xp5001101_e5_n2a.lc"),
        smh.read_light_curve(folder / "xp5001101_e5_n2a.lc"),
    )
    assert_array_equal(
        [x.value for x in ours], [theirs[name] for name in ("TIME", "RATE", "ERROR")]
    )
    assert smh.series_spectrum(*ours).unit == u.ct**2 / u.s


def test_ztf_bands(data, cli):
    path = data / "lightcurves/ZTF18aaajeru.csv"
    assert "--flux" in cli("series", path, status=2)[1]
    assert "--group-by fid" in cli("series", path, "--flux", "magpsf_corr", status=2)[1]
    cli("series", path, "--flux", "magpsf_corr", "--group-by", "fid", "--k", 0.02, "-o", "out.ecsv")
    rows = Table.read(path, encoding="utf-8-sig")
    for band, power in Table.read("out.ecsv")["group", "power"]:
        part = rows[rows["fid"] == int(band)]
        direct = smh.series_spectrum(
            part["mjd"], part["magpsf_corr"], part["sigmapsf_corr"], k=0.02
        )
        assert power == pytest.approx(direct.power[0])


@porous
def test_ngc5548_sampling(data, rng):
    time, _, error = smh.read_light_curve(data / "lightcurves/c5100.txt")
    est = smh.SeriesEstimator(time := np.round(time * 4) / 4, k=[0.01, 0.1], k_max=2)
    for model in (lambda f: 1 / f, lambda f: 1 / f**2):
        power = [est(sampled_curve(time, model, rng, 0.25)).power for _ in range(100)]
        assert_mean(power, est.expected(model), 0.05)
    spectra = [est(rng.normal(0, error), error) for _ in range(100)]
    assert_mean([s.power + s.noise for s in spectra], spectra[0].noise)
