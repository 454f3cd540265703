"""Simulations, on every executor, and their checkpoints."""

import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from copy import deepcopy
from pathlib import Path
from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from sphmexhat._base import limits
from sphmexhat._core.operator import MaskFactors
from sphmexhat._runs import workers
from tests.checks import assert_mean

COMMAND = ["simulate", "--nside", "16", "--sigma", "5deg", "10deg", "--noise", "100", "--seed", "4"]
PROGRAM = [sys.executable, "-m", "sphmexhat", *COMMAND]


@pytest.fixture(scope="module")
def est(mask):
    return smh.SkyEstimator(mask, sigma=[2, 6] * u.deg, fwhm="2deg", other_fwhm="3deg")


def serial(count, **options):
    est = smh.SkyEstimator(nside=16, sigma=[5, 10] * u.deg)
    return est.simulate(smh.planck_cl(), count, seed=4, noise=100, **options).power


@pytest.mark.parametrize("options", [{}, {"noise": 3000}, {"noise": 3000, "cross": True}])
def test_mean_and_scatter_match_the_predictions(cl, est, options):
    run = est.simulate(cl, 150, seed=1, **options)
    assert_mean(run.power, run.expected, 0.01)
    assert (np.abs(run.scatter / run.error - 1) < 0.15 + 3 / np.sqrt(300)).all()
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


def saved_count(path):
    return len(json.loads(path.read_text())["columns"]["realisation"])


def wait_for(path, process):
    while not path.exists() and process.poll() is None:
        time.sleep(0.01)


def test_dask(cli, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "scheduler_port": 0}
    saved = tmp_path / "saved.json"
    with distributed.LocalCluster(dashboard_address=None, **options) as cluster:
        on_dask = ["--dask", cluster.scheduler_address]
        cli(*COMMAND, "-n", 30, *on_dask, "--worker-threads", 2, "-o", "run.fits")
        with distributed.Client(cluster) as client:
            sizes = client.run(lambda: sys.modules["ducc0"].misc.thread_pool_size())
        assert list(sizes.values()) == [2]
        endless = [*PROGRAM, "-n", "1000000", *on_dask, "--checkpoint", saved]
        process = subprocess.Popen(endless, stderr=subprocess.PIPE, text=True)
        wait_for(saved, process)
    with process:  # its scheduler has gone
        try:
            (line,) = process.communicate(timeout=100)[1].splitlines()
        finally:
            process.kill()
    assert process.returncode == 2
    assert "lost" in line and "again to resume" in line and saved_count(saved)
    assert_array_equal(smh.Simulation.read("run.fits").power, serial(30))


def test_a_result_that_dask_fetches_and_then_finds_lost_is_made_again():
    cascade = pytest.importorskip("distributed.cfexecutor")._cascade_future.__wrapped__

    class Losing(ThreadPoolExecutor):
        losses = 12

        def submit(self, *task):
            found = super().submit(*deepcopy(task))  # as one that is sent elsewhere
            self.losses -= 1
            if self.losses < 0:
                return found
            lost = SimpleNamespace(status="lost", _result=lambda raiseit: None)
            next(steps := cascade(lost, future := Future()))
            with pytest.raises(StopIteration):
                steps.send(found.result())
            return future

    with Losing(1) as executor:
        assert_array_equal(serial(10, executor=executor), serial(10))


def test_mpi_saves_and_exits_on_ctrl_c_then_resumes(tmp_path):
    pytest.importorskip("mpi4py")
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    if (mpiexec := shutil.which("mpiexec", path=search)) is None:
        pytest.skip("mpiexec is not installed")
    loopback = {"UCX_TLS": "self,sm", "FI_TCP_IFACE": "lo", "HYDRA_IFACE": "lo"}
    options = {"env": os.environ | loopback, "stdout": -1, "stderr": -1, "text": True}
    saved = tmp_path / "saved.json"
    command = [mpiexec, "-n", "3", *PROGRAM, "--mpi", "--checkpoint", saved]
    with subprocess.Popen([*command, "-n", "1000000"], **options) as process:
        try:
            wait_for(saved, process)
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=100)[1]
        finally:
            process.terminate()
    assert errors.count("interrupted") == 1 and "Traceback" not in errors
    count = saved_count(saved) + 30
    more = [*command, "-n", str(count), "-o", tmp_path / "run.json"]
    done = subprocess.run(more, timeout=200, check=True, **options)
    assert done.stdout.count(f"{count} realisations") == 1
    assert_array_equal(smh.Simulation.read(tmp_path / "run.json").power, serial(count))


def test_a_worker_keeps_only_its_share_of_the_memory(cl, est, monkeypatch):
    monkeypatch.setattr(limits, "free_memory", lambda: 2.0**30)
    monkeypatch.setattr(limits, "_siblings", lambda: 512)
    with ThreadPoolExecutor(1) as pool:
        est.simulate(cl, 1, noise=7, executor=pool)
    (job,) = workers._loaded.values()
    assert job.pipeline.bank.filters[0].budget == 2**20 < est.pipeline.bank.filters[0].budget


@pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")
@pytest.mark.parametrize(
    ("folder", "limit", "usage", "prefix"),
    [
        ("job", "memory.max", "memory.current", ""),
        ("memory/job", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
def test_the_whole_control_group_counts_toward_its_limit(tmp_path, folder, limit, usage, prefix):
    (group := tmp_path / folder).mkdir(parents=True)
    (tmp_path / "member").write_text("0::/job/step\n")
    (group / limit).write_text("8000\n")
    (group / usage).write_text("7000\n")
    (group / "memory.stat").write_text(f"{prefix}active_file 200\n{prefix}inactive_file 300\n")
    assert list(limits._group_ceilings(tmp_path / "member", tmp_path)) == [1500]


def test_a_checkpoint_in_the_home_folder_resumes(cl, est, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    est.simulate(cl, 3, checkpoint="~/run.json")
    with pytest.raises(ValueError, match="other settings"):
        est.simulate(cl, 2, seed=1, checkpoint="~/run.json")
    est.simulate(cl, 2, checkpoint="~/run.json")
    assert saved_count(tmp_path / "run.json") == 3


def test_a_killed_run_resumes_to_the_same_result(cli, tmp_path):
    options = ["-n", "400", "--checkpoint", str(saved := tmp_path / "saved.json")]
    with subprocess.Popen([*PROGRAM, *options, "--workers", "2"]) as process:
        wait_for(saved, process)
        process.kill()
    assert 0 < saved_count(saved) < 400
    cli(*COMMAND, *options, "-o", "run.ecsv")
    assert_array_equal(smh.Simulation.read("run.ecsv").power, serial(400))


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
    monkeypatch.setattr("sphmexhat._estimators.analysis.simulate.Observation.fields", None)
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


@pytest.mark.parametrize("count", [10**11, np.int64(2**62), 10**400], ids=["1e11", "2^62", "1e400"])
def test_a_count_that_cannot_be_kept_is_refused_at_once(cl, sky, est, count):
    scan = smh.scan_hemispheres(sky, ell=[20], axes=12)
    for run in (
        lambda: est.simulate(cl, count),
        lambda: scan.significance(cl, count),
        lambda: smh.local_variance(sky, cl=cl, count=count),
    ):
        with pytest.raises(smh.InputError, match=r"GiB of memory.*lower the count"):
            run()


def test_long_rows_that_cannot_be_kept_are_refused_after_the_first(cl, monkeypatch):
    est = smh.SkyEstimator(nside=8, ell=np.linspace(4, 12, 100))
    monkeypatch.setattr(limits, "free_memory", lambda: 2.0**30)
    with pytest.raises(smh.InputError, match="keeping 1000000 results"):
        est.simulate(cl, 10**6)


@pytest.mark.filterwarnings("ignore::sphmexhat.SphmexhatWarning")
def test_given_simulations_with_one_name_are_all_used(tmp_path):
    """A list of files is named for its first, and here all share their Q."""
    maps = np.random.default_rng(0).normal(size=(16, 768))
    maps[[5, 9], :300] = np.nan
    for i, values in enumerate(maps):
        Table({"X": values}, meta={"ORDERING": "RING"}).write(tmp_path / f"{i}.fits")
    scan = smh.scan_hemispheres(maps[:2], spectrum="EE", ell=[8], axes=12, pixwin=False)
    files = scan.significance(
        sims=[[tmp_path / "2.fits", tmp_path / f"{i}.fits"] for i in range(3, 16)]
    )
    arrays = scan.significance(sims=[maps[[2, i]] for i in range(3, 16)])
    assert len(files.simulated) == 11 and len(files.failures) == 2
    assert_allclose(files.simulated, arrays.simulated)
