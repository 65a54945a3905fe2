import math

import numpy as np
import pytest
import torch
from scipy import ndimage

from tomokit import numerics


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize("sign", [1, -1])
def test_alignment_ignores_missing_and_opposite_angles(sign, generator):
    reference = 2 * math.pi * torch.rand(500, generator=generator)
    angles = sign * (reference - 2.5)
    angles[:150] += math.pi
    angles[150:200] = math.nan
    found, offset = numerics.align_angles(angles, reference)
    assert found == sign
    assert numerics.wrap(torch.tensor(offset - 2.5)).abs() < 1e-4


def test_the_histogram_is_numpys_with_centred_bins(generator):
    angles = 20 * torch.randn(1000, generator=generator, dtype=torch.float64)
    expected = np.histogram((angles.numpy() + np.pi / 12) % (2 * np.pi), 12, (0, 2 * np.pi))[0]
    assert numerics.histogram(torch.cat([angles, angles[:3] * math.nan]), 12).tolist() == expected.tolist()


@pytest.mark.parametrize("bins", [7, 60, 500])
def test_rebinning_integrates_a_density(bins):
    def masses(count):
        edges = (torch.arange(count + 1, dtype=torch.float64) - 0.5) * (2 * math.pi / count)
        return (edges + torch.sin(edges - 1) / 3 + torch.sin(2 * edges) / 4).diff() / (2 * math.pi)

    assert torch.allclose(numerics.rebin_pmf(masses(3000), bins), masses(bins), atol=1e-6)
    folded = masses(2 * bins).view(2, -1).sum(0)
    assert torch.allclose(numerics.rebin_pmf(masses(3000), bins, fold=True), folded, atol=1e-6)


def test_conjugate_gradients_solve_each_system(generator):
    root, target = torch.randn(2, 8, 8, generator=generator, dtype=torch.float64)
    matrix = root @ root.T + torch.eye(8)
    target[0] = 0
    solution = numerics.conjugate_gradients(lambda x: x @ matrix, target, torch.zeros_like(target), 12)
    assert torch.allclose(solution, torch.linalg.solve(matrix, target.T).T, atol=1e-6)


@pytest.mark.parametrize("width", [40, 41])
def test_shifting_and_resampling_a_gaussian(width):
    def gaussian(count, centre):
        return torch.exp(-((((torch.arange(count) - (count - 1) / 2) * width / count - centre) / 3.5) ** 2))

    assert torch.allclose(numerics.shift(gaussian(width, 0), torch.tensor(2.3)), gaussian(width, 2.3), atol=1e-5)
    for other in (31, 64):
        assert torch.allclose(numerics.resample(gaussian(width, 2), other), gaussian(other, 2), atol=1e-5)


def test_the_gradient_has_its_adjoint_and_measures_a_perimeter(generator):
    image = torch.randn(9, 9, generator=generator)
    field = torch.randn(numerics.image_gradient(image).shape, generator=generator)
    forward, backward = numerics.image_gradient(image) * field, image * numerics.image_gradient_adjoint(field)
    assert torch.isclose(forward.sum(), backward.sum(), rtol=1e-4)
    disk = ndimage.gaussian_filter(1.0 * (np.hypot(*(np.indices((80, 80)) - 40)) < 25), 2)
    assert float(numerics.total_variation(torch.tensor(disk), 0)) == pytest.approx(2 * math.pi * 25, rel=0.02)
