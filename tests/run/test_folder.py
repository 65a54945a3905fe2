"""Whatever happens to a run, no result is damaged and no work is lost."""

import errno
import os
import resource
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tomokit import InputError, Monitor, load_result, reconstruct
from tomokit.storage.checkpoint import load_checkpoint


class Trap(Monitor):
    """Does something at the n-th report of a stage."""

    def __init__(self, stage, count, action):
        self.stage, self.count, self.action = stage, count, action

    def progress(self, fraction, stage, objective=None, image=None):
        self.count -= stage == self.stage
        if stage == self.stage and self.count == 0:
            self.action()


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture(autouse=True)
def ctrl_c_is_heard():
    # A shell ignores it in background jobs.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def walk(home, drunk):
    return lambda source="scan.npy", output="out", **keywords: reconstruct(
        source, drunk, output=output, assess=False, **keywords
    )


@pytest.mark.parametrize(("restarts", "step"), [(1, 4), (3, 15)])
def test_ctrl_c_loses_no_step(walk, drunk, restarts, step):
    options = {"restarts": restarts}
    with pytest.raises(KeyboardInterrupt):
        walk(monitor=Trap("walking", step, ctrl_c), options=options)
    with pytest.raises(InputError, match="--resume"):
        walk(options=options)
    resumed = walk(resume=True, options=options)
    assert drunk.steps_taken == 10 * restarts
    np.testing.assert_array_equal(resumed.angles, walk(output=None, options=options).angles)
    assert not Path("out/checkpoint.h5").exists()


def test_a_checkpoint_follows_moved_data_but_not_other_data_or_settings(walk, drunk, blobs):
    with pytest.raises(KeyboardInterrupt):
        walk(monitor=Trap("walking", 4, ctrl_c))
    for key, change in {"run.seed": {"seed": 1}, "run.input": {"source": 2 * blobs.sinogram()}}.items():
        with pytest.raises(InputError, match=f"other data or settings: {key}. "):
            walk(resume=True, **change)
    walk(Path("scan.npy").rename("moved.npy"), resume=True)
    assert drunk.steps_taken == 10


def test_a_damaged_checkpoint_is_named_and_force_starts_anew(walk):
    Path("out").mkdir()
    Path("out/checkpoint.h5").write_bytes(b"\x89HDF\r\n")
    with pytest.raises(InputError, match=r"checkpoint\.h5 is damaged.*--force"):
        walk(resume=True)
    assert walk(force=True).solver == "drunk"


def test_a_volume_resumes_at_its_next_slab(home, blobs, monkeypatch):
    monkeypatch.setattr("tomokit.solving.slabs.SLAB_ROWS", 2)
    job = {"source": blobs.stack(7), "solver": "fbp", "angles": blobs.angles, "assess": False}
    with pytest.raises(KeyboardInterrupt):
        reconstruct(**job, output="out", monitor=Trap("volume", 3, ctrl_c))
    with Path("out/checkpoint.slices").open("ab") as file:
        file.write(bytes(5000))  # A write cut short.
    reports = Trap("volume", 0, None)
    resumed = reconstruct(**job, output="out", resume=True, monitor=reports)
    assert reports.count == -3
    np.testing.assert_array_equal(resumed.volume[:], reconstruct(**job).volume)


def test_a_second_run_into_a_busy_folder_is_refused(walk):
    def intrude():
        with pytest.raises(InputError, match="Another run"):
            walk(seed=1, force=True)

    result = walk(monitor=Trap("walking", 2, intrude))
    np.testing.assert_array_equal(result.angles, walk(output=None).angles)


def test_a_kill_at_any_moment_leaves_one_whole_result_and_a_run_that_resumes(walk, monkeypatch):
    old, snapshots = walk(seed=1), []

    def after_snapshot(operation):
        def operate(*arguments, **keywords):
            # A kill runs no clean-up, so it leaves just what a copy made at that moment holds.
            snapshots.append(shutil.copytree("out", f"killed-{len(snapshots)}"))
            return operation(*arguments, **keywords)

        return operate

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "rmdir"):
            patch.setattr(os, name, after_snapshot(getattr(os, name)))
        new = walk(seed=2, force=True)

    seeds_seen = set()
    for folder in map(Path, snapshots):
        angles = load_result(folder).angles
        seed = 1 if np.array_equal(angles, old.angles) else 2
        np.testing.assert_array_equal(angles, (old if seed == 1 else new).angles)
        if (folder / "config.toml").exists():
            assert f"seed = {seed}" in (folder / "config.toml").read_text()
        seeds_seen.add(seed)
        if (folder / "checkpoint.h5").exists() or seed == 2:
            np.testing.assert_array_equal(walk(output=folder, seed=2, resume=True).angles, new.angles)
            assert {path.name for path in folder.iterdir()} == {path.name for path in Path("out").iterdir()}
    assert seeds_seen == {1, 2}


def test_a_full_disk_keeps_the_earlier_result_and_the_work(walk, drunk, contents):
    walk()
    before, limits = contents(Path("out")), resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (100, 9000):
        fill = Trap("writing", 1, lambda room=room: resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1])))
        try:
            with pytest.raises(OSError) as caught:
                walk(seed=1, force=True, resume=True, monitor=fill)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert caught.value.errno == errno.EFBIG
        assert all(path.read_bytes() == data for path, data in before.items() if path.name != "run.log")
    walk(seed=1, resume=True)
    assert drunk.steps_taken == 20


def test_a_volume_with_no_room_is_refused_before_solving(walk, drunk, blobs, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=50_000))
    with pytest.raises(OSError, match="outputs need"):
        walk(blobs.stack(8))
    assert drunk.steps_taken == 0


@pytest.mark.parametrize(("number", "status"), [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGTERM, 1)])
def test_a_real_process_resumes_to_the_unbroken_result(cli, number, status):
    # The process signals itself after its third checkpoint, so the signal lands in the solver at any speed.
    script = f"""
import itertools, signal, tomokit.solving.journal as journal, tomokit.cli
journal.CHECKPOINT_SECONDS, offer, offers = 0, journal.Journal.checkpoint, itertools.count(1)
def checkpoint(*arguments):
    offer(*arguments)
    if next(offers) == 3:
        signal.raise_signal({int(number)})
journal.Journal.checkpoint = checkpoint
tomokit.cli.main()
"""
    line = "run scan.npy --solver em --set iterations=8 --set starts=1 --set assess=false"
    process = subprocess.run([sys.executable, "-c", script, *line.split(), "-o", "out"], capture_output=True, text=True)
    assert process.returncode == status and "Traceback" not in process.stderr
    assert load_checkpoint(Path("out/checkpoint.h5")).state
    cli("run -o out --resume")
    cli(f"{line} -o unbroken")
    assert "Resuming" in Path("out/run.log").read_text()
    np.testing.assert_array_equal(load_result("out").image, load_result("unbroken").image)


def test_a_solver_that_diverges_replaces_nothing(walk, drunk, monkeypatch):
    before = walk()
    run = drunk.run
    monkeypatch.setattr(drunk, "run", lambda *given: replace(run(*given), image=torch.full((32, 32), torch.nan)))
    with pytest.raises(RuntimeError, match="diverged"):
        walk(seed=1, force=True)
    np.testing.assert_array_equal(load_result("out").angles, before.angles)
