"""Units as headers spell them, values that mark gaps, and masks that ring."""

import pickle

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, strategies as st
from numpy.testing import assert_array_equal

import sphmexhat as smh
from sphmexhat._base.samples import as_samples, as_weights
from sphmexhat._base.units import factor, parse_unit, quantities

NOISE = np.random.default_rng(5).normal(size=768)


@pytest.mark.parametrize(
    ("spelling", "unit"),
    [
        ("MJY/SR", "MJy/sr"),
        ("MJy/Sr", "MJy/sr"),
        ("mJy/sr", "mJy/sr"),
        ("JY/BEAM", "Jy/beam"),
        ("S", "s"),
        ("count/S", "ct/s"),
        ("D", "d"),
        ("K KM/S", "K km/s"),
        ("K.KM.S-1", "K km/s"),
        ("MPC", "Mpc"),
        ("e-/s", "electron/s"),
        ("1E-17 erg/s", "1e-17 erg/s"),
        ("(K_CMB)^2", "K2"),
        ("$\\mu$K$^2$", "uK2"),
        ("uK_CMB-arcmin", "uK arcmin"),
    ],
)
def test_spellings(spelling, unit):
    assert parse_unit(spelling) == u.Unit(unit)


def test_a_guessed_prefix_is_announced():
    with pytest.warns(smh.SphmexhatWarning, match="taken as mJy"):
        assert parse_unit("MJY/BEAM") == u.mJy / u.beam


@given(st.sampled_from(["", "m", "u", "n"]), st.integers(-4, 4), st.integers(-2, 2))
def test_antenna_units_survive_text_and_pickles(prefix, power, angles):
    unit = parse_unit(f"{prefix}K_RJ") ** (power or 1) * u.arcmin**angles
    assert parse_unit(str(unit)) == pickle.loads(pickle.dumps(unit)) == unit
    assert not unit.is_equivalent(u.K ** (power or 1) * u.arcmin**angles)


def test_antenna_levels():
    level = quantities("30 uK_RJ arcmin", "noise")
    assert level.value * factor(level.unit, parse_unit("mK antenna") * u.deg, "noise") == (
        pytest.approx(5e-4)
    )


@pytest.mark.filterwarnings("ignore:.*look like UNSEEN")
@given(st.sampled_from([1, -1, 0.5, -0.5, 2.7255, -3e-7, 1e6, 1e-20, -1e-20]), st.floats(0.01, 0.9))
def test_unseen_of_any_sign_and_scale(scale, share):
    gaps = np.arange(768) < 768 * share
    assert_array_equal(as_samples(np.where(gaps, hp.UNSEEN, NOISE) * scale, "map").gaps, gaps)


@pytest.mark.parametrize(
    "values",
    [
        NOISE * 1e43,
        np.where(NOISE > 0, 1e30, 0),
        np.where(NOISE > 0, 1, 1e-30),
        np.exp(-np.linspace(0, 300, 768)) * 1e40,
        np.where(NOISE > 0, -1.6375, 0),
    ],
)
def test_large_values_are_not_gaps(values):
    assert as_samples(values, "map").gaps is None


@pytest.mark.parametrize(("null", "scale", "zero"), [(-32768, 0.01, 5), (0, 1, 0), (7, 1, 32768)])
def test_nulls_are_stored_values(tmp_path, null, scale, zero):
    stored = np.where(NOISE > 1, null, 100 + 10 * NOISE).astype("i2")
    expected = np.where(NOISE > 1, np.nan, stored * float(scale) + zero)
    hdu = fits.BinTableHDU.from_columns([fits.Column("T", "I", array=stored, null=null)])
    hdu.writeto(tmp_path / "table.fits")
    fits.writeto(tmp_path / "image.fits", stored, fits.Header({"BLANK": null}))
    for name, at, keys in (("table", 1, ("TSCAL1", "TZERO1")), ("image", 0, ("BSCALE", "BZERO"))):
        path = tmp_path / f"{name}.fits"
        with fits.open(path, "update", do_not_scale_image_data=True) as hdus:
            hdus[at].header.update(dict(zip(keys, (scale, zero), strict=True)))
        assert np.asarray(smh.read_map(path, nest=False)) == pytest.approx(expected, nan_ok=True)


def test_a_smoothed_mask_keeps_nothing_deep_in_its_gaps():
    smooth = hp.smoothing(smh.masks.latitude_cut(64, "30deg") * 1.0, fwhm=0.08)
    deep = ~smh.masks.latitude_cut(64, "15deg")
    assert -1e-6 < smooth.min() < 0 < smooth[deep].max()
    weights = as_weights(as_samples(smooth, "mask"), None, float)
    assert not weights[deep].any() and weights == pytest.approx(smooth, abs=1e-6)


def test_more_ringing_is_announced_and_a_map_is_refused():
    rough = hp.smoothing(smh.masks.latitude_cut(16, "30deg") * 1.0, fwhm=0.1)
    with pytest.warns(smh.SphmexhatWarning, match="ringing"):
        assert as_weights(as_samples(rough, "mask"), None, float).min() == 0
    for swapped in (NOISE, np.append(NOISE, 100)):
        with pytest.raises(smh.InputError, match="swapped"):
            as_weights(as_samples(swapped, "mask"), None, float)
