"""Footprints and sparse maps, read at a lower resolution than their own."""

import healpy as hp
import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh

pytestmark = pytest.mark.usefixtures("quick_errors")

announced = pytest.mark.filterwarnings("ignore:.*covers wholly")
averaged = pytest.mark.filterwarnings("ignore:.*is averaged from nside")


def write(folder, columns, **header):
    Table(columns, meta=header).write(folder / "map.fits", overwrite=True)
    return folder / "map.fits"


@announced
@given(st.lists(st.integers(0, 768), min_size=2, max_size=12), st.sampled_from([1, 2, 8, 16]))
def test_ranges_keep_the_pixels_that_they_cover(tmp_path_factory, bounds, nside):
    bounds, fine = np.sort(bounds[: len(bounds) // 2 * 2]), np.zeros(768)
    for start, end in bounds.reshape(-1, 2):
        fine[start:end] = 1
    path = write(
        tmp_path_factory.mktemp("moc"), {"RANGE": bounds << 52}, ORDERING="RANGE", MOCVERS="2.0"
    )
    found = smh.read_mask(path, nside=nside)
    assert found.frame == "equatorial"
    assert_array_equal(
        found.filled(0), hp.ud_grade(fine, nside, order_in="NEST", order_out="RING") == 1
    )


def test_ranges_have_their_own_resolution(tmp_path):
    assert smh.read_mask(write(tmp_path, {"RANGE": [0, 3 << 54]}, ORDERING="RANGE")).nside == 4
    with pytest.raises(smh.InputError, match="--mask-nside"):
        smh.read_mask(write(tmp_path, {"RANGE": [0, 3]}, ORDERING="RANGE"))
    with pytest.raises(smh.InputError, match="MOC of times"):
        smh.read_mask(write(tmp_path, {"RANGE": [0, 3]}, ORDERING="RANGE", MOCDIM="TIME"))


@averaged
@pytest.mark.parametrize("nest", [False, True])
def test_listed_pixels_are_regraded_as_a_whole_map_is(tmp_path, rng, nest):
    values = np.where(rng.random(3072) < 0.02, hp.UNSEEN, rng.random(3072))
    for name, partial in (("whole.fits", False), ("cut.fits", True)):
        hp.write_map(tmp_path / name, values, nest=nest, partial=partial, dtype=float)
    for reader in (smh.read_map, smh.read_mask):
        assert_allclose(
            reader(tmp_path / "cut.fits", nside=4), reader(tmp_path / "whole.fits", nside=4)
        )


@averaged
def test_pixels_finer_than_any_whole_map(tmp_path):
    columns = {"PIXEL": 5 * 4**8 + np.arange(4**8 + 9), "T": np.full(4**8 + 9, 3.0)}
    path = write(tmp_path, columns, ORDERING="NESTED", NSIDE=16384)
    with pytest.raises(smh.InputError, match=r"read_map\(nside=\)"):
        smh.read_map(path)
    found = hp.reorder(np.asarray(smh.read_map(path, nside=64)), r2n=True)
    assert np.flatnonzero(np.isfinite(found)).tolist() == [5] and found[5] == 3


def test_healsparse_is_equatorial_and_may_be_fine(tmp_path):
    healsparse = pytest.importorskip("healsparse")
    fine = healsparse.HealSparseMap.make_empty(32, 16384, bool, bit_packed=True)
    fine[np.arange(4**8, 3 * 4**8 + 9)] = True
    fine.write(path := str(tmp_path / "mask.hsp"))
    found = smh.read_mask(path, nside=64)
    assert np.flatnonzero(hp.reorder(found.values, r2n=True)).tolist() == [1, 2]
    hp.write_map(tmp_path / "map.fits", np.arange(49152.0), coord="G", dtype=float)
    with (
        pytest.warns(smh.SphmexhatWarning, match="covers wholly"),
        pytest.raises(smh.InputError, match="frames conflict"),
    ):
        smh.sky_spectrum(tmp_path / "map.fits", path, sigma="2deg")
