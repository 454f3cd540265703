"""The guides' scripts run without a warning, and show what their text says."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import sphmexhat as smh

DOCS = Path(__file__).parents[1] / "docs"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a page's script in a scratch folder, and gives its variables."""
    monkeypatch.chdir(tmp_path)

    def run(page):
        (script,) = re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.S)
        exec(script, names := {})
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
