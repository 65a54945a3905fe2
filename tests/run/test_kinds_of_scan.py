"""Instruments, stacks, classes and filaments, through whole runs. test_cluster.py sends them through Dask."""

import numpy as np
import pytest
import torch

import tomokit
from tomokit.settings import Settings
from tomokit.storage.checkpoint import load_checkpoint
from tomokit.testing.devices import DeviceGenerator, strict_device


class Death(BaseException):
    """Nothing catches it, so the folder is left as it was when the last checkpoint had been saved."""


class Killer(tomokit.Monitor):
    offered = False

    def checkpoint(self, state):
        self.offered = True

    def progress(self, *arguments):
        if self.offered:
            raise Death


def test_a_killed_run_goes_on_from_its_checkpoint_to_the_same_result(kind_of_scan, tmp_path, monkeypatch):
    source, options = kind_of_scan
    monkeypatch.setattr("tomokit.solving.journal.CHECKPOINT_SECONDS", 0)
    with pytest.raises(Death):
        tomokit.reconstruct(source, options=options, output=tmp_path, monitor=Killer())
    assert load_checkpoint(tmp_path / "checkpoint.h5").state
    resumed = tomokit.reconstruct(source, options=options, output=tmp_path, resume=True)
    unbroken = tomokit.reconstruct(source, options=options)
    np.testing.assert_array_equal(resumed.image, unbroken.image)
    np.testing.assert_array_equal(resumed.angles, unbroken.angles)
    assert resumed.findings == unbroken.findings


def test_a_whole_run_keeps_to_its_device(kind_of_scan, monkeypatch):
    source, options = kind_of_scan
    with strict_device("cuda" if torch.cuda.is_available() else "cpu") as device:
        # A generator forgets the stand-in's index.
        monkeypatch.setattr(torch, "Generator", type("Placed", (DeviceGenerator,), {"device": device}))
        monkeypatch.setattr(Settings, "device", device)
        result = tomokit.reconstruct(source, options=options)
    assert np.isfinite(result.image).all() and result.findings
