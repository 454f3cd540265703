"""Nothing is lost: every result reopens whole, and no output harms an input."""

import dataclasses
import json
import stat
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_array_equal

import sphmexhat as smh
from sphmexhat import read_result
from tests.checks import porous

pytestmark = [porous, pytest.mark.usefixtures("quick_errors")]
ENDINGS = ["ecsv", "fits", "json"]
RELEASED = Path(__file__).parent / "formats"


def assert_same(a, b):
    assert type(a) is type(b)
    if isinstance(a, smh.Spectra):
        assert list(a) == list(b) and a.failures == b.failures
        for label in a:
            assert_same(a[label], b[label])
    elif dataclasses.is_dataclass(a):
        for field in dataclasses.fields(a):
            if not field.name.startswith("_"):
                assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, np.ndarray):
        assert_array_equal(a, b, strict=True)
    else:
        assert a == b


@pytest.fixture(scope="module")
def results(cl):
    sky, time = smh.simulate_sky(cl, 8), np.arange(50.0)
    options = {"sigma": [10, 20] * u.deg, "unit": "uK_RJ"}
    est = smh.SkyEstimator(smh.masks.latitude_cut(8, "20deg"), **options)
    regions = {"west": ((270, 40), "80deg"), "east": ((90, -40), "80deg")}
    curves = {
        'r "é\n': (time * u.d, np.sin(time), np.full(50, 0.1)),
        "g": (time * u.d, np.cos(time / 2)),
    }
    return {
        "spectrum": (spectrum := est(sky, theory=cl, noise=4, debias=True)),
        "fit": est.fit(spectrum, "powerlaw"),
        "simulation": est.simulate(cl, 2),
        "regions": smh.region_spectra(sky, regions=regions, noise=4, **options),
        "groups": smh.series_spectra(curves, k=[0.1, 0.2]),
    }


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("name", ["spectrum", "fit", "simulation", "regions", "groups"])
def test_every_result_reopens_whole(results, tmp_path, name, ending):
    results[name].write(path := tmp_path / f"out.{ending}")
    assert_same(read_result(path), results[name])
    assert repr(read_result(path)) == repr(results[name])


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("name", ["spectrum", "fit", "simulation", "regions", "groups"])
def test_what_the_release_wrote_opens_whole(name, ending):
    result = read_result(RELEASED / f"{name}-1.{ending}")
    assert_same(result, read_result(RELEASED / f"{name}-1.json"))
    written, now = Table.read(RELEASED / f"{name}-1.ecsv"), result.to_table()
    for column in set(written.colnames) - {"covariance", "power"} | {*now.colnames} & {"power"}:
        assert now[column].tolist() == written[column].tolist(), column


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_selection_of_format_2_opens_whole_and_is_fitted(ending):
    """The first releases would take its rows for those of EE, BB and EB, in that order."""
    saved = read_result(RELEASED / f"selection-2.{ending}")
    assert_same(saved, read_result(RELEASED / "selection-2.json"))
    assert list(saved) == ["BB", "EE"] and (saved.windows is None) == (ending != "fits")
    assert_array_equal(saved.joint.cl, Table.read(RELEASED / "selection-2.ecsv")["cl"])
    est = smh.PolEstimator(nside=8, stokes="QU", bands=[2, 9, 16], pixwin=False)
    model = {"EE": np.full(24, 4.0), "BB": np.ones(24)}
    fit = est.fit(saved, model)
    assert abs(fit.parameters[0] - 1) < 3 * fit.errors[0] < 0.3 and fit.probability > 0.01


def test_other_files_are_refused(results, tmp_path):
    results["fit"].write(path := tmp_path / "fit.json")
    with pytest.raises(smh.InputError, match="but a Fit: use read_result"):
        smh.Spectrum.read(path)
    for kind in ("Unheard", "read_map"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format": f"sphmexhat.{kind}"}))
        with pytest.raises(smh.InputError, match="upgrade"):
            read_result(path)
    with pytest.raises(smh.InputError, match="not a saved result"):
        read_result(RELEASED / "checkpoint-1.json")


def test_overwriting_keeps_the_mode(results, tmp_path):
    (path := tmp_path / "out.json").touch()
    path.chmod(0o640)
    results["spectrum"].write(path, overwrite=True)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_an_input_under_a_tilde_is_not_overwritten(cli, sky, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    Table({"T": sky}, meta={"ORDERING": "RING"}).write(path := tmp_path / "m.fits")
    before = path.read_bytes()
    for output in ("~/m.fits", "m.fits"):
        assert "also an input" in cli("sky", "~/m.fits", "-o", output, "--overwrite", status=2)[1]
    assert path.read_bytes() == before
