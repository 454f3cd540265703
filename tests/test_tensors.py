"""The bundled tensor spectra, and fits of r."""

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh

NAMES = ("TT", "EE", "BB", "TE")


def tensors(name, r):
    return smh.planck_cl(name, r=r) - smh.planck_cl(name)


def test_the_defaults_are_the_best_fit_and_a_result_is_the_callers_own():
    for name in NAMES:
        smh.planck_cl(name)[:] = 0
        assert_array_equal(smh.planck_cl(name), smh.read_cl("planck", column=name))


def test_r_and_lensing_are_linear_and_lensing_scales_only_bb():
    lensed, primordial = smh.planck_cl("BB"), smh.planck_cl("BB", r=1, lensing=0)
    assert_allclose(smh.planck_cl("BB", r=-0.02, lensing=0.3), 0.3 * lensed - 0.02 * primordial)
    assert (primordial[2:1501] > 0).all() and not primordial[1501:].any()
    for name in ("TT", "EE", "TE"):
        assert_array_equal(smh.planck_cl(name, lensing=0), smh.planck_cl(name))
    assert (tensors("TE", 1) ** 2 <= tensors("TT", 1) * tensors("EE", 1)).all()


@pytest.mark.parametrize("option", ["r", "lensing"])
@pytest.mark.parametrize("value", [np.nan, np.inf, "0.01", None, [0.1, 0.2]])
def test_an_amplitude_must_be_one_number(option, value):
    with pytest.raises(smh.InputError, match=f"{option}=.*give a number"):
        smh.planck_cl("BB", **{option: value})


def test_the_tensors_are_those_of_plancks_simulations(data):
    """FFP10 has r = 0.01. It differs from ours in two ways, both reproduced with CAMB.

    Below l = 12 its EE and BB are up to 42% higher: tau = 0.0602 gives those to 2%, and ours have
    tau = 0.0543. Above l = 200, CAMB's default accuracy interpolates between every 50th multipole,
    which misses the peaks of TT by up to 9%. Ours are sampled more finely.
    """
    ell, *theirs = np.loadtxt(data / "spectra/FFP10_wtensors_tensCls.dat")[1:1000].T
    tt, ee, bb, te = theirs / (ell * (ell + 1) / (2 * np.pi))
    ours = {name: tensors(name, 0.01)[2:1001] for name in NAMES}
    sampled = (ell <= 200) | (ell % 50 == 0)
    high = sampled & (ell >= 15)
    assert_allclose(ours["TT"][sampled], tt[sampled], 0.015)
    assert_allclose(ours["EE"][high], ee[high], 0.015)
    assert_allclose(ours["BB"][high], bb[high], 0.015)
    assert (np.abs(ours["TE"] - te) < 0.015 * np.sqrt(tt * ee))[high].all()
    # The reionisation bump grows nearly as the square of the optical depth.
    assert_allclose(bb[:7].sum() / ours["BB"][:7].sum(), (0.0602 / 0.0543) ** 2, 0.1)


@pytest.mark.parametrize("r", [0, 0.05])
def test_r_and_the_lensing_amplitude_are_fitted(r):
    ell, m = hp.Alm.getlm(63)
    real, imaginary = np.random.default_rng(3).standard_normal((2, ell.size))
    b = np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2))
    b *= np.sqrt(smh.planck_cl("BB", r=r, lensing=0.5)[ell])
    stokes = hp.alm2map([0 * b, 0 * b, b], 32)[1:]

    def model(ell, r, lensing):
        return {"EE": 0, "BB": smh.planck_cl("BB", r=r, lensing=lensing)[ell.astype(int)]}

    est = smh.PolEstimator(nside=32, stokes="QU", bands=np.arange(2, 63, 10), pixwin=False)
    fit = est.fit(est(stokes), model, start=[0.01, 1], use=["BB"])
    assert (np.abs(fit.parameters - [r, 0.5]) < 3 * fit.errors).all()
    assert (fit.errors < [0.01, 0.5]).all()
