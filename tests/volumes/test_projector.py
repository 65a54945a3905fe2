import math
from dataclasses import replace

import pytest
import torch

from tomokit import Beam, Detector, InputError, Instrument, Poses, project_volume
from tomokit.operators import central_slices, depth_planes
from tomokit.testing import strict_device

DISTANCES = [math.inf, 60.0, -45.0]


def any_poses(seed, count=8):
    draws = 2 * torch.rand(5, count, generator=torch.Generator().manual_seed(seed)) - 1
    return Poses(angles=4 * draws[0], across=5 * draws[1], down=5 * draws[2], slants=3 * draws[3], nods=0.4 * draws[4])


def errors(found, right):
    return (found - right).flatten(1).norm(dim=1) / right.flatten(1).norm(dim=1)


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize(("shape", "frame"), [((32, 32, 32), (32, 32)), ((21, 37, 37), (40, 27))])
def test_frames_are_the_closed_form_line_integrals(blobs, shape, frame, distance):
    body = blobs(shape)
    for poses in (any_poses(0), Poses.at(torch.arange(8) * (math.pi / 4)), Poses.at(torch.arange(8.0))):
        found = project_volume(poses, shape, frame, distance)(body.volume())
        assert errors(found, body.frames(poses, frame, distance)).max() < 0.01


@pytest.mark.parametrize("distance", DISTANCES)
def test_the_adjoint_is_exact_and_is_the_gradient(distance, seed):
    generator = torch.Generator().manual_seed(seed)
    volume, frames = torch.randn(9, 20, 20, generator=generator), torch.randn(8, 14, 23, generator=generator)
    project = project_volume(any_poses(seed), volume.shape, frames.shape[1:], distance, height=2.5)
    (product := (project(volume.requires_grad_()) * frames).sum()).backward()
    assert abs(product - (volume * project.T(frames)).sum()) < 1e-5 * project(volume).norm() * frames.norm()
    assert torch.allclose(volume.grad, project.T(frames), atol=1e-3)


@pytest.mark.parametrize("distance", DISTANCES)
def test_a_slab_casts_the_shadow_that_it_has_within_the_volume(blobs, distance):
    slab, poses = blobs((16, 28, 28)).volume(), any_poses(1)
    whole = torch.cat([slab, torch.zeros(14, 28, 28)])
    found = project_volume(poses, slab.shape, (36, 36), distance, height=7)(slab)
    assert errors(found, project_volume(poses, whole.shape, (36, 36), distance)(whole)).max() < 0.01


def test_upright_rows_are_the_slices_projections_and_a_cones_middle_row_is_the_fan(blobs, make_problem, registry):
    volume, angles = blobs((15, 32, 32)).volume(), torch.arange(7.0)
    problem = make_problem(torch.zeros(7, 32), representation="pixel")
    slices = problem.representation.analyze(volume)
    found = project_volume(Poses.at(angles), volume.shape, (15, 32))(volume)
    assert errors(found, problem.project(angles)(slices).transpose(0, 1)).max() < 0.01

    fan = registry.get(Beam, "fan")(Detector(32), fan_degrees=math.degrees(math.atan(16 / 50)))
    right = replace(problem, instrument=Instrument(beam=fan)).project(angles)(slices[7])
    assert errors(project_volume(Poses.at(angles), volume.shape, (15, 32), 50)(volume)[:, 7], right).max() < 0.01


@pytest.mark.parametrize(
    ("field", "value", "place"),
    [("across", 2, (4, 12)), ("down", 2, (6, 10)), ("slants", math.pi / 2, (10, 4)), ("nods", math.pi / 6, (3, 10))],
)
def test_the_signs_of_a_pose(field, value, place):
    volume = torch.zeros(21, 21, 21)
    volume[4, 6, 10] = 1  # Six above the centre, and four further from the source.
    poses = replace(Poses.at(torch.zeros(1)), **{field: torch.tensor([float(value)])})
    assert divmod(int(project_volume(poses, volume.shape, (21, 21))(volume).argmax()), 21) == place


@pytest.mark.parametrize("distance", DISTANCES[:2])
def test_batches_and_the_device_change_nothing(blobs, distance, monkeypatch):
    volume, poses = blobs((14, 16, 16)).volume(), any_poses(2, 3)
    project = project_volume(poses, volume.shape, (16, 16), distance)
    right = project.T(project(volume))
    for module, names in ((central_slices, "BATCH_POINTS KEPT_POINTS"), (depth_planes, "KEPT_SAMPLES BATCH_PIXELS")):
        for name in names.split():
            monkeypatch.setattr(module, name, 1)
    with strict_device() as device:
        moved = Poses(**{name: values.to(device) for name, values in vars(poses).items()})
        project = project_volume(moved, volume.shape, (16, 16), distance)
        found = project.T(project(volume.to(device))).cpu()
    assert (found - right).norm() < 1e-4 * right.norm()


def test_poses_can_be_chosen_from():
    poses = any_poses(0)
    assert [len(poses[index]) for index in (3, slice(2, 6), torch.arange(8) > 4)] == [1, 4, 3]
    assert poses[[5, 1]].nods.tolist() == [poses.nods[5], poses.nods[1]]


def test_impossible_geometry_is_refused():
    poses = Poses.at(torch.zeros(2))
    with pytest.raises(InputError, match="one value of each kind"):
        replace(poses, nods=torch.zeros(3))
    with pytest.raises(InputError, match="inside a volume"):
        project_volume(poses, (8, 32, 32), (8, 32), 12)
    with pytest.raises(InputError, match="finite"):
        project_volume(Poses.at(torch.tensor([math.nan])), (8, 8, 8), (8, 8))
    with pytest.raises(InputError, match="slices, n, n"):
        project_volume(poses, (8, 8, 9), (8, 8))
    with pytest.raises(InputError, match="at most 60"):
        project_volume(replace(poses, nods=torch.ones(2) * 1.2), (8, 8, 8), (8, 8), 100)
