"""Polarisation, against healpy's spin transforms, Fortran anafast, simulations and a dust model."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from tests.checks import assert_variance, porous, powers
from tests.reference import eb_recipe, synfast_iqu

pytestmark = [porous, pytest.mark.usefixtures("quick_errors")]
NAMES = ["TT", "EE", "BB", "TE", "EB", "TB"]
CLS = [smh.planck_cl(name) for name in NAMES[:4]]
DUST = [np.append([0, 0], a * np.arange(2.0, 200) ** -2.4) for a in (30, 1, 0.5, 2)]
SIGMA = [4, 10] * u.deg
MASK = smh.masks.latitude_cut(16, "12deg") & smh.masks.random_sources(16, 8, "6deg")
POL_MASK = smh.masks.latitude_cut(16, "20deg") & smh.masks.random_sources(16, 5, "8deg", seed=1)


def skies(cls, count, nside=16):
    windows = smh.pixel_window(nside), smh.pixel_window(nside, polarised=True)
    return [synfast_iqu(cls, nside, seed, *windows) for seed in range(count)]


def flat(spectra):
    return np.concatenate([getattr(one, "cl", one) for one in spectra.values()])


def assert_unbiased(samples, expected, error):
    """Within 0.2 of an error bar, beyond 3.5 standard errors. Nothing is divided by a mean."""
    offset = np.abs(np.mean(samples, axis=0) - expected)
    assert (offset < 0.2 * error + 3.5 * np.std(samples, axis=0) / np.sqrt(len(samples))).all()


def sizes(spectra):
    """That of each spectrum: the geometric mean of its two fields' own."""
    return np.concatenate([np.sqrt(spectra[2 * a].cl * spectra[2 * b].cl) for a, b in spectra])


@pytest.fixture(scope="module")
def iqu():
    return skies(DUST, 1)[0]


@pytest.fixture(scope="module")
def est():
    return smh.PolEstimator(MASK, sigma=SIGMA)


def test_filtered_maps_are_the_literal_recipe(iqu, rng):
    weights = MASK * rng.uniform(0.5, 1, MASK.size)
    found = smh.PolEstimator(weights, sigma=[8, 20] * u.deg, iter=3).filtered(iqu)
    for e, b, sigma in zip(found["E"], found["B"], (8, 20), strict=True):
        literal = eb_recipe(*iqu[1:], weights / weights.max(), np.radians(sigma))[0][MASK]
        assert_allclose((e + 1j * b).compressed(), literal, atol=1e-6 * np.abs(literal).std())
    assert_array_equal(
        found["T"], smh.SkyEstimator(weights, sigma=[8, 20] * u.deg, iter=3).filtered(iqu[0])
    )


@pytest.mark.parametrize("purity", [0, 8])
def test_coarse_grids_and_two_masks_give_the_means_over_pixels(purity):
    iqu, masks = skies(DUST, 1, 64)[0], [hp.ud_grade(m * 1.0, 64) for m in (MASK, POL_MASK)]
    est = smh.PolEstimator(masks[0], pol_mask=masks[1], sigma="8deg", purity=purity, pixwin=False)
    found, t = est(iqu), est.filtered(iqu)["T"][0].filled(0)
    eb, m = eb_recipe(*iqu[1:], masks[1], np.radians(8), 0)
    weights = masks[1] * np.clip(m, 0, 1) ** purity
    assert est.pipeline.bank.factors(0)[1].gain.size < t.size
    pairs = {
        "BB": (eb.imag**2, weights),
        "EB": (eb.real * eb.imag, weights),
        "TE": (t * eb.real, weights * masks[0]),
    }
    unit = found["EE"].cl / np.average(eb.real**2, weights=weights)
    ell, sigma = np.arange(192.0), np.radians(8)
    scalar, polarised = hp.gauss_beam(sigma * np.sqrt(8 * np.log(2)), 191, pol=True).T[:2]
    of_t, of_e = (
        ell * (ell + 1) * scalar,
        np.sqrt((ell + 2) * (ell + 1) * ell * np.abs(ell - 1)) * polarised,
    )
    units = {
        "TE": unit
        * np.average(of_e**2, weights=2 * ell + 1)
        / np.average(of_t * of_e, weights=2 * ell + 1)
    }
    for name, (product, w) in pairs.items():
        assert_allclose(
            found[name].cl, units.get(name, unit) * np.average(product, weights=w), 1e-3
        )
    assert_allclose(
        found["TT"].cl, smh.sky_spectrum(iqu[0], masks[0], sigma="8deg", pixwin=False).cl, 1e-4
    )


@pytest.mark.parametrize("iterations", [0, 1])
def test_adjoint(iqu, rng, iterations):
    operator = smh.PolEstimator(MASK, sigma=[4, 40] * u.deg, iter=iterations).pipeline.bank.filters[
        1
    ]
    x = iqu[1] + 1j * iqu[2]
    field = operator.prepare(x)
    for factors in map(operator.factors, operator.scales):
        y = rng.standard_normal(2 * factors.gain.size).view(complex)
        forward = np.vdot(y, factors.apply(field.coefficients)) * field.amplitude
        assert forward == pytest.approx(np.vdot(factors.adjoint(y, operator.geometry), x), rel=1e-8)


def test_the_full_sky_is_filtered_anafast():
    iqu = synfast_iqu(DUST, 64, 0)
    est = smh.PolEstimator(
        nside=64, sigma=np.array([2, 4, 10]) * hp.nside2resol(64) * u.rad, fwhm="1deg"
    )
    found = est(iqu)
    assert list(found) == NAMES
    assert (
        np.abs(flat(found) - flat(est.theory(hp.anafast(iqu), observed=True))) < 1e-3 * sizes(found)
    ).all()


def test_windows_are_sums_over_harmonics():
    mask = hp.ud_grade(POL_MASK * 1.0, 8)
    est = smh.PolEstimator(mask, sigma=[10, 25] * u.deg, stokes="QU", pixwin=False, purity=2)
    windows, ell, direct = est.windows(precision=0.01), 5, 0
    for m in range(-ell, ell + 1):
        alm = np.zeros((3, hp.Alm.getsize(ell)), complex)
        alm[1, hp.Alm.getidx(ell, ell, abs(m))] = (
            1 if m == 0 else np.sqrt(0.5) * (1j if m < 0 else 1)
        )
        direct = direct + flat(est(hp.alm2map(alm, 8)[1:]))
    found = np.concatenate([windows[name]["EE"][:, ell] for name in ("EE", "BB", "EB")])
    error = est.pipeline.statistic.window_error(np.eye(72)[ell].reshape(3, -1))
    assert (np.abs(found - direct) < 4 * error).all() and found[2] > 5 * error[2]
    assert_allclose(windows["EE"]["BB"], windows["BB"]["EE"])


def test_mean_scatter_and_correlations_with_two_masks_and_noise(rng):
    est = smh.PolEstimator(MASK, pol_mask=POL_MASK, sigma=SIGMA)
    variance = 0.1 * 10 ** hp.pix2vec(16, np.arange(3072))[0]
    noise = {"T": 0.5, "Q": variance, "U": variance / 2}
    roots = np.sqrt([np.full(3072, 0.5), variance, variance / 2])
    samples = powers(est, [rng.normal(sky, roots) for sky in skies(DUST, 300)], noise)
    covariance = est.covariance(DUST, noise, precision=0.03)
    error = np.sqrt(covariance.diagonal())
    assert_unbiased(samples, flat(est.expected(DUST)), error)
    assert_variance(samples, error**2)
    assert (
        np.abs(np.corrcoef(samples.T) - covariance / np.outer(error, error)) < 4 / np.sqrt(300)
    ).all()


def test_noise_bias_is_the_sum_over_pixels(rng):
    weights, variance = rng.uniform(0.3, 1, 48) * (rng.random(48) < 0.9), rng.uniform(1, 10, 48)
    est = smh.PolEstimator(weights, sigma=[35, 60] * u.deg, stokes="QU")
    spikes = [np.roll([s, 0 * s], i, axis=0) for s in np.diag(np.sqrt(variance)) for i in (0, 1)]
    found = est([variance, variance], noise=variance)
    assert_allclose(
        [found["EE"].noise, found["BB"].noise],
        sum(flat(est(s)) for s in spikes)[:4].reshape(2, 2),
        1e-5,
    )


@pytest.mark.filterwarnings("ignore:the windows' own error")
def test_debias_removes_the_leak_of_e_into_b(est):
    cls = [DUST[0], DUST[1], 0 * DUST[2], DUST[3]]
    plain, theory = [est(sky) for sky in skies(cls, 25)], flat(est.theory(cls))
    assert (est.expected(cls)["BB"] > 0.03 * theory[2:4]).all()
    debiased = [est.debias(one, cls) for one in plain]
    assert_unbiased([flat(one) for one in debiased], theory, error := debiased[0].joint.error)
    # Without the theory, on the same skies, so that their own scatter cancels.
    with pytest.warns(smh.SphmexhatWarning, match="leaks in .* from E.*give a theory"):
        shifts = [flat(est.debias(plain[i])) - flat(debiased[i]) for i in range(3)]
    assert_unbiased(shifts, 0, error)
    assert np.sign(est.debias(est(skies(cls, 1)[0] * [[-1], [1], [1]]), cls)["TE"].cl).max() == -1


@pytest.mark.filterwarnings("ignore:the map is")
def test_debias_without_a_theory_is_the_same_in_any_unit_and_without_i(iqu, est):
    plain = flat(est(iqu, debias=True))
    assert_allclose(flat(est(iqu * 2.0**-60, debias=True)) * 2.0**120, plain, rtol=1e-6)
    cold = est(iqu * [[0], [1], [1]], debias=True)
    assert not cold["TT"].cl.any()
    assert_allclose(cold["BB"].cl, plain[4:6], rtol=1e-3)


@pytest.mark.parametrize("options", [{"sigma": SIGMA}, {"bands": [2, 14, 30]}])
def test_errors_do_not_rest_on_a_theory_without_the_datas_b(iqu, options):
    est, cold = smh.PolEstimator(nside=16, **options), [*DUST[:2], DUST[2] / 100, DUST[3]]
    with pytest.warns(smh.SphmexhatWarning, match="BB is far above the theory"):
        found = est(iqu, theory=cold)
    assert_allclose(found["BB"].error, est(iqu)["BB"].error)
    with pytest.warns(smh.SphmexhatWarning, match="power is far above the theory"):
        assert smh.sky_spectrum(iqu[0], theory=0 * DUST[0], **options).error.all()


def test_the_variances_of_one_file_go_to_their_own_fields(iqu, est, rng, tmp_path):
    variances = rng.uniform(0.5, 1, (3, 3072)) * [[1], [0.02], [0.02]]
    variances[2] = variances[1]
    hp.write_map(
        path := tmp_path / "cov.fits",
        variances,
        column_names=["II_COV", "QQ_COV", "UU_COV"],
        dtype=float,
    )
    for noise in (path, {"T": path, "P": path}):
        assert_allclose(est(iqu, noise=noise).joint.noise, est(iqu, noise=variances).joint.noise)


def test_two_maps_have_te_and_et(iqu, est, rng):
    other = np.array([iqu[0], *rng.standard_normal((2, 3072))])
    found, alone = est(iqu, other=other), est(iqu)
    assert list(found) == [*NAMES, "ET", "BE", "BT"] and found.covariance.shape == (18, 18)
    for cross, auto in (("TT", "TT"), ("ET", "TE"), ("BT", "TB")):
        assert_allclose(found[cross].cl, alone[auto].cl)
    assert_allclose(found["TE"].cl, est(other)["TE"].cl)


@settings(max_examples=5)
@given(degrees=st.floats(-90, 90))
def test_a_rotation_mixes_the_spectra_as_it_must(iqu, est, degrees):
    turned = (iqu[1] + 1j * iqu[2]) * np.exp(2j * np.radians(degrees))
    before, after = est(iqu), est([iqu[0], turned.real, turned.imag])
    s, c = np.sin(np.radians(4 * degrees)), np.cos(np.radians(4 * degrees))
    expected = (before["EE"].cl - before["BB"].cl) * s / 2 + before["EB"].cl * c
    assert_allclose(after["EB"].cl, expected, atol=1e-9 * before["EE"].cl.max())


def test_a_rotation_of_one_degree_is_fitted_from_eb(mask):
    sky = skies(CLS, 1, 32)[0]
    turned = (sky[1] + 1j * sky[2]) * np.exp(2j * np.radians(1))
    est = smh.PolEstimator(mask, bands=16, stokes="QU")

    def rotated(ell, degrees):
        ee, bb, angle = CLS[1][2:96], CLS[2][2:96], np.radians(2 * degrees)
        s, c = np.sin(angle), np.cos(angle)
        return {"EE": ee * c**2 + bb * s**2, "BB": ee * s**2 + bb * c**2, "EB": (ee - bb) * s * c}

    fit = est.fit(est([turned.real, turned.imag], theory=CLS), rotated, start=[0.3], use=["EB"])
    assert abs(fit.parameters[0] - 1) < 3.5 * fit.errors[0] < 1


def test_bands(mask):
    est = smh.PolEstimator(
        mask, pol_mask=mask & smh.masks.latitude_cut(32, "20deg"), bands=[2, 12, 32, 62]
    )
    maps = skies(DUST, 150, 32)
    samples, error = powers(est, maps), est(maps[0], theory=DUST).joint.error
    assert_unbiased(samples, flat(est.expected(DUST)), error)
    above = np.tile([False, True, True], 6)
    assert_variance(samples[:, above], error[above] ** 2, 0.1)


def test_simulations_correlate_t_and_e_on_any_executor(est, tmp_path):
    run = est.simulate(DUST, 100, noise={"T": 1, "P": 0.1})
    assert_unbiased(run.joint.power, run.joint.expected, run.joint.error)
    assert_variance(run.joint.power, run.joint.error**2)
    assert (run["TE"].mean > run["TE"].error).all()
    with ThreadPoolExecutor(2) as pool:
        again = est.simulate(
            DUST, 3, noise={"T": 1, "P": 0.1}, executor=pool, checkpoint=tmp_path / "a"
        )
    assert_array_equal(again["BB"].power, run["BB"].power[:3])
    run.write(tmp_path / "run.ecsv")
    assert repr(smh.read_result(tmp_path / "run.ecsv")) == repr(run) and len(run.plot().axes) == 6


@pytest.mark.parametrize("ending", ["ecsv", "fits", "json"])
def test_results_are_saved_refitted_and_drawn(iqu, est, tmp_path, ending):
    found = est(iqu * u.uK, theory=DUST, debias=True)
    found.write(path := tmp_path / f"pol.{ending}")
    read = smh.read_result(path)
    assert repr(read) == repr(found) == repr(pickle.loads(pickle.dumps(found)))
    assert_array_equal(read.covariance, found.covariance)
    fit = est.fit(read, DUST, use=["TT", "EE", "TE"])
    assert_allclose(fit.parameters, est.fit(found, DUST, use=["TT", "EE", "TE"]).parameters)
    plain = est.fit(est(iqu, theory=DUST), DUST)  # all the spectra hold the same, debiased or not
    assert_allclose(est.fit(read, DUST).parameters, plain.parameters, 1e-4)
    assert fit.dof == 5 and len(fit.plot().axes) == 6 and len(read.plot().axes) == 12
    assert_allclose(
        read["EE"].plot(DUST).lines[-2].get_ydata()[::-1],
        read["EE"].theory * read["EE"].dl / read["EE"].cl,
    )


def test_files_masks_and_the_sign_of_u(iqu, tmp_path):
    def spectra(data, *masks, **options):
        return smh.pol_spectra(data, *masks, sigma=SIGMA, **options)

    plain = spectra(iqu, MASK, pol_mask=POL_MASK)
    assert "COSMO (assumed)" in repr(plain)
    names = ["I_STOKES", "Q_STOKES", "U_STOKES", "TMASK", "PMASK"]
    columns = [*(iqu * [[1], [1], [-1]]), MASK * 1.0, POL_MASK * 1.0]
    hp.write_map(
        path := tmp_path / "iau.fits",
        columns,
        column_names=names,
        extra_header=[("POLCCONV", "IAU")],
    )
    with pytest.warns(smh.SphmexhatWarning, match="file's own are used"):
        own = spectra(path)
    assert_allclose(flat(own), flat(plain))
    assert_allclose(flat(spectra(path, path)), flat(plain))
    assert_allclose(flat(smh.PolEstimator(path, sigma=SIGMA)(path)), flat(plain))
    assert_allclose(
        flat(spectra([smh.read_map(path, column=i) for i in range(3)], path)), flat(plain)
    )
    with pytest.warns(smh.SphmexhatWarning, match="masks of its own, which are not used"):
        smh.PolEstimator(nside=16, sigma=SIGMA)(path)
    assert own.meta["sign_of_u"] == "IAU (from the file)"
    with pytest.warns(smh.SphmexhatWarning, match="overridden"):
        assert not np.allclose(flat(spectra(path, path, convention="cosmo")), flat(plain))
    nested = [hp.reorder(x, r2n=True) for x in (*columns[1:3], POL_MASK * 1.0)]
    alone = spectra(nested[:2], nested[2], nest=True, convention="IAU")
    assert list(alone) == ["EE", "BB", "EB"]
    assert_allclose(alone["BB"].cl, plain["BB"].cl, rtol=1e-4)
    holed = np.where([MASK, POL_MASK, np.ones(3072)], iqu, np.nan)
    assert_allclose(flat(spectra(holed)), flat(plain))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise": 3}, "apart, such as"),
        ({"theory": CLS[0]}, "several spectra"),
        ({"theory": {"TT": CLS[0]}}, "no EE"),
        ({"theory": [CLS[i] for i in (0, 3, 1, 2)]}, "reorder them"),
        ({"convention": "left"}, "cosmo, iau"),
        ({"purity": 4, "bands": 10}, "leave out purity"),
        ({"pol_mask": ~MASK}, "share no pixel"),
    ],
)
@pytest.mark.filterwarnings("ignore:the mask.*inverted")
def test_bad_input_is_refused(iqu, options, words):
    with pytest.raises(ValueError, match=words):
        smh.pol_spectra(iqu, MASK, **options)


def test_other_mistakes(iqu, est):
    with pytest.raises(ValueError, match="use sky_spectrum"):
        smh.pol_spectra(iqu[0])
    with pytest.raises(ValueError, match="pol_spectra"):
        smh.sky_spectrum(iqu)
    with pytest.raises(ValueError, match="stokes='QU'"):
        est(iqu[1:])
    with pytest.raises(ValueError, match="no sky can"):
        est.simulate([DUST[0], DUST[2], DUST[3], DUST[0]], 2)
    with pytest.warns(smh.SphmexhatWarning, match="leak E into B"):
        est(skies([DUST[0], DUST[1], 0 * DUST[2], DUST[3]], 1)[0])


def test_commands(cli, iqu):
    for name, values in zip("iqum", [*iqu, MASK * 1.0], strict=True):
        hp.write_map(f"{name}.fits", values)
    shared = ["--pol", "--mask", "m.fits", "--sigma", "4deg", "10deg", "--purity", 4]
    cli(
        "sky",
        "i.fits",
        "q.fits",
        "u.fits",
        *shared,
        "--noise",
        1,
        "--pol-noise",
        0.01,
        "-o",
        "a.fits",
        "--plot",
        "a.png",
    )
    expected = smh.pol_spectra(iqu, MASK, sigma=SIGMA, purity=4, noise={"T": 1, "P": 0.01})
    assert_allclose(flat(smh.read_result("a.fits")), flat(expected))
    assert Path("a.png").exists()
    assert "TB" in cli("simulate", "--pol", "--nside", 8, "--sigma", "20deg", "-n", 2)[0]
    assert "needs --pol" in cli("sky", "q.fits", "--purity", 3, status=2)[1]


def test_the_polarised_pixel_window(data):
    for nside in (2, 16, 128, 2048):
        table = fits.getdata(data / f"pixel_windows/pixel_window_n{nside:04d}.fits").field(1)
        assert_allclose(smh.pixel_window(nside, polarised=True), table[: 3 * nside], rtol=5e-4)


def test_fortran_anafast(data):
    sigma = np.array([2, 4, 10]) * hp.nside2resol(128) * u.rad
    found = smh.pol_spectra(data / "polarisation/map.fits", sigma=sigma)
    table = fits.getdata(data / "polarisation/cl_out.fits")
    theirs = {
        name: np.pad(table.field(i), (0, 127))
        for i, name in enumerate(["TT", "EE", "BB", "TE", "TB", "EB"])
    }
    theirs = smh.PolEstimator(nside=128, sigma=sigma).theory(theirs, observed=True)
    size = {
        name: np.sqrt(np.prod([theirs["TT" if x == "T" else "EE"] for x in name], axis=0))
        for name in found
    }
    assert (np.abs(flat(found) - flat(theirs)) < 1e-3 * flat(size)).all()  # its B is zero


def test_dust_has_half_as_much_b_as_e_in_either_frame(data):
    def ratio(stokes, mask, **options):
        found = smh.pol_spectra(stokes, mask, sigma=[1.5, 2, 3, 4] * u.deg, **options)
        return found["BB"].cl / found["EE"].cl

    path, cut = data / "polarisation/check1therm_353p0_64.fits", smh.masks.latitude_cut(64, "20deg")
    galactic = ratio(path, cut)
    assert_allclose(galactic, [0.53, 0.49, 0.42, 0.39], atol=0.006)
    assert (ratio(path, cut, convention="iau") > 0.8).all()
    pole = hp.Rotator(coord=["G", "C"])([0, 0, 1])
    rotated = np.abs(pole @ hp.pix2vec(128, np.arange(196608))) > np.sin(np.radians(20))
    assert_allclose(
        ratio(data / "polarisation/map_d1s1_equ_350ghz_r7_uKcmb_qu.fits", rotated),
        galactic,
        atol=0.03,
    )
