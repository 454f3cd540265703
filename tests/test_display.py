"""Printed tables and figures that cannot be misread."""

import dataclasses
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from tests.checks import porous

pytestmark = porous
SIGMA = [2, 4, 8] * u.deg


def drawn(ax):
    """x and y of the first filled points."""
    return np.array(ax.containers[0].lines[0].get_data(), float)


def test_the_first_line_says_how_it_was_measured(sky, mask):
    options = {"fwhm": "30arcmin", "unit": "uK", "noise": 1, "remove_dipole": True}
    assert repr(smh.sky_spectrum(sky, mask, sigma=SIGMA, **options)).splitlines()[0] == (
        f"nside 32, f_sky {mask.mean():.3g}, beam 30 arcmin, pixel window, power in uK2; "
        "subtracted: mean, dipole, noise"
    )
    assert repr(smh.sky_spectrum(sky, sigma=SIGMA, pixwin=False)).splitlines()[0] == (
        "nside 32, f_sky 1, beam none, no pixel window, unit not stated; subtracted: mean"
    )


@pytest.mark.parametrize(("fwhm", "dl"), [(None, "dl"), ("2deg", "dl_eff")])
def test_each_printed_error_follows_its_value(sky, fwhm, dl):
    spectrum = smh.sky_spectrum(sky, sigma=SIGMA, fwhm=fwhm)
    names = repr(spectrum).splitlines()[1].split()
    assert names[2:4] == ["cl", "error"]
    assert [name for name in names if name.startswith("dl")] == [dl, f"{dl}_error"]
    relative = getattr(spectrum, f"{dl}_error") / getattr(spectrum, dl)
    assert_allclose(relative, spectrum.error / spectrum.cl)


def test_saved_columns_keep_the_places_that_they_had(tmp_path):
    released = Path(__file__).parent / "formats" / "spectrum-1.ecsv"
    smh.read_result(released).write(tmp_path / "new.ecsv")
    old, new = Table.read(released).colnames, Table.read(tmp_path / "new.ecsv").colnames
    assert new == [*old, "dl_error", "ell_eff", "dl_eff", "dl_eff_error"]


def test_a_flat_dl_is_recovered_at_ell_eff(sky):
    est = smh.SkyEstimator(nside=32, sigma=SIGMA, fwhm="4deg")
    flat = np.r_[0, 2 * np.pi / (np.arange(1, 96) * np.arange(2, 97))]
    spectrum = dataclasses.replace(est(sky), power=est.theory(flat))
    assert_allclose(spectrum.dl_eff, 1)
    assert spectrum.dl[0] > 1.5
    bare = smh.sky_spectrum(sky, sigma=SIGMA[1:], pixwin=False)
    assert_allclose(bare.ell_eff, bare.ell, rtol=1e-4)


def test_a_fit_is_drawn_with_its_residuals(cl, sky, mask):
    est = smh.SkyEstimator(mask, sigma=SIGMA, unit="uK")
    spectrum = est(sky, debias=True, theory=cl)
    fit = est.fit(spectrum, cl)
    main, low = fit.plot().figure.axes
    assert "amplitude" in main.get_title() and "K" in main.get_ylabel()
    error = fit.scatter / spectrum.bias
    assert_allclose(drawn(low)[1], (spectrum.cl - fit.parameters * spectrum.theory) / error)
    assert_allclose(error, fit.parameters * spectrum.error, rtol=0.1)  # as good as each estimate


def test_overplotting_keeps_the_legend(cl, sky):
    ax = smh.sky_spectrum(sky, sigma=SIGMA, theory=cl).plot()
    ax.plot([10, 20], [1e3, 1e3], label="mine")
    labels = {text.get_text() for text in ax.legend().get_texts()}
    assert labels == {"Mexican hat", "filtered theory", "mine"}


def test_negative_powers_are_limits(rng):
    spectrum = smh.grid_spectrum(rng.normal(size=(40, 40)), k=[0.05, 0.1, 0.2])
    spectrum = dataclasses.replace(spectrum, power=spectrum.power * [1, -1, 1])
    ax = spectrum.plot()
    assert ax.get_yscale() == "log" and np.isnan(drawn(ax)[1, 1])
    assert_allclose(ax.lines[-1].get_xydata(), [[0.1, 2 * spectrum.error[1]]])


def test_bands_show_their_edges(cl, sky, tmp_path):
    edges, centres = [2, 12, 22, 42], [6.5, 16.5, 31.5]
    spectrum = smh.sky_spectrum(sky, ell=centres, fwhm="1deg")
    assert spectrum.edges is None and spectrum.template_coefficients is None
    more = {"bands": edges, "templates": "digest", "template_coefficients": [0.5]}
    spectrum = dataclasses.replace(spectrum, meta=spectrum.meta | more)
    spectrum.write(tmp_path / "bands.fits")
    read = smh.read_result(tmp_path / "bands.fits")
    assert_array_equal(read.sigma, spectrum.sigma)
    assert_array_equal(read.dl_eff, read.dl)
    assert read.edges.tolist() == edges and read.template_coefficients.tolist() == [0.5]
    first, names, _, row = repr(read).splitlines()[:4]
    assert "3 bands" in first and first.endswith("templates")
    assert names.split()[:2] == ["ell_min", "ell_max"] and row.split()[:2] == ["2", "11"]
    ax, dl = read.plot(cl), cl[:42] * np.arange(42) * np.arange(1, 43) / (2 * np.pi)
    assert ax.get_xscale() == "linear"
    assert_allclose(ax.lines[-2].get_ydata(), [one.mean() for one in np.split(dl, edges)[1:-1]])
