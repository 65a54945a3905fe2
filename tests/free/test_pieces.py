"""Slices, motions and the choice of free motion, each against an answer that is known."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from tomokit import Scan
from tomokit.metrics.volumes import aligned_volume, rotation_errors
from tomokit_free import Free, maps
from tomokit_free.alignment import Alignment
from tomokit_free.motions import constrained
from tomokit_free.rotations import from_vectors, to_vectors
from tomokit_free.slices import Band

BAND = Band(11, torch.device("cpu"))


def exact_slices(volume, rotations):
    """By the sum over all voxels."""
    places = (np.indices(volume.shape).reshape(3, -1) - len(volume) // 2) / len(volume)
    seen = rotations @ (places[::-1] * [[1], [-1], [-1]])
    phases = BAND.right.numpy()[:, None] * seen[:, :1] - BAND.down.numpy()[:, None] * seen[:, 2:]
    return np.exp(-2j * np.pi * phases) @ volume.ravel() / volume.size


def test_slices_and_their_derivatives_are_those_of_the_exact_transform(blobs, motions, both_forms):
    volume, rotations = blobs.volume(BAND.size), motions["scattered"](2)
    steps = Rotation.from_rotvec(1e-5 * np.eye(3)).as_matrix()
    exact = exact_slices(volume, rotations)
    derivatives = np.stack([(exact_slices(volume, step @ rotations) - exact) / 1e-5 for step in steps], 1)
    grid, given = BAND.transform(torch.tensor(volume).float()), torch.tensor(rotations).float()
    for found in both_forms(lambda: BAND.slices(grid, given, derived=True).numpy()):
        # A cubic spline's first alias is (1/3)⁴ of what lies at the box's edge, and its derivative's (1/3)³.
        assert np.linalg.norm(found[:, 0] - exact) < 3**-4 * np.linalg.norm(exact)
        assert np.linalg.norm(found[:, 1:] - derivatives) < 3**-3 * np.linalg.norm(derivatives)


def test_inserting_is_the_adjoint_of_slicing(motions, both_forms, seed):
    generator, rotations = torch.Generator().manual_seed(seed), torch.tensor(motions["scattered"](30)).float()
    rotations[0] = torch.eye(3)
    volume = torch.randn([BAND.size] * 3, generator=generator)
    values = torch.randn(30, len(BAND), dtype=torch.complex64, generator=generator)
    slices = BAND.slices(BAND.transform(volume), rotations)
    for back in both_forms(lambda: BAND.transform_adjoint(BAND.insert(BAND.blank(), rotations, values))):
        difference = (slices * values.conj()).real.sum() - (volume * back).sum()
        assert abs(difference) < 1e-5 * slices.norm() * values.norm()


def test_a_turned_volume_is_that_of_the_turned_object(blobs, motions):
    band, turn = Band(15, torch.device("cpu")), motions["scattered"](1)[0]
    half = np.array([0.5, -0.5, -0.5])  # From the middle to the sample n // 2.
    before, after = (type(blobs)(c + half, blobs.masses).volume(32) for c in (blobs.centres, blobs.centres @ turn))
    found = band.turned(torch.tensor(before).float(), torch.tensor(turn).float()).numpy()
    assert np.linalg.norm(found - after) < 0.05 * np.linalg.norm(after)


def test_the_shell_correlation_of_two_noisy_copies_is_the_signal_s_share(seed):
    signal, first, second = torch.randn(3, 48, 48, 48, generator=torch.Generator().manual_seed(seed))
    curve = maps.shell_correlation(signal + 2 * first, signal + 2 * second)
    assert float(curve[10:].mean()) == pytest.approx(1 / 5, abs=0.03)
    assert maps.crossing(torch.tensor([0, 1, 1, 0.6, 0.2, 0.9]), 0.5) == pytest.approx(3.25)


def test_rotation_vectors_are_scipy_s(motions):
    vectors = 0.9 * Rotation.from_matrix(motions["scattered"](50)).as_rotvec()
    np.testing.assert_allclose(
        from_vectors(torch.tensor(vectors)), Rotation.from_rotvec(vectors).as_matrix(), atol=1e-9
    )
    np.testing.assert_allclose(to_vectors(from_vectors(torch.tensor(vectors))), vectors, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "settings", "ordered", "is_smooth", "lean", "most"),
    [
        ("tumbling", {}, None, True, None, 0.7),
        ("tumbling", {}, False, False, None, 1.001),
        ("axis", {"lean": 25}, None, False, 25, 0.7),
        ("axis", {"lean": 25, "ordered": True}, None, True, 25, 0.5),
        ("scattered", {}, None, False, None, 1.001),
    ],
)
def test_a_motion_is_used_if_it_is_real(motions, median_error, seed, kind, settings, ordered, is_smooth, lean, most):
    true, deviation = motions[kind](300, **settings), math.radians(1)
    noisy = Rotation.from_rotvec(np.random.default_rng(seed + 1).normal(0, deviation, (300, 3))).as_matrix() @ true
    curvatures = torch.eye(5).expand(300, 5, 5) / deviation**2
    poses = Alignment(torch.tensor(noisy).float(), torch.zeros(300, 2), torch.zeros(300), curvatures)
    motion = constrained(poses, torch.arange(300), torch.ones(300), ordered)
    assert motion.is_smooth == is_smooth
    assert motion.lean == (lean and pytest.approx(math.radians(lean), abs=0.005))
    assert median_error(motion.poses.rotations, true) < most * median_error(noisy, true)


@pytest.mark.parametrize(
    "settings",
    [{}, {"slant": 40}, {"slant": 90}, {"wobble": 3}, {"span": 120, "ordered": True}, {"wobble": 2, "ordered": True}],
)
def test_views_about_one_axis_are_not_claimed(blobs, motions, seed, settings):
    assert Free.claims(Scan(frames=blobs.scan(motions["axis"](96, **settings), seed)[0])) is None


def test_free_motion_is_claimed_only_for_a_whole_object_with_no_recorded_angles(blobs, motions, seed):
    frames = blobs.scan(motions["scattered"](96), seed)[0]
    assert "share no axis" in Free.claims(Scan(frames=frames))
    assert Free.claims(Scan(frames=frames, angles=np.arange(96.0), simulated=True))
    assert Free.claims(Scan(frames=frames, angles=np.arange(96.0))) is None
    assert Free.claims(Scan(frames=frames[:, 8:24])) is None
    assert Free.claims(Scan(frames=np.random.default_rng(seed).normal(size=frames.shape))) is None
    assert Free.claims(Scan(frames=0 * frames)) is None


def test_the_scores_see_through_a_turn_a_mirror_and_a_shift(blobs, motions):
    true = motions["scattered"](41)
    turn, true = -true[0], true[1:]
    found = true @ turn.T * [[1], [-1], [1]]
    found[0], found[1] = Rotation.from_euler("x", 20, degrees=True).as_matrix() @ found[0], np.nan
    errors, seen = rotation_errors(found, true)
    np.testing.assert_allclose(errors, [20, 180] + [0] * 38, atol=1e-4)
    moved = type(blobs)(blobs.centres @ turn.T + [1.3, -0.6, 0.2], blobs.masses)
    truth = blobs.volume(32)
    assert np.abs(aligned_volume(moved.volume(32), truth, seen) - truth).max() < 0.03 * truth.max()
