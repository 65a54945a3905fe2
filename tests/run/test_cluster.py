"""Real Dask processes, which listen on the loopback address alone."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest

from tomokit import InputError, Monitor, Workers, configure, load_result, reconstruct
from tomokit.batch import run_batch
from tomokit.storage.folder import RunFolder
from tomokit.workers import rank_on_host

distributed = pytest.importorskip("distributed")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
PATIENCE_SECONDS = 120


def listening_on(*processes):
    connections = [connection for process in processes for connection in process.net_connections("tcp")]
    return {connection.laddr.ip for connection in connections if connection.status == psutil.CONN_LISTEN}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The address of a `dask scheduler`, and a client of it. It has two `dask worker` processes."""
    folder = tmp_path_factory.mktemp("cluster")
    record = folder / "scheduler.json"
    with ExitStack() as stack:

        def dask(*words):
            command = [sys.executable, "-m", "dask", *map(str, words), *LOOPBACK]
            process = stack.enter_context(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return psutil.Process(process.pid)

        processes = [dask("scheduler", "--port", 0, "--scheduler-file", record)]
        deadline = time.time() + PATIENCE_SECONDS
        while not (record.exists() and record.read_text().endswith("}")):
            assert time.time() < deadline, "The scheduler did not start."
            time.sleep(0.1)
        address = json.loads(record.read_text())["address"]
        processes += [dask("worker", address, "--nthreads", 1, "--no-nanny", "--local-directory", folder) for _ in "ab"]
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, PATIENCE_SECONDS)
        assert listening_on(*processes) == {"127.0.0.1"}
        yield address, client


def test_starts_on_a_cluster_equal_the_local_ones(cli, cluster):
    line = "run scan.npy --solver em --set iterations=2 --set starts=1 --set restarts=3 --set assess=false"
    cli(f"{line} -o local")
    assert "restarts" in cli(f"{line} -o remote --scheduler {cluster[0]}").stderr
    np.testing.assert_allclose(load_result("remote").image, load_result("local").image, atol=1e-3)


def test_a_batch_on_a_cluster_equals_the_local_one(cli, cluster, blobs):
    np.save("other.npy", 2 * blobs.sinogram())
    line = "run scan.npy other.npy missing.npy --solver fbp --angles angles.txt --set assess=false"
    cli(f"{line} -o local", status=2)
    assert "missing.npy" in cli(f"{line} -o remote --scheduler {cluster[0]}", status=2).stderr
    for name in ("scan", "other"):
        np.testing.assert_allclose(load_result(f"remote/{name}").image, load_result(f"local/{name}").image, atol=1e-5)


def test_each_kind_of_scan_runs_on_a_cluster(kind_of_scan, cluster, tmp_path):
    """A workflow as one input of a batch, and any other with its restarts and slabs shared out."""
    source, options = kind_of_scan
    with Workers(scheduler=cluster[0]) as workers:
        if "workflow" in options:
            ((_, folder, _),) = run_batch([str(source)], configure(options), RunFolder(tmp_path), workers)
            assert load_result(folder).crossover > 0
            return
        result = reconstruct(source, options=options | {"restarts": 2, "assess": False}, workers=workers)
    frames = np.load(source)
    assert (result.volume is not None, result.images is not None) == (frames.shape[1] > 1, options["classes"] > 1)
    assert result.fan_angle == pytest.approx(np.radians(options.get("fan_degrees", 0)), abs=1e-3)
    masses = frames[:, frames.shape[1] // 2].sum(1)
    assert 0.7 * masses.min() < result.image.sum() < 2 * masses.max()


def test_a_worker_killed_midway_loses_no_slab(cluster, blobs, monkeypatch):
    address, client = cluster
    pids = client.run(os.getpid)

    class Killer(Monitor):
        victim = None

        def progress(self, fraction, stage, objective=None, image=None):
            if stage == "volume" and fraction > 0 and self.victim is None:
                # Whether still running or finished and not yet collected, its slabs die with it.
                busy, holding = client.processing(), client.has_what()
                self.victim = next(worker for worker in pids if busy[worker] or holding[worker])
                psutil.Process(pids[self.victim]).kill()

    monkeypatch.setattr("tomokit.solving.slabs.SLAB_ROWS", 1)
    job = {"source": blobs.stack(12), "solver": "fbp", "angles": blobs.angles, "assess": False}
    with Workers(scheduler=address) as workers:
        remote = reconstruct(**job, workers=workers, monitor=Killer())
    assert len(client.nthreads()) == 1
    np.testing.assert_allclose(remote.volume, reconstruct(**job).volume, atol=1e-5)


def test_local_workers_are_other_processes_that_keep_the_order_and_end_with_the_block():
    with Workers(2) as workers:
        answers = list(workers.map(lambda item: (item, os.getpid()), [(number, "x") for number in range(9)]))
        pids = {pid for _, pid in answers}
        assert listening_on(psutil.Process(), *map(psutil.Process, pids)) == {"127.0.0.1"}
        assert list(workers.map(signal.getsignal, [signal.SIGINT])) == [signal.SIG_IGN]
    assert [item for item, _ in answers] == [(number, "x") for number in range(9)]
    assert os.getpid() not in pids and not any(map(psutil.pid_exists, pids))


def test_a_malformed_address_is_refused_before_any_work(cli):
    assert "--scheduler" in cli("run scan.npy --scheduler nonsense://", status=2).stderr
    assert not Path("runs").exists()


def test_without_dask_the_cure_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="pip install"), Workers(2):
        pass


def test_the_workers_of_each_machine_take_its_gpus_in_turn():
    addresses = ["tcp://a:9", "tcp://b:5", "tcp://a:3", "tcp://b:7"]
    assert [rank_on_host(address, addresses) for address in addresses] == [1, 0, 0, 1]
