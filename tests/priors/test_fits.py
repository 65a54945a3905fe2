"""Under a quadratic prior the best image solves a linear system, which both solvers must reproduce."""

import math

import pytest
import torch

from tomokit.numerics import conjugate_gradients
from tomokit_likelihood.models.final_priors import descend_in_rounds, given_prior
from tomokit_likelihood.models.observations import Observations
from tomokit_likelihood.models.templates import Templates
from tomokit_linear.tv import TotalVariation

SIZE, COUNT, SIGMA = 20, 60, 1.0


@pytest.fixture
def noisy_disk(seed):
    chords = 2 * (7**2 - (torch.arange(SIZE) - (SIZE - 1) / 2).square()).clamp_min(0).sqrt()
    return chords / 2 + SIGMA * torch.randn(COUNT, SIZE, generator=torch.Generator().manual_seed(seed))


def distance(found, wanted):
    return float((found - wanted).norm() / wanted.norm())


def test_tv_finds_the_ridge_solution(make_problem, noisy_disk, unit_prior):
    angles = torch.arange(COUNT) * (math.pi / COUNT)
    problem = make_problem(noisy_disk, SIGMA, "pixel", angles=angles, prior=unit_prior)
    image = TotalVariation(constraints="never", iterations=80, tolerance=0).solve(problem).image

    # ‖Ax − y‖² / 2σ² + ‖x‖² / 2·noise², with noise² = σ² / COUNT.
    project, data = problem.project(angles), noisy_disk
    ridge = conjugate_gradients(lambda x: project.T(project(x)) + COUNT * x, project.T(data), torch.zeros(SIZE**2), 60)
    assert distance(image.flatten(), ridge) < 2e-3


def test_march_finds_the_ridge_solution(make_problem, noisy_disk, unit_prior):
    data = Observations(make_problem(noisy_disk, SIGMA, prior=unit_prior), torch.arange(COUNT))
    model = Templates(data, math.inf, 2 * COUNT, SIGMA**2)
    sums, counts, start = model.whitening(data.layers()), torch.ones(COUNT), 0 * model.prior.centre[None]
    prior = given_prior(model, start, COUNT, edges=False)
    found = descend_in_rounds(model, start, sums, counts, prior, 50)

    jacobian, render = model.jacobian(start), model.band.render

    def normal(flat):
        point = flat.view_as(start).detach().requires_grad_()
        (pull,) = torch.autograd.grad(render(point).square().sum() / 2, point)
        return (jacobian.T(jacobian(point.detach())) + COUNT / SIGMA**2 * pull).flatten()

    ridge = conjugate_gradients(normal, jacobian.T(sums[None]).flatten(), start.flatten(), 60)
    assert distance(render(found), render(ridge.view_as(start))) < 2e-3
