"""The baselines' accuracy on a real CT slice, with data and scores from code that shares none with tomokit."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest

import tomokit


@pytest.fixture(scope="module")
def judge(shared):
    return SimpleNamespace(**runpy.run_path(str(shared / "tools" / "judge.py")))


@pytest.fixture
def case(judge, tmp_path):
    return lambda name: (judge.make(name, tmp_path), dict(np.load(tmp_path / "truth.npz")))


@pytest.mark.parametrize(("name", "least_psnr"), [("lung-clean", 38), ("lung-snr3", 30.5)])
def test_tv_from_the_true_angles(name, least_psnr, case):
    path, truth = case(name)
    image = tomokit.reconstruct(path, "tv", angles=truth["angles"], assess=False).image
    assert -10 * np.log10(np.mean((image - truth["image"]) ** 2)) > least_psnr


def test_made_gl_on_uneven_angles(case, judge):
    path, truth = case("lung-clean")
    result = tomokit.reconstruct(path, "made-gl", assess=False)
    assert np.median(judge.angle_errors(result.angles, truth["angles"])) < 2
    assert judge.aligned_psnr(result.image.astype(float), truth["image"]) > 28


def test_glt_on_uniform_angles(case, judge):
    image = case("lung-clean")[1]["image"]
    sinogram = judge.project(image, np.random.default_rng(0).uniform(0, np.pi, 2000))
    result = tomokit.reconstruct(sinogram, "glt", assess=False)
    assert judge.aligned_psnr(result.image.astype(float), image) > 30
