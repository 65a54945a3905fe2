import runpy
from types import SimpleNamespace

import numpy as np
import pytest

from tomokit import InputError
from tomokit.metrics import aligned_psnr, angle_errors, evaluate, pmf_distance
from tomokit.simulation import phantom, simulate


def blobs(size, turn=0.0, mirror=False, move=0j):
    """A smooth object in closed form, so that it can be posed without interpolation."""
    axis = np.arange(size) - (size - 1) / 2
    centres = np.array([0.15 + 0.02j, -0.1 + 0.12j, -0.02 - 0.14j]) * size
    centres = (centres.conj() if mirror else centres) * np.exp(1j * turn) + move
    distances = np.abs((axis + 1j * axis[:, None])[..., None] - centres)
    return np.exp(-(distances**2) / (2 * (size / 22) ** 2)) @ [1.0, 0.7, 0.4]


@pytest.mark.parametrize("size", [48, 65])
@pytest.mark.parametrize("mirror", [False, True])
def test_a_posed_copy_scores_as_nearly_perfect(size, mirror):
    assert aligned_psnr(blobs(size, 2.2, mirror, 1.3 - 2.6j), blobs(size)) > 90


@pytest.mark.parametrize("units", [1e-9, 1.0, 1e9])
def test_psnr_equals_its_definition_and_does_not_forgive_scale(units):
    truth = blobs(64)
    expected = 10 * np.log10(truth.max() ** 2 / np.mean((0.01 * truth) ** 2))
    assert aligned_psnr(1.01 * units * blobs(64, 4.0, True), units * truth) == pytest.approx(expected, abs=0.01)


def test_the_right_one_of_four_nearly_equal_poses_is_found():
    truth = phantom("shepp-logan", 65)
    for image in (truth[::-1], truth[:, ::-1], np.rot90(truth), truth.T):
        assert aligned_psnr(image, truth) > 80


def test_a_blank_image_is_scored_and_a_wrong_size_refused():
    truth = blobs(32)
    assert aligned_psnr(0 * truth, truth) == pytest.approx(10 * np.log10(truth.max() ** 2 / np.mean(truth**2)))
    with pytest.raises(InputError, match="one size"):
        aligned_psnr(blobs(33), truth)


@pytest.mark.parametrize(("name", "noise"), [("lung", 0.05), ("liver", 0.005), ("ribosome", 0.001)])
def test_psnr_agrees_with_the_external_judge(shared, name, noise):
    from scipy.ndimage import rotate

    judge = runpy.run_path(str(shared / "tools/judge.py"))
    truth = judge["load_picture"](shared / f"data/images/{name}.png", 101)
    image = rotate(truth[::-1], 37, reshape=False, order=5) + noise * np.random.default_rng(0).normal(size=truth.shape)
    assert aligned_psnr(image, truth) == pytest.approx(judge["aligned_psnr"](image, truth), abs=0.05)


def test_angle_errors_ignore_frame_and_outliers_but_not_dropped_projections():
    truth = np.random.default_rng(0).uniform(0, np.pi, 200)
    found = (5 - truth) % (2 * np.pi)
    found[0] += np.radians(7)
    found[1] = truth[-1] = np.nan
    np.testing.assert_allclose(angle_errors(found, truth), [7, 180] + [0] * 197, atol=1e-4)


def test_d_tv_matches_a_closed_form_whatever_the_frame_and_the_half_turn():
    def pmf(bins, turn=0.0, sign=1):
        theta = sign * np.arange(bins) * 2 * np.pi / bins + turn
        return (1 + 0.5 * np.cos(2 * theta) + 0.4 * np.sin(4 * theta) + 0.1 * np.cos(theta)) / bins

    assert pmf_distance(pmf(240, 1.234, -1), pmf(720)) < 2e-3
    wave = (1 + 0.5 * np.cos(np.arange(720) * 4 * np.pi / 720)) / 720
    assert pmf_distance(np.full(97, 1 / 97), wave) == pytest.approx(0.5 / np.pi, abs=1e-4)


def test_evaluate_gives_the_truth_in_another_frame_full_marks():
    _, truth = simulate("chest", size=33, count=100)
    turned = SimpleNamespace(image=np.rot90(truth.image), angles=truth.angles + np.pi / 2, pmf=np.roll(truth.pmf, 180))
    scores = evaluate(turned, truth)
    assert scores.psnr > 80
    assert (scores.cc, scores.d_tv, scores.angle_p90) == pytest.approx((1, 0, 0), abs=2e-3)
