import math

import numpy as np
import pytest
import torch

from tomokit.assessment.harmonics import Harmonics
from tomokit.assessment.measurements import moment_determinant, widest_gap
from tomokit.assessment.views import VIEWS, Views

WIDTH, BLUR = 64, 2.5
SPOTS = np.array([9 + 2j, -7 + 8j, -3 - 12j, 10 - 5j])


def views_of(spots):
    """The closed-form projections of Gaussians of unit mass."""
    centres = (spots * np.exp(-2j * np.pi * np.arange(VIEWS) / VIEWS)[:, None]).real
    offsets = np.arange(WIDTH)[:, None] - (WIDTH - 1) / 2 - centres[:, None]
    return Views(torch.tensor(np.exp(-((offsets / BLUR) ** 2) / 2).sum(2) / (BLUR * np.sqrt(2 * np.pi))))


def test_harmonics_hold_the_images_energy():
    overlaps = np.exp(-(abs(SPOTS[:, None] - SPOTS) ** 2) / (4 * BLUR**2)) / (4 * np.pi * BLUR**2)
    assert Harmonics.of(views_of(SPOTS)).rings.sum() == pytest.approx(overlaps.sum(), rel=0.05)


@pytest.mark.parametrize("spots", [SPOTS, SPOTS.conj()])
def test_alignment_undoes_any_rotation_and_reflection(spots):
    reference = Harmonics.of(views_of(SPOTS))
    aligned = Harmonics.of(views_of(spots * np.exp(2.3456j))).aligned_to(reference)
    assert (aligned - reference).rings.sum() < 1e-12 * reference.rings.sum()


def test_the_determinant_is_that_of_the_images_moments():
    x, y = SPOTS.real, SPOTS.imag
    xx, xy, yy = x @ x + 4 * BLUR**2, x @ y, y @ y + 4 * BLUR**2
    matrix = [[x.sum() ** 2, xx, 1], [2 * x.sum() * y.sum(), 2 * xy, 0], [y.sum() ** 2, yy, 1]]
    expected = abs(np.linalg.det(matrix)) / (4 * ((xx + yy) / 2) ** 2)
    assert moment_determinant(views_of(SPOTS)) == pytest.approx(expected / 2, rel=1e-4)
    assert moment_determinant(views_of(np.concatenate([SPOTS, SPOTS.conj()]) * np.exp(0.4j))) < 1e-9


def test_a_gap_is_found_across_zero_and_despite_a_stray():
    angles = torch.cat([torch.linspace(0.3, 2.9, 1000), torch.tensor([math.pi, math.nan])])
    assert widest_gap(angles) == pytest.approx((2.9, 0.3 + math.pi - 2.9), abs=0.01)


def test_a_few_stray_views_do_not_fill_a_gap_and_even_ones_leave_none():
    dense, strays = torch.linspace(0, 100, 400).deg2rad(), torch.tensor([120.0, 141, 160]).deg2rad()
    assert math.degrees(widest_gap(torch.cat([dense, strays]))[1]) == pytest.approx(80, abs=3)
    assert math.degrees(widest_gap(torch.arange(30) * math.pi / 30)[1]) == pytest.approx(6, abs=0.01)
