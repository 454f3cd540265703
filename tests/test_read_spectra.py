"""Theory spectra, noise spectra and beams, as each code writes them."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from sphmexhat._io.spectra import load_cl, load_nl, load_spectra

pytestmark = pytest.mark.usefixtures("quick_errors")

ELL = np.arange(300)
FACTOR = ELL * (ELL + 1) / (2 * np.pi)
BEAM = hp.gauss_beam(0.01, 299)
announced = pytest.mark.filterwarnings("ignore::sphmexhat.SphmexhatWarning")


@pytest.fixture(scope="module")
def theory():
    spectra = {name: found.values[:300] for name, found in load_spectra("planck").items()}
    sign = (-1) ** ELL
    return spectra | {"EB": 1e-3 * sign * spectra["EE"], "TB": 1e-3 * sign * spectra["TT"]}


@pytest.fixture
def text(tmp_path):
    def write(header, *columns, first=2, delimiter=" "):
        rows = np.transpose([ELL, *columns])[first:]
        np.savetxt(tmp_path / "table.txt", rows, header=header, comments="", delimiter=delimiter)
        return tmp_path / "table.txt"

    return write


def test_bundled_spectra(cl):
    found = load_cl("planck")
    assert found.unit == u.uK**2
    assert_array_equal(found.values, cl)
    assert_allclose(smh.read_cl("planck", column="EE", unit="mK"), smh.planck_cl("EE") / 1e6)
    assert (smh.planck_cl("TE") ** 2 <= cl * smh.planck_cl("ee")).all()
    with pytest.raises(smh.InputError, match="choose from TT, EE, BB, TE"):
        smh.planck_cl("EB")


def test_bundled_spectra_match_plancks(data):
    (path,) = (data / "spectra").glob("*minimum-theory*")
    ours, theirs = load_spectra("planck"), load_spectra(path)
    # Planck's EE departs by up to 5% at l = 12, 14 and 16, and its BB by 14% at l = 2500.
    for name, tolerance, top in (("EE", 0.005, 2500), ("BB", 0.03, 1500), ("TE", 0.005, 2500)):
        ell = np.setdiff1d(np.arange(2, top), [12, 14, 16])
        scale = np.sqrt(theirs[name[0] * 2].values * theirs[name[1] * 2].values)[ell]
        assert (np.abs(ours[name].values[ell] - theirs[name].values[ell]) < tolerance * scale).all()


CLASS = "# dimensionless total lensed [l(l+1)/2pi] C_l's\n# 1:l 2:TT 3:EE 4:TE 5:BB"


@pytest.mark.parametrize(
    ("header", "order", "scale"),
    [
        ("# L TT EE BB TE", "TT EE BB TE", FACTOR),
        ("L TT TE EE BB", "TT TE EE BB", FACTOR),
        ("# TT TE EE", "TT TE EE", FACTOR),
        ("# PP would be dimensionless\n# L TT EE", "TT EE", FACTOR),
        (CLASS, "TT EE TE BB", FACTOR / 2.7255e6**2),
        ("# nlmax, ncor, nside = 299 4 128", "TT EE BB TE TB EB", 1),
        ("# C_l in K^2\n# ell EE TT", "EE TT", 1e-12),
        ("# without the l(l+1)/2pi factor\n# l TT BB", "TT BB", 1),
        ("l Dl_TT Cl_EE", "TT EE", [FACTOR, FACTOR**0]),
    ],
)
def test_each_code_has_its_own_order(theory, text, header, order, scale):
    path = text(header, *np.multiply([theory[name] for name in order.split()], scale))
    found = load_spectra(path)
    assert found.keys() == set(order.split())
    for name, spectrum in found.items():
        assert_allclose(spectrum.to(u.uK**2, name).values, theory[name])
        assert_allclose(smh.read_cl(path, column=name, unit="mK"), theory[name] / 1e6)


@pytest.mark.parametrize(
    "order", ["TT EE BB TE", "TT TE EE BB", "TT EE TE", "TT EE BB TE EB TB", "TT EE BB TE TB EB"]
)
def test_unnamed_columns_are_told_apart_and_announced(theory, text, order):
    path = text("", *(theory[name] * FACTOR for name in order.split()))
    with pytest.warns(smh.SphmexhatWarning) as caught:
        found = load_spectra(path)
    assert "does not name its columns" in str(caught[0].message)
    for name in order.split():
        assert_allclose(found[name].values, theory[name])


@announced
def test_other_unnamed_columns_are_not_spectra(theory, text):
    tt, ee, te = (theory[name] * FACTOR for name in ("TT", "EE", "TE"))
    assert load_spectra(text("", tt, ee, te, 1e6 + ELL)).keys() == {"TT", "EE", "TE"}
    with pytest.raises(smh.InputError, match="L TT EE BB TE"):
        load_spectra(text("", tt, tt / 10, tt / 20))


def test_healpix_and_healpy_order_eb_and_tb_differently(theory, tmp_path):
    names = ("TEMPERATURE", "GRADIENT", "CURL", "TG", "GC", "TC")
    Table(list(theory.values()), names=names).write(tmp_path / "fortran.fits")
    hp.write_cl(tmp_path / "healpy.fits", list(theory.values()))
    with pytest.warns(smh.SphmexhatWarning, match="healpy labels"):
        both = [load_spectra(tmp_path / f"{code}.fits") for code in ("fortran", "healpy")]
    for found in both:
        assert_allclose([spectrum.values for spectrum in found.values()], list(theory.values()))


@announced
@pytest.mark.parametrize(
    "title",
    [
        "# Lensed spectrum TT",
        "# TT and EE",
        "# TT EE spectra",
        "# Best lensed TT",
        "# multiply by l(l+1)",
        "# C_l file",
    ],
)
def test_a_title_is_no_header(theory, text, title):
    path = text(title, theory["TT"] * FACTOR, theory["EE"] * FACTOR)
    assert_allclose(smh.read_cl(path), theory["TT"])


@pytest.mark.parametrize("header", ["ell,100,143", "# ell,100,143", "ell,100,143,,", "# l 100 143"])
def test_numeric_names_and_trailing_commas(text, header):
    path = text(header, ELL + 1.0, ELL + 2.0, first=0, delimiter=",")
    for column in (2, "143", 143):
        assert_array_equal(smh.read_cl(path, column=column, kind="cl"), ELL + 2)


def test_only_cmb_columns_are_temperatures(theory, text):
    header = "# dimensionless total [l(l+1)/2pi] C_l's\n# 1:l 2:TT 3:dens[1]-dens[1] 4:phiphi"
    path = text(header, theory["TT"] * FACTOR / 2.7255e6**2, 1e-9 * FACTOR, 1e-12 * FACTOR)
    assert_allclose(smh.read_cl(path, column=2)[2:], 1e-9)
    with pytest.warns(smh.SphmexhatWarning, match="changes nothing"):
        assert_allclose(smh.read_cl(path, column="phiphi", unit="mK")[2:], 1e-12)
    with pytest.raises(smh.InputError, match="other powers of l"):
        smh.read_cl(text("# L TT PP", theory["TT"] * FACTOR, 1e-7 + 0 * ELL), column="PP")


def test_a_flat_spectrum_is_never_guessed_to_be_a_dl(theory, text):
    with pytest.raises(smh.InputError, match="--theory-kind"):
        smh.read_cl(path := text("", np.full(300, 2e-7)))
    assert_array_equal(load_nl(path).values[2:], 2e-7)
    with pytest.warns(smh.SphmexhatWarning, match="taken as C_l"):
        assert_array_equal(smh.read_cl(text("", np.full(300, 2e-7), first=0)), 2e-7)
    with pytest.warns(smh.SphmexhatWarning, match="look like the CMB's D_l"):
        smh.read_cl(text("l Cl", theory["TT"] * FACTOR))


def test_noise_is_continued_downward(text):
    path = text("# units = uK^2\n# columns: [ell] [a] [b]", 1.0 + ELL, 2.0 + ELL, first=40)
    with pytest.warns(smh.SphmexhatWarning, match="starts at l = 40"):
        found, public = load_nl(path, "b"), smh.read_cl(path, column="b", kind="nl")
    assert found.unit == u.uK**2 and found.gaps is None
    assert_array_equal([found.values, public], [2 + np.maximum(ELL, 40)] * 2)


def test_a_theory_may_turn_sparse_beyond_what_is_needed(cl, sky, tmp_path):
    ell = np.r_[2:200, 200:1000:50]
    np.savetxt(path := tmp_path / "cl.txt", np.c_[ell, cl[ell]], header="l Cl")
    found = smh.sky_spectrum(sky, sigma="4deg", theory=path).theory
    assert found == pytest.approx(smh.sky_spectrum(sky, sigma="4deg", theory=cl).theory)
    with pytest.warns(smh.SphmexhatWarning, match="beyond l = 200"):
        assert_allclose(smh.read_cl(path), cl[:201])


@pytest.mark.parametrize(
    ("header", "values", "words"),
    [
        ("# l W_l", BEAM**2, "its root"),
        ("# l B_l^2", BEAM**2, "its root"),
        ("# the beam, squared", BEAM**2, "its root"),
        ("# Window function", BEAM, "squared=True"),
        ("", 5e-7 * BEAM, "solid angle"),
    ],
)
def test_beams_that_are_not_plainly_b_l(text, header, values, words):
    with pytest.warns(smh.SphmexhatWarning, match=words):
        assert_allclose(smh.read_beam(path := text(header, values, first=0)), BEAM)
    assert_allclose(smh.read_beam(path, squared=False, normalise=False), values)


def test_notes_name_the_columns_of_a_beam(text):
    notes = "# w_l is the square\n# Column 1: multipole l\n# Column 2: error\n# Column 3: b_l"
    assert_array_equal(smh.read_beam(path := text(notes, 0 * ELL + 0.01, BEAM, first=0)), BEAM)
    with pytest.raises(smh.InputError, match="near 1"):
        smh.read_beam(path, column="error", squared=False)


def test_polarised_beams(tmp_path, text):
    t, e = (four := hp.gauss_beam(0.05, 99, pol=True)).T[:2]
    fits.writeto(tmp_path / "image.fits", four.T)
    np.save(tmp_path / "array.npy", four)
    Table({"INT_BEAM": t, "POL_BEAM": e}).write(tmp_path / "planck.fits")
    Table({"B": e / 2, "E": e, "T": t}).write(tmp_path / "teb.fits")
    for path in list(tmp_path.iterdir()):
        assert_array_equal([smh.read_beam(path), smh.read_beam(path, polarised=True)], [t, e])
    assert_array_equal(smh.read_beam(text("", BEAM, first=0), polarised=True), BEAM)
    matrix = [fits.table_to_hdu(Table({n: [b**2]})) for n, b in (("TT_2_TT", t), ("EE_2_EE", e))]
    fits.HDUList([fits.PrimaryHDU(), *matrix]).writeto(tmp_path / "quickpol.fits")
    with pytest.warns(smh.SphmexhatWarning, match="its root"):
        assert_allclose(smh.read_beam(tmp_path / "quickpol.fits", polarised=True), e)
