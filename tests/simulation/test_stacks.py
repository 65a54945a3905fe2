import math

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import tomokit
from tomokit import Geometry, InputError
from tomokit.interfaces.volume_projector import GriddingProjector
from tomokit.simulation.ellipsoids import Ellipsoids
from tomokit.storage.dataset import read_truth

SOLID = {"object": "ellipsoids", "size": 24, "count": 6}


def test_a_ball_has_its_chords_and_its_volume():
    ball = Ellipsoids(np.array([0.5]), np.array([[3.0, 10, 6]]), 8 * np.eye(3)[None])
    assert ball.volume(41, 41).sum() == pytest.approx(0.5 * 4 / 3 * math.pi * 8**3, rel=0.01)
    assert ball.volume(41, 41)[14, 10, 23] == 0.5
    # Ten pixels behind the axis, and twenty from the source: the ray through its centre meets the detector at 2/3.
    frame = ball.frames(Geometry.about_axis(torch.zeros(1), source_distance=20), (41, 41))[0]
    assert np.unravel_index(frame.argmax(), frame.shape) == (16, 22)
    assert frame.max() == pytest.approx(8, rel=0.005)


@pytest.mark.parametrize("fan_degrees", [0, 15])
def test_the_truth_explains_the_frames(fan_degrees, seed):
    faults = {"slant_degrees": 70, "wobble_degrees": 8, "jitter": 2, "vertical_jitter": 2, "axis_offset": 1.5}
    faults["magnification_spread"] = 0.05
    scan, truth = tomokit.simulate(SOLID | faults | {"size": 48, "rows": 44, "fan_degrees": fan_degrees}, seed=seed)
    frames = GriddingProjector().at(truth.geometry, (44, 48, 48), (44, 48))(torch.tensor(truth.volume)).numpy()
    assert truth.source_distance * math.tan(math.radians(15)) == pytest.approx(24 if fan_degrees else math.inf)
    # Sharp edges alias differently in voxels and in pixels, so the finest detail is left out.
    assert np.linalg.norm(gaussian_filter(frames - scan.frames, (0, 1, 1))) < 0.01 * np.linalg.norm(scan.frames)
    assert np.array_equal(truth.image, truth.volume[22])


def test_a_tilt_series_records_nominal_angles_and_stores_its_truth(tmp_path, seed):
    _, truth = tomokit.simulate("tilt-series", size=16, seed=seed, output=tmp_path / "tilts.h5")
    scan, stored = tomokit.read(tmp_path / "tilts.h5"), read_truth(tmp_path / "tilts.h5")
    assert scan.frames.shape == (61, 16, 16)
    assert np.degrees(scan.angles) == pytest.approx(np.arange(-60, 61, 2), abs=1e-6)
    assert 0.5 < np.degrees(np.angle(np.exp(1j * (truth.angles - scan.angles)))).std() < 1.5
    assert truth.pmf[121:600].sum() == 0 and truth.pmf.sum() == pytest.approx(1)
    assert np.degrees(truth.slants) == pytest.approx(10)
    assert all(np.array_equal(values, getattr(stored, name)) for name, values in vars(truth).items())


def test_the_detectors_faults_apply_to_frames():
    clean, plain = tomokit.simulate(SOLID)
    scan, truth = tomokit.simulate(SOLID | {"photons": 1e8, "outliers": 0.34})
    assert scan.flats.shape == (200, 24, 24)
    errors = np.abs(-np.log(scan.frames / 1e8) - clean.frames * truth.volume.max() / plain.volume.max()).max((1, 2))
    assert np.isnan(truth.angles).sum() == 2 and np.array_equal(errors > 0.01, np.isnan(truth.angles))


def test_impossible_stacks_are_refused():
    with pytest.raises(InputError, match=r"slant_degrees cannot apply.*ellipsoids"):
        tomokit.simulate({"object": "chest", "slant_degrees": 5})
    with pytest.raises(InputError, match="within 4 pixels"):
        tomokit.simulate(SOLID | {"rows": 8, "vertical_jitter": 5})
    with pytest.raises(InputError, match="Lower --count"):
        tomokit.simulate(SOLID | {"size": 2048, "count": 10**6})
    with pytest.raises(InputError, match=r"edge-on\. Set tilt_degrees"):
        tomokit.simulate({"object": "slab"})
    with pytest.raises(InputError, match="has no grains"):
        tomokit.simulate(SOLID | {"grain": 2})


@pytest.mark.parametrize("name", ["core", "foam"])
def test_a_core_is_textured_in_every_slice_and_its_frames_are_its_projections(name, seed):
    scan, truth = tomokit.simulate({"object": name, "size": 48, "rows": 12, "count": 5, "grain": 2.5}, seed=seed)
    inner = truth.volume[:, 12:36, 12:36]
    assert inner.std((1, 2)).min() > 0.1 and -1e-6 < inner.min() < 0.5 and inner.max() <= 2.2
    assert (inner.max() > 1.1) == (name == "core")
    for rows, image in zip(scan.frames.transpose(1, 0, 2), truth.volume, strict=True):
        errors = gaussian_filter(tomokit.simulation.project(image, truth.angles) - rows, (0, 1))
        assert np.linalg.norm(errors) < 0.015 * np.linalg.norm(rows)


def test_a_slab_fills_every_frame_with_texture_and_thickens_as_it_tilts(seed):
    recipe = {"object": "slab", "size": 64, "count": 5, "tilt_degrees": 60, "jitter": 8, "vertical_jitter": 8}
    scan, truth = tomokit.simulate(recipe | {"slant_degrees": 30}, seed=seed)
    thickness = scan.frames * np.cos(truth.angles)[:, None, None]
    assert thickness.mean((1, 2)) == pytest.approx(0.2 * 64, rel=0.1)
    assert thickness.reshape(5, 4, 16, 4, 16).std((2, 4)).min() > 0.3
