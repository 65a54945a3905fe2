"""What the options, the file or an earlier result say of a stack's poses, from the input to the files written."""

import csv
from dataclasses import replace

import h5py
import mrcfile
import numpy as np
import pytest
from scipy import ndimage

import tomokit
from tomokit.storage.checkpoint import load_checkpoint, save_checkpoint
from tomokit.storage.dataset import write_dataset

SIZE = 40
CENTRED = np.arange(SIZE) - (SIZE - 1) / 2
TURN = np.linspace(0, 2 * np.pi, 48, endpoint=False)
STEPS = np.linspace(-1, 1, 7)
HELIX = np.column_stack([7 * np.cos(3.5 * STEPS), 7 * np.sin(3.5 * STEPS), 10 * STEPS, 2 + STEPS])
"""The x, y, z and density of Gaussian beads. z runs towards slice 0."""


def frames_of(angles, slant=0.0, across=0.0, down=0.0, scales=1.0, nod=0.0, beads=HELIX):
    """In closed form, by the manual's conventions."""
    angles, across, down, scales = (np.reshape(each, (-1, 1, 1)) for each in (angles, across, down, scales))
    places, total = (CENTRED - across + 1j * (CENTRED[:, None] - down)) * np.exp(1j * np.radians(slant)) / scales, 0
    for x, y, z, density in beads:
        right, depth = x * np.cos(angles) + y * np.sin(angles), y * np.cos(angles) - x * np.sin(angles)
        up = z * np.cos(nod) + depth * np.sin(nod)
        total = total + density * np.sqrt(6 * np.pi) * np.exp(-(np.abs(places - right + 1j * up) ** 2) / 6)
    return (total + 0.01 * np.random.default_rng(0).normal(size=total.shape)).astype(np.float32)


def volume_of(beads=HELIX):
    z, y, x = np.meshgrid(-CENTRED, -CENTRED, CENTRED, indexing="ij")
    return sum(d * np.exp(-((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / 6) for a, b, c, d in beads)


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def run(frames, solver="fbp", options=None, recorded=None, **keywords):
    scan = tomokit.Scan(frames=frames, axes="theta:y:x", **{"angles": TURN} | (recorded or {}))
    write_dataset("scan.h5", tomokit.read(scan))
    return tomokit.reconstruct("scan.h5", solver, options=options, **{"assess": False} | keywords)


def transformed(frames):
    """By `.xf`, whose order is (x, y)."""
    centre = np.full(2, (SIZE - 1) / 2)
    for frame, line in zip(frames, np.loadtxt("out/aligned.xf"), strict=True):
        back = np.linalg.inv(line[:4].reshape(2, 2))
        yield ndimage.affine_transform(frame.T, back, centre - back @ (centre + line[4:])).T


def notes(result):
    return " ".join(result.notes)


pytestmark = pytest.mark.usefixtures("home")


@pytest.mark.parametrize("slant", [-175, -130, -95, -40, 0, 85, 100, 150, 180])
@pytest.mark.parametrize("is_recorded", [False, True])
def test_a_helix_keeps_its_hand_about_any_axis(slant, is_recorded):
    frames = frames_of(TURN, slant)
    axis = {"recorded": {"axis_slant": np.radians(slant)}} if is_recorded else {"options": {"slant": slant}}
    result = run(frames, output="out", **axis)
    assert error(result.volume[:], volume_of()) < 0.1
    assert result.handedness == "known" and "Handedness: known" in notes(result)
    assert np.degrees(result.axis_slant) == pytest.approx(slant, abs=0.1)
    assert error(np.array(list(transformed(frames))), mrcfile.read("out/aligned.mrc")) < 0.03
    np.testing.assert_allclose(np.exp(1j * np.radians(np.loadtxt("out/aligned.tlt"))), np.exp(1j * TURN), atol=1e-3)


def test_march_keeps_the_hand_and_says_how_far_off_the_given_angles_were():
    given = TURN + np.radians(1) * np.random.default_rng(1).normal(size=len(TURN))
    recorded, options = {"axis_slant": np.radians(-95)}, {"finisher": "fbp", "effort": 0.3}
    result = run(frames_of(TURN, -95), "march", options, recorded, angles=given, assess=True)
    assert result.handedness == "known" and error(result.volume, volume_of()) < 0.2
    (reason,) = (finding.reason for finding in result.findings if "given angles" in finding.reason)
    stated = float(reason.split("off by ")[1].split("°")[0])
    assert stated == pytest.approx(np.degrees(np.std(given - TURN)), rel=0.25)


def test_a_rigid_tilt_series_is_not_said_to_change():
    scan, _ = tomokit.simulate("tilt-series", size=48)
    result = tomokit.reconstruct(scan, angles=scan.angles, options={"finisher": "fbp"})
    reasons = [finding.reason for finding in result.findings if finding.verdict != "reliable"]
    assert len(reasons) == 1 and "gap in the angles" in reasons[0]


def test_the_hand_is_unknown_about_an_axis_that_was_found():
    result = run(frames_of(TURN, -95))
    assert result.handedness == "unknown" and "mirror image" in notes(result)


def test_a_recorded_slant_is_a_start_that_the_frames_improve():
    result = run(frames_of(TURN, -100), recorded={"axis_slant": np.radians(-94)})
    assert np.degrees(result.axis_slant) == pytest.approx(-100, abs=1) and result.handedness == "known"


def test_a_recorded_nod_is_used_or_the_run_says_why_not():
    beads = HELIX - [*np.average(HELIX[:, :3], 0, HELIX[:, 3]), 0]
    frames, recorded = frames_of(TURN, nod=0.3, beads=beads), {"axis_nod": 0.3, "axis_slant": 0.0}
    result = run(frames, recorded=recorded)
    assert error(result.volume, volume_of(beads)) < 0.5 * error(run(frames).volume, volume_of(beads))
    assert "Recorded nod: not used" in notes(run(frames, recorded=recorded, rows="10:14"))


@pytest.mark.parametrize("slant", [0, -95])
def test_recorded_shifts_align_frames_that_are_too_noisy_to_align_themselves(slant):
    rng = np.random.default_rng(2)
    shifts = rng.uniform(-2, 2, (len(TURN), 2))
    shifts -= np.median(shifts, 0) - [1.5, 0]
    frames = frames_of(TURN, slant, *shifts.T) + 3 * rng.normal(size=(len(TURN), SIZE, SIZE)).astype(np.float32)
    result = run(frames, options={"slant": slant}, recorded={"shifts": shifts})
    errors = result.geometry.shifts.numpy() - shifts
    assert errors.std(0).max() < 0.3 and abs(errors.mean(0)[int(slant != 0)]) < 0.3
    assert "not used" in notes(run(frames, options={"shifts": "none"}, recorded={"shifts": shifts}))


def test_a_run_is_not_resumed_with_other_recorded_poses():
    run(frames_of(TURN), recorded={"axis_slant": 0.0}, output="out")
    with pytest.raises(tomokit.InputError, match=r"run\.poses"):
        run(frames_of(TURN), recorded={"axis_slant": np.pi}, output="out", resume=True)


@pytest.mark.parametrize("slant", [12, -100, 170])
def test_rows_off_centre_are_those_of_the_upright_frames(slant):
    frames = frames_of(TURN, slant)
    result = run(frames, options={"slant": slant}, rows="8:14", output="out")
    assert error(np.array(list(transformed(frames)))[:, 8:14], mrcfile.read("out/aligned.mrc")) < 0.03
    assert error(result.volume[:], volume_of()[8:14]) < 0.1


def test_a_few_rows_are_made_with_all_the_poses_of_an_earlier_result(home):
    rng = np.random.default_rng(3)
    shifts, heights, slants, scales = rng.normal([0, 0, -100, 1], [1.5, 2, 2, 0.04], (len(TURN), 4)).T
    moves = np.exp(-1j * np.radians(slants)) * (shifts + 1j * heights)
    frames = frames_of(TURN, slants[:, None, None], moves.real, moves.imag, scales)
    poses = {"slants": np.radians(slants), "heights": heights, "magnifications": scales, "shifts": shifts}
    run(frames).save("first")
    tomokit.save_result("earlier.h5", replace(tomokit.load_result("first"), **poses, handedness="known"))
    result = run(frames, "tv", init="earlier.h5", rows="10:13", output="out")
    assert error(result.volume[:], volume_of()[10:13]) < 0.1 and result.handedness == "known"
    np.testing.assert_allclose([result.heights, result.slants], [heights, np.radians(slants)], atol=1e-6)
    with (home / "out/angles.csv").open() as file:
        np.testing.assert_allclose([float(row["magnification"]) for row in csv.DictReader(file)], scales, atol=1e-4)


def test_frames_that_jump_are_aligned_and_the_rows_that_they_missed_have_no_weight():
    rng = np.random.default_rng(4)
    beads = np.column_stack([*rng.uniform(-8, 8, (2, 40)), np.linspace(-36, 36, 40), rng.uniform(0.3, 3, 40)])
    down = np.zeros(len(TURN))
    down[3::6] = [9, -10, 11, -12, 13, -9, 10, 12]
    result = run(frames_of(TURN, down=down, beads=beads), options={"slant": 0}, output="out")
    assert not result.left_out
    np.testing.assert_allclose(result.heights, down, atol=0.1)
    aligned = mrcfile.read("out/aligned.mrc")
    assert not aligned[3, -9:].any() and aligned[3, -10].any() and not aligned[9, :10].any()
    ends = np.r_[:8, -8:0]
    steady = run(frames_of(TURN, beads=beads), options={"slant": 0})
    assert error(result.volume[:][ends], steady.volume[ends]) < 0.12
    # A distant source takes the path of a cone, whose slices are made together.
    cone = {"source_distance": 2000.0, "pixel_size": 1.0}
    result = run(frames_of(TURN, down=down, beads=beads), options={"slant": 0}, recorded=cone)
    assert result.beam == "cone" and error(result.volume[ends], steady.volume[ends]) < 0.12


def test_given_angles_are_matched_to_a_sorted_stack_and_stand_for_a_frame_left_out():
    tilts = np.radians(np.arange(-60, 61, 3.0) + np.resize([0, 1, -0.7], 41))
    frames = frames_of(tilts)
    result = run(frames, recorded={"angles": None}, angles=tilts[np.argsort(np.abs(tilts))])
    np.testing.assert_allclose(result.angles, tilts % (2 * np.pi), atol=1e-5)
    assert "sorted by tilt" in notes(result)
    frames[7] = 0
    assert list(run(frames, recorded={"angles": None}, angles=tilts, output="out").left_out) == [7]
    np.testing.assert_allclose(np.loadtxt("out/aligned.tlt"), np.degrees(tilts), atol=0.01)


def test_a_failed_run_states_no_resolution_and_no_axis():
    result = run(frames_of(TURN), angles=np.random.default_rng(5).permutation(TURN), assess=True)
    assert result.verdict == "failed" and np.isnan(result.resolution) and "Axis:" not in notes(result)


def test_a_volume_is_read_while_its_file_is_open_elsewhere():
    result = run(frames_of(TURN), rows="10:12", output="out")
    with h5py.File("out/result.h5") as file:
        np.testing.assert_array_equal(result.volume[:], file["volume"])


def test_what_an_earlier_release_saved_for_march_is_made_anew(home):
    class Stop(tomokit.Monitor):
        def progress(self, fraction, stage, *more, **named):
            if stage == "writing":
                raise KeyboardInterrupt

    frames, options = frames_of(TURN)[:, 12:14], {"finisher": "fbp", "effort": 0.2}
    with pytest.raises(KeyboardInterrupt):
        run(frames, "march", options, angles=TURN, output="out", monitor=Stop())
    checkpoint = load_checkpoint(home / "out/checkpoint.h5")
    del checkpoint.fingerprint["run.poses"]
    checkpoint.estimates = [replace(each, angles=each.angles.flip(0)) for each in checkpoint.estimates]
    save_checkpoint(home / "out/checkpoint.h5", checkpoint)
    np.full((2, SIZE, SIZE), 99, "<f4").tofile("out/checkpoint.slices")
    result = run(frames, "march", options, angles=TURN, output="out", resume=True)
    assert np.nanmedian(np.cos(result.angles - TURN)) > 0.99 and result.volume[:].max() < 10
