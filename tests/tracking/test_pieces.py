"""The moments, the likelihood and the beliefs, against closed forms and finite differences."""

import math

import numpy as np
import pytest
import torch
from numpy.polynomial import legendre

from tomokit.tracking.beliefs import Belief
from tomokit.tracking.consistency import Consistency
from tomokit.tracking.fit import Content
from tomokit.tracking.moments import Moments
from tomokit.tracking.ticks import counted_ticks

PLACES = torch.arange(120, dtype=torch.float64) - 59.5


def spots(angles, rng):
    """(L, 1, n): the exact projections of a few Gaussians."""
    x, y = torch.tensor(rng.uniform(-25, 25, (2, 6, 1, 1)))
    centres = x * angles.cos()[:, None] + y * angles.sin()[:, None]
    return (-(((PLACES - centres) / 4) ** 2) / 2).exp().sum(0)[:, None]


def test_moments_are_integrals_against_legendre_polynomials_about_the_shift(seed):
    lines = spots(torch.tensor([0.3, 2.0], dtype=torch.float64), np.random.default_rng(seed))
    shifts, radius = torch.tensor([1.7, -2.4], dtype=torch.float64), 55.0
    found = Moments.of(lines, PLACES, radius, 40).at(shifts)[:8, :, 0]
    for frame in range(2):
        polynomials = legendre.legvander((PLACES - shifts[frame]).numpy() / radius, 7) * np.sqrt(2 * np.arange(8) + 1)
        np.testing.assert_allclose(found[:, frame], lines[frame, 0].numpy() @ polynomials / (2 * radius), atol=1e-3)


def test_the_gradient_is_that_of_the_cost(seed):
    rng = np.random.default_rng(seed)
    angles, shifts = torch.tensor(np.sort(rng.uniform(0, 4, 40))), torch.zeros(40, dtype=torch.float64)
    moments = Moments.of(spots(angles, rng) + torch.tensor(rng.normal(0, 0.05, (40, 2, 120))), PLACES, 55.0, 9)
    model = Consistency.first(40, angles.device).learned(moments.at(shifts), angles)
    gradient = model.linearised(moments.at(shifts), moments.at(shifts, 1), angles).gradient
    for part in range(2):
        step = torch.zeros(2, 40, dtype=torch.float64)
        step[part] = torch.tensor(rng.normal(0, 1e-5, 40))
        ahead, behind = (model.cost(moments.at(shifts + side * step[1]), angles + side * step[0]) for side in (1, -1))
        assert (ahead - behind) / 2 == pytest.approx(float(gradient @ step.flatten()), rel=1e-3)


def test_ticks_are_counted_through_losses_a_stall_and_a_change_of_pace(seed):
    rng = np.random.default_rng(seed)
    ticks = rng.geometric(0.7, 300).clip(max=4).astype(float)
    ticks[100:110] = 0
    steps = ticks * np.linspace(1, 1.3, 300) + rng.normal(0, 0.03, 300)
    found = counted_ticks(torch.tensor(steps), torch.full((300,), 0.03, dtype=torch.float64), 0.03)
    assert np.mean(found.numpy() == ticks) > 0.98


@pytest.mark.parametrize("wrong", ["record", "stage"])
def test_the_frames_decide_whether_the_record_or_the_stage_was_uneven(wrong, seed):
    rng = np.random.default_rng(seed)
    even, errors = torch.linspace(0, math.pi, 100).double(), torch.tensor(rng.normal(0, 0.01, 100))
    true, given = (even, even + errors) if wrong == "record" else (even + errors, even)
    measured = true + torch.tensor(rng.normal(0, 0.002, 100))
    content = Content(measured, 0 * measured, torch.eye(100).double() / 0.002**2)
    found = content.posterior((Belief.smooth(measured), Belief.near(given)), 20).angles
    assert (found - true).std() < (0.0012 if wrong == "record" else 0.0025)


def test_blurring_adds_to_the_covariance(seed):
    factor, errors = (torch.tensor(np.random.default_rng(seed + n).normal(size=(6, n))) for n in (9, 2))
    matrix, best = factor @ factor.T, torch.arange(6.0).double()
    blurred = Content(0 * best, -matrix @ best, matrix).blurred(errors).posterior((), 0)
    torch.testing.assert_close(blurred.covariance, torch.linalg.inv(matrix) + errors @ errors.T)
    torch.testing.assert_close(blurred.angles, best)
