"""Simulations, on every executor, and their checkpoints."""

import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from sphmexhat._core.operator import MaskFactors
from tests.checks import assert_mean

COMMAND = ["simulate", "--nside", "16", "--sigma", "5deg", "10deg", "--noise", "100", "--seed", "4"]
PROGRAM = [sys.executable, "-m", "sphmexhat", *COMMAND]


@pytest.fixture(scope="module")
def est(mask):
    return smh.SkyEstimator(mask, sigma=[2, 6] * u.deg, fwhm="2deg", other_fwhm="3deg")


def serial(count):
    est = smh.SkyEstimator(nside=16, sigma=[5, 10] * u.deg)
    return est.simulate(smh.planck_cl(), count, seed=4, noise=100).power


@pytest.mark.parametrize("options", [{}, {"noise": 3000}, {"noise": 3000, "cross": True}])
def test_mean_and_scatter_match_the_predictions(cl, est, options):
    run = est.simulate(cl, 300, seed=1, **options)
    assert_mean(run.power, run.expected, 0.01)
    assert (np.abs(run.scatter / run.error - 1) < 0.15 + 3 / np.sqrt(600)).all()
    assert_allclose(run.covariance, np.cov(run.power.T))


def test_each_realisation_has_its_own_seed(cl, est):
    longer = est.simulate(cl, 6, seed=1).power
    assert_array_equal(est.simulate(cl, 3, seed=1).power, longer[:3])
    assert not np.isin(est.simulate(cl, 6, seed=2).power, longer).any()


def test_processes_give_the_same_bits(cl, est):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_array_equal(est.simulate(cl, 20, executor=pool).power, est.simulate(cl, 20).power)


def test_a_worker_does_the_masks_work_once_on_one_thread(cl, est, monkeypatch):
    expected, threads, build = est.simulate(cl, 40).power, [], MaskFactors.build

    def counting(smoother, mask):
        threads.append(smoother.sky.threads)
        return build(smoother, mask)

    monkeypatch.setattr(MaskFactors, "build", counting)
    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(est.simulate(cl, 40, executor=pool).power, expected)
    assert threads == [1, 1]  # one for each scale


def test_dask(cli):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "scheduler_port": 0}
    with distributed.LocalCluster(dashboard_address=None, **options) as cluster:
        cli(*COMMAND, "-n", 30, "--dask", cluster.scheduler_address, "-o", "run.fits")
    assert_array_equal(smh.Simulation.read("run.fits").power, serial(30))


def test_mpi(tmp_path):
    pytest.importorskip("mpi4py")
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    if (mpiexec := shutil.which("mpiexec", path=search)) is None:
        pytest.skip("mpiexec is not installed")
    loopback = {"UCX_TLS": "self,sm", "FI_TCP_IFACE": "lo", "HYDRA_IFACE": "lo"}
    done = subprocess.run(
        [mpiexec, "-n", "3", *PROGRAM, "-n", "30", "--mpi", "-o", tmp_path / "run.json"],
        env=os.environ | loopback, capture_output=True, text=True, timeout=200, check=True,
    )  # fmt: skip
    assert done.stdout.count("30 realisations") == 1
    assert_array_equal(smh.Simulation.read(tmp_path / "run.json").power, serial(30))


def test_a_killed_run_resumes_to_the_same_result(cli, tmp_path):
    options = ["-n", "1500", "--checkpoint", str(saved := tmp_path / "saved.json")]
    with subprocess.Popen([*PROGRAM, *options, "--workers", "2"]) as process:
        while not saved.exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert 0 < len(json.loads(saved.read_text())["columns"]["realisation"]) < 1500
    cli(*COMMAND, *options, "-o", "run.ecsv")
    assert_array_equal(smh.Simulation.read("run.ecsv").power, serial(1500))


def test_a_checkpoint_is_used_and_guards_its_settings(cl, mask, est, tmp_path, monkeypatch):
    path = tmp_path / "saved"
    first = est.simulate(cl, 4, checkpoint=path).power
    before = path.read_bytes()
    other = smh.SkyEstimator(mask & mask[::-1], sigma=est.sigma, fwhm="2deg", other_fwhm="3deg")
    for changed, words in [
        (lambda: est.simulate(cl, 4, seed=1, checkpoint=path), "seed"),
        (lambda: est.simulate(cl * 1.001, 4, checkpoint=path), "theory"),
        (lambda: est.simulate(cl, 4, noise=1, checkpoint=path), "noise"),
        (lambda: other.simulate(cl, 4, checkpoint=path), "mask_digest"),
    ]:
        with pytest.raises(ValueError, match=f"other settings.*{words}"):
            changed()
    monkeypatch.setattr("sphmexhat._runs.parallel._realise", None)
    assert_array_equal(est.simulate(cl, 2, checkpoint=path).power, first[:2])
    assert path.read_bytes() == before


def test_another_file_is_never_taken_for_a_checkpoint(cl, est, tmp_path):
    (path := tmp_path / "notes.txt").write_text("precious")
    with pytest.raises(ValueError, match="not a saved Checkpoint"):
        est.simulate(cl, 2, checkpoint=path)
    assert path.read_text() == "precious"


def test_bad_runs_are_refused(cl, est):
    with pytest.raises(ValueError, match="negative power"):
        est.simulate(-cl, 2)
    with pytest.raises(ValueError, match="count=0"):
        est.simulate(cl, 0)
    with pytest.raises(ValueError, match="get_executor"):
        est.simulate(cl, 2, executor="tcp://127.0.0.1:1")
