"""SACC files, read as a likelihood would: with the sacc library alone."""

import json
import sys

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from tests.checks import porous
from tests.reference import synfast, synfast_iqu
from tests.test_cross import (
    CL,
    CUT,
    EDGES,
    IQU,
    NOISE,
    NSIDE,
    OTHER,
    POL,
    SKY,
    field,
)

sacc = pytest.importorskip("sacc")
pytestmark = [porous, pytest.mark.usefixtures("quick_errors")]
TRUE = {"cl_00": CL, "cl_ee": POL["EE"], "cl_bb": POL["BB"], "cl_0e": POL["TE"], "cl_e0": POL["TE"]}
OPTIONS = {"bands": EDGES, "pixwin": False}


@pytest.fixture
def saved(tmp_path):
    def saved(result):
        result.write(tmp_path / "bands.sacc", overwrite=True)
        return sacc.Sacc.load_fits(str(tmp_path / "bands.sacc"))

    return saved


def predicted(file, true=TRUE, leaks=True):
    """The mean of the data vector, for these C_l by data type and with the tracers' beams."""
    model, labels = np.zeros(len(file)), json.loads(file.metadata["leak_labels"]) * leaks
    for kind in file.get_data_types():
        for tracers in file.get_tracer_combinations(kind):
            rows = file.indices(kind, tracers)
            window = file.get_bandpower_windows(rows)
            beam = np.prod([file.tracers[name].beam for name in tracers], axis=0)
            model[rows] = window.weight.T @ (true.get(kind, 0 * CL) * beam)[window.values]
            bands = [file.data[row]["window_ind"] for row in rows]
            for i, (*label, source) in enumerate(labels):
                if label == [kind, *tracers]:
                    block = file.metadata["leak_windows"][i][:, bands]
                    model[rows] += block.T @ true.get(source, 0 * CL)
    return model


def chi2(residual, covariance):
    return residual @ np.linalg.solve(covariance, residual)


def assert_same_chi2(file, joint, **options):
    theirs = chi2(file.mean - predicted(file, **options), file.covariance.dense)
    assert_allclose(theirs, chi2(joint.cl - joint.expected, joint.covariance), rtol=1e-9)


def test_one_spectrum_has_its_beam_taken_out_once(saved):
    beam = hp.gauss_beam(np.radians(8), CL.size - 1) * smh.pixel_window(NSIDE)
    estimator = smh.SkyEstimator(CUT, bands=EDGES, fwhm="8deg", unit="uK")
    spectrum = estimator(synfast(CL, NSIDE, 1, beam), theory=CL)
    file = saved(spectrum)
    assert_same_chi2(file, spectrum)
    assert_allclose(file.get_ell_cl("cl_00", "map_s0", "map_s0"), [spectrum.ell, spectrum.cl])
    tracer = file.tracers["map_s0"]
    assert (tracer.quantity, tracer.spin, tracer.map_unit) == ("cmb_temperature", 0, "uK")
    assert_allclose(tracer.beam_extra["divided_out"], beam)
    fit = estimator.fit(spectrum, CL, covariance=spectrum.covariance)
    residual = file.mean - fit.parameters[0] * predicted(file)
    assert_allclose(chi2(residual, file.covariance.dense), fit.chi2)
    assert_same_chi2(saved(spectrum.select(lmin=7)), spectrum.select(lmin=7))
    assert file.metadata["format_version"] == 1 and "beam 8 deg" in file.metadata["description"]


@pytest.mark.filterwarnings("ignore:a SACC window holds no leak")
def test_many_fields_selected_combined_and_read_back(saved, tmp_path):
    fields = {
        "a": field(IQU[1:] + NOISE[:2] / 9, unit="uK"),
        "n(z) β": field(IQU[0], unit=""),
        "b": field(IQU[1:] + NOISE[1:] / 9, unit="uK", fwhm="1deg"),
    }
    out = smh.cross_spectra(fields, bands=EDGES, theory=POL)
    file = saved(out)
    assert_array_equal(file.mean, out.cl)
    assert_same_chi2(file, out)
    assert {name: (one.spin, one.quantity) for name, one in file.tracers.items()} == {
        "a_s2": (2, "cmb_polarization"),
        "n(z) \\u03b2_s0": (0, "generic"),
        "b_s2": (2, "cmb_polarization"),
    }
    both = out.combine({"p": ["a", "b"]})
    both.write(tmp_path / "both.fits")
    parts = [out["b", "a"]["EB"], out.select(["BB", "ET"], lmax=11)]
    for part in (*parts, smh.read_result(tmp_path / "both.fits")):
        assert_same_chi2(saved(part), part)
    assert_array_equal(saved(parts[0]).get_ell_cl("cl_eb", "b_s2", "a_s2")[1], parts[0].cl)
    with pytest.raises(smh.InputError, match="no joint covariance"):
        saved(out["a", "b"])


def test_the_leak_of_e_into_b_is_kept_and_announced_and_debias_removes_it(saved):
    ee = np.where(CL > 0, 100 / (np.arange(CL.size) + 1.0) ** 3, 0)
    theory = {"EE": ee, "BB": CL / 300}
    true = {"cl_ee": ee, "cl_bb": CL / 300}
    maps = synfast_iqu([CL, ee, CL / 300, 0 * CL], NSIDE, 1)[1:]
    estimator = smh.PolEstimator(CUT, stokes="QU", **OPTIONS)
    pol = estimator(maps, theory=theory, exact_errors=True)
    for part in (pol["BB"], pol):
        with pytest.warns(smh.SphmexhatWarning, match="no leak.*BB of map_s2 x map_s2.*debias"):
            file = saved(part)
        assert_same_chi2(file, getattr(part, "joint", part), true=true)
    saved(pol.select("EE"))  # too little B leaks into E for a warning
    lost = (predicted(file, true) - predicted(file, true, leaks=False)) / pol.joint.error
    assert np.abs(lost).max() > 0.1
    debiased = estimator.debias(pol, theory)
    for leaks in (True, False):
        assert_same_chi2(saved(debiased), debiased.joint, true=true, leaks=leaks)


def test_one_sky_seen_twice(saved):
    other = IQU + NOISE / 9
    pol = smh.pol_spectra(IQU, other=other, other_fwhm="1deg", theory=POL, **OPTIONS)
    file = saved(pol)
    assert_same_chi2(file, pol.joint)
    assert_array_equal(file.get_ell_cl("cl_e0", "map_s2", "other_s0")[1], pol["ET"].cl)
    assert file.tracers["other_s2"].beam_extra["divided_out"][-1] < 1


def test_unreliable_rows_are_tagged_and_empty_ones_left_out(saved):
    north = smh.masks.hemisphere(NSIDE, (0, 90))
    out = smh.cross_spectra({"n": field(SKY, north), "s": field(OTHER, ~north)}, bands=[2, 12, 22])
    with pytest.warns(smh.SphmexhatWarning) as caught:
        file = saved(out)
    assert [str(one.message)[:33] for one in caught] == [
        "2 of the 6 bands have no value, a",
        "2 of the 4 bands are unreliable, ",
    ]
    file.keep_selection(reliable=1)
    assert_array_equal(file.mean, out.cl[out.reliable])
    assert_allclose(file.covariance.dense.diagonal(), out.error[out.reliable] ** 2)


def test_refusals_name_their_remedy(tmp_path, monkeypatch):
    with pytest.raises(smh.InputError, match="measure with bands="):
        smh.sky_spectrum(SKY, ell=[6]).write(tmp_path / "a.sacc")
    spectrum = smh.sky_spectrum(SKY, **OPTIONS)
    spectrum.write(tmp_path / "a.ecsv")
    with pytest.raises(smh.InputError, match="save it as FITS"):
        smh.read_result(tmp_path / "a.ecsv").to_sacc()
    spectrum.write(tmp_path / "a.sacc")
    with pytest.raises(FileExistsError):
        spectrum.write(tmp_path / "a.sacc")
    monkeypatch.setitem(sys.modules, "sacc", None)
    with pytest.raises(smh.InputError, match=r"\[sacc\] extra"):
        spectrum.write(tmp_path / "b.sacc")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.ecsv", "a.sacc"]
