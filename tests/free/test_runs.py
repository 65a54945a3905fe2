"""Whole runs on frames that need no contrast transfer."""

from dataclasses import replace

import mrcfile
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import tomokit
from tomokit import InputError
from tomokit.metrics.volumes import aligned_volume, rotation_errors


def said(result):
    return " ".join([*(finding.reason for finding in result.findings), *result.notes])


@pytest.fixture(scope="module")
def tumbled(blobs, motions, seed, tmp_path_factory):
    """Frames that are neither square nor of an even width, and one of them lost."""
    rotations, folder = motions["tumbling"](160), tmp_path_factory.mktemp("tumbled")
    frames, clean = blobs.scan(rotations, seed, shape=(30, 33))
    frames[7] = np.nan
    return tomokit.reconstruct(frames + 3, seed=seed, motion="free", output=folder), rotations, clean, folder


def test_a_tumbling_object_is_found_in_the_input_s_units(tumbled, blobs, median_error):
    result, rotations, clean, _ = tumbled
    assert result.verdict == "reliable" and result.handedness == "unknown"
    assert "smooth path" in said(result) and "Hand: unknown" in said(result)
    assert median_error(result, rotations) < 1
    assert list(result.left_out) == [7]
    assert result.sigma == pytest.approx(np.sqrt(clean.var() / 10), rel=0.1)
    turn, truth = rotation_errors(result.geometry.rotations.double().numpy(), rotations)[1], blobs.volume(33)
    assert np.linalg.norm(aligned_volume(result.volume[:].astype(float), truth, turn) - truth) < 0.15 * np.linalg.norm(
        truth
    )


def test_the_geometry_projects_the_volume_onto_the_frames(tumbled, registry):
    result, _, clean, _ = tumbled
    projector = registry.get(tomokit.VolumeProjector, "gridding")()
    frames = projector.at(result.geometry[20:60], result.volume.shape, clean.shape[1:])(torch.tensor(result.volume[:]))
    # Half a pixel's error in either origin would leave over 0.2.
    assert np.linalg.norm(frames.numpy() - clean[20:60]) < 0.1 * np.linalg.norm(clean[20:60])


def test_the_half_maps_are_written_and_differ_by_noise_alone(tumbled, tmp_path):
    result, *_, folder = tumbled
    first, second, whole = (mrcfile.read(folder / f"{name}.mrc") for name in ("half_map_1", "half_map_2", "volume"))
    assert 0.8 < np.corrcoef(first.ravel(), second.ravel())[0, 1] < 0.999
    assert np.corrcoef((first + second).ravel(), whole.ravel())[0, 1] > 0.95
    result.save(tmp_path)
    np.testing.assert_array_equal(mrcfile.read(tmp_path / "half_map_2.mrc"), second)


def test_a_leaning_axis_is_found_in_counts_with_no_options(blobs, motions, median_error, seed):
    rotations = motions["axis"](120, lean=35)
    counts = np.random.default_rng(seed).poisson(3000 * np.exp(-0.3 * blobs.scan(rotations, seed)[1]))
    result = tomokit.reconstruct(counts, seed=seed)
    assert (result.solver, result.verdict) == ("free", "reliable")
    assert median_error(result, rotations) < 1
    assert np.abs(np.degrees(np.abs(result.nods)) - 35).max() < 1
    assert any(f"within {degrees}° of the axis" in said(result) for degrees in (34, 35, 36))
    again = tomokit.reconstruct(counts, "tv", init=result, assess=False)
    assert np.corrcoef(again.volume[:].ravel(), result.volume.ravel())[0, 1] > 0.9


def test_a_given_map_sets_the_orientation_and_the_hand(blobs, motions, seed, tmp_path):
    rotations = motions["scattered"](100)
    mrcfile.write(tmp_path / "map.mrc", 1000 * blobs.volume(32).astype("f4"))
    result = tomokit.reconstruct(blobs.scan(rotations, seed)[0], seed=seed, init=tmp_path / "map.mrc")
    errors = Rotation.from_matrix(result.geometry.rotations.numpy() @ rotations.swapaxes(1, 2)).magnitude()
    assert result.verdict == "reliable" and np.degrees(np.median(errors)) < 3


def test_a_wrong_map_is_set_aside(blobs, other_blobs, motions, median_error, seed):
    rotations = motions["scattered"](100)
    result = tomokit.reconstruct(blobs.scan(rotations, seed)[0], seed=seed, init=other_blobs.volume(32))
    assert "set aside" in said(result) and median_error(result, rotations) < 2


@pytest.mark.parametrize("fault", ["noise", "one view", "two objects"])
def test_what_has_no_right_answer_is_not_reliable(blobs, other_blobs, motions, seed, fault):
    rotations = motions["scattered"](80)
    if fault == "one view":
        rotations = Rotation.from_rotvec(np.arange(80)[:, None] * [0, 1.0, 0]).as_matrix() @ rotations[0]
    frames = blobs.scan(rotations, seed, snr=1e-9 if fault == "noise" else 3)[0]
    if fault == "two objects":
        frames[:40] = other_blobs.scan(rotations[:40], seed, snr=3)[0]
    result = tomokit.reconstruct(frames, motion="free", seed=seed, options={"effort": 0.3})
    assert result.verdict != "reliable"
    assert fault != "one view" or "same view" in said(result)


def test_an_interrupted_run_goes_on_to_the_same_result(blobs, motions, seed):
    class Keeper(tomokit.Monitor):
        def __init__(self, state=None):
            self.states, self.state = [], state

        def checkpoint(self, state):
            self.states.append(state())

        def resumed(self):
            return self.state

    frames = blobs.scan(motions["scattered"](40), seed)[0]
    whole = tomokit.reconstruct(frames, motion="free", options={"effort": 0.1}, monitor=(first := Keeper()))
    rest = tomokit.reconstruct(
        frames, motion="free", options={"effort": 0.1}, monitor=(second := Keeper(first.states[0]))
    )
    assert len(second.states) == len(first.states) - 1
    np.testing.assert_allclose(rest.volume, whole.volume, atol=1e-4 * whole.volume.max())


FRAMES = np.random.default_rng(0).normal(size=(30, 20, 20))
PARTICLES = tomokit.Scan(frames=FRAMES, ctf=np.tile([2e-6, 2e-6, 0, 3e5, 2.7e-3, 0.1, 0], (30, 1)), pixel_size=3e-10)


@pytest.mark.parametrize(
    ("source", "wishes", "message"),
    [
        (FRAMES[:, :8], {"motion": "free"}, "at least 20 frames of 16 × 16"),
        (FRAMES * (np.arange(30) < 5)[:, None, None], {"motion": "free"}, "Only 5 of the 30"),
        (FRAMES, {"motion": "free", "symmetry": 3}, "Leave out --symmetry 3"),
        (FRAMES, {"motion": "free", "solver": "em"}, "no use for solver"),
        (FRAMES, {"motion": "free", "filament": True}, "no use for motion"),
        (FRAMES, {"motion": "free", "init": FRAMES[0]}, "starts only from a volume"),
        (FRAMES, {"motion": "free", "init": FRAMES}, "cubic map"),
        (FRAMES, {"motion": "axis", "init": FRAMES[:20]}, "a map only for free motion"),
        (FRAMES, {"motion": "wild"}, "'auto', 'axis' or 'free'"),
        (PARTICLES, {"solver": "em"}, "lists particles.*no use for solver"),
        (replace(PARTICLES, pixel_size=None), {}, "no pixel size.*--set pixel_size"),
        (replace(PARTICLES, ctf=np.zeros((30, 3))), {}, r"Give \(30, 7\) finite numbers"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cure(source, wishes, message):
    with pytest.raises(InputError, match=message):
        tomokit.reconstruct(source, **wishes)
