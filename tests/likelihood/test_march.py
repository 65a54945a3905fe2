"""Whole runs on small scans, from a forward model that is not the solver's."""

import numpy as np
import pytest
from scipy import ndimage

import tomokit
from tomokit.metrics import aligned_psnr, angle_errors
from tomokit.simulation.forward import project


def solved(scan, **arguments):
    return tomokit.reconstruct(scan.frames[:], assess=False, **arguments)


@pytest.mark.parametrize(("phantom", "size"), [("chest", 48), ("shepp-logan", 53)])
def test_clean_data_give_the_angles_exactly_even_near_symmetry(phantom, size, seed):
    scan, truth = tomokit.simulate(phantom, size=size, count=1000, seed=seed + 2)
    result = solved(scan)
    scores = tomokit.evaluate(result, truth)
    assert scores.angle_p90 < 0.2
    assert scores.psnr > 38
    assert result.shifts is None and not result.left_out


@pytest.mark.parametrize(
    ("recipe", "margin"),
    [
        ({"snr": 1}, 0.5),
        ({"snr": 3, "distribution": "peaked"}, 0.5),
        # A start from the truth also brings what lies in the wedge, which no view shows.
        ({"snr": 10, "distribution": "wedged", "turn": "full"}, 1.0),
    ],
)
def test_in_noise_it_is_as_good_as_from_the_truth(recipe, margin, seed):
    scan, truth = tomokit.simulate("demo", size=48, count=4000, seed=seed + 3, **recipe)
    blind, twin = (tomokit.evaluate(solved(scan, init=start), truth) for start in (None, truth.image))
    assert blind.psnr > twin.psnr - margin
    assert blind.angle_median < min(8, 1.2 * twin.angle_median)


def test_faint_data_lead_to_the_same_image_as_the_truth_does(seed):
    scan, truth = tomokit.simulate("demo", size=48, count=8000, snr=0.3, seed=seed + 3)
    blind, twin = (tomokit.evaluate(solved(scan, init=start), truth) for start in (None, truth.image))
    assert blind.psnr > twin.psnr - 0.5


def test_a_few_sharply_peaked_views_are_placed_exactly(seed):
    scan, truth = tomokit.simulate("random", size=52, count=100, distribution="peaked", turn="full", seed=seed + 7004)
    scores = tomokit.evaluate(solved(scan), truth)
    assert scores.angle_p90 < 0.1
    assert scores.psnr > 42


@pytest.fixture(scope="module")
def plain(seed):
    scan, truth = tomokit.simulate("demo", size=48, count=3000, snr=10, seed=seed + 4)
    return scan, truth, tomokit.evaluate(solved(scan), truth)


def test_the_distribution_is_found(plain):
    assert plain[2].d_tv < 0.05


def test_shifts_are_found_in_noise(plain, seed):
    scan, truth = tomokit.simulate("demo", size=48, count=3000, snr=10, seed=seed + 4, jitter=2)
    result = solved(scan)
    assert tomokit.evaluate(result, truth).psnr > plain[2].psnr - 2
    assert np.nanstd(result.shifts) == pytest.approx(2 / np.sqrt(3), rel=0.2)


def test_foreign_projections_are_left_out(plain, seed):
    scan, truth, scores = plain
    frames, strays = scan.frames[:].copy(), set(range(0, 3000, 20))
    frames[::20] = tomokit.simulate("chest", size=48, count=150, snr=10, seed=seed).scan.frames[:]
    result = tomokit.reconstruct(frames, classes=1, assess=False)
    assert len(strays ^ set(result.left_out)) < 15
    assert aligned_psnr(result.image, truth.image) > scores.psnr - 0.7


def test_time_order_sharpens_the_angles(plain):
    scan, truth, scores = plain
    order = truth.angles.argsort()
    result = tomokit.reconstruct(scan.frames[:][order], ordered=True, assess=False)
    assert np.median(angle_errors(result.angles, truth.angles[order])) < 0.7 * scores.angle_median


def test_rough_angles_are_refined_in_their_own_frame(plain, seed):
    scan, truth, scores = plain
    result = solved(scan, angles=truth.angles + np.random.default_rng(seed).normal(0, 0.15, 3000))
    errors = np.degrees(np.angle(np.exp(1j * (result.angles - truth.angles))))
    # No projection holds the frame still, so it may drift, though not beyond the errors of the given angles.
    drift = np.nanmedian(errors)
    assert abs(drift) < np.degrees(0.15)
    assert np.nanmedian(abs(errors - drift)) < 1.3 * scores.angle_median


def test_a_given_distribution_fixes_the_rotation(plain):
    scan, truth, _ = plain
    result = solved(scan, pmf=truth.pmf, angle_model="fixed")
    assert np.degrees(np.median(abs(np.angle(np.exp(1j * (result.angles - truth.angles)))))) < 4


def test_frames_that_no_rigid_object_explains_are_chained(seed):
    rng = np.random.default_rng(seed)
    inside = np.hypot(*(np.indices((48, 48)) - 23.5)) < 20
    angles = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    angles += 0.3 * np.sin(angles)

    def row():
        """One texture fades into another and back during the turn."""
        first, second = (
            project(ndimage.gaussian_filter(rng.normal(size=(48, 48)), 1.5) * inside, angles) for _ in "ab"
        )
        return project(1.0 * inside, angles) + first + 0.7 * np.cos(angles)[:, None] * second

    order = rng.permutation(90)
    stack = np.stack([row() for _ in range(14)], axis=1)[order]
    result = tomokit.reconstruct(stack, assess=False, options={"prepare.shifts": "none"})
    assert np.median(angle_errors(result.angles, angles[order])) < 4
    assert any("No rigid object" in finding.reason for finding in result.findings)


def test_em_never_gets_worse_and_sharpens_a_blurred_start(plain):
    class Objectives(tomokit.Monitor):
        def __init__(self):
            self.values = []

        def progress(self, fraction, stage, objective=None, image=None):
            self.values += [] if objective is None else [float(objective)]

    scan, truth, _ = plain
    monitor, blurred = Objectives(), ndimage.gaussian_filter(truth.image, 2)
    result = solved(scan, solver="em", init=blurred, monitor=monitor, options={"inflation": 1, "iterations": 25})
    assert len(monitor.values) == 25
    assert np.diff(monitor.values).max() < 1e-4
    assert aligned_psnr(result.image, truth.image) > aligned_psnr(blurred, truth.image) + 4
