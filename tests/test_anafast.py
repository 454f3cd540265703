"""The comparison with a user's own anafast."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sphmexhat as smh
from tests.checks import porous

pytestmark = porous
OPTIONS = {"sigma": [2, 4, 8] * u.deg, "fwhm": "1deg"}
FLAGS = ["--sigma", "2deg", "4deg", "8deg", "--fwhm", "1deg"]


@pytest.fixture(scope="module")
def centred(sky, mask):
    return sky - sky[mask].mean()


def test_a_users_anafast_gives_what_ours_does(centred, mask, tmp_path):
    ours, theirs = smh.compare_anafast(centred, mask, **OPTIONS), hp.anafast(centred * mask)
    hp.write_cl(path := tmp_path / "cl.fits", theirs)
    for weights, given in ((mask, theirs), (mask, path), (3.0 * mask, 9 * theirs)):
        found = smh.compare_anafast(centred, weights, anafast=given, **OPTIONS)
        assert_allclose(found.anafast, ours.anafast, rtol=1e-6)
    in_kelvin = centred * 1e-6 * u.K
    for given in (theirs * 1e-12, theirs * u.uK**2):
        found = smh.compare_anafast(in_kelvin, mask, anafast=given, unit="mK", **OPTIONS)
        assert_allclose(found.anafast, ours.anafast * 1e-6)


def test_another_anafast_is_noticed(centred, mask):
    def compare(given):
        return smh.compare_anafast(centred, mask, anafast=given, **OPTIONS)

    theirs = hp.anafast(centred * mask)
    with pytest.warns(smh.SphmexhatWarning, match="divided by f_sky already"):
        compare(theirs / mask.mean())
    with pytest.warns(smh.SphmexhatWarning, match="another unit"):
        compare(theirs * 1e-12)
    with pytest.raises(smh.InputError, match="stops at l = 63"):
        compare(theirs[:64])
    with pytest.raises(smh.InputError, match="one row"):
        compare([theirs] * 6)


def test_the_plot_has_raw_anafast_and_the_theory_behind(cl, centred, mask, tmp_path):
    smh.compare_anafast(centred, mask, theory=cl, **OPTIONS).write(tmp_path / "out.fits")
    raw, theory = smh.read_result(tmp_path / "out.fits").plot().lines[-2:]
    ell = raw.get_xdata()
    beam = (hp.gauss_beam(np.radians(1), 95) * smh.pixel_window(32))[ell]
    weight = ell * (ell + 1) / (2 * np.pi)
    assert_allclose(
        raw.get_ydata() * beam**2 * mask.mean(), weight * hp.anafast(centred * mask)[ell]
    )
    assert_allclose(theory.get_ydata(), weight * cl[ell])


def test_on_the_command_line(cli, centred, mask):
    hp.write_map("map.fits", centred / 1e6, column_units="K_CMB")
    hp.write_map("mask.fits", mask * 1.0)
    np.savetxt("cut.txt", np.c_[np.arange(96), hp.anafast(centred * mask) / 1e12])
    np.savetxt("whole.txt", np.c_[np.arange(96), hp.anafast(centred)], header="l Cl")
    words = ["map.fits", "--mask", "mask.fits", *FLAGS, "--unit", "uK"]
    cli("sky", "--anafast", *words, "-o", "ours.json")
    observed = ["--theory", "whole.txt", "--theory-observed"]
    cli("sky", *words, "--anafast-cl", "cut.txt", *observed, "-o", "theirs.json")
    ours, theirs = map(smh.read_result, ("ours.json", "theirs.json"))
    assert_allclose(theirs.anafast, ours.anafast)
    est = smh.SkyEstimator(mask, **OPTIONS)
    assert_allclose(theirs.theory, est.theory(hp.anafast(centred), observed=True))
    assert "a file" in cli("sky", *words, "--theory", "planck", observed[2], status=2)[1]
