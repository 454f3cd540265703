"""One way to name a part of any file, and the warning where the choice is ours."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from sphmexhat._io.maps.stokes import read_stokes

IQU = np.random.default_rng(5).normal(size=(3, 192))
BEAMS = {f"BEAM_{ghz}": hp.gauss_beam(0.5 / ghz, 200) for ghz in (30, 44, 70)}


def write(path, tables, **header):
    hdus = [
        fits.table_to_hdu(Table(columns, meta={"EXTNAME": name, **header}))
        for name, columns in tables.items()
    ]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path, overwrite=True)
    return path


def remedy(reader, path, words):
    """The result of the path that a warning suggests, which must itself be silent."""
    with pytest.warns(smh.SphmexhatWarning, match=words) as caught:
        reader(path)
    return reader(str(caught[0].message).split("'")[-2])


def test_a_choice_of_beams_is_announced_with_a_remedy(tmp_path):
    tables = {"CHANNELS": {"N": [1, 2]}} | {name: {"BL": beam} for name, beam in BEAMS.items()}
    path = write(tmp_path / "beams.fits", tables)
    found = remedy(smh.read_beam, path, "HDU BEAM_30, and not BEAM_44, BEAM_70")
    assert_array_equal(found, BEAMS["BEAM_44"])
    for part in ("[beam_70]", "[4]", "[4][BL]", "[BEAM_70][0]"):
        assert_array_equal(smh.read_beam(f"{path}{part}"), BEAMS["BEAM_70"])
    np.save(tmp_path / "beams.npy", list(BEAMS.values()))
    assert_array_equal(remedy(smh.read_beam, tmp_path / "beams.npy", "0, 1, 2"), BEAMS["BEAM_44"])


def test_every_reader_announces_its_choice_of_hdu(tmp_path):
    maps = write(tmp_path / "a.fits", {"A": {"T": IQU[0]}, "B": {"T": IQU[1]}}, ORDERING="RING")
    assert_array_equal(remedy(smh.read_map, maps, "HDU A, and not B"), IQU[1])
    tables = {name: {"TIME": [1, 2], "RATE": [x, x]} for name, x in (("SRC", 5), ("BKG", 1))}
    curves = write(tmp_path / "b.fits", tables)
    assert_array_equal(remedy(smh.read_light_curve, curves, "HDU SRC, and not BKG").flux, 1)
    hdus = [fits.PrimaryHDU(np.eye(3)), fits.ImageHDU(2 * np.eye(3))]
    fits.HDUList(hdus).writeto(tmp_path / "c.fits")
    assert_array_equal(remedy(smh.read_image, tmp_path / "c.fits", "and not 1"), 2 * np.eye(3))


def test_a_column_is_found_in_whichever_hdu_has_it(tmp_path, cl):
    path = write(tmp_path / "a.fits", {"A": {"T": IQU[0]}, "B": {"X": IQU[1]}}, ORDERING="RING")
    assert_array_equal(smh.read_map(f"{path}[x]"), IQU[1])
    hp.write_cl(path := tmp_path / "cl.fits", [cl, cl / 9, cl / 99])
    assert_allclose(smh.read_cl(f"{path}[EE]"), cl / 9)
    assert_array_equal(smh.read_cl("planck[EE]"), smh.planck_cl("EE"))


def test_parts_of_arrays_and_text(tmp_path):
    np.savez(path := tmp_path / "maps.npz", i=IQU[0], q=IQU[1], u=IQU[2])
    assert_array_equal(smh.read_map(f"{path}[q]", nest=False), IQU[1])
    for given in (path, [f"{path}[{name}]" for name in "iqu"]):
        found = read_stokes(given, nest=False)
        assert_array_equal([found.i, found.q, found.u], IQU)
    np.savez(path, **BEAMS, lmax=200, covariance=np.eye(201))
    with pytest.warns(smh.SphmexhatWarning, match="column BEAM_30 is taken"):
        assert_array_equal(smh.read_beam(path), BEAMS["BEAM_30"])
    (path := tmp_path / "curve.csv").write_text("time,a,b\n1,2,3\n2,4,5\n")
    assert_array_equal(smh.read_light_curve(f"{path}[b]", error=False).flux, [3, 5])


def test_a_file_may_have_brackets_in_its_name(tmp_path):
    hp.write_map(tmp_path / "map", IQU, dtype=float)
    hp.write_map(tmp_path / "other", -IQU, dtype=float)
    (tmp_path / "other").rename(tmp_path / "map[1]")
    assert_array_equal(smh.read_map(tmp_path / "map[1]"), -IQU[0])
    assert_array_equal(smh.read_map(tmp_path / "map[1][U_POLARISATION]"), -IQU[2])


@pytest.mark.parametrize(
    ("part", "options", "words"),
    [
        ("[V]", {}, "no HDU or column 'V'.*Q_POLARISATION"),
        ("[2]", {}, r"no HDU 2.*\[1\]\[2\]"),
        ("[1][1][1]", {}, "too many parts"),
        ("[Q_POLARISATION]", {"column": 2}, "so does an option"),
        ("x[1]", {}, "map.fitsx does not exist"),
    ],
)
def test_wrong_parts_are_refused(tmp_path, part, options, words):
    hp.write_map(tmp_path / "map.fits", IQU, dtype=float)
    with pytest.raises(smh.InputError, match=words):
        smh.read_map(f"{tmp_path}/map.fits{part}", **options)


@pytest.mark.parametrize("titles", [("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"), "ABC"])
@pytest.mark.filterwarnings("ignore:.*taken as I, Q and U, in order")
def test_a_cut_sky_has_an_hdu_for_each_stokes_parameter(tmp_path, titles):
    tables = {
        title: {"PIXEL": np.arange(100), "SIGNAL": row[:100], "N_OBS": np.ones(100)}
        for title, row in zip(titles, IQU, strict=True)
    }
    found = read_stokes(write(tmp_path / "a.fits", tables, ORDERING="RING", NSIDE=4, POLAR=True))
    assert_array_equal([found.i, found.q, found.u], np.where(np.arange(192) < 100, IQU, np.nan))


def test_maps_are_found_whatever_the_order_of_hdus(tmp_path):
    path, noise = tmp_path / "a.fits", {"II": IQU[0] ** 2, "QQ": IQU[1] ** 2}
    each = {"IQU"[i]: {"T": IQU[i]} for i in (2, 1, 0)}
    for tables in (each, {"NOISE": noise, "SKY": dict(zip("IQU", IQU, strict=True))}):
        found = read_stokes(write(path, tables, ORDERING="RING"))
        assert_array_equal([found.i, found.q, found.u], IQU)
        with pytest.warns(smh.SphmexhatWarning, match="reading HDU (I|SKY), and not"):
            assert_array_equal(smh.read_map(path), IQU[0])


def test_other_versions_of_a_column_are_listed(tmp_path, cl):
    columns = {"I_STOKES": IQU[0], "I_STOKES_ERR": IQU[1], "I_STOKES_INP": IQU[2]}
    path = write(tmp_path / "a.fits", {"A": columns}, ORDERING="RING")
    assert_array_equal(remedy(smh.read_map, path, "I_STOKES, and not I_STOKES_INP;"), IQU[2])
    write(path, {"A": {"Cl_TT": cl, "Cl_TT_err": cl, "Cl_TT_unlensed": 0.9 * cl}})
    assert_allclose(remedy(smh.read_cl, path, "Cl_TT, and not Cl_TT_unlensed;"), 0.9 * cl)
    write(path, {"A": {"BL": BEAMS["BEAM_30"], "BL_NIGHT": BEAMS["BEAM_44"]}})
    assert_array_equal(remedy(smh.read_beam, path, "BL, and not BL_NIGHT;"), BEAMS["BEAM_44"])


def test_the_beams_of_planck_lfi(data):
    path = data / "beams/LFI_RIMO_R3.31.fits"
    with pytest.warns(smh.SphmexhatWarning, match="BEAMWF_030X030, and not BEAMWF_044X044"):
        assert smh.read_beam(path)[500] == pytest.approx(0.148, abs=1e-3)
    assert smh.read_beam(f"{path}[BEAMWF_070X070]")[500] == pytest.approx(0.713, abs=1e-3)
