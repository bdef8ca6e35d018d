"""Answers do not depend on where the tasks run."""

import os
import socket
import subprocess
import sys
import time

import pytest

import radialis as rd
from radialis.clock import CLOCK
from radialis.studies import parallel
from radialis.studies.parallel import Pool

STUDY = {
    "net": "case16ci",
    "profiles": [0.3 + k % 7 / 9 for k in range(100)],
    "pool_size": 6,
    "method": "baran",
}
COMPARISON = {"methods": ["khalil"], "runs": 3, "options": {"khalil": {"particles": 4, "iterations": 2}}}


def test_little_work_and_what_cannot_travel_stay_in_this_process():
    counts = []
    with Pool() as automatic, Pool(2) as two:
        assert list(automatic.map(abs, [-1, -2], lambda *count: counts.append(count))) == [1, 2]
        assert list(two.map(lambda _: os.getpid(), range(3))) == [os.getpid()] * 3
        assert automatic._executor is two._executor is None and counts == [(1, 2), (2, 2)]


def test_long_work_moves_to_processes_and_a_death_there_is_reported(monkeypatch):
    monkeypatch.setattr(parallel, "WORTH_PROCESSES_S", 1e-9)
    monkeypatch.setattr(parallel, "visible_cores", lambda: 2)
    with Pool() as pool:
        assert list(pool.map(abs, range(0, -5, -1))) == list(range(5))
        with pytest.raises(rd.RadialisError, match="worker process died"):
            list(pool.map(os._exit, [1, 1]))


def test_a_script_without_a_main_guard_runs_once_with_the_same_result(tmp_path):
    (tmp_path / "plain.py").write_text(
        f"import radialis\nprint(radialis.timeseries(**{STUDY}, workers=2).steps.to_csv())"
    )
    done = subprocess.run([sys.executable, tmp_path / "plain.py"], capture_output=True, text=True, check=True)
    assert done.stdout.split() == rd.timeseries(**STUDY, workers=1).steps.to_csv().split()


def test_ctrl_c_keeps_no_half_done_task(tmp_path):
    def interrupt(stage, finished, total):
        CLOCK.interrupted = finished == 2

    with pytest.raises(KeyboardInterrupt):
        rd.timeseries(**STUDY, workers=1, checkpoint=tmp_path / "run", on_progress=interrupt)
    resumed = rd.timeseries(**STUDY, workers=1, checkpoint=tmp_path / "run")
    assert resumed.steps.equals(rd.timeseries(**STUDY, workers=1).steps)


def test_a_cluster_gives_the_same_result_although_a_worker_dies():
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=0, processes=False, protocol="tcp://", **local) as cluster:
        address, scheduler = cluster.scheduler_address, cluster.scheduler
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1"]
        command += ["--nthreads", "1", "--no-nanny", "--no-dashboard"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL)]

        def replace_the_only_worker(stage, finished, total):
            if len(workers) == 1:
                workers[0].kill()
                workers[0].wait()
                workers.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))

        try:
            study = rd.timeseries(**STUDY, scheduler=address, on_progress=replace_the_only_worker)
            table = rd.compare("case16ci", **COMPARISON, scheduler=address)
            assert len(workers) == 2 and len(scheduler.workers) == 1
            with Pool(scheduler=address) as pool, pytest.raises(rd.RadialisError, match="could not finish"):
                list(pool.map(time.sleep, ["long"]))
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert study.steps.equals(rd.timeseries(**STUDY, workers=1).steps)
    alone = rd.compare("case16ci", **COMPARISON, workers=1)
    assert table.drop(columns="runtime_s").equals(alone.drop(columns="runtime_s"))


def test_bad_places_are_named(monkeypatch):
    monkeypatch.setattr(parallel, "CONNECT_S", 0.2)
    for arguments, message in [((0, None), "workers"), ((None, 5), "address"), ((2, "x"), "not both")]:
        with pytest.raises(rd.InputError, match=message):
            Pool(*arguments)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(rd.InputError, match="Cannot reach"):
            Pool(scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}").__enter__()
