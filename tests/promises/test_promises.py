"""What any release offered or wrote still works. record.py made the folders beside this file."""

import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import tomokit
from tomokit.reading import read_angles

HERE = Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("*/surface.txt"))


@pytest.fixture(scope="module")
def surface():
    return runpy.run_path(str(HERE / "record.py"))["surface"]()


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "release")


def promised(release):
    return set((release / "surface.txt").read_text().splitlines())


def test_no_name_flag_or_option_is_gone(release, surface):
    assert sorted(promised(release) - surface) == []


def test_nothing_becomes_public_unnoticed(surface):
    new = sorted(surface - promised(HERE / tomokit.__version__))
    assert new == [], "If these are meant to last, raise a released version and run tests/promises/record.py."


def test_the_stub_for_type_checkers_has_the_public_names():
    stub = Path(tomokit.__file__).with_suffix(".pyi").read_text()
    assert [name for name in tomokit.__all__ if f"{name} as {name}" not in stub] == []


def test_a_dataset_and_its_result_open(release):
    scan, result = tomokit.read(release / "dataset.h5"), tomokit.load_result(release / "finished")
    assert scan.frames.shape == (24, 18, 12) and scan.pixel_size == result.pixel_size == 2e-6
    assert result.solver == "fbp" and result.findings and result.notes
    np.testing.assert_array_equal(result.volume[9], result.image)
    np.testing.assert_allclose(result.angles, scan.angles, atol=1e-6)
    np.testing.assert_allclose(read_angles(release / "finished/angles.csv"), scan.angles, atol=1e-6)
    assert tomokit.evaluate(release / "finished", release / "dataset.h5").cc > 0.95


def test_a_result_serves_as_a_start(release):
    frames = tomokit.read(release / "dataset.h5").frames[:, 0]
    result = tomokit.reconstruct(frames, "tv", init=release / "finished", assess=False)
    assert tomokit.evaluate(result, release / "dataset.h5").cc > 0.95


def test_a_config_replays(release):
    result = tomokit.reconstruct(release / "dataset.h5", config=release / "finished/config.toml")
    assert result.solver == "fbp"
    assert np.corrcoef(result.image.ravel(), tomokit.load_result(release / "finished").image.ravel())[0, 1] > 0.99


@pytest.mark.parametrize("folder", ["finished", "unfinished"])
def test_a_run_resumes_and_keeps_its_slices(release, folder):
    expected = tomokit.load_result(release / "finished").volume[:]
    config = release / "finished/config.toml"
    result = tomokit.reconstruct(release / "dataset.h5", config=config, output=release / folder, resume=True)
    assert "Stage: back-projecting" not in "".join(log.read_text() for log in release.glob("*/run.log"))
    np.testing.assert_array_equal(result.volume[:16], expected[:16])
    assert np.corrcoef(result.volume[17].ravel(), expected[17].ravel())[0, 1] > 0.99


def test_work_that_an_earlier_release_saved_along_other_rays_is_made_anew(tmp_path):
    release = shutil.copytree(HERE / "0.1.0", tmp_path / "release")
    scan = replace(tomokit.read(release / "dataset.h5"), source_distance=5e-5)
    config = release / "finished/config.toml"
    resumed = tomokit.reconstruct(scan, config=config, output=release / "unfinished", resume=True)
    np.testing.assert_allclose(resumed.volume[:], tomokit.reconstruct(scan, config=config).volume, atol=1e-4)


def test_a_study_keeps_its_cells(release):
    ran = []
    rows = tomokit.benchmark(
        "paper", release / "study", quick=True, only="chest/clean/tv", progress=lambda *report: ran.append(report)
    )
    assert not ran and rows[0]["psnr"] > 25
