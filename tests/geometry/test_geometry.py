import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from tomokit import Geometry, InputError


def test_rotations_are_scipys_euler_rotations_and_give_their_coordinates_back(seed):
    angles, slants, nods = torch.rand(3, 50, generator=torch.Generator().manual_seed(seed)) * 0.98 + 0.01
    angles, slants, nods = angles * math.tau, (slants - 0.5) * math.tau, (nods - 0.5) * math.pi
    geometry = Geometry.about_axis(angles, slants=slants, nods=nods)
    right = Rotation.from_euler("zxy", torch.stack([-angles, nods, -slants], 1)).as_matrix()
    np.testing.assert_allclose(geometry.rotations, right, atol=1e-6)
    for found, given in ((geometry.angles, angles), (geometry.slants, slants), (geometry.nods, nods)):
        np.testing.assert_allclose(found, given, atol=2e-5)


def test_any_rotation_has_coordinates_even_a_view_along_the_axis(seed):
    poles = Rotation.from_euler("zxy", [[0.3, math.pi / 2, 1.0], [2.0, -math.pi / 2, 0.0]]).as_matrix().round(7)
    rotations = torch.tensor(np.concatenate([poles, Rotation.random(30, seed).as_matrix()])).float()
    geometry = Geometry(rotations, torch.zeros(32, 2), torch.ones(32))
    again = Geometry.about_axis(geometry.angles, slants=geometry.slants, nods=geometry.nods)
    np.testing.assert_allclose(again.rotations, rotations, atol=2e-6)


def test_angles_lie_within_one_turn_and_a_frame_may_be_left_out():
    geometry = Geometry.about_axis(torch.tensor([-1e-9, -1.0, 7.0, math.nan]))
    np.testing.assert_allclose(geometry.angles, [0, math.tau - 1, 7 - math.tau, math.nan], atol=1e-6)
    assert geometry.rotations[3].isnan().all()


def test_frames_can_be_chosen_and_the_pixels_changed():
    geometry = Geometry.about_axis(torch.arange(4.0), across=torch.arange(4.0), down=2, scales=1.1, source_distance=-50)
    assert [len(geometry[index]) for index in (3, slice(1, 3), [0, 2, 3], torch.arange(4) > 2)] == [1, 2, 3, 1]
    finer = geometry[[3, 1]].zoomed(2)
    assert finer.shifts.tolist() == [[6, 4], [2, 4]] and finer.source_distance == -100
    assert finer.scales.tolist() == pytest.approx([1.1, 1.1]) and finer.angles.tolist() == pytest.approx([3, 1])


def test_wrong_shapes_and_distances_are_refused():
    with pytest.raises(InputError, match="one number or"):
        Geometry.about_axis(torch.zeros(3), nods=torch.zeros(2))
    with pytest.raises(InputError, match=r"shifts \(L, 2\)"):
        Geometry(torch.eye(3)[None], torch.zeros(1), torch.ones(1))
    with pytest.raises(InputError, match="parallel rays"):
        Geometry.about_axis(torch.zeros(3), source_distance=0)
