"""Many fields with one covariance: exact identities first, then skies made with healpy."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from sphmexhat._estimators.sky.pipeline import SkyPipeline
from tests.checks import porous
from tests.reference import synfast, synfast_iqu

pytestmark = porous
NSIDE, EDGES = 8, [2, 7, 12, 17]
ELL = np.arange(3 * NSIDE)
CL = np.where(ELL < 2, 0, 100 / (ELL + 3.0) ** 2)
POL = {"TT": CL, "EE": CL / 2, "BB": CL / 3, "TE": CL / 4}
CUT, CAP = smh.masks.latitude_cut(NSIDE, "10deg"), smh.masks.disc(NSIDE, (0, 30), "125deg")
SKY, OTHER = (synfast(CL, NSIDE, seed) for seed in (1, 2))
IQU = synfast_iqu(list(POL.values()), NSIDE, 3)
NOISE = np.random.default_rng(4).standard_normal((3, SKY.size))
each_statistic = pytest.mark.parametrize(
    "scales", [{"bands": EDGES}, {"ell": [6, 11]}], ids=["bands", "filters"]
)


def field(data, mask=CUT, **options):
    return smh.Field(data, mask, **{"pixwin": False} | options)


def assert_same(found, wanted, error, tolerance=1e-7):
    assert_allclose((found - wanted) / error, 0, atol=tolerance)


def through_windows(result, spectra):
    """The mean of every row, from the true spectra by label."""
    each = result.windows.values()
    return np.concatenate([sum(w @ spectra(*true) for true, w in own.items()) for own in each])


@pytest.fixture(scope="module", autouse=True)
def unchecked_errors():
    """As `quick_errors`, and for the module's own fixtures too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SkyPipeline, "tests_errors", False)
        yield


@pytest.fixture(scope="module")
def unlike():
    """An IQU map and a scalar, each with its own mask, beam and unit."""
    fields = {
        "cmb": field(IQU, unit="uK", fwhm="5deg"),
        "count": field((IQU[0] + OTHER) / 1e4, CAP, unit="", pixwin=True),
    }
    estimator = smh.CrossEstimator(fields, bands=EDGES)
    return estimator, estimator()


@pytest.fixture(scope="module")
def splits():
    """Three noisy splits of one sky, and another map that stands among them."""
    maps = {"a": SKY + NOISE[0], "x": SKY + OTHER, "b": SKY + NOISE[1], "c": SKY + NOISE[2]}
    estimator = smh.CrossEstimator({name: field(x) for name, x in maps.items()}, bands=EDGES)
    return estimator, estimator(theory={(a, b): CL for a in maps for b in maps if a < b})


@each_statistic
def test_two_fields_are_the_maps_alone_and_with_other(scales):
    fields = {"a": field(SKY, fwhm="6deg", noise=0.1), "b": field(SKY + OTHER)}
    out, shared = smh.cross_spectra(fields, **scales), scales | {"pixwin": False}
    wanted = {
        ("a", "a"): smh.sky_spectrum(SKY, CUT, fwhm="6deg", noise=0.1, **shared),
        ("b", "a"): smh.sky_spectrum(SKY + OTHER, CUT, other=SKY, other_fwhm="6deg", **shared),
    }
    for pair, alone in wanted.items():
        found = out[pair]["TT"]
        assert_same(found.cl, alone.cl, alone.error)
        assert_allclose(found.ell_eff, alone.ell_eff)
        assert_allclose(found.error, alone.error, rtol=0.1)  # other= is not told of the noise
        assert found.windows is None or np.allclose(found.windows, alone.windows)
        assert repr(found).split("\n")[0].endswith(repr(alone).split("\n")[0].split(";")[1])


def test_a_polarised_field_is_what_pol_spectra_gives():
    alone = smh.pol_spectra(IQU, CUT, ell=[6, 11], fwhm="5deg", pixwin=False)
    fields = {"t": field(SKY), "p": field(IQU, fwhm="5deg")}
    own = smh.cross_spectra(fields, ell=[6, 11]).select(fields="p")
    assert [label[2] for label in own.labels] == list(alone)
    assert_same(own.cl, alone.joint.cl, alone.joint.error)
    assert_same(own.error, alone.joint.error, alone.joint.error)


def test_a_pair_is_named_in_either_order(unlike):
    out = unlike[1]
    assert list(out["cmb", "count"]) == ["TT", "ET", "BT"]
    assert list(out["count", "cmb"]) == ["TT", "TE", "TB"]
    assert_array_equal(out["count", "cmb"]["TE"].cl, out["cmb", "count"]["ET"].cl)
    assert [str(out[pair]["TT"].unit) for pair in out] == ["uK2", "uK", ""]
    with pytest.raises(KeyError, match="name two fields"):
        out["cmb"]


@each_statistic
def test_order_sign_and_unit_change_the_result_exactly(scales):
    first = {"a": field(SKY, None, unit="uK"), "b": field(SKY + OTHER, CAP, fwhm="4deg")}
    second = {
        "b": field(-1e4 * (SKY + OTHER), CAP, fwhm="4deg"),
        "a": field(SKY * u.uK, None, unit="K"),
    }
    out, turned = (smh.cross_spectra(fields, **scales) for fields in (first, second))
    size = out.ell.size
    rows = np.arange(3 * size).reshape(3, size)[::-1].ravel()
    factor = np.repeat([1e-12, -1e-2, 1e8], size)
    assert_same(turned.cl[rows], out.cl * factor, turned.error[rows], 1e-5)
    scale = np.outer(out.error, out.error)
    found = turned.covariance[np.ix_(rows, rows)] / np.outer(factor, factor)
    assert_same(found, out.covariance, scale, 1e-5)


def test_the_sign_of_u_and_the_choice_of_stokes():
    fields = {
        "p": field(IQU[1:], None),
        "iau": field(IQU * [[1], [1], [-1]], None, stokes="QU", convention="iau"),
        "t": field(IQU, None, stokes="T"),
    }
    estimator = smh.CrossEstimator(fields, bands=EDGES)
    out = estimator()
    assert list(out["p", "iau"]) == ["EE", "BB", "EB", "BE"] and list(out["t", "t"]) == ["TT"]
    for name in ("EE", "BB", "EB"):
        assert_allclose(out["p", "iau"][name].cl, out["p", "p"][name].cl)
    assert_array_equal(estimator({name: one.data for name, one in fields.items()}).cl, out.cl)


def test_a_template_of_q_and_u_is_removed_whatever_its_size():
    dust = synfast_iqu(list(POL.values()), NSIDE, 5)[1:]
    fields = {"p": field(IQU[1:], None, templates=[dust]), "t": field(SKY, None)}
    estimator = smh.CrossEstimator(fields, ell=[6, 11])
    clean, dirty = estimator(), estimator({"p": IQU[1:] + 30 * dust, "t": SKY})
    assert_same(dirty.cl, clean.cl, clean.error)


def test_the_quick_error_between_unlike_spectra_counts_the_modes_that_both_have():
    red, blue = CL / (ELL + 1.0) ** 2, (ELL >= 2) * (ELL + 1.0) ** 2
    maps = {"red": synfast(red, NSIDE, 1), "blue": synfast(blue, NSIDE, 2)}
    estimator = smh.CrossEstimator({n: field(x, None) for n, x in maps.items()}, ell=[6, 9])
    theory = {("red", "red"): red, ("blue", "blue"): blue, ("red", "blue"): 0 * CL}
    found = estimator(theory=theory)["red", "blue"]["TT"]
    x = ELL * (ELL + 1) * found.sigma.to_value(u.rad)[:, None] ** 2
    window = x**2 * np.exp(-x) * (2 * ELL + 1)
    variance = window**2 @ (red * blue / (2 * ELL + 1)) / window.sum(axis=1) ** 2
    assert_allclose(found.error, np.sqrt(variance), rtol=0.01)


def test_equal_masks_share_their_work():
    fields = {"a": field(SKY), "b": field(OTHER, CUT * 1.0), "c": field(SKY, CAP)}
    a, b, c = smh.CrossEstimator(fields, bands=EDGES).pipeline.bank.filters
    assert a is b and a is not c


def test_a_gap_in_one_map_masks_that_field_alone():
    holed = np.where(CAP, OTHER, hp.UNSEEN)
    estimator = smh.CrossEstimator({"a": field(SKY), "b": field(OTHER)}, ell=[6, 11])
    wanted = smh.cross_spectra({"a": field(SKY), "b": field(OTHER, CUT & CAP)}, ell=[6, 11])
    assert_same(estimator({"a": SKY, "b": holed}).cl, wanted.cl, wanted.error)


def test_maps_that_do_not_overlap_have_unreliable_rows():
    north = smh.masks.hemisphere(NSIDE, (0, 90))
    estimator = smh.CrossEstimator({"n": field(SKY, north), "s": field(SKY, ~north)}, ell=[6, 11])
    out = estimator()
    assert not out["n", "s"]["TT"].reliable.any() and out["n", "n"]["TT"].reliable.any()
    assert np.isfinite(out.select(fields=[("n", "n"), ("s", "s")]).covariance).all()
    fit = estimator.fit(out, CL)
    assert abs(fit.parameters[0] - 1) < 4 * fit.errors[0] and not fit.used[2:4].any()


def test_expected_is_the_theory_through_the_windows(unlike):
    estimator, out = unlike
    theory = {("cmb", "cmb"): POL, ("count", "cmb"): {"TT": CL, "TE": CL / 5, "TB": CL / 7}}
    true = {"ET": CL / 5, "BT": CL / 7, "TT": CL}

    def spectra(a, b, name):
        return POL.get(name, 0 * CL) if a == b == "cmb" else true[name] if a != b else np.nan * CL

    assert_allclose(estimator.expected(theory), through_windows(out, spectra), atol=1e-12)


@given(st.sets(st.sampled_from(["TT", "EE", "BB", "ET", "EB"]), min_size=1), st.integers(0, 12))
def test_select_carries_covariance_and_windows(unlike, names, lmin):
    out = unlike[1]
    part = out.select(sorted(names), lmin=lmin)
    bands = np.array(EDGES[:-1]) >= lmin
    rows = np.outer([label[2] in names for label in out.labels], bands).ravel()
    assert_array_equal(part.cl, out.cl[rows])
    assert_array_equal(part.covariance, out.covariance[np.ix_(rows, rows)])
    flat = lambda *label: CL * len(set(label[2]))  # noqa: E731
    assert_allclose(through_windows(part, flat), through_windows(out, flat)[rows])


def test_select_by_field_and_label(unlike):
    out = unlike[1]
    assert out.select(fields="count").labels == [("count", "count", "TT")]
    assert list(out.select(fields=[("count", "cmb")])) == [("cmb", "count")]
    assert out.select([("count", "cmb", "TE")]).labels == [("cmb", "count", "ET")]
    assert "cmb" not in repr(out.select(fields="count"))
    for options, text in [
        ({"fields": "dust"}, "no field 'dust'"),
        ({"spectra": "EE", "fields": "count"}, "no spectrum 'EE'"),
        ({"lmin": 3, "lmax": 9}, "no row lies wholly"),
    ]:
        with pytest.raises(smh.InputError, match=text):
            out.select(**options)


def test_combine_averages_the_cross_spectra_alone(splits):
    out = splits[1]
    both = out.combine({"s": ["a", "b", "c"]})
    assert list(both) == [("s", "s"), ("s", "x"), ("x", "x")]
    groups = (["ab", "ac", "bc"], ["ax", "xb", "xc"], ["xx"])
    shares = np.array([[(a + b in own) / len(own) for a, b in out] for own in groups])
    matrix = np.kron(shares, np.eye(out.ell.size))
    assert_allclose(both.cl, matrix @ out.cl)
    assert_allclose(both.covariance, matrix @ out.covariance @ matrix.T)
    assert_allclose(both.expected[:6], through_windows(both, lambda *_: CL)[:6])
    assert "the cross-spectra of a, b, c" in repr(both)
    first = out.select(lmin=7).combine({"s": ["a", "b", "c"]})
    assert_allclose(first.covariance, both.select(lmin=7).covariance)
    assert_allclose(first["s", "s"]["TT"].windows, both["s", "s"]["TT"].windows[1:])


@pytest.mark.parametrize(
    ("groups", "text"),
    [
        ({"s": ["a"]}, "two or more"),
        ({"s": ["a", "a"]}, "two or more"),
        ({"a": ["a", "b"], "t": ["a", "c"]}, "no other group"),
        ({"x": ["a", "b"]}, "already a field"),
        ({"s": ["a", "z"]}, "no field 'z'"),
        (["a", "b"], "by name"),
    ],
)
def test_bad_groups(splits, groups, text):
    with pytest.raises(smh.InputError, match=text):
        splits[1].combine(groups)


def test_unlike_fields_are_not_combined(unlike):
    with pytest.raises(smh.InputError, match="differ in unit"):
        unlike[1].combine({"all": ["cmb", "count"]})


def test_a_joint_fit_is_generalised_least_squares(splits):
    estimator, out = splits
    both = out.combine({"s": ["a", "b", "c"]}).select(fields=[("s", "s"), ("s", "x")])

    def model(ell, own, shared):
        shape = CL[ell.astype(int)]
        return {("s", "s"): own * shape, ("x", "s"): shared * shape}

    fit = estimator.fit(both, model, start=[1, 1], covariance=both.covariance)
    design = np.repeat(np.eye(2), 3, axis=0) * both.expected[:, None]
    weighted = np.linalg.solve(both.covariance, design)
    covariance = np.linalg.inv(design.T @ weighted)
    assert fit.names == ("own", "shared") and fit.dof == 4
    assert_allclose(fit.covariance, covariance, rtol=1e-5)
    assert_allclose(fit.parameters, covariance @ weighted.T @ both.cl, rtol=1e-5)
    assert len(fit.plot().axes) == 4


def test_one_model_is_for_the_pairs_that_are_fitted(unlike):
    estimator, out = unlike
    own = {name: cl * u.uK**2 for name, cl in POL.items()}
    fits = [
        estimator.fit(out, {("cmb", "cmb"): own}),
        estimator.fit(out.select(fields="cmb"), own),
        estimator.fit(out, own, use=out.select(fields="cmb").labels),
    ]
    assert_allclose([fit.chi2 for fit in fits], fits[0].chi2)
    with pytest.raises(smh.InputError, match=r"cmb x count.*for some pairs alone"):
        estimator.fit(out, own)


@pytest.mark.parametrize("ending", ["fits", "ecsv", "json"])
def test_saving_and_reading_change_nothing(unlike, splits, tmp_path, ending):
    for i, out in enumerate((unlike[1], splits[1].combine({"s": ["a", "b"]}).select(lmin=7))):
        out.write(path := tmp_path / f"{i}.{ending}")
        found = smh.read_result(path)
        assert repr(found) == repr(out) == repr(pickle.loads(pickle.dumps(out)))
        assert_array_equal(found.covariance, out.covariance)
        assert (found.windows is not None) == (ending == "fits")
        if ending == "fits":
            assert_array_equal(*(through_windows(x, lambda *_: CL) for x in (found, out)))
    fits = [splits[0].fit(x, {("s", "s"): CL}, covariance=x.covariance) for x in (found, out)]
    assert_array_equal(fits[0].parameters, fits[1].parameters)


def test_files_that_an_earlier_release_would_misread_have_a_new_version(unlike, tmp_path):
    pol = smh.pol_spectra(IQU, bands=EDGES)
    old, new = [pol, pol["EE"]], [pol.select(["EE", "TT"]), unlike[1], unlike[1]["cmb", "count"]]
    for result in (*old, *new, new[-1]["ET"]):
        result.write(path := tmp_path / "out.json", overwrite=True)
        is_old = any(result is one for one in old)
        assert json.loads(path.read_text())["format_version"] == (1 if is_old else 2)
        assert repr(smh.read_result(path)) == repr(result)


@pytest.mark.parametrize("ending", ["fits", "ecsv"])
def test_a_null_test_is_saved_with_its_spectra(splits, tmp_path, ending):
    null = {("a", "b"): 0 * CL}
    fit = splits[0].fit(splits[0](theory=null), null)
    fit.write(tmp_path / f"fit.{ending}")
    found = smh.read_result(tmp_path / f"fit.{ending}")
    assert repr(found) == repr(fit) and found.dof == 3
    assert (smh.CrossSpectra(found.spectrum).windows is not None) == (ending == "fits")


def test_simulated_fields_are_correlated_on_any_executor():
    fields = {"a": field(SKY, None), "b": field(OTHER, CAP, fwhm="5deg", noise=1e7)}
    theory = {("a", "a"): CL, ("b", "b"): 1e8 * CL, ("a", "b"): -8e3 * CL}
    estimator = smh.CrossEstimator(fields, bands=EDGES)
    run = estimator.simulate(theory, 150)
    offsets, scatter = (run.mean - run.expected) / run.error, run.scatter / run.error
    assert np.abs(offsets).max() < 3.5 / np.sqrt(150) and abs(scatter.mean() - 1) < 0.1
    assert (run.expected[3:6] < -3 * run.error[3:6]).all()
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(estimator.simulate(theory, 4, executor=pool).power, run.power[:4])
    assert "offset" in repr(run) and len(run.plot().axes) == 3
    with pytest.raises(smh.InputError, match="exceeds the root"):
        estimator.simulate(theory | {("a", "b"): 2e4 * CL}, 2)


def test_printing_and_the_grid_of_plots(unlike):
    lines = repr(unlike[1]).splitlines()
    assert lines[1].startswith("cmb: IQU") and "beam 5 deg, no pixel window" in lines[1]
    assert "beam none, pixel window, in pure numbers" in lines[2] and len(lines) == 5 + 30
    first = repr(unlike[1]["count", "cmb"]["TE"]).splitlines()[0]
    assert "beam none x 5 deg, pixel window x no pixel window, maps in pure numbers x uK" in first
    titles = [ax.get_title() for ax in unlike[1].select(["TT", "ET"]).plot().axes]
    assert titles == ["cmb x cmb, TT", "cmb x count, TT", "cmb x count, ET", "count x count, TT"]


@pytest.mark.parametrize(
    ("fields", "options", "text"),
    [
        ([field(SKY)], {}, "dictionary by name"),
        ({"a": SKY}, {}, "wrap it"),
        ({"a": field(SKY), "b": field(hp.ud_grade(SKY, 4), None)}, {}, "differ in nside"),
        ({"a": field(SKY, pol_mask=CUT)}, {}, "field 'a': pol_mask"),
        ({"a": field(IQU[1:], stokes="T")}, {}, "Q and U alone"),
        ({"a": field(SKY), "b": field(SKY, fwhm="wide")}, {}, "field 'b': "),
        ({"a": field(SKY), "b": field(SKY, noise=-1)}, {}, "field 'b': noise"),
        ({"a": field(SKY)}, {"theory": {("a", "b"): CL}}, "'b', which is no field"),
        ({"a": field(SKY, unit="")}, {"theory": "planck"}, "the theory of a x a"),
    ],
)
def test_bad_input_names_its_field(fields, options, text):
    with pytest.raises(smh.InputError, match=text):
        smh.cross_spectra(fields, bands=EDGES, **options)
