"""Thread limits hold, and threads do not disturb each other's warnings."""

import multiprocessing
import os
import subprocess
import sys
import threading
import warnings
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import healpy as hp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import sphmexhat as smh
from sphmexhat._base import limits
from sphmexhat._base.errors import ignoring, silenced, warn
from sphmexhat._cli.executors import open_executor
from sphmexhat._core.concurrency import map_scales

several_cores = pytest.mark.skipif(limits._usable_cores() < 2, reason="there is only one core")

MEASURE = """
import os, ducc0, numpy as np, sphmexhat as smh
sky = np.random.default_rng(0).normal(size=768)
for threads in (None, 2):
    smh.sky_spectrum(sky, ell=[8], pixwin=False, threads=threads)
    print(ducc0.misc.thread_pool_size())
print(os.environ.get("DUCC0_NUM_THREADS"))
"""


@several_cores
@pytest.mark.parametrize(("value", "cap"), [("1", 1), ("1,2", 1), ("", None)])
def test_the_environment_sets_the_default_and_threads_overrides_it(value, cap):
    env = {name: x for name, x in os.environ.items() if name != "DUCC0_NUM_THREADS"}
    env["OMP_NUM_THREADS"] = value
    done = subprocess.run([sys.executable, "-c", MEASURE], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    default, asked, left = done.stdout.split()
    assert (int(default), int(asked)) == (cap, 2) if cap else int(default) >= 2
    assert left == "None"


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"job/step/cpu.max": "max 100000", "job/cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "50000 100000"}, 1),
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu/job/cpu.cfs_quota_us": "200000", "cpu/job/cpu.cfs_period_us": "50000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_containers_quota_caps_the_threads(files, cores, tmp_path, monkeypatch):
    for name, text in (files | {"member": "1:cpu,cpuacct:/job/step\n0::/job/step"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "member")
    monkeypatch.setattr(limits, "_GROUP_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert limits.thread_count(None) == cores


def limits_of(libraries):
    return {library["num_threads"] for library in libraries}


@several_cores
def test_worker_processes_limit_their_libraries(cl, monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.setenv(name, "2")
    est = smh.SkyEstimator(nside=8, ell=[8])
    with open_executor(Namespace(workers=1, worker_threads=1)) as (_, pool):
        est.simulate(cl, 2, executor=pool)
        assert limits_of(pool.submit(threadpool_info).result()) == {1}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        est.simulate(cl, 2, executor=pool)
        assert limits_of(pool.submit(threadpool_info).result()) == {1}


def test_worker_threads_leave_the_users_libraries_alone(cl):
    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        before = threadpool_info()
        smh.SkyEstimator(nside=8, ell=[9]).simulate(cl, 2, executor=pool)
        assert threadpool_info() == before


def test_silence_is_kept_to_one_thread_and_the_filters_are_restored():
    """The first thread enters first and leaves first, which `catch_warnings` does not survive."""
    entered, joined, left = (threading.Event() for _ in range(3))

    def first():
        with ignoring(FutureWarning) as heard, silenced("ours"):
            entered.set()
            assert joined.wait(60)
            warnings.warn("theirs in the first", FutureWarning, stacklevel=1)
            warn("ours in the first")
        left.set()
        return heard

    with warnings.catch_warnings(record=True) as shown, ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("always")
        before, other = list(warnings.filters), pool.submit(first)
        assert entered.wait(60)
        warnings.warn("theirs outside", FutureWarning, stacklevel=1)
        warn("ours outside")
        with ignoring(BytesWarning):
            joined.set()
            assert left.wait(60)
            warnings.warn("theirs in the second", BytesWarning, stacklevel=1)
            warnings.warn("of another kind", FutureWarning, stacklevel=1)
        assert other.result() == ["theirs in the first"]
        assert warnings.filters == before
    assert [str(w.message) for w in shown] == ["theirs outside", "ours outside", "of another kind"]


def test_a_warning_that_was_already_shown_is_still_heard():
    def library():
        warnings.warn("skipping a shape", UserWarning, stacklevel=1)

    with warnings.catch_warnings(record=True):
        warnings.simplefilter("default")
        library()
        with ignoring(Warning) as heard:
            library()
    assert heard == ["skipping a shape"]


def test_silence_reaches_the_threads_of_the_scales():
    with silenced("a doubt"):
        assert list(map_scales(lambda _: warn("a doubt"), range(4), 2**20, 2)) == [None] * 4


def test_files_read_in_threads_leave_the_filters_alone(tmp_path):
    rng, paths = np.random.default_rng(0), [tmp_path / f"{i}.fits" for i in range(24)]
    for path in paths:
        hp.write_map(path, rng.normal(size=768), column_units="uK_CMB", dtype=float)
    est, before = smh.SkyEstimator(nside=8, ell=[8], pixwin=False), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert not est.measure_many(paths, executor=pool).failures
    assert warnings.filters == before
