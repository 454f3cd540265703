"""The comparison with a user's own anafast."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sphmexhat as smh
from tests.checks import porous
from tests.reference import synfast_iqu

pytestmark = [porous, pytest.mark.usefixtures("quick_errors")]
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


NAMES = ["TT", "EE", "BB", "TE", "EB", "TB"]
BANDS = {"bands": [2, 14, 26], "pixwin": False}
FILTERS = {"ell": [6, 12], "pixwin": False}
CUT, WIDER = (smh.masks.latitude_cut(16, width) for width in ("10deg", "20deg"))


def stokes(seed):
    """I, Q and U in which every spectrum matters, with no mean under the cut."""
    cl = np.r_[0, 0, 1 / np.arange(2.0, 48) ** 2]
    i, q, u_ = synfast_iqu([9 * cl, cl, cl / 4, 2 * cl], 16, seed)
    turned = (q + 1j * u_) * np.exp(0.5j)
    return np.array([i - i[CUT].mean(), turned.real, turned.imag])


def binned(cl):
    """The C_l of each of the `BANDS`, from its mean D_l."""
    ell, middle = np.arange(2, 26), np.array([7.5, 19.5])
    return (ell * (ell + 1) * cl[ell]).reshape(2, -1).mean(axis=1) / (middle * (middle + 1))


def test_six_spectra_are_binned_and_divided_by_their_own_f_sky(tmp_path):
    iqu, masks = stokes(1), np.array([2.0 * CUT, 0.5 * WIDER, 0.5 * WIDER])
    theirs, weight = hp.anafast(iqu * masks), dict(zip("TEB", masks, strict=True))
    hp.write_cl(path := tmp_path / "cl.fits", theirs)

    def compare(given, scales):
        return smh.compare_anafast(iqu, masks[0], pol_mask=masks[1], anafast=given, **scales)

    pol = compare(theirs, BANDS)
    assert list(pol) == NAMES
    for name, cl in zip(NAMES, theirs, strict=True):
        assert_allclose(pol[name].anafast, binned(cl) / np.mean(weight[name[0]] * weight[name[1]]))
    wanted = compare(theirs, FILTERS).joint.anafast
    for given in (None, path, dict(zip(NAMES, theirs, strict=True))):
        assert_allclose(compare(given, FILTERS).joint.anafast, wanted, 1e-6)


def test_on_the_full_sky_each_spectrum_is_anafasts():
    options = {"sigma": [7, 12] * u.deg, "fwhm": "3deg", "iter": 3}
    pol = smh.compare_anafast(stokes(1), other=stokes(1) + stokes(2), **options)
    assert len(pol) == 9
    # The filters' mean is a sum over pixels, which is an integral to about 1 / nside^2.
    assert_allclose(pol.joint.anafast, pol.joint.cl, 1 / 16**2)


def test_stokes_maps_come_from_a_file_or_without_temperature(tmp_path):
    iqu, path = stokes(1), tmp_path / "iqu.fits"
    hp.write_map(path, iqu, column_units="K", dtype=float)
    theirs = hp.anafast(iqu * CUT)
    wanted = smh.compare_anafast(iqu, CUT, **FILTERS)["BB"].anafast
    for sky, options in (
        (path, {"anafast": theirs}),
        (path, {"stokes": "QU", "anafast": theirs[[1, 2, 4]]}),
        (iqu[1:] * u.K, {}),
    ):
        pol = smh.compare_anafast(sky, CUT, unit="mK", **options, **FILTERS)
        assert_allclose(pol["BB"].anafast, 1e6 * wanted, 1e-6)
    assert isinstance(smh.compare_anafast(path, CUT, **FILTERS), smh.Spectrum)


def test_mistakes_in_six_spectra_are_noticed():
    def compare(given, **options):
        return smh.compare_anafast(iqu, CUT, anafast=given, **options, **FILTERS)

    iqu = stokes(1)
    theirs = hp.anafast(iqu * CUT)
    with pytest.warns(smh.SphmexhatWarning, match="of EE .* another order"):
        compare(theirs[[0, 3, 1, 2, 4, 5]])
    with pytest.warns(smh.SphmexhatWarning, match="of EB .* another order"):
        compare(theirs[[0, 1, 2, 3, 5, 4]])
    with pytest.warns(smh.SphmexhatWarning, match="IAU's sign"):
        compare(theirs, convention="iau")
    with pytest.warns(smh.SphmexhatWarning, match="divided by f_sky already"):
        compare(theirs / CUT.mean())
    with pytest.raises(smh.InputError, match="has 1 row: give the six"):
        compare(theirs[0])
    with pytest.raises(smh.InputError, match="pol_mask is for polarisation"):
        smh.compare_anafast(iqu[0], CUT, pol_mask=WIDER)
    assert np.isnan(compare(theirs[:4])["EB"].anafast).all()


def test_wmaps_six_spectra_are_those_of_the_fortran_anafast(data):
    stem = "wmap_band_iqumap_r9_7yr_W_v4_udgraded32"
    inputs = stem, "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32"
    sky, mask = (data / "healpix" / f"{name}.fits" for name in inputs)
    options = {"stokes": "IQU", **FILTERS}
    fortran = data / "polarisation" / f"cl_{stem}_IQU_lmax64_rmmono_3iter.fits"
    ours, theirs = (
        smh.compare_anafast(sky, hp.read_map(mask), anafast=given, **options).joint
        for given in (None, fortran)
    )
    assert_allclose(theirs.anafast / ours.error, ours.anafast / ours.error, 0, 0.01)


def test_each_panel_has_its_own_raw_anafast_behind(cli):
    iqu = stokes(1)
    hp.write_map("iqu.fits", iqu, dtype=float)
    hp.write_map("mask.fits", CUT * 1.0)
    hp.write_cl("cl.fits", theirs := hp.anafast(iqu * CUT))
    words = ["iqu.fits", "--pol", "--mask", "mask.fits", "--ell", 6, 12]
    cli("sky", *words, "--anafast-cl", "cl.fits", "-o", "out.json")
    panels = {ax.get_title(): ax for ax in smh.read_result("out.json").plot().axes}
    windows = {x: smh.pixel_window(16, polarised=x != "T") for x in "TEB"}
    for name, cl in zip(NAMES, theirs, strict=True):
        (raw,) = (line for line in panels[name].lines if line.get_label().startswith("raw"))
        ell, window = raw.get_xdata(), windows[name[0]] * windows[name[1]]
        wanted = ell * (ell + 1) / (2 * np.pi) * cl[ell] / window[ell] / CUT.mean()
        assert_allclose(raw.get_ydata(), wanted)
