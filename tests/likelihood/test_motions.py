"""Motions, alone and together with an instrument's effects."""

import math

import numpy as np
import pytest
import torch

import tomokit
from tomokit.numerics import unmagnified
from tomokit_likelihood.engine.fit import Gaussian
from tomokit_likelihood.motions import MOTIONS

CLEAR = {"object": "demo", "size": 40, "count": 300, "snr": 300, "turn": "full"}  # Noise puts 0.6° in an angle.


def solved(frames, **arguments):
    return tomokit.reconstruct(frames, assess=False, **{"options": {"effort": 0.5}} | arguments)


@pytest.mark.parametrize("spread", [0.0, 0.7])
def test_a_spread_is_told_from_noise(spread, seed):
    generator, count, assumed = torch.Generator().manual_seed(seed), 20_000, 2.0
    noise = 0.5 + torch.rand(count, generator=generator)
    measured = (spread**2 + noise**2).sqrt() * torch.randn(count, generator=generator)
    known = assumed**2 / (assumed**2 + noise**2)
    found, score = MOTIONS["across"].spread(Gaussian(known * measured, known.sqrt() * noise), assumed)
    assert found**2 == pytest.approx(spread**2, abs=0.07)
    assert (score > 6) == bool(spread)


def test_a_magnification_is_undone_about_its_centre():
    places, scales, centres = torch.arange(50) - 24.5, torch.tensor([0.9, 1.1]), torch.tensor([3.0, -2.0])

    def blob(scales):
        return (-((places - centres[:, None]) / scales[:, None] - 5).square() / 8).exp()[:, None]

    torch.testing.assert_close(unmagnified(blob(scales), scales, centres), blob(scales**0), rtol=0, atol=1e-3)


def test_magnifications_are_found_and_stored(seed, tmp_path):
    scan, truth = tomokit.simulate(CLEAR | {"magnification_spread": 0.03}, seed=seed)
    result = solved(scan.frames[:], output=tmp_path)
    assert np.std(result.magnifications / truth.magnifications) < 0.005
    assert tomokit.evaluate(result, truth).angle_median < 1.2
    assert result.shifts is None and result.fan_angle == 0
    assert solved(scan.frames[:], options={"effort": 0.2, "shifts": "none"}).magnifications is None


def test_a_stacks_magnifications_are_undone_in_its_volume(seed):
    recipe = {"object": "ellipsoids", "size": 32, "count": 80, "snr": 1000, "turn": "full", "seed": seed}
    scan, truth = tomokit.simulate(recipe | {"magnification_spread": 0.03})
    result = solved(scan.frames[:], angles=truth.angles)
    assert np.std(result.magnifications / truth.magnifications) < 0.003
    steady = tomokit.simulate(recipe)
    control = tomokit.evaluate(solved(steady.scan.frames[:], angles=steady.truth.angles), steady.truth)
    assert tomokit.evaluate(result, truth).psnr > control.psnr - 2


def test_a_drifting_gain_is_found(seed):
    scan, truth = tomokit.simulate(CLEAR, seed=seed)
    gains = np.random.default_rng(seed).lognormal(0, 0.05, 300).astype(np.float32)
    result = solved(scan.frames[:] * gains[:, None, None])
    noise = scan.sigma / np.linalg.norm(scan.frames[:], axis=2).mean()
    assert np.std(result.details["frame_gains"] / gains) < 1.3 * noise
    assert result.magnifications is None and tomokit.evaluate(result, truth).angle_median < 1.2


def test_a_steady_axis_off_the_centre_is_one_number(seed):
    scan, _ = tomokit.simulate(CLEAR | {"axis_offset": 4.3, "detector_width": 52}, seed=seed)
    result = solved(scan.frames[:])
    assert np.nanmean(result.shifts) == pytest.approx(4.3, abs=0.05) and np.nanstd(result.shifts) < 1e-4


def test_a_fan_hardening_and_shifts_are_found_together(seed):
    scan, truth = tomokit.simulate(
        CLEAR | {"fan_degrees": 8, "hardening": 0.5, "jitter": 1, "detector_width": 46}, seed=seed
    )
    result = solved(scan.frames[:], options={})
    assert math.degrees(result.fan_angle) == pytest.approx(8, abs=1) and result.hardening > 0
    assert np.nanstd(result.shifts) == pytest.approx(1 / math.sqrt(3), rel=0.2)
    assert tomokit.evaluate(result, truth).angle_median < 1.2


def test_a_wrong_model_does_not_bend_given_angles(seed):
    """The object is stretched by 10% during the scan, which free angles would make up for by several degrees."""
    from scipy import ndimage

    image, angles = tomokit.simulate(CLEAR, seed=seed).truth.image, np.linspace(0, np.pi, 90, endpoint=False)
    stretches = np.linspace(1, 1.1, 90)
    pictures = [ndimage.affine_transform(image, [1, each], [0, 19.5 * (1 - each)]) for each in stretches]
    frames = np.concatenate([tomokit.project(each, angles[[k]]) for k, each in enumerate(pictures)])
    rng = np.random.default_rng(seed)
    given = angles + np.radians(2) * rng.normal(size=90)
    result = solved(frames + 0.01 * frames.std() * rng.normal(size=frames.shape), angles=given)
    errors = np.angle(np.exp(1j * (result.angles - angles)))
    assert np.nanmedian(np.abs(errors)) < np.median(np.abs(given - angles))
