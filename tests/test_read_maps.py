"""HEALPix files, in the forms that people have them."""

import subprocess
import sys

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from tests.checks import porous

pytestmark = [porous, pytest.mark.usefixtures("quick_errors")]
VALUES = np.arange(3072.0) % 97


@pytest.fixture
def table(tmp_path):
    def write(columns, name="map.fits", units=None, **header):
        hdu = fits.table_to_hdu(Table(columns))
        hdu.header.update(
            {k: v for k, v in ({"ORDERING": "RING"} | header).items() if v is not None}
        )
        if units:
            hdu.header["TUNIT1"] = units
        hdu.writeto(tmp_path / name, overwrite=True)
        return tmp_path / name

    return write


@pytest.mark.parametrize("dtype", ["f8", "f4", "i2", "u1", "u2", "i8", bool])
@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (-1, 1024)])
@pytest.mark.parametrize("name", ["map.fits", "map.fits.gz"])
def test_types_and_layouts(table, dtype, shape, name):
    values = VALUES.astype(dtype)
    assert_array_equal(smh.read_map(table({"T": values.reshape(shape)}, name, NSIDE=16)), values)


def test_ordering_is_read_for_each_file(table, sky, mask):
    nested = table({"T": hp.reorder(sky, r2n=True)}, ORDERING="NESTED")
    expected = smh.sky_spectrum(sky, mask).cl
    assert_array_equal(smh.sky_spectrum(nested, table({"M": mask}, "mask.fits")).cl, expected)
    bare = table({"T": hp.reorder(sky, r2n=True)}, ORDERING=None)
    with pytest.raises(ValueError, match=r"no ORDERING.*--ordering"):
        smh.sky_spectrum(bare)
    assert_array_equal(
        smh.sky_spectrum(bare, table({"M": mask}, "mask.fits"), nest=True).cl, expected
    )


def test_columns_and_hdus(table, tmp_path):
    path = table(
        {"I_STOKES": VALUES, "Q_STOKES": -VALUES, "TMASK": VALUES > 9, "PMASK": VALUES > 5}
    )
    assert_array_equal(smh.read_map(path), VALUES)
    assert_array_equal(smh.read_mask(path), VALUES > 9)
    for column in ("q_stokes", 1, "1"):
        assert_array_equal(smh.read_map(path, column=column), -VALUES)
    with pytest.raises(ValueError, match="choose from 0 I_STOKES, 1 Q_STOKES"):
        smh.read_map(path, column="V")
    fits.append(path, VALUES * 2, fits.Header({"EXTNAME": "TWICE", "ORDERING": "RING"}))
    assert_array_equal(smh.read_map(path, hdu="twice"), VALUES * 2)
    with pytest.warns(smh.SphmexhatWarning, match="reading column GAL020"):
        smh.read_mask(table({"GAL020": VALUES, "GAL040": VALUES}))


@pytest.mark.parametrize(("dtype", "bad"), [("f4", -999.9), ("i2", -1)])
def test_bad_data(table, dtype, bad):
    path = table({"T": np.where(VALUES > 90, bad, VALUES).astype(dtype)}, BAD_DATA=bad)
    assert_array_equal(smh.read_map(path), np.where(VALUES > 90, np.nan, VALUES))


@pytest.mark.parametrize("nest", [False, True])
def test_cut_skies(tmp_path, nest):
    cut = np.where(VALUES > 50, hp.UNSEEN, VALUES)
    hp.write_map(
        tmp_path / "cut.fits", hp.reorder(cut, r2n=True) if nest else cut, nest=nest, partial=True
    )
    assert_array_equal(smh.read_map(tmp_path / "cut.fits"), np.where(VALUES > 50, np.nan, VALUES))


def test_multi_order_maps_and_footprints(table):
    # Base pixel 0 whole, and three quarters of base pixel 1.
    path = table({"UNIQ": [4, 20, 21, 22], "DENSITY": [5.0, 1, 2, 3]}, ORDERING="NUNIQ")
    with pytest.warns(smh.SphmexhatWarning, match="multi-order"):
        found = hp.reorder(np.asarray(smh.read_map(path)), r2n=True)
    assert_array_equal(found, [5] * 4 + [1, 2, 3] + [np.nan] * 41)
    with pytest.warns(smh.SphmexhatWarning, match="covers wholly"):
        found = smh.read_mask(
            table({"UNIQ": [4, 20, 21, 22, 24, 25, 26, 27]}, ORDERING="NUNIQ"), nside=1
        )
    assert_array_equal(np.nan_to_num(found), [1, 0, 1] + [0] * 9)


def test_healsparse(tmp_path):
    healsparse = pytest.importorskip("healsparse")
    sparse = healsparse.HealSparseMap.make_empty(2, 16, np.float32)
    sparse[np.arange(100, 400)] = VALUES[:300].astype("f4")
    sparse.write(str(tmp_path / "map.hsp"))
    found = hp.reorder(np.asarray(smh.read_map(tmp_path / "map.hsp")), r2n=True)
    assert_array_equal(found, np.pad(VALUES[:300], (100, 2672), constant_values=np.nan))


@pytest.mark.parametrize("nside", [16, 128])
def test_masks_are_regraded_conservatively(sky, nside):
    mask = smh.masks.paper_like(nside).astype(np.uint8)
    with pytest.warns(smh.SphmexhatWarning, match=f"regraded from nside {nside}"):
        found = smh.sky_spectrum(sky, mask, sigma="4deg")
    assert found.cl == smh.sky_spectrum(sky, hp.ud_grade(mask * 1.0, 32) == 1, sigma="4deg").cl


def test_frames(table, rng):
    for frame, spellings in (("galactic", "G GAL galactic"), ("equatorial", "C CEL Q")):
        assert {
            smh.read_map(table({"T": VALUES}, COORDSYS=s)).frame for s in spellings.split()
        } == {frame}
    sky = table({"T": rng.normal(size=VALUES.size)}, COORDSYS="G")
    with pytest.raises(ValueError, match="frames conflict"):
        smh.sky_spectrum(sky, table({"M": VALUES > 0}, "mask.fits", COORDSYS="C"))
    with pytest.warns(smh.SphmexhatWarning, match="mask has no COORDSYS"):
        smh.sky_spectrum(smh.read_map(sky, frame="C"), table({"M": VALUES > 0}, "mask.fits"))


@pytest.mark.parametrize(
    ("spelling", "factor"),
    [
        ("K_CMB", 1e6),
        ("Kcmb", 1e6),
        ("mK, thermodynamic", 1e3),
        ("mK_CMB", 1e3),
        ("muK", 1),
        ("", 1),
    ],
)
def test_units(table, spelling, factor):
    found = smh.read_map(table({"T": VALUES}, units=spelling), unit="µK")
    assert found.unit == u.uK
    assert_allclose(found, VALUES * factor)


@pytest.mark.parametrize(
    ("columns", "header", "words"),
    [
        ({"T": VALUES[:100]}, {}, "no HEALPix map"),
        ({"T": VALUES}, {"NSIDE": 32}, "truncated"),
        ({"T": VALUES}, {"NSIDE": 16384}, "limit of 8192"),
        ({"PIXEL": [1, 1], "T": [1, 2]}, {"NSIDE": 2}, "twice"),
        ({"PIXEL": [1, 48], "T": [1, 2]}, {"NSIDE": 2}, "does not have"),
        ({"PIXEL": [1, 2], "T": [1, 2]}, {}, "no NSIDE"),
        ({"UNIQ": [4, 16], "T": [1, 2]}, {"ORDERING": "NUNIQ"}, "overlap"),
        ({"UNIQ": [4, 5]}, {"ORDERING": "NUNIQ"}, "footprint"),
        ({"T": ["a"] * 12}, {}, "real numbers"),
        ({"T": VALUES}, {"COORDSYS": "SUPER"}, "--frame"),
    ],
)
def test_broken_files_are_refused(table, columns, header, words):
    with pytest.raises(ValueError, match=words):
        smh.read_map(table(columns, **header))


@pytest.mark.parametrize("name", ["map.fits", "map.fits.gz"])
def test_truncated_files_are_refused(table, rng, name):
    path = table({"T": rng.random(3072)}, name)
    path.write_bytes(path.read_bytes()[:15000])
    with pytest.raises(ValueError, match="truncated"):
        smh.read_map(path)


def test_pickles_and_addresses_are_never_opened(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    np.savez(tmp_path / "a.npz", x=np.array([{}]))
    for reader in (smh.read_map, smh.read_image, smh.read_cl, smh.read_light_curve):
        for name in ("a.npy", "a.npz"):
            with pytest.raises(ValueError, match="pickled objects"):
                reader(tmp_path / name)
        with pytest.raises(ValueError, match="does not exist"):
            reader((tmp_path / "a.npy").as_uri())


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is read on Linux")
def test_a_job_too_large_is_refused_under_a_memory_cap(table):
    path = table({"PIXEL": [1, 2], "T": [1.0, 2.0]}, NSIDE=8192)
    capped = ["sh", "-c", 'ulimit -v 4000000; exec "$@"', "sh", sys.executable, "-m", "sphmexhat"]
    done = subprocess.run([*capped, "sky", path], capture_output=True, text=True, check=False)
    assert done.returncode == 2 and "needs about 18.00 GiB" in done.stderr


@pytest.mark.parametrize(
    "reader", [smh.read_map, smh.read_image, smh.read_cl, smh.read_light_curve, smh.read_result]
)
def test_an_array_is_no_path(reader):
    with pytest.raises(smh.InputError, match="takes a file's path, not a ndarray"):
        reader(np.ones(768))


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize(
    ("name", "unit", "power", "scale"),
    [
        ("II_COV", None, 1, 1 / 16),
        ("X", "uK^2", 1, 1 / 16),
        ("SERROR", "uK", 2, 1 / 4),
        ("HITS", None, 1, 16),
    ],
)
def test_each_quantity_is_regraded_as_what_it_is(table, name, unit, power, scale, listed):
    columns = {name: VALUES} | ({"PIXEL": np.arange(3072)} if listed else {})
    found = smh.read_map(table(columns, units=unit, NSIDE=16), nside=4)
    assert_allclose(found, scale * hp.ud_grade(VALUES**power, 4) ** (1 / power))


def test_averaging_a_signal_is_announced(table):
    with pytest.warns(smh.SphmexhatWarning, match="aliases any power beyond l = 12"):
        assert_allclose(smh.read_map(table({"T": VALUES}), nside=4), hp.ud_grade(VALUES, 4))


def test_a_mask_beside_a_column_of_zeros(table):
    with pytest.warns(smh.SphmexhatWarning, match="N_OBS is read as the mask"):
        found = smh.read_mask(table({"TEMPERATURE": 0 * VALUES, "N_OBS": 1.0 * (VALUES > 9)}))
    assert_array_equal(found, VALUES > 9)
    assert not smh.read_mask(table({"I_STOKES": VALUES, "TMASK": 0 * VALUES})).values.any()


def test_a_whole_map_that_is_labelled_explicit(table):
    header = {"NSIDE": 16, "INDXSCHM": "EXPLICIT"}
    assert_array_equal(smh.read_map(table({"T": VALUES, "Q": -VALUES}, **header)), VALUES)
    backwards = {"WHERE": np.arange(3072)[::-1], "T": VALUES}
    assert_array_equal(smh.read_map(table(backwards, **header)), VALUES[::-1])


@pytest.mark.parametrize(
    ("columns", "header", "words"),
    [
        (dict.fromkeys(("INDEX", "REAL", "IMAG"), VALUES[:210]), {"NSIDE": 16}, "a_lm"),
        ({"T": VALUES[:100]}, {"NSIDE": 16, "ORDERING": None}, "may be a spectrum"),
        ({"T": VALUES[:100] / 7}, {"NSIDE": 16, "INDXSCHM": "EXPLICIT"}, "no pixel numbers"),
        ({"T": VALUES}, {"NSIDE": 8}, "several maps in a row"),
    ],
)
def test_a_refusal_names_the_true_cause(table, columns, header, words):
    with pytest.raises(smh.InputError, match=words):
        smh.read_map(table(columns, **header))


def test_the_older_keyword_for_the_frame(table):
    assert smh.read_map(table({"T": VALUES}, COORD="C")).frame == "equatorial"


def test_a_dimensionless_map_is_declared(table):
    assert smh.read_map(table({"T": VALUES})).unit is None
    assert smh.read_map(table({"T": VALUES}), unit="").unit == u.one
    with pytest.raises(smh.InputError, match="does not convert"):
        smh.read_map(table({"T": VALUES}, units="dimensionless"), unit="uK")
