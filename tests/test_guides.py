"""The guides' scripts run without a warning, and show what their text says."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import sphmexhat as smh

pytestmark = pytest.mark.manual
DOCS = Path(__file__).parents[1] / "docs"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs one of a page's scripts in a scratch folder, and gives its variables."""
    monkeypatch.chdir(tmp_path)

    def run(page, place=0):
        scripts = re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.S)
        exec(scripts[place], names := {})
        return names

    return run


def test_first_analysis(run):
    names = run("guide.md")
    assert 0.001 < stats.chi2.sf(names["chi2"], names["good"].sum()) < 0.999
    np.testing.assert_allclose(smh.read_result("spectrum.ecsv").cl, names["spectrum"].cl)
    assert Path("spectrum.png").stat().st_size


def test_comparing_with_anafast(run):
    names = run("anafast.md")
    full, masked, bands = names["full"], names["masked"], names["bands"]
    np.testing.assert_allclose(full.anafast, full.cl, rtol=0.005)
    assert masked.anafast[-1] > masked.cl[-1] + masked.error[-1]
    assert (abs(bands.cl - bands.theory) < 4 * bands.error)[bands.reliable].all()
    assert Path("anafast.png").stat().st_size and Path("bands.png").stat().st_size


def test_comparing_six_spectra_with_anafast(run):
    np.random.seed(0)  # noqa: NPY002 (healpy draws from the global generator)
    bb = run("anafast.md", 1)["pol"]["BB"]
    assert (bb.anafast > 2 * bb.windows @ smh.planck_cl("BB")[:48]).all()
    assert (bb.anafast > bb.cl)[bb.reliable].all() and Path("six.png").stat().st_size
