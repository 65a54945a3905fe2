import threading

import pytest

from tomokit import Workers

distributed = pytest.importorskip("distributed")


def test_a_worker_runs_as_many_jobs_at_once_as_it_has_threads(monkeypatch):
    # The worker's threads are in this process, where they find the barrier by its name.
    monkeypatch.setattr(threading, "all_running", threading.Barrier(8), raising=False)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=8, processes=False, protocol="tcp://", **local
        ) as cluster,
        Workers(scheduler=cluster.scheduler_address) as workers,
    ):
        assert sorted(workers.map(lambda _: threading.all_running.wait(60), range(8))) == list(range(8))
