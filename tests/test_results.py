"""Results as tables, files and figures."""

import csv
import dataclasses
import json
import pickle
from pathlib import Path

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from tests.checks import porous

pytestmark = porous
ENDINGS = ["ecsv", "fits", "json"]
RELEASED = Path(__file__).parent / "formats"
NASTY = '=cmd|"<b>é$\\frac$\n'


@pytest.fixture(scope="module")
def spectra(cl, sky, mask):
    rng, sigma = np.random.default_rng(0), [8, 1, 4] * u.deg
    return {
        "full": smh.compare_anafast(
            sky * u.uK, mask, sigma=sigma, theory=cl, noise=9, beam=np.ones(99)
        ),
        "one": smh.sky_spectrum(sky, mask, sigma="2deg", other=sky, debias=True),
        "grid": smh.grid_spectrum(rng.random((20, 20)) * u.ct, spacing="2 arcsec").corrected(-3),
        "nan": smh.series_spectrum(np.arange(50) * u.s, rng.random(50), np.ones(50), k=[0.1, 9]),
    }


def assert_same(a, b):
    for field in dataclasses.fields(a):
        x, y = getattr(a, field.name), getattr(b, field.name)
        if isinstance(x, np.ndarray):
            assert_array_equal(x, y, strict=True)
        elif not field.name.startswith("_"):
            assert x == y, field.name


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("name", ["full", "one", "grid", "nan"])
def test_spectra_round_trip(spectra, tmp_path, name, ending):
    spectra[name].write(path := tmp_path / f"out.{ending}")
    read = smh.Spectrum.read(path)
    assert_same(read, spectra[name])
    assert read.sigma.unit == spectra[name].sigma.unit and repr(read) == repr(spectra[name])
    assert [file.name for file in tmp_path.iterdir()] == [path.name]


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("count", [1, 3])
def test_simulations_round_trip(cl, tmp_path, ending, count):
    run = smh.SkyEstimator(nside=4, sigma="40deg", unit="uK").simulate(cl, count)
    run.write(tmp_path / f"run.{ending}")
    read = smh.Simulation.read(tmp_path / f"run.{ending}")
    assert_same(read, run)
    assert_array_equal(read.expected, run.expected)


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.filterwarnings("ignore:the measured power")  # the map is no CMB
def test_format_1_still_opens(cl, ending, quick_errors):
    """The files in formats/ were written by release 0.1.0, and must never be regenerated."""
    spectrum = smh.Spectrum.read(RELEASED / f"spectrum-1.{ending}")
    assert_same(spectrum, smh.Spectrum.read(RELEASED / "spectrum-1.json"))
    est = smh.SkyEstimator(smh.masks.latitude_cut(8, "20deg"), sigma=[10, 20] * u.deg, unit="uK")
    again = est(np.sin(np.arange(768) / 40) * 100, theory=cl, noise=4)
    assert_allclose([spectrum.cl, spectrum.error], [again.cl, again.error], rtol=1e-3)
    assert spectrum.unit == u.uK**2 and est.debias(spectrum, cl).meta["debiased"]
    assert smh.Simulation.read(RELEASED / f"simulation-1.{ending}").power.shape == (3, 2)


def test_format_1_checkpoint_still_resumes(cl, tmp_path):
    (path := tmp_path / "saved.json").write_bytes((RELEASED / "checkpoint-1.json").read_bytes())
    est = smh.SkyEstimator(smh.masks.latitude_cut(8, "20deg"), sigma=[10, 20] * u.deg, unit="uK")
    saved = smh.Simulation.read(RELEASED / "simulation-1.json").power
    assert_allclose(est.simulate(cl, 4, checkpoint=path).power[:3], saved)


def test_other_programs_read_the_files(spectra, tmp_path):
    for ending in ("ecsv", "fits", "csv"):
        spectra["full"].write(tmp_path / f"out.{ending}")
        table = Table.read(tmp_path / f"out.{ending}")
        for name in ("ell", "cl", "dl", "error", "error_fsky", "theory", "noise", "anafast"):
            assert_array_equal(table[name], getattr(spectra["full"], name))
        assert table["cl"].unit == (None if ending == "csv" else u.uK**2)


def test_newer_and_foreign_files_are_refused(spectra, tmp_path):
    spectra["one"].write(path := tmp_path / "out.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 3}))
    with pytest.raises(ValueError, match="upgrade"):
        smh.Spectrum.read(path)
    spectra["one"].write(path := tmp_path / "out.csv")
    with pytest.raises(ValueError, match="not a saved Spectrum"):
        smh.Spectrum.read(path)


def test_a_failed_write_loses_nothing(spectra, tmp_path, monkeypatch):
    (path := tmp_path / "out.json").write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite"):
        spectra["one"].write(path)

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(ValueError, match="No space left"):
        spectra["one"].write(path, overwrite=True)
    assert path.read_text() == "precious" and list(tmp_path.iterdir()) == [path]


def test_a_spectrum_is_immutable_and_pickles(spectra):
    spectrum = spectra["full"]
    for name in ("sigma", "k", "power", "error", "covariance", "reliable", "dl"):
        assert not getattr(spectrum, name).flags.writeable
    with pytest.raises(dataclasses.FrozenInstanceError):
        spectrum.power = 0
    with pytest.raises(TypeError, match="immutable"):
        spectrum.meta["nside"] = 1
    assert_same(pickle.loads(pickle.dumps(spectrum)), spectrum)
    assert not pickle.loads(pickle.dumps(spectrum)).power.flags.writeable
    assert not hasattr(spectra["grid"], "ell")


def test_users_text_stays_text(rng, tmp_path):
    found = smh.series_spectra(dict.fromkeys([NASTY, "b"], (np.arange(50), rng.random(50))), k=0.1)
    assert "<b>" not in found._repr_html_() and len(repr(found).splitlines()) == 5
    for ending in (*ENDINGS, "csv"):
        found.write(tmp_path / f"out.{ending}")
    with (tmp_path / "out.csv").open(encoding="utf-8") as file:
        assert list(csv.reader(file))[1][0].startswith("'=cmd")
    assert Table.read(tmp_path / "out.fits")["group"][0].startswith('=cmd|"<b>\\xe9')
    assert json.loads((tmp_path / "out.json").read_text())["columns"]["group"][0] == NASTY
    found.plot().figure.canvas.draw()  # as mathematics, the label would not parse


def test_plot_shows_dl_residuals_and_hollow_scales(cl, sky, mask, spectra):
    spectrum = smh.sky_spectrum(sky, mask, sigma=[8, 1, 4] * u.deg, fwhm="1deg")
    main, low = spectrum.plot(cl).figure.axes
    filled, hollow = (bars.lines[0] for bars in main.containers)
    assert_allclose(filled.get_ydata().astype(float), spectrum.dl_eff[[0, 2]])
    assert hollow.get_markerfacecolor() == "white" and hollow.get_xdata() == spectrum.ell_eff[1]
    theory = smh.SkyEstimator(mask, sigma=spectrum.sigma, fwhm="1deg").theory(cl)
    assert_allclose(
        low.containers[0].lines[0].get_ydata().astype(float),
        ((spectrum.cl - theory) / spectrum.error)[[0, 2]],
    )
    figure, ax = plt.subplots()
    assert spectra["full"].plot(ax=ax, label="a") is spectrum.plot(theory, ax=ax, label="b") is ax
    assert len(figure.axes) == 2 and len(ax.get_legend().get_texts()) == 6


def test_filtered_maps_are_drawn_with_east_to_the_left(sky):
    est = smh.SkyEstimator(smh.masks.disc(32, (90, 40), "30deg"), sigma="4deg")
    rows, columns = np.nonzero(~est.plot_filtered(sky).axes[0].images[0].get_array().mask)
    assert rows.min() > 250 and columns.max() < 500
