"""Poses from whole frames, against the simulator's own."""

import math

import mrcfile
import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation

import tomokit
from tomokit.metrics import angle_errors
from tomokit.preparation import alignment
from tomokit.testing import strict_device
from tomokit.testing.devices import DeviceGenerator

STACK = {"object": "ellipsoids", "size": 32, "count": 120, "snr": 100, "turn": "full", "seed": 2}
QUICK = {"assess": False, "options": {"finisher": "fbp"}}


def degrees_off(found, true):
    return np.degrees(np.abs(np.angle(np.exp(1j * (found - true)))))


@pytest.mark.parametrize("slant", [0, 14, -35, 60, 88, -80])
def test_the_axis_is_found_in_any_direction_with_no_angles(slant):
    scan, _ = tomokit.simulate(STACK | {"size": 48, "count": 60, "slant_degrees": slant, "jitter": 1.5})
    prepared = tomokit.prepare(tomokit.read(scan, tomokit.configure({"axes": "theta:y:x"}).read))
    found = 90 * prepared.quarters + np.degrees(
        np.mean(getattr(prepared.line_integrals, "slants", None) if slant else 0)
    )
    assert found == pytest.approx(slant, abs=1.5)
    assert (prepared.line_integrals.slants is None) == (slant == 0) and not prepared.findings


@pytest.mark.parametrize("blur", [0, 1])
def test_a_tall_round_sample_stays_upright(blur):
    """Its frames agree well across the axis, and hold next to nothing along it."""
    rng, x = np.random.default_rng(0), np.arange(48) - 23.5
    wire = np.exp(-((x - 8 * np.cos(np.arange(40) * 0.15)[:, None]) ** 2) / 4)
    frames = (np.sqrt((18**2 - x**2).clip(0)) + wire)[:, None].repeat(48, 1)
    frames += ndimage.gaussian_filter(0.3 * rng.normal(size=frames.shape), (0, blur, blur))
    prepared = tomokit.prepare(tomokit.read(frames, tomokit.configure({"axes": "theta:y:x"}).read))
    assert (prepared.quarters, prepared.line_integrals.slants, prepared.findings) == (0, None, ())


def test_turning_frames_upright_is_a_rotation_and_a_shift():
    y, x = np.indices((41, 36)) - np.array([20, 17.5])[:, None, None]

    def blob(place):
        return np.exp(-(np.abs(x + 1j * y - place) ** 2) / 10).astype(np.float32)

    slant, height, place = np.array([0.5]), np.array([1.7]), 4 - 6j
    stored = blob(np.exp(-0.5j) * (place + 1.7j))[None]
    np.testing.assert_allclose(alignment.upright(stored, slant, height, 0, range(41), 41)[0], blob(place), atol=1e-3)


def test_frames_that_tumble_are_outside_the_model():
    _, truth = tomokit.simulate(STACK | {"size": 48})
    centre = np.full(3, 23.5)
    turns = Rotation.random(40, random_state=0).as_matrix()
    frames = np.array(
        [ndimage.affine_transform(truth.volume, turn, centre - turn @ centre, order=1).sum(1) for turn in turns]
    )
    findings = tomokit.prepare(tomokit.read(frames, tomokit.configure({"axes": "theta:y:x"}).read)).findings
    assert [finding.verdict for finding in findings if "freely in 3D" in finding.reason] == ["failed"]


def test_a_wobble_is_found_frame_by_frame():
    scan, truth = tomokit.simulate(STACK | {"wobble_degrees": 3})
    result = tomokit.reconstruct(scan.frames[:], angles=truth.angles, **QUICK)
    assert np.corrcoef(result.slants, truth.slants)[0, 1] > 0.9
    assert np.corrcoef(result.nods, truth.nods)[0, 1] > 0.9


def test_a_steady_stack_gets_its_angles_and_no_wobble():
    scan, truth = tomokit.simulate(STACK)
    result = tomokit.reconstruct(scan, **QUICK)
    assert np.median(angle_errors(result.angles, truth.angles)) < 2
    assert result.nods is None and result.fan_angle == 0 and abs(result.axis_slant) < math.radians(0.3)
    assert any("--angles" in note for note in result.notes)


@pytest.fixture(scope="module", params=[10, 85])
def tilts(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tilts")
    scan, truth = tomokit.simulate(
        {
            "object": "ellipsoids",
            "size": 40,
            "count": 41,
            "snr": 100,
            "tilt_degrees": 60,
            "angle_error_degrees": 2,
            "slant_degrees": request.param,
            "jitter": 2,
            "vertical_jitter": 2,
        }
    )
    frames = np.array(scan.frames[:])
    return tomokit.reconstruct(frames, angles=scan.angles, output=folder, **QUICK), frames, scan, truth, folder


def test_a_tilt_series_comes_out_better_than_its_stage_says_and_in_its_frame(tilts):
    result, _, scan, truth, _ = tilts
    assert np.median(degrees_off(result.angles, truth.angles)) < 0.8 * np.median(degrees_off(scan.angles, truth.angles))
    assert degrees_off(result.axis_slant, truth.slants.mean()) < 1


def test_the_transforms_for_imod_give_the_aligned_frames(tilts):
    result, frames, _, _, folder = tilts
    aligned, centre = mrcfile.read(folder / "aligned.mrc"), np.full(2, 19.5)
    for frame, wanted, line in zip(frames, aligned, np.loadtxt(folder / "aligned.xf"), strict=True):
        back = np.linalg.inv(line[:4].reshape(2, 2))  # In the order (x, y), and an array's is (y, x).
        made = ndimage.affine_transform(frame.T, back, centre - back @ (centre + line[4:]), mode="nearest").T
        assert np.linalg.norm(made - wanted) < 0.08 * np.linalg.norm(wanted)
    masses = aligned.sum(2)
    assert masses.std(0).mean() < 0.05 * masses.mean()  # Upright frames have the same mass in each row.
    assert degrees_off(np.radians(np.loadtxt(folder / "aligned.tlt")), result.angles).max() < 0.01
    assert "Slants" in (folder / "report.html").read_text()


@pytest.mark.parametrize("spread", [0.2, 3])
def test_rough_angles_of_a_sinogram_are_never_made_worse(spread):
    scan, truth = tomokit.simulate("demo", size=32, count=300, snr=3, seed=1)
    given = truth.angles + np.radians(spread) * np.random.default_rng(0).normal(size=300)
    result = tomokit.reconstruct(scan.frames[:], angles=given, assess=False)
    assert np.nanmedian(degrees_off(result.angles, truth.angles)) < 1.1 * np.median(degrees_off(given, truth.angles))


def test_whole_frames_keep_to_their_device():
    scan, truth = tomokit.simulate(STACK | {"size": 20, "count": 24, "wobble_degrees": 2})
    settings = tomokit.configure({"angles": truth.angles, "effort": 0.05, "device": "cpu"})
    problem = tomokit.pose(tomokit.prepare(tomokit.read(scan)), settings)
    layers = problem.layers.numpy()
    stack = {name: each.numpy() for name, each in vars(problem.stack).items() if torch.is_tensor(each)}
    with strict_device() as device:
        basis = type(problem.representation)(layers.shape[-1], device)
        angles = torch.tensor(truth.angles, dtype=torch.float32, device=device)
        moved = tomokit.Problem(
            layers=torch.tensor(layers, device=device),
            stack=type(problem.stack)(**{name: torch.tensor(each, device=device) for name, each in stack.items()}),
            sigma=problem.sigma,
            projector=type(problem.projector)(basis),
            angle_model=type(problem.angle_model)(device=device),
            registry=problem.registry,
            generator=DeviceGenerator(device).manual_seed(0),
            instrument=problem.instrument,
            rough_angles=angles,
        )
        assert settings.solver.solve(moved, tomokit.Estimate(angles=angles)).flattened.shape == layers.shape
