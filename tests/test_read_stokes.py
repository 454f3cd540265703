"""Polarised maps, and the units that they come in."""

import pickle

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from sphmexhat._io.maps.stokes import holds_stokes, read_pol_mask, read_stokes

IQU = np.random.default_rng(3).normal(size=(3, 192))
KEPT = IQU > 0


@pytest.fixture
def table(tmp_path):
    def write(columns, name="map.fits", units=(), **header):
        hdu = fits.table_to_hdu(Table(columns))
        hdu.header.update({"ORDERING": "RING"} | header)
        hdu.header.update({f"TUNIT{i}": unit for i, unit in enumerate(units, 1)})
        hdu.writeto(tmp_path / name, overwrite=True)
        return tmp_path / name

    return write


@pytest.mark.parametrize("form", ["{}_STOKES", "Stokes {}", "{}", "{}_POLARISATION", "{}_ML"])
def test_columns_are_found_by_name_in_any_order(table, form):
    columns = {"QQ_COV": IQU[0] ** 2, "Q_RMS": IQU[1] ** 2}
    columns |= {form.format(p): IQU["IQU".index(p)] for p in "UIQ"}
    found = read_stokes(table(columns, POLCCONV="IAU", SKYCOORD="Galactic"))
    assert_array_equal([found.i, found.q, found.u], IQU)
    assert (found.convention, found.u.frame, found.mask) == ("iau", "galactic", None)


@pytest.mark.parametrize("partial", [False, True])
def test_healpy_files_and_arrays(tmp_path, partial):
    nested = hp.reorder(IQU, r2n=True)
    hp.write_map(tmp_path / "a.fits", nested, nest=True, partial=partial, dtype=float)
    np.save(tmp_path / "rows.npy", nested)
    np.save(tmp_path / "columns.npy", nested.T)
    fits.writeto(tmp_path / "image.fits", nested)
    for path in tmp_path.iterdir():
        found = read_stokes(path, fallback_nest=True)
        assert_array_equal([found.i, found.q, found.u], IQU)
    assert_array_equal(smh.read_map(tmp_path / "rows.npy", column=2, nest=True), IQU[2])
    np.save(tmp_path / "qu.npy", IQU[1:])
    assert read_stokes(tmp_path / "qu.npy", nest=False).i is None


def test_separate_files_are_brought_to_one_unit(table):
    q = table({"T": IQU[1]}, "q.fits", ["mK"], POLCONV="COSMO", COORDSYS="G")
    u_file = table({"T": IQU[2] * 1000}, "u.fits", ["uK_CMB"])
    found = read_stokes([q, u_file])
    assert_allclose([found.q, found.u], IQU[1:])
    assert (found.i, found.u.unit, found.u.frame, found.convention) == (
        None,
        u.mK,
        "galactic",
        "cosmo",
    )
    with pytest.warns(smh.SphmexhatWarning, match="no unit is stated for I"):
        found = read_stokes([table({"T": IQU[0]}, "i.fits"), q, u_file], unit="uK")
    assert_allclose([found.i, found.q, found.u], IQU * 1000)


def test_masks(table):
    path = table({"Q": IQU[1], "U": IQU[2], "TMASK": KEPT[0], "PMASK": KEPT[1]})
    found = read_stokes(path)
    assert_array_equal([found.mask, found.pol_mask, read_pol_mask(path)], KEPT[[0, 1, 1]])
    assert_array_equal(read_pol_mask(table({"HITS": IQU[0], "MASK": KEPT[2]})), KEPT[2])


def test_unnamed_columns_are_announced(table):
    with pytest.warns(smh.SphmexhatWarning, match="taken as Q, U"):
        assert_array_equal(read_stokes(table({"col0": IQU[1], "col1": IQU[2]})).u, IQU[2])


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ({"POLCCONV": "IAU"}, {"POLCCONV": "COSMO"}, "conflict in POLCCONV"),
        ({"POLCCONV": "LEFT"}, {}, "COSMO or IAU"),
        ({"STOKES": "U"}, {"STOKES": "Q"}, "in the order"),
        ({"COORDSYS": "G"}, {"COORDSYS": "C"}, "frames conflict"),
        ({"TUNIT1": "uK_RJ"}, {"TUNIT1": "uK"}, "depends on frequency"),
    ],
)
def test_files_that_disagree_are_refused(table, first, second, words):
    paths = [table({"T": IQU[1]}, "q.fits", **first), table({"T": IQU[2]}, "u.fits", **second)]
    with pytest.raises(smh.InputError, match=words):
        read_stokes(paths)


def test_files_without_polarisation_are_refused(table):
    path = table({"TEMPERATURE": IQU[0], "N_OBS": IQU[1]})
    with pytest.raises(smh.InputError, match="no Q and U"):
        read_stokes(path)
    with pytest.raises(smh.InputError, match="twice"):
        read_stokes([path, path])
    with pytest.raises(smh.InputError, match="one resolution"):
        read_stokes([path, table({"U": IQU[2, :48]}, "u.fits")])


def test_antenna_temperature(table):
    sky = smh.read_map(table({"T": IQU[0]}, units=["mK"], TEMPTYPE="ANTENNA"), unit="uK_RJ")
    assert_allclose(sky, 1000 * IQU[0])
    assert pickle.loads(pickle.dumps(sky)).unit == sky.unit
    with pytest.raises(smh.InputError, match="depends on frequency"):
        smh.read_map(table({"T": IQU[0]}, units=["mK, antenna"]), unit="uK")


@pytest.mark.filterwarnings("ignore:.*reading column BESTFIT")
def test_public_files(data):
    folder = data / "polarisation"
    paths = [*folder.glob("map*"), *folder.glob("check*"), *data.glob("*/wmap_band_iqumap*")]
    assert len(paths) == 6
    for path in paths:
        found, theirs = read_stokes(path), hp.read_map(path, field=None)[-2:]
        assert_array_equal([found.q, found.u], np.where(hp.mask_bad(theirs), np.nan, theirs))
    found = read_stokes(pair := sorted(folder.glob("wmap_mcmc*")))
    assert_array_equal([found.q, found.u], [hp.read_map(path) for path in pair])
    assert found.q.frame == "galactic"
    assert str(read_stokes(folder / "check1therm_353p0_64.fits").q.unit) == "uK_RJ"


def test_shears_are_announced(table):
    with pytest.warns(smh.SphmexhatWarning, match="GAMMA1 and GAMMA2 are taken as Q and U"):
        found = read_stokes(table({"GAMMA2": IQU[2], "GAMMA1": IQU[1], "WEIGHT": IQU[0]}))
    assert_array_equal([found.q, found.u], IQU[1:])


def test_which_files_hold_polarisation(table, tmp_path):
    np.save(rows := tmp_path / "rows.npy", IQU)
    shear, scalar = table({"G1": IQU[1], "G2": IQU[2]}), table({"T": IQU[0]}, "t.fits")
    assert holds_stokes(rows) and holds_stokes(shear)
    assert not any(map(holds_stokes, (f"{rows}[0]", f"{shear}[G1]", scalar)))
