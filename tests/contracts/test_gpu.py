"""Whole runs on a GPU, against the same on the CPU. `test_built_ins.py` checks each part there."""

import numpy as np
import pytest
import torch

import tomokit

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")


@pytest.fixture(scope="module")
def simulation():
    return tomokit.simulate("demo", size=48, count=1000, snr=100)


@pytest.mark.parametrize("representation", ["pixel", "hb", "disk"])
@pytest.mark.parametrize("solver", ["tv", "fbp"])
def test_known_angles_give_the_same_image(solver, representation, simulation):
    cpu, gpu = (tomokit.reconstruct(simulation.scan, solver, representation, device=d).image for d in ("cpu", "cuda"))
    assert np.linalg.norm(gpu - cpu) < 0.01 * np.linalg.norm(cpu)


@pytest.mark.parametrize("solver", ["march", "glt"])
def test_unknown_angles_give_as_good_an_image(solver, simulation):
    scan, truth = simulation
    cpu, gpu = (tomokit.evaluate(tomokit.reconstruct(scan, solver, device=d), truth).psnr for d in ("cpu", "cuda"))
    assert gpu > cpu - 1
