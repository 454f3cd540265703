import os
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import settings

import sphmexhat as smh
from sphmexhat._cli import main
from sphmexhat._estimators.sky.pipeline import SkyPipeline
from tests.reference import synfast

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")


def pytest_configure(config):
    if config.getoption("numprocesses", None):  # the workers already fill the cores
        os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def data():
    """The folder of public data files."""
    if not os.environ.get("SPHMEXHAT_TEST_DATA"):
        pytest.skip("SPHMEXHAT_TEST_DATA is not set")
    return Path(os.environ["SPHMEXHAT_TEST_DATA"]).resolve()


@pytest.fixture(scope="session")
def cl():
    return smh.planck_cl()


@pytest.fixture(scope="session")
def sky(cl):
    """A CMB map at nside 32. It is read-only, which shows that inputs are never modified."""
    values = synfast(cl, 32, 1, smh.pixel_window(32))
    values.flags.writeable = False
    return values


@pytest.fixture(scope="session")
def mask():
    values = smh.masks.latitude_cut(32, "13deg") & smh.masks.random_sources(32, 20, "3deg")
    values.flags.writeable = False
    return values


@pytest.fixture
def rng():
    return np.random.default_rng(2012)


@pytest.fixture(scope="session", autouse=True)
def effort_of_large_maps():
    """Small maps get many more random probes than large ones, which would take most of the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sphmexhat._core.window_store._CHEAP_WORK", 1e6)
        patch.setattr("sphmexhat._core.statistic.Statistic.row_work", 6e5)
        yield


@pytest.fixture
def quick_errors(monkeypatch):
    """For a test that is not about errors: on the sky, the quick ones are given unchecked."""
    monkeypatch.setattr(SkyPipeline, "tests_errors", False)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in a scratch folder, checks its status, and gives its two streams."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        found = main([str(word) for word in words])
        out, err = capsys.readouterr()
        assert found == status, err
        if status == 2:
            assert err.count("sphmexhat: error:") == 1 and "Traceback" not in err
        return out, err

    return run


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def pytest_make_parametrize_id(val):
    """Gzipped bytes hold the time, and parallel workers must agree on the tests' names."""
    return "bytes" if isinstance(val, bytes) else None
