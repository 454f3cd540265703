"""Printed tables and figures that cannot be misread."""

import dataclasses
import itertools
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from sphmexhat._plot.panels import plot_panels
from sphmexhat._plot.records import Chart, Points
from sphmexhat._studies.demo import acoustic_peaks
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


def test_bands_print_one_error_of_cl_and_save_both(sky, tmp_path):
    bands = smh.sky_spectrum(sky, bands=20)
    assert "error_fsky" not in repr(bands) + bands._repr_html_()
    bands.write(tmp_path / "bands.ecsv")
    assert_allclose(Table.read(tmp_path / "bands.ecsv")["error_fsky"], bands.error_fsky)
    assert "error_fsky" in repr(smh.sky_spectrum(sky, sigma=SIGMA))


def test_the_demos_filters_lie_on_their_own_theory():
    peaks = acoustic_peaks(64, 30, 0, False)
    (line,) = [one for one in peaks.plot().lines if one.get_label() == "filtered theory"]
    ell, theory = peaks.broad.ell, peaks.broad.theory
    assert_allclose(np.interp(ell, *line.get_data()), ell * (ell + 1) * theory / 2 / np.pi, 2e-3)


def spoilt(spectrum, factor, reliable=(True, True, False)):
    """The spectrum with its last scale's power, theory and error far off."""
    factors = np.array([1, 1, factor])
    return dataclasses.replace(
        spectrum,
        power=spectrum.power * factors**3,
        theory=spectrum.theory * factors**2,
        covariance=spectrum.covariance * np.outer(factors, factors),
        reliable=np.array(reliable),
    )


def limits(ax):
    return [(panel.get_yscale(), panel.get_ylim()) for panel in ax.figure.axes]


@pytest.mark.parametrize("factor", [100, -100, 0.01])
def test_unreliable_points_set_no_limits(cl, sky, rng, factor):
    halves = smh.hemispheres(sky, sigma=SIGMA, theory=cl)
    image = smh.grid_spectrum(rng.normal(size=(40, 40)), k=[0.05, 0.1, 0.2], theory=np.ones_like)
    bands = smh.sky_spectrum(sky, bands=[2, 20, 40, 60], theory=cl)
    for plot in (
        lambda by: dataclasses.replace(
            halves, north=spoilt(halves.north, by), south=spoilt(halves.south, 1)
        ).plot(),
        lambda by: spoilt(image, by).plot(),
        lambda by: spoilt(bands, by).plot(),
    ):
        assert limits(plot(factor)) == limits(plot(1))


def test_points_out_of_view_are_marked_and_the_axes_still_grow(cl, sky):
    spectrum = smh.sky_spectrum(sky, sigma=SIGMA, theory=cl)
    ax = spoilt(spectrum, 100).plot()

    def carets():
        ax.figure.canvas.draw()
        return [x for line in ax.lines if line.get_marker() in (6, 7) for x in line.get_xdata()]

    assert carets() == [spectrum.ell[2]] and ax.get_xlim()[0] < spectrum.ell[2]
    ax.plot([10], [1e12])
    assert ax.get_ylim()[1] > 1e12 and carets() == []
    assert spoilt(spectrum, 100, [False] * 3).plot().get_ylim()[1] > 1e6 * spectrum.dl[2]


@pytest.mark.filterwarnings("ignore:.*leak")
@pytest.mark.parametrize("name", ["EE", "BB"])
def test_a_study_of_polarisation_says_so(rng, name):
    qu, *sims = rng.normal(size=(11, 2, 12 * 8**2))
    options = {"spectrum": name, "sigma": "10deg", "pixwin": False}
    scan = smh.scan_hemispheres(qu, axes=12, **options)
    discs = {"radius": "30deg", "axes": 12, "sims": sims}
    for figure in (
        smh.hemispheres(qu, **options).plot().figure,
        scan.plot(),
        scan.significance(sims=sims).plot(),
        smh.local_variance(qu, **discs, **options).plot(),
        smh.local_variance(qu, **discs, spectrum=name).plot(),
    ):
        titles = [ax.get_title() for ax in figure.axes if ax.get_title()]
        assert titles and all(title.startswith(f"{name}, ") for title in titles)


@pytest.mark.parametrize(("count", "columns"), [(1, 1), (3, 3), (4, 2), (6, 3), (10, 4)])
def test_panels_fill_a_grid_without_overlaps(count, columns):
    x, one = np.arange(10.0, 60, 10), np.ones(5)
    charts = [
        Chart(
            [Points("data", x, x, one, one > 0, x if i % 3 else None)], "l", "D", False, title="T"
        )
        for i in range(count)
    ]
    figure = plot_panels(charts, None)
    figure.draw_without_rendering()
    mains = [ax for ax in figure.axes if ax.get_title()]
    assert len(mains) == count and len({ax.get_position().x0.round(3) for ax in mains}) == columns
    assert min(ax.bbox.width for ax in mains) > 2 * figure.dpi
    assert sum(bool(ax.get_xlabel()) for ax in figure.axes) == columns
    (legend,) = figure.legends
    assert len(legend.get_texts()) == min(count, 2)
    boxes = [one.get_tightbbox() for one in (*figure.axes, legend)]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_the_citation_has_the_packages_version():
    citation = (Path(__file__).parents[1] / "CITATION.cff").read_text("utf-8")
    assert f"\nversion: {smh.__version__}\n" in citation
