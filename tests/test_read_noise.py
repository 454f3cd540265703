"""Noise on the sky as levels, files and spectra; and parts of files on the command line."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sphmexhat as smh
from sphmexhat._estimators.sky import inputs
from tests.test_read_parts import write as write_hdus

pytestmark = pytest.mark.usefixtures("quick_errors")
IQU = np.random.default_rng(8).normal(size=(3, 768)) * 30
ONES = np.ones(768)
OPTIONS = {"sigma": "12deg", "unit": "uK", "pixwin": False}
PLANCK = ["I_STOKES", "Q_STOKES", "U_STOKES", "HITS", "II_COV", "QQ_COV", "UU_COV"]


def write(path, rows, names=None, units=None):
    hp.write_map(path, rows, column_names=names, column_units=units, dtype=float, overwrite=True)
    return path


@pytest.fixture
def planck(tmp_path):
    rows = [*IQU * 1e-6, ONES, *np.outer([1e-12, 2e-12, 4e-12], ONES)]
    return write(tmp_path / "map.fits", rows, PLANCK, ["K_CMB"] * 3 + [""] + ["(K_CMB)^2"] * 3)


def loaded(estimator, sky, noise):
    """Each field's variances, their imbalance between Q and U, and its N_l, in one array."""
    pipeline = estimator.pipeline
    noises = pipeline.noises(noise, None, pipeline.load_maps(sky))
    parts = (x for one in noises for x in (one.variance, one.imbalance, one.spectrum))
    return np.array([np.resize(0.0 if x is None else x, 768) for x in parts])


def scalar(noise, **options):
    return loaded(smh.SkyEstimator(nside=8, **OPTIONS | options), IQU[0], noise)


def polarised(noise, **options):
    return loaded(smh.PolEstimator(nside=8, **OPTIONS | options), IQU, noise)


@pytest.mark.parametrize(
    "level",
    [
        *("30 uK_CMB arcmin", "30 uK-arcmin", "30 muK arcmin", "30µK'", "0.5e-3 mK.deg"),
        *("30uK.arcmin", "30 uK x arc min", "900 (uK arcmin)^2", (30 * u.uK * u.arcmin) ** 2),
    ],
)
def test_spellings_of_a_level(level):
    assert_allclose(scalar(level), scalar(900 / hp.nside2pixarea(8, degrees=True) / 3600))


def test_levels_follow_the_maps_unit():
    assert_allclose(scalar("30 arcmin", unit=""), scalar("30 uK arcmin"))
    assert_allclose(scalar("30 uK_RJ arcmin", unit="uK_RJ"), scalar("30 uK arcmin"))
    assert_allclose(scalar("4e-6 mK^2"), scalar(4.0))
    for level in ("30 uK/arcmin", "30 uK", "30 muK per arcmin", "-30 uK arcmin"):
        with pytest.raises(smh.InputError, match="not a level"):
            scalar(level)
    with pytest.raises(smh.InputError, match="does not convert"):
        scalar("30 arcmin")


def test_the_variances_in_files(planck, tmp_path):
    right = polarised({"T": 1.0, "Q": 2.0, "U": 4.0})
    six = np.outer([1, 0.1, 0.1, 2, 0.1, 4], ONES)
    paths = [
        planck,
        write(tmp_path / "six.fits", six, ["II", "IQ", "IU", "QQ", "QU", "UU"]),
        write(tmp_path / "three.fits", six[[0, 3, 5]]),
        write(tmp_path / "rms.fits", six[[0, 3, 5]] ** 0.5, ["I_RMS", "Q_RMS", "U_RMS"]),
    ]
    for path in paths:
        assert_allclose(polarised(path), right, atol=1e-12)
        assert_allclose(polarised({"T": path, "P": path}), right, atol=1e-12)
    with pytest.warns(smh.SphmexhatWarning, match="column II_COV, and not QQ_COV, UU_COV"):
        assert_allclose(scalar(planck), scalar(1.0))
    assert_allclose(scalar(f"{planck}[UU_COV]"), scalar(4.0))
    with pytest.raises(smh.InputError, match="hits or weights"):
        scalar(f"{planck}[HITS]")


def test_variances_in_other_hdus_and_arrays(tmp_path):
    right, header = polarised({"T": 1.0, "Q": 4.0, "U": 9.0}), {"ORDERING": "RING", "NSIDE": 8}
    variances = dict(zip(("II", "QQ", "UU"), np.outer([1, 4, 9], ONES), strict=True))
    cut = {
        x: {"SIGNAL": IQU[i], "SERROR": ONES * (i + 1)} for i, x in ((2, "U"), (0, "T"), (1, "Q"))
    }
    for tables in (cut, {"MAP": dict(zip("IQU", IQU, strict=True)), "NOISE": variances}):
        path = write_hdus(tmp_path / "a.fits", tables, **header)
        assert_allclose(polarised(path), right, atol=1e-12)
    np.savez(tmp_path / "a.npz", **variances)
    assert_allclose(polarised(tmp_path / "a.npz", nest=False), right, atol=1e-12)
    one = write(tmp_path / "one.fits", 4 * ONES)
    assert_allclose(polarised({"II": 1, "P": one}), polarised({"T": 1, "P": 4}), atol=1e-12)


def test_maps_and_weights_are_not_taken_for_variances(tmp_path):
    with pytest.raises(smh.InputError, match="is a map in uK"):
        scalar(write(tmp_path / "a.fits", [ONES, ONES], ["I_STOKES", "HITS"], ["uK", ""]))
    with pytest.raises(smh.InputError, match="hits or weights"):
        scalar(write(tmp_path / "a.fits", [ONES] * 3, ["QQ", "QU", "UU"], "counts"))


def test_noise_spectra_in_files_of_any_kind(tmp_path):
    ell, nl = np.arange(40), np.outer([1, 2, 2], np.linspace(1, 2, 40))
    right = polarised({"T": nl[0], "P": nl[1]})
    hp.write_cl(tmp_path / "nl.fits", list(nl), dtype=float)
    np.savez(tmp_path / "nl.npz", ell=ell, tt=nl[0], ee=nl[1])
    np.savetxt(tmp_path / "nl.txt", np.c_[ell, 9 * nl[0], nl.T], header="l Cl_TT Nl_TT Nl_EE Nl_BB")
    for name in ("nl.fits", "nl.npz", "nl.txt"):
        assert_allclose(polarised(tmp_path / name), right, atol=1e-12)
    np.save(tmp_path / "nl.npy", nl[0])
    assert_allclose(
        [scalar(tmp_path / "nl.npy"), scalar(nl[0] * u.uK**2 * u.sr)], [scalar(nl[0])] * 2
    )


def test_variances_follow_the_order_of_arrays(tmp_path, rng):
    np.save(tmp_path / "variance.npy", variance := rng.random(768))
    options = {"nest": True, "mask": np.arange(768) % 64 > 15}
    assert_allclose(scalar(tmp_path / "variance.npy", **options), scalar(variance, **options))


def test_the_variance_of_a_finer_map(tmp_path):
    with pytest.warns(smh.SphmexhatWarning, match="those of the means"):
        assert_allclose(scalar(write(tmp_path / "fine.fits", np.full(3072, 8.0))), scalar(2.0))


def test_a_noise_spectrum_of_any_length(tmp_path, rng):
    nl = np.r_[np.inf, np.inf, np.maximum(1e-2 / np.arange(2, 3072), 1e-3)]
    right = scalar(np.r_[0, 0, nl[2:24]])
    np.savetxt(tmp_path / "nl.txt", np.c_[np.arange(3072), nl], header="l N_l")
    assert_allclose([scalar(nl[:100]), scalar(tmp_path / "nl.txt")], [right, right])
    for given, words in ((nl, "taken as N_l"), (nl[:15], "continued at its last value")):
        with pytest.warns(smh.SphmexhatWarning, match=words):
            assert_allclose(scalar(given), right)
    with pytest.raises(smh.InputError, match="has nside 16"):
        scalar(rng.random(3072))


def test_the_command_line(cli, planck, tmp_path):
    (tmp_path / "bands.txt").write_text("2 9\n10 17\n")
    common = ("--unit", "uK", "--no-pixwin", "--overwrite", "-o", "out.json")
    cli(
        "sky",
        planck,
        "--column",
        "Q_STOKES",
        "--noise",
        f"{planck}[QQ_COV]",
        "--bands",
        "bands.txt",
        *common,
    )
    right = smh.sky_spectrum(IQU[1], noise=2.0, bands=[2, 10, 18], pixwin=False)
    assert_allclose(smh.read_result("out.json").cl, right.cl)
    cli("sky", planck, "--pol", "--noise", planck, "--bands", "bands.txt", *common)
    right = smh.pol_spectra(IQU, noise={"T": 1, "Q": 2, "U": 4}, bands=[2, 10, 18], pixwin=False)
    assert_allclose(smh.read_result("out.json").joint.noise, right.joint.noise, atol=1e-12)


def test_a_bright_plane_does_not_look_nested(cl):
    latitude = hp.pix2ang(16, np.arange(3072), lonlat=True)[1]
    for seed in range(6):
        rng = np.random.default_rng(seed)
        sky = hp.alm2map(hp.almxfl(rng.normal(size=(1176, 2)) @ [1, 1j], (cl[:48] / 2) ** 0.5), 16)
        sky += 3000 * np.exp(-np.abs(latitude) / 2 + rng.normal(size=3072) / 2)
        inputs.load(sky, None, "the map")
        with pytest.warns(smh.SphmexhatWarning, match="looks NESTED"):
            inputs.load(hp.reorder(sky, r2n=True), None, "the map")
