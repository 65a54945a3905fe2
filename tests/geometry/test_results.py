"""A result's geometry explains the input's frames, in tomokit's terms and in ASTRA's and IMOD's."""

import math
from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from scipy import ndimage

import tomokit
from tomokit import Geometry
from tomokit.interfaces.volume_projector import GriddingProjector
from tomokit.storage.imod import write_imod_tables

QUICK = {"assess": False, "device": "cpu"}


def by_astra(image, vectors, is_fan, width):
    astra = pytest.importorskip("astra")
    rays = astra.create_proj_geom("fanflat_vec" if is_fan else "parallel_vec", width, vectors)
    projector = astra.create_projector("line_fanflat" if is_fan else "linear", rays, astra.create_vol_geom(len(image)))
    handle, sinogram = astra.create_sino(np.ascontiguousarray(image, np.float32), projector)
    astra.data2d.delete(handle)
    astra.projector.delete(projector)
    return sinogram


def error(found, right):
    return np.linalg.norm(found - right) / np.linalg.norm(right)


def blob(size, centre=(0.2, -0.1), width=0.05):
    axis = (np.arange(size) - (size - 1) / 2) / size
    return np.exp(-((axis - centre[0]) ** 2 + (-axis[:, None] - centre[1]) ** 2) / (2 * width**2))


@pytest.fixture(scope="module")
def tilts():
    """A slanted, shaken series in order, as the frames and as the result from their true angles."""
    recipe = {"object": "ellipsoids", "size": 32, "count": 60, "tilt_degrees": 88.5, "slant_degrees": 80, "jitter": 1}
    scan, _ = tomokit.simulate(recipe | {"vertical_jitter": 2})
    return scan.frames, tomokit.reconstruct(scan, "tv", options={"slant": 80}, **QUICK)


@pytest.mark.parametrize("size", [64, 96])
@pytest.mark.parametrize(
    ("tangent", "clockwise", "sense"), [(0, False, 0), (0.3, False, 1), (0.3, True, -1), (-0.3, False, -1)]
)
def test_astra_projects_the_image_to_the_closed_form(tilts, size, tangent, clockwise, sense, seed):
    angles, shifts, scales = np.random.default_rng(seed).uniform([0, -4, 0.9], [math.tau, 4, 1.1], (30, 3)).T
    beam = {"name": "fan", "options": {}, "parameters": [tangent]}
    result = replace(
        tilts[1],
        **dict.fromkeys(("volume", "slants", "heights", "nods")),
        image=blob(size) * 64 / size,
        angles=angles,
        shifts=shifts,
        magnifications=scales,
        fan_angle=abs(math.atan(tangent)),
        instrument={"beam": beam, "clockwise": clockwise, "width": 64, "field": 64},
    )
    u = (np.arange(64) - 31.5 - shifts[:, None]) / scales[:, None]
    gamma = np.arctan(u * sense * abs(tangent) / 32)
    away = u * np.cos(gamma) - 64 * (0.2 * np.cos(angles[:, None] - gamma) - 0.1 * np.sin(angles[:, None] - gamma))
    right = math.sqrt(math.tau) * 3.2 * np.exp(-(away**2) / (2 * 3.2**2))
    # A tenth of a pixel off would give 0.022.
    assert error(by_astra(result.image, result.geometry.to_astra(), tangent, 64), right) < 0.02


def test_astra_projects_a_runs_image_to_its_input(seed):
    recipe = {"object": "molecule", "size": 48, "count": 150, "turn": "full", "fan_degrees": 15, "axis_offset": 2.5}
    scan, _ = tomokit.simulate(recipe, seed=seed)
    result = tomokit.reconstruct(scan, "fbp", size=72, options={"fan_degrees": 15, "axis": 2.5}, **QUICK)
    assert result.zoom == pytest.approx(2 / 3)
    assert error(by_astra(result.image, result.geometry.to_astra(), True, 48), scan.frames[:, 0]) < 0.02


@pytest.mark.parametrize("distance", [math.inf, 70.0])
def test_a_stacks_vectors_are_astras_own_for_a_plain_orbit(distance):
    astra, angles = pytest.importorskip("astra"), np.arange(5.0)
    numbers = ("parallel3d", 1, 1, 8, 8, -angles) if math.isinf(distance) else ("cone", 1, 1, 8, 8, -angles, -70, 0)
    # With y rising with the row, ASTRA's angles run the other way, and its source is on the other side.
    right = astra.geom_2vec(astra.create_proj_geom(*numbers))["Vectors"]
    right[:, :3] *= -1 if math.isinf(distance) else 1
    found = Geometry.about_axis(torch.tensor(angles), source_distance=distance).to_astra()
    np.testing.assert_allclose(found, right, atol=1e-5)


@pytest.mark.parametrize("distance", [math.inf, 60.0, -60.0])
def test_the_rays_that_a_stacks_vectors_describe_give_its_frames(distance, seed):
    # ASTRA projects volumes only on a GPU, so its definitions are followed here.
    draws = 2 * torch.rand(6, 5, generator=torch.Generator().manual_seed(seed)) - 1
    poses = {"across": 3 * draws[1], "down": 3 * draws[2], "slants": 3 * draws[3], "nods": 0.4 * draws[4]}
    geometry = Geometry.about_axis(3 * draws[0], **poses, scales=1 + draws[5] / 10, source_distance=distance)
    axis, point = np.arange(26) - 12.5, np.array([3.0, -2.0, 4.0])
    z, y, x = np.meshgrid(axis, axis, axis, indexing="ij")
    volume = np.exp(-np.square(np.stack([x, y, z], -1) - point).sum(-1) / 8)
    source, centre, column, row = geometry.to_astra().reshape(5, 4, 1, 1, 3).swapaxes(0, 1)
    pixels = centre + axis[:, None] * column + axis[:, None, None] * row
    rays = source if math.isinf(distance) else pixels - source
    squares = np.square(np.cross(point - pixels, rays)).sum(-1) / np.square(rays).sum(-1)
    frames = GriddingProjector().at(geometry, volume.shape, (26, 26))(torch.tensor(volume).float())
    assert error(frames.numpy(), 2 * math.sqrt(math.tau) * np.exp(-squares / 8)) < 0.01


def test_a_stacks_geometry_projects_its_volume_to_the_stored_frames(tilts):
    frames, result = tilts
    assert result.heights.std() > 0.5 and result.shifts.std() > 0.3
    found = GriddingProjector().at(result.geometry, result.volume.shape, (32, 32))(torch.tensor(result.volume[:]))
    assert error(found.numpy(), frames) < 0.05


def test_rotations_magnifications_and_handedness_are_stored(tilts, tmp_path):
    plain = tilts[1]
    angles, scales = np.r_[np.nan, plain.angles[1:]], np.r_[np.nan, np.linspace(0.9, 1.1, 59)]
    tomokit.save_result(tmp_path / "plain.h5", replace(plain, handedness="unknown"))
    tomokit.save_result(tmp_path / "full.h5", replace(plain, angles=angles, magnifications=scales, handedness="known"))
    first, second = (tomokit.load_result(tmp_path / name) for name in ("plain.h5", "full.h5"))
    assert (first.magnifications, first.handedness, second.handedness) == (None, "unknown", "known")
    np.testing.assert_allclose(second.geometry.scales, scales, rtol=1e-6)
    with h5py.File(tmp_path / "full.h5") as file:
        beams = np.column_stack([-np.sin(angles), np.cos(angles), 0 * angles])
        np.testing.assert_allclose(file["rotations"][:, 1], beams, atol=1e-6)


def test_imods_transforms_undo_magnifications_too(tilts, tmp_path):
    result = replace(tilts[1], magnifications=np.linspace(0.85, 1.15, 60))
    volume, centre = torch.tensor(ndimage.gaussian_filter(result.volume[:], 1)), np.full(2, 23.5)
    frames, aligned = (
        GriddingProjector().at(geometry, volume.shape, (48, 48))(volume).numpy()
        for geometry in (result.geometry, Geometry.about_axis(torch.tensor(result.angles)))
    )
    write_imod_tables(tmp_path / "a", result)
    for frame, wanted, line in zip(frames, aligned, np.loadtxt(tmp_path / "a.xf"), strict=True):
        back = np.linalg.inv(line[:4].reshape(2, 2))  # In the order (x, y), and an array's is (y, x).
        assert error(ndimage.affine_transform(frame.T, back, centre - back @ (centre + line[4:])).T, wanted) < 0.015


def test_frames_left_out_get_the_tilts_that_their_neighbours_imply_and_are_listed(tilts, tmp_path):
    result, gone = tilts[1], [0, 7, 8, 9, 59]
    angles = result.angles.copy()
    angles[gone] = np.nan
    report = replace(result, angles=angles, left_out=dict.fromkeys(gone, "blank")).save(tmp_path)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "aligned.tlt"), np.linspace(-88.5, 88.5, 60), atol=0.01)
    assert np.loadtxt(tmp_path / "aligned.xf")[7].tolist() == [1, 0, 0, 1, 0, 0]
    assert "EXCLUDELIST 1,8-10,60<" in report.read_text()

    shuffled = angles[np.arange(60) * 23 % 60]
    write_imod_tables(tmp_path / "a", replace(result, angles=shuffled))
    middle = np.degrees(np.angle(np.nansum(np.exp(1j * angles))))
    np.testing.assert_allclose(np.loadtxt(tmp_path / "a.tlt")[np.isnan(shuffled)], middle, atol=0.01)
