"""A result carries what it was made from: its errors, noise, gaps and windows."""

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from sphmexhat._core import fitting
from sphmexhat._results import origin
from tests.checks import porous
from tests.reference import synfast
from tests.test_identities import BANDS, CL, CLS, FILTERS, MASK, TIME, curve, iqu, red, shared

pytestmark = porous
SKY, OTHER = synfast(CL, 8, 1), synfast(CL, 8, 2)
UNEVEN = 0.3 * 10 ** hp.pix2vec(8, np.arange(768))[0]
NOISY = SKY + np.random.default_rng(0).normal(0, np.sqrt(UNEVEN))
both = pytest.mark.parametrize("kind", ["filters", "bands"])


@pytest.fixture
def reopened(tmp_path):
    def save_and_read(result, ending="json"):
        result.write(tmp_path / f"out.{ending}", overwrite=True)
        return smh.read_result(tmp_path / f"out.{ending}")

    return save_and_read


def test_a_fit_says_which_errors_it_used(reopened):
    full, est = smh.SkyEstimator(nside=8, **BANDS), shared("bands")
    exact = est(SKY, theory=CL, exact_errors=True)
    for fit, used in (
        (full.fit(full(SKY), CL), "quick"),
        (est.fit(exact, CL), "exact"),
        (est.fit(exact, CL, covariance=exact.covariance), "given"),
    ):
        assert fit.errors_used == reopened(fit).errors_used == used
        assert f"{used} errors" in repr(fit) and repr(fit).count("errors") == 1
    # Without noise, the errors of a template are in proportion to its amplitude.
    fit = est.fit(exact, CL)
    assert_allclose(fit.scatter, fit.parameters[0] * exact.error, 0.005)


def test_a_given_covariance_is_that_of_the_spectrum_as_it_is_passed():
    est = shared("filters")
    for spectrum in (est(SKY), est(SKY, theory=CL, debias=True), est(SKY).corrected(-3)):
        covariance = np.diag((0.5 * spectrum.power) ** 2)  # far above the windows' own error
        fit = est.fit(spectrum, CL, covariance=covariance)
        template = est.expected(CL) / (1 if spectrum.bias is None else spectrum.bias)
        weights = np.linalg.solve(covariance, template)
        assert_allclose(fit.parameters, weights @ spectrum.power / (weights @ template), 1e-3)
        assert_allclose(fit.errors, (weights @ template) ** -0.5, 1e-3)


@both
def test_a_start_far_from_the_answer_gives_the_same_fit_and_no_warning(kind):
    est = shared(kind)
    spectrum = est(SKY)
    assert_allclose(est.fit(spectrum, CL, start=[1e5]).parameters, est.fit(spectrum, CL).parameters)


def test_a_fit_that_does_not_converge_says_so():
    """Whichever of two points the model is near, its covariance favours the other."""

    def covariance(point):
        return fitting.Spread(np.diag([1, 1e-4] if point[0] < 0.5 else [1e-4, 1]))

    with pytest.warns(smh.SphmexhatWarning, match="did not converge"):
        fitting.fit(np.array([0.0, 1]), lambda p: p * [1, 1], np.ones(1), np.ones(1), covariance)


@both
def test_a_noise_that_a_file_lacks_is_asked_for(kind, reopened, monkeypatch):
    est = shared(kind)
    spectrum = est(NOISY, noise=UNEVEN, theory=CL)
    wanted = est.debias(spectrum, CL).error, est.fit(spectrum, CL).errors
    assert_allclose(est.debias(reopened(spectrum), CL).error, wanted[0])
    monkeypatch.setattr(origin, "_MOST_SAVED_VARIANCES", 100)
    lacking = reopened(spectrum)
    assert_allclose(est.debias(lacking, CL, noise=UNEVEN).error, wanted[0])
    assert_allclose(est.fit(lacking, CL, noise=UNEVEN).errors, wanted[1])
    for method in (est.debias, est.fit):
        with pytest.warns(smh.SphmexhatWarning, match="give it again as noise="):
            method(lacking, CL)
        with pytest.raises(smh.InputError, match="not the noise that"):
            method(lacking, CL, noise=2 * UNEVEN)
    est.fit(lacking, CL, covariance=lacking.covariance)  # this has no need of it


def test_a_light_curves_file_keeps_its_error_bars(reopened):
    est = smh.SeriesEstimator(TIME, k=[0.04, 0.1], norm="fractional-rms", magnitudes=True)
    spectrum = est(15 + curve(1), np.linspace(0.1, 0.5, TIME.size))
    assert_allclose(est.fit(reopened(spectrum), red).errors, est.fit(spectrum, red).errors)


@both
def test_a_result_keeps_its_maps_gaps(kind, reopened):
    est, gaps = shared(kind), np.arange(768) < 60
    narrower = smh.SkyEstimator(MASK & ~gaps, **{"filters": FILTERS, "bands": BANDS}[kind])
    spectrum, wanted = est(np.where(gaps, np.nan, SKY), theory=CL), narrower(SKY, theory=CL)
    est(np.where(gaps[::-1], np.nan, SKY), theory=CL)
    saved = reopened(spectrum)
    assert_allclose(est.debias(saved, CL).covariance, narrower.debias(wanted, CL).covariance)
    assert_allclose(est.fit(saved, CL).parameters, narrower.fit(wanted, CL).parameters)
    if kind == "bands":
        assert_allclose(spectrum.windows, narrower.windows())
        assert_allclose(spectrum.expected, narrower.expected(CL))


def test_windows_and_expected_are_those_of_the_result(reopened):
    est = shared("bands")
    plain, debiased = est(SKY, theory=CL), est(SKY, theory=CL, debias=True)
    assert_allclose(plain.windows, est.windows())
    assert_allclose(debiased.expected, debiased.theory)
    for spectrum in (plain, debiased):
        assert_allclose(spectrum.windows @ CL, spectrum.expected)
        assert_array_equal(reopened(spectrum, "fits").windows, spectrum.windows)
        assert_array_equal(reopened(spectrum).expected, spectrum.expected)
    factor = plain.dl / plain.cl
    assert_allclose(plain.dl_covariance, np.outer(factor, factor) * plain.covariance)
    filtered = shared("filters")(SKY, theory=CL)
    assert filtered.windows is None and filtered.expected is None


def test_a_selection_keeps_its_covariance_and_windows(reopened):
    est = shared("IQU bands")
    pol = est(iqu(1), theory=CLS)
    part, kept = reopened(pol.select(["BB", "EE"], lmin=9), "fits"), [5, 3]
    assert list(part) == ["BB", "EE"] and part["BB"].edges.tolist() == [9, 16]
    assert_array_equal(part.covariance, pol.covariance[np.ix_(kept, kept)])
    assert_array_equal(part.windows["BB"]["EE"], est.windows()["BB"]["EE"][1:])
    leaks = sum(part.windows["BB"][name] @ cl for name, cl in CLS.items())
    assert_allclose(part.expected["BB"], leaks)
    fit = est.fit(pol, CLS, use=np.isin(np.arange(12), kept))
    assert_allclose(est.fit(part, CLS).parameters, fit.parameters, 1e-6)
    assert len(repr(pol.joint).splitlines()) > 12
    titles = [ax.get_title() for ax in fit.plot().axes]
    assert list(filter(None, titles)) == ["EE", "BB"]


@both
def test_no_array_that_goes_in_or_out_can_change_an_estimator(kind):
    est, noise = shared(kind), UNEVEN.copy()

    def arrays():
        models = est.expected(CL), est.theory(CL), est.covariance(CL, UNEVEN)
        return [est.windows(), est.ell, est.modes, est.sigma, *models]

    spectrum = est(NOISY, noise=noise, theory=CL)
    before, error = [x.copy() for x in arrays()], est.debias(spectrum, CL).error
    for array in (noise, *arrays(), spectrum.windows, spectrum.covariance, spectrum.sigma):
        if array is not None and array.flags.writeable:
            array *= 2
    for found, wanted in zip(arrays(), before, strict=True):
        assert_array_equal(found, wanted)
    assert_array_equal(est.debias(spectrum, CL).error, error)


def test_frames_are_compared_among_all_inputs(tmp_path):
    def written(name, values, frame):
        hp.write_map(tmp_path / name, values, coord=frame, dtype=float)
        return tmp_path / name

    est, sky = shared("filters"), written("g.fits", SKY, "G")
    other, noise = written("c.fits", OTHER, "C"), written("noise.fits", UNEVEN, "C")
    for call in (
        lambda: est(sky, other=other),
        lambda: est(sky, noise=noise),
        lambda: est(SKY, other=sky, noise=noise, other_noise=1),
        lambda: smh.SkyEstimator(MASK, templates=other, **FILTERS)(sky),
        lambda: est.measure_many([(sky, other)]),
    ):
        with pytest.raises(smh.InputError, match="frames conflict"):
            call()
    with pytest.warns(smh.SphmexhatWarning, match="1 of 2 maps .* frames conflict"):
        est.measure_many([sky, other])


def test_maps_with_one_name_are_all_measured(tmp_path):
    """A list of Stokes files is named for its first."""
    for name, values in zip("qab", [*iqu(1)[1:], iqu(2)[2]], strict=True):
        hp.write_map(tmp_path / f"{name}.fits", values, dtype=float)
    maps = [[tmp_path / "q.fits", tmp_path / f"{name}.fits"] for name in "ab"]
    many = shared("QU filters").measure_many(maps)
    assert len(set(many.names)) == 2 and not np.allclose(*many.power)


def test_a_path_in_a_list_may_name_a_column(tmp_path):
    hp.write_map(path := tmp_path / "two.fits", [SKY, OTHER], column_names=["A", "B"], dtype=float)
    est = shared("filters")
    assert_allclose(est.measure_many([f"{path}[B]"], theory=CL).power[0], est(OTHER).power)


def test_a_polarised_estimator_has_every_method_of_a_scalar_one():
    assert {name for name in dir(smh.SkyEstimator) if name[0] != "_"} <= set(dir(smh.PolEstimator))
    est = shared("QU filters")
    assert est.filtered(iqu(1)[1:])["B"].shape == (2, 768)
    assert list(est.window_precision()) == ["EE", "BB", "EB"]
