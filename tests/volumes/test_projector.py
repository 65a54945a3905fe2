import math
from dataclasses import replace

import pytest
import torch
from scipy.spatial.transform import Rotation

import tomokit
from tomokit import Beam, Detector, Geometry, InputError, Instrument, Poses, Projector, Representation, project_volume
from tomokit.interfaces.volume_projector import GriddingProjector
from tomokit.operators import central_slices, depth_planes
from tomokit.testing import strict_device

DISTANCES = [math.inf, 60.0, -45.0]
PROJECTOR = GriddingProjector()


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
    with pytest.raises(InputError, match="positive"):
        PROJECTOR.at(Geometry.about_axis(torch.zeros(2), scales=0), (8, 8, 8), (8, 8))
    with pytest.raises(InputError, match="Did you mean 'slants'"):
        PROJECTOR.derivatives(Geometry.about_axis(torch.zeros(2)), torch.zeros(8, 8, 8), (8, 8), ["slant"])


def test_parallel_rays_may_come_from_any_direction(blobs, seed):
    body = blobs((26, 26, 26))
    turns = Rotation.concatenate([Rotation.random(10, seed), Rotation.from_euler("x", [[90], [-90]], degrees=True)])
    geometry = Geometry(torch.tensor(turns.as_matrix()).float(), torch.zeros(12, 2), torch.ones(12))
    poses = Poses(**{name: getattr(geometry, name) for name in ("angles", "across", "down", "slants", "nods")})
    found = PROJECTOR.at(geometry, body.shape, (30, 30))(body.volume())
    assert errors(found, body.frames(poses, (30, 30))).max() < 0.01


@pytest.mark.parametrize("distance", [75.0, -75.0, 1e6])
def test_a_cones_error_is_too_small_to_warp_fitted_angles(blobs, distance):
    body, poses = blobs((32, 32, 32)), Poses.at(torch.arange(48) * (math.tau / 48))
    right = body.frames(poses, (32, 32), distance)
    found = project_volume(poses, body.shape, (32, 32), distance)(body.volume())
    slope = (body.frames(replace(poses, angles=poses.angles + 1e-3), (32, 32), distance) - right) / 1e-3
    bias = ((found - right) * slope).sum((1, 2)) / slope.square().sum((1, 2))
    assert errors(found, right).max() < 1e-3 and bias.abs().max() < math.radians(0.02)


def test_a_distant_source_gives_the_parallel_frames_of_a_sharp_object():
    axis = torch.arange(32) - 15.5
    ball = ((axis - 2) ** 2 + (axis[:, None] + 3) ** 2 + axis[:, None, None] ** 2 < 81).float()
    poses = replace(any_poses(0), slants=torch.full((8,), 0.02), nods=torch.full((8,), -0.02))
    cone, parallel = (project_volume(poses, ball.shape, (32, 32), distance)(ball) for distance in (1e6, math.inf))
    assert errors(cone, parallel).max() < 0.01


@pytest.mark.parametrize("distance", DISTANCES[:2])
def test_derivatives_hold_at_the_edge_of_a_frame_that_cuts_the_object(blobs, distance):
    body, poses, names = blobs((32, 32, 32)), any_poses(3), ["nods", "down", "angles", "slants", "across"]
    geometry = Geometry.about_axis(**vars(poses), source_distance=distance)
    for name, found in zip(names, PROJECTOR.derivatives(geometry, body.volume(), (12, 16), names), strict=True):
        ahead, behind = (
            body.frames(replace(poses, **{name: getattr(poses, name) + step}), (12, 16), distance)
            for step in (1e-3, -1e-3)
        )
        right = (ahead - behind) / 2e-3
        assert (found - right).norm() < 0.01 * right.norm(), name


@pytest.mark.parametrize(
    ("representation", "projector"), [("pixel", "torch"), ("hb", "steerable"), ("disk", "steerable")]
)
def test_the_fast_projectors_of_a_sinogram_agree_with_the_general_one(blobs, registry, representation, projector):
    image, angles = blobs((15, 32, 32)).volume()[7], torch.arange(9.0)
    basis = registry.get(Representation, representation)(32)
    fast = registry.get(Projector, projector)(basis).at(angles)(basis.analyze(image))
    general = PROJECTOR.at(Geometry.about_axis(angles), (1, 32, 32), (1, 32))(image[None])[:, 0]
    assert errors(fast, general).max() < 0.01


def test_a_run_makes_its_volume_with_the_projector_that_was_chosen():
    class Options(tomokit.Options):
        gain: float = 1.0

    class Bright(GriddingProjector):
        """Sees more of everything."""

        name, options_type = "bright", Options

        def at(self, *arguments, **keywords):
            plain, gain = super().at(*arguments, **keywords), self.options.gain
            return tomokit.Operator(lambda volume: gain * plain(volume), lambda frames: gain * plain.T(frames))

    scan, truth = tomokit.simulate("cone", size=16, count=40)
    options = {"fan_degrees": 12, "volume_projector": Bright, "volume_projector.gain": 1.25}
    result = tomokit.reconstruct(scan, "tv", options=options, assess=False)
    assert result.volume[:].sum() == pytest.approx(truth.volume.sum() / 1.25, rel=0.05)
