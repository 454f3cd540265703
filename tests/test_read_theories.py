"""Theories and bands as CMB codes hand them over, and the mistakes that their values show."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from sphmexhat._io.spectra.bands import edges_of_table
from sphmexhat._io.spectra.models import between_fields

pytestmark = pytest.mark.usefixtures("quick_errors")

ELL = np.arange(300)
FACTOR = ELL * (ELL + 1) / (2 * np.pi)
NAMES = ("TT", "EE", "BB", "TE")
CL = {name: smh.planck_cl(name)[:300] for name in NAMES}
announced = pytest.mark.filterwarnings("ignore::sphmexhat.SphmexhatWarning")


@pytest.fixture(scope="module")
def predict():
    """The power that an estimator in uK expects of a theory."""
    estimator = smh.PolEstimator(nside=8, sigma="15deg", unit="uK")
    return lambda theory: estimator.pipeline.model(theory)


def table(folder, header, *columns):
    np.savetxt(folder / "cl.txt", np.transpose(columns), header=header)
    return folder / "cl.txt"


@pytest.mark.parametrize(
    "theory",
    [
        {"ell": ELL, "pp": ELL * 1e-9, "tp": ELL} | {name.lower(): cl for name, cl in CL.items()},
        {"ell": ELL[2:]} | {name: cl[2:] for name, cl in CL.items()},
        {f"Dl_{name}": cl * FACTOR for name, cl in CL.items()},
        {"x".join(name): cl for name, cl in CL.items()},
        Table({"l": ELL} | CL),
        {"ls": ELL[2:]} | {name.replace("TE", "ET"): cl[2:] for name, cl in CL.items()},
        np.array(list(CL.values())),
    ],
)
def test_dictionaries_and_rows(predict, theory):
    assert_allclose(predict(theory), predict("planck"))


@pytest.mark.parametrize(
    ("theory", "words"),
    [
        ({"ell": ELL} | {name: cl / 2.7255e6**2 for name, cl in CL.items()}, "dimensionless"),
        ({"tensor": np.ones((300, 4)), "total": (list(CL.values()) * FACTOR).T}, "not tensor"),
        (CL | {"BE": CL["BB"]}, "'BE', which is not used"),
    ],
)
def test_dictionaries_of_class_and_camb(predict, tmp_path, theory, words):
    with pytest.warns(smh.SphmexhatWarning, match=words):
        assert_allclose(predict(theory), predict("planck"))
    np.savez(path := tmp_path / "cl.npz", **theory)
    with pytest.warns(smh.SphmexhatWarning):
        assert_allclose(smh.read_cl(path, column="EE"), CL["EE"])


@pytest.mark.parametrize("is_function", [False, True])
@pytest.mark.parametrize(
    ("given", "right"),
    [
        ({"TT": -1, "EE": 1, "TE": 5}, {"TT": -1, "EE": 1, "TE": 5, "ET": 5, "BT": 0}),
        ({"TE": 2, "et": 3, "TB": 4}, {"TE": 2, "ET": 3, "TB": 4, "BT": 4}),
        ({"ET": 3}, {"TE": 3, "TB": 0}),
        ({"TT": 2, "EE": 1}, {"TT": 2}),
        (7, {"TT": 7}),
    ],
)
def test_spectra_between_two_fields(given, right, is_function):
    sky, calls = smh.SkyEstimator(nside=8).pipeline.geometry, []

    def model(ell):
        calls.append(flat := np.ones(ell.size))
        return {k: x * flat for k, x in given.items()} if given != 7 else 7 * flat

    found = between_fields(model if is_function else model(ELL), sky, list(right), False, "it")
    assert found.values.reshape(len(right), -1)[:, 9].tolist() == list(right.values())
    assert len(calls) == 1


def test_a_scalar_map_takes_the_tt_of_a_dictionary(sky, cl):
    found = smh.sky_spectrum(sky, sigma="4deg", theory=CL)
    assert found.theory == smh.sky_spectrum(sky, sigma="4deg", theory=cl).theory


@pytest.mark.parametrize("order", ["TT EE TE BB", "TT TE EE BB"])
def test_rows_in_another_order_are_refused(predict, order):
    with pytest.raises(smh.InputError, match="rows are taken as TT, EE, BB, TE, but"):
        predict([CL[name] for name in order.split()])
    with pytest.warns(smh.SphmexhatWarning, match="looks like the CMB's TE"):
        predict([CL[name][:40] for name in order.split()])  # where TE is not yet negative


def test_spectra_that_no_sky_has_or_whose_order_is_open(predict):
    flat = np.ones(300)
    with pytest.raises(smh.InputError, match=r"TE\^2 exceeds TT EE"):
        predict([flat, flat, flat, 2 * flat])
    with pytest.warns(smh.SphmexhatWarning, match="synfast's TT, TE, EE, BB as well"):
        predict([9 * flat, 1.2 * flat, flat, flat / 2])
    with pytest.warns(smh.SphmexhatWarning, match="BB is often negative"):
        predict(CL | {"BB": CL["TE"], "TE": CL["BB"]})
    with pytest.raises(smh.InputError, match="first row is l itself"):
        predict([ELL, CL["TT"], CL["EE"], CL["TE"]])


@pytest.mark.parametrize("first", [1, 2])
def test_an_array_that_starts_late_is_announced(predict, first):
    with pytest.warns(smh.SphmexhatWarning, match=f"CMB's from l = {first}"):
        predict({name: cl[first:] for name, cl in CL.items()})
    predict(CL | {"TT": np.r_[5e3, 3e3, CL["TT"][2:]]})  # a monopole and dipole are no such sign


def test_a_power_law_starts_where_it_is_given(predict):
    for cl in ((ELL + 1.0) ** -2, (ELL + 2.0) ** -2, 1 / (ELL + 1) / (ELL + 2), (ELL + 1.0) ** -3):
        predict({"TT": cl, "EE": cl, "BB": cl, "TE": cl / 2})


@announced
def test_a_tail_below_zero_is_not_te(tmp_path):
    tt, ee, te = (CL[name] * FACTOR for name in ("TT", "EE", "TE"))
    path = table(tmp_path, "", ELL, tt, np.where(ELL > 297, -1e-6, ee), te)
    assert_allclose(smh.read_cl(path, column="EE")[:298], CL["EE"][:298])


def test_the_names_of_healpix_cxx(tmp_path, predict):
    names = ("Temperature C_l", "E-mode C_l", "B-mode C_l", "T-E cross-corr.")
    for name, scale in (("kelvin.fits", 1e-12), ("mislabelled.fits", 1)):
        units = {f"TUNIT{i}": "Kelvin-squared" for i in range(1, 5)}
        Table([cl * scale for cl in CL.values()], names=names).write(tmp_path / name)
        for key, unit in units.items():
            fits.setval(tmp_path / name, key, value=unit, ext=1)
    assert_allclose(predict(tmp_path / "kelvin.fits"), predict("planck"))
    with pytest.warns(smh.SphmexhatWarning, match="look like the CMB's in uK"):
        smh.read_cl(tmp_path / "mislabelled.fits")


@pytest.mark.parametrize("name", ["EB", "TB"])
def test_one_odd_spectrum_written_by_healpy(tmp_path, name):
    odd = {"EB": 0 * ELL, "TB": 0 * ELL} | {name: CL["EE"] / 100}
    hp.write_cl(tmp_path / "cl.fits", [*CL.values(), *odd.values()], dtype=float)
    with pytest.warns(smh.SphmexhatWarning, match="healpy labels"):
        assert_allclose([smh.read_cl(tmp_path / "cl.fits", column=x) for x in odd], [*odd.values()])


def test_rows_counted_from_one(tmp_path):
    with pytest.warns(smh.SphmexhatWarning, match="count the rows from 1"):
        assert_allclose(smh.read_cl(table(tmp_path, "Index C_l", ELL + 1, CL["TT"])), CL["TT"])
    with pytest.warns(smh.SphmexhatWarning, match="subtract 2"):
        smh.read_cl(table(tmp_path, "l C_l", ELL + 2, CL["TT"]))
    assert_allclose(smh.read_cl(table(tmp_path, "Index C_l", ELL[1:], CL["TT"][1:])), CL["TT"])


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("(l+1)/2pi * C_l", (ELL + 1) / (2 * np.pi)),
        (r"$\ell^2 C_\ell / 2\pi$", ELL**2 / (2 * np.pi)),
        ("(2l + 1) Cl/(4 pi)", (2 * ELL + 1) / (4 * np.pi)),
        ("l(l+1)\xa0C_l/4pi", FACTOR / 2),
        ("Cl*(l+1)/2pi", (ELL + 1) / (2 * np.pi)),
        ("[l(l+1)]^2 C_l/2pi", FACTOR**2 * 2 * np.pi),
    ],
)
def test_other_scalings(tmp_path, name, factor):
    path = table(tmp_path, f"Column 1 = l\nColumn 2 = {name}", ELL, CL["TE"] * factor)
    with pytest.warns(smh.SphmexhatWarning, match="is divided by"):
        assert_allclose(smh.read_cl(path), CL["TE"])
    with pytest.raises(smh.InputError, match="comments speak of C_l times") as refusal:
        smh.read_cl(table(tmp_path, f"All spectra are {name}", ELL, CL["TE"] * factor))
    advised = str(refusal.value).split("'")[1]
    with pytest.warns(smh.SphmexhatWarning, match="is divided by"):
        found = smh.read_cl(table(tmp_path, f"l {advised}", ELL, CL["TE"] * factor))
    assert_allclose(found, CL["TE"])


def test_a_scaling_that_only_values_show_or_a_root(tmp_path):
    with pytest.warns(smh.SphmexhatWarning, match="suits no usual unit"):
        smh.read_cl(table(tmp_path, "l TT", ELL, CL["TT"] * ELL * (ELL + 1)))
    with pytest.raises(smh.InputError, match="holds a root"):
        smh.read_cl(table(tmp_path, "l sqrt(l(l+1)Cl/2pi)", ELL, (CL["TT"] * FACTOR) ** 0.5))


@pytest.mark.parametrize("name", ["TT", "EE", "TE"])
def test_a_file_that_starts_late_is_announced(tmp_path, name):
    np.savez(path := tmp_path / "cl.npz", **{f"Cl_{name}": CL[name][2:], "Cl_BB": CL["BB"][2:]})
    with pytest.warns(smh.SphmexhatWarning, match="from l = 2, but is taken from l = 0"):
        smh.read_cl(path, column=name)


@announced
def test_an_array_of_spectra_follows_the_ell_beside_it(tmp_path):
    np.savez(path := tmp_path / "cl.npz", ell=ELL[2:], cls=[cl[2:] for cl in CL.values()])
    assert_allclose([smh.read_cl(path, column=name) for name in CL], list(CL.values()))


def test_a_spectrum_may_be_a_word_of_its_columns_name(tmp_path):
    path = table(tmp_path, "l Cl_EE_lensed Cl_TT_lensed Cl_BB", ELL, CL["EE"], CL["TT"], CL["TE"])
    assert_allclose([smh.read_cl(path), smh.read_cl(path, column="EE")], [CL["TT"], CL["EE"]])
    with pytest.warns(smh.SphmexhatWarning, match="BB is often negative"):
        smh.read_cl(path, column="BB")


def test_a_transfer_function_may_rise_from_zero(tmp_path):
    path = table(tmp_path, "l B_l", ELL, rising := np.tanh(ELL / 15))
    with pytest.warns(smh.SphmexhatWarning, match=r"normalise=False"):
        assert_allclose(smh.read_beam(path), rising)


def edges(bands):
    return smh.SkyEstimator(nside=16, bands=bands).pipeline.edges.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "2\n12\n22\n32\n",
        "2, 12, 22, 32\n",
        "2 11 6.5\n12 21 16.5\n22 31 26.5\n",
        "2 12\n12 22\n22 32\n",
        "bin,centre,last,first\n0,6.5,11,2\n1,16.5,21,12\n2,26.5,31,22\n",
        "2 12 22\n11 21 31\n",
        "22 31\n2 11\n12 21\n",
        "index,edge\n0,2\n1,12\n2,22\n3,32\n",
    ],
)
def test_bands_in_files_and_tables(tmp_path, text):
    (path := tmp_path / "bands.txt").write_text(text)
    assert edges(path) == [2, 12, 22, 32]
    if "," not in text:
        assert edges(np.loadtxt(path)) == [2, 12, 22, 32]


@pytest.mark.parametrize(
    ("bands", "right", "words"),
    [
        ([0, 10, 20], [2, 10, 20], "l = 0 and 1"),
        ([0, 1, 2, 10], [2, 10], "l = 0 and 1"),
        ([1.5, 9.5, 19.5], [2, 10, 20], "rounded up"),
        ([2, 2, 3, 8], [2, 3, 8], "equal edges"),
        ([2, 20, 48, 60], [2, 20, 48], "nside 16 holds only l < 48"),
    ],
)
def test_edges_that_are_changed_are_announced(bands, right, words):
    with pytest.warns(smh.SphmexhatWarning, match=words):
        assert edges(bands) == right


def test_edges_need_be_whole_only_to_rounding_but_must_touch():
    assert edges(np.geomspace(5, 40, 4)) == [5, 10, 20, 40]
    assert edges(Table({"lmax": [9, 19], "lmin": [2, 10]})) == [2, 10, 20]
    for rows in ([[2, 9], [15, 20], [21, 30]], [[1, 2], [2, 10], [3, 20], [4, 30]]):
        with pytest.raises(smh.InputError, match="overlap or leave gaps"):
            edges(rows)


@given(st.lists(st.integers(2, 48), min_size=4, max_size=9, unique=True), st.booleans(), st.data())
def test_a_table_gives_its_edges_in_any_order(multipoles, is_within, data):
    right = np.sort(multipoles)
    rows = np.c_[right[:-1], right[1:] - is_within][
        data.draw(st.permutations(range(right.size - 1)))
    ]
    assert_array_equal(edges_of_table(rows, "bands"), right)


def test_the_bands_of_planck(data):
    with pytest.warns(smh.SphmexhatWarning, match="left out"):
        assert_array_equal(edges(data / "spectra/bin_planck.dat"), [2, *range(5, 46, 5)])
