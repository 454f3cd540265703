"""`sphmexhat cross`, SACC files and B modes on the command line, against the functions."""

from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sphmexhat as smh
from tests.checks import porous
from tests.reference import synfast_iqu
from tests.test_cross import (
    CAP,
    CL,
    CUT,
    EDGES,
    IQU,
    NOISE,
    NSIDE,
    OTHER,
    SKY,
)

pytestmark = [porous, pytest.mark.usefixtures("quick_errors")]
BANDS = ["--bands", *EDGES]
CMB = [smh.planck_cl(name, r=0.3) for name in ("TT", "EE", "BB", "TE")]
TENSORS = synfast_iqu(CMB, NSIDE, 1, 1, smh.pixel_window(NSIDE, polarised=True))[1:]
FIELDS = """
[100]
map = "iqu.fits"
mask = "cut.fits"
map_unit = "mK"
unit = "uK"
fwhm = "3deg"
noise = { T = "30 uK arcmin", P = "variance.fits" }
convention = "iau"

[galaxies]
map = "other.fits"
mask = "cap.fits"
unit = ""
pixwin = false
templates = ["sky.fits"]
"""


@pytest.fixture(autouse=True)
def files(cli):
    Path("in").mkdir()
    maps = {"iqu": IQU / 1e3, "cut": CUT * 1.0, "cap": CAP * 1.0, "sky": SKY, "other": OTHER}
    maps |= {"variance": np.full(SKY.size, 0.01), "a": SKY + NOISE[0], "b": SKY + NOISE[1]}
    for name, values in maps.items():
        hp.write_map(f"in/{name}.fits", values, dtype=float)
    hp.write_map("in/qu.fits", TENSORS / 1e6, column_names=["Q", "U"], column_units="K_CMB")
    np.savetxt("in/cl.txt", np.c_[np.arange(CL.size), CL], header="l Cl")
    Path("in/fields.toml").write_text(FIELDS)


def test_each_table_is_a_field_with_paths_from_its_own_folder(cli):
    hp.write_map("cut.fits", CAP * 1.0)  # of the same name, in the working folder
    out, _ = cli("cross", "in/fields.toml", "--ell", 9, "-o", "out.fits", "--spectra", "TT", "et")
    noise = {"T": "30 uK arcmin", "P": 0.01}
    fields = {
        "100": smh.Field(IQU, CUT, unit="uK", fwhm="3deg", noise=noise, convention="iau"),
        "galaxies": smh.Field(OTHER, CAP, unit="", pixwin=False, templates=[SKY]),
    }
    wanted = smh.cross_spectra(fields, ell=[9]).select(["TT", "ET"])
    found = smh.read_result("out.fits")
    assert found.labels == wanted.labels and repr(found) in out
    assert_allclose([found.cl, found.error], [wanted.cl, wanted.error])


@pytest.mark.parametrize("theory", [["--theory"], ["--pair-theory", "s", "s"]])
def test_splits_go_to_a_fit_and_a_sacc_file_with_no_noise_model(cli, theory):
    sacc = pytest.importorskip("sacc")
    tables = (f"[fields.{name}]\nmap = '{name}.fits'\npixwin = false\n" for name in "ab")
    Path("in/splits.toml").write_text("".join(tables))
    words = ["--combine", "s", "a", "b", *theory, "in/cl.txt", "--fit", "amplitude", "--lmin", 7]
    _, err = cli("cross", "in/splits.toml", *BANDS, *words, "-o", "out.sacc")
    fields = {name: smh.Field(SKY + x, pixwin=False) for name, x in zip("ab", NOISE, strict=False)}
    estimator = smh.CrossEstimator(fields, bands=EDGES)
    wanted = estimator(theory={("a", "b"): CL}).combine({"s": ["a", "b"]}).select(lmin=7)
    found = sacc.Sacc.load_fits("out.sacc")
    assert_allclose(found.get_ell_cl("cl_00", "s_s0", "s_s0")[1], wanted.cl)
    assert_allclose(found.covariance.dense, wanted.covariance)
    fit = estimator.fit(wanted, {("s", "s"): CL})
    assert_allclose(smh.read_result("out-fit.ecsv").parameters, fit.parameters)
    assert "warning" not in err


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        (FIELDS.replace("fwhm", "fhwm"), [], "key 'fhwm': the nearest is 'fwhm'"),
        (FIELDS.replace("map =", "data ="), [], "the nearest is 'map'"),
        (FIELDS.replace("= false", "= 'false'"), [], "give true or false"),
        (FIELDS.replace("cap.fits", "in/cap.fits"), [], "in/in/cap.fits does not exist"),
        ("[a]\nmask = 'cut.fits'", [], "it has no map"),
        ("bands = 5\n" + FIELDS, [], "goes on the command line"),
        ("[a]\nmap = sky.fits", [], "line 2"),
        (FIELDS, ["-o", "in/cap.fits", "--overwrite"], "also an input"),
        (FIELDS, ["-o", "out.sacc"], "give --bands"),
        (FIELDS, ["--combine", "s", "100", "143"], "no field '143'"),
        (FIELDS, ["--fit", "amplitude"], "--fit needs --theory"),
        ("[a]\nmap = 'sky.fits'", ["--pure-b", *BANDS], "needs a field with Q and U"),
    ],
    ids=range(12),
)  # fmt: skip
def test_mistakes_in_the_file(cli, text, words, message):
    if "out.sacc" in words:
        pytest.importorskip("sacc")
    Path("in/f.toml").write_text(text)
    assert message in cli("cross", "in/f.toml", *words, status=2)[1]


def test_pure_b_and_a_fit_of_r_and_lensing(cli):
    words = [*BANDS, "--pure-b", "--fit", "r+lensing"]
    out, _ = cli("sky", "in/qu.fits", "--pol", *words, "-o", "sky.json")
    Path("in/qu.toml").write_text("[p]\nmap = 'qu.fits'\nunit = 'uK'")
    cli("cross", "in/qu.toml", *words, "-o", "cross.json")
    sky, cross = (smh.read_result(f"{name}-fit.json") for name in ("sky", "cross"))
    assert "pure B" in out and sky.names == cross.names == ("r", "lensing") and sky.dof == 1
    assert_allclose([sky.parameters, sky.errors], [cross.parameters, cross.errors], rtol=1e-3)
    assert abs(sky.parameters[0] - 0.3) < 3 * sky.errors[0] < 1


def test_hemispheres_take_pure_b_and_polarised_templates(cli):
    hp.write_map("dust.fits", IQU[1:] / 1e6, column_names=["Q", "U"], column_units="K_CMB")
    words = ["--pol", "--spectrum", "BB", "--template", "dust.fits", "--pure-b"]
    out, _ = cli("hemispheres", "in/qu.fits", "--bands", 2, 17, *words)
    assert "pure B" in out and "subtracted: templates" in out


def test_the_noise_of_q_and_u_is_a_files_ee(cli):
    levels = np.outer(np.ones(CL.size), [1e-2, 1e-4, 1e-4])
    np.savetxt("nl.txt", np.c_[np.arange(CL.size), levels], header="l TT EE BB")
    hp.write_map("bare.fits", TENSORS, column_names=["Q", "U"], dtype=float)
    words = ["--pol", "--no-pixwin", "--pol-noise-cl", "nl.txt", "-o", "out.json"]
    cli("sky", "bare.fits", "--ell", 6, *words)
    assert_allclose(smh.read_result("out.json")["EE"].noise, 1e-4, rtol=0.02)


def test_a_named_model_is_planck_cl_in_the_maps_unit():
    estimator = smh.PolEstimator(nside=NSIDE, bands=EDGES, stokes="QU")
    pol = estimator(TENSORS * u.uK.to(u.mK) * u.mK)
    tensor, lensed = smh.planck_cl("BB", r=1, lensing=0) / 1e6, smh.planck_cl("BB") / 1e6
    windows, bb = pol.windows["BB"]["BB"], pol["BB"]
    design, rest = windows @ tensor[: CL.size], bb.cl - windows @ lensed[: CL.size]
    weighted = np.linalg.solve(bb.covariance, design)
    fit = estimator.fit(pol, "r", covariance=pol.covariance)
    assert_allclose(fit.parameters, weighted @ rest / (weighted @ design), rtol=1e-3)
    with pytest.warns(smh.SphmexhatWarning, match="without a unit to be in uK"):
        estimator.fit(estimator(TENSORS), "lensing")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["sky", "in/sky.fits", "--pure-b", *BANDS], "--pure-b needs --pol"),
        (["sky", "in/qu.fits", "--pol", "--pure-b"], "--pure-b needs --bands"),
        (["sky", "in/sky.fits", "--fit", "r"], "--fit needs --pol"),
        (["sky", "in/a.fits", "in/b.fits", *BANDS, "-o", "out.sacc"], "sphmexhat cross"),
        (["hemispheres", "in/sky.fits", *BANDS, "-o", "out.sacc"], "no known ending"),
        (["hemispheres", "in/qu.fits", "--pol", "--scan", "--pure-b"], "needs two halves"),
    ],
)
def test_flags_that_do_not_go_together(cli, words, message):
    pytest.importorskip("sacc")
    assert message in cli(*words, status=2)[1]
