"""The generator, the critic's input, the optimisers, the penalties and the schedules, against closed forms."""

import math

import numpy as np
import pytest
import torch

from tomokit import Representation
from tomokit_gan.features import RealProjections, hartley_matrix
from tomokit_gan.generator import Band
from tomokit_gan.matching import Matcher
from tomokit_gan.optimisers import Adam, ClippedDescent
from tomokit_gan.options import GanOptions
from tomokit_gan.penalties import SMOOTHING, Penalties
from tomokit_gan.schedule import HALVINGS, Schedule
from tomokit_gan.stages import plan

CPU = torch.device("cpu")


@pytest.mark.parametrize("size", [15, 16])
def test_the_hartley_transform_is_unitary(size):
    matrix = hartley_matrix(size, math.inf, CPU)
    torch.testing.assert_close(matrix.T @ matrix, torch.eye(size))


def test_the_hartley_transform_is_numpys_real_less_imaginary_part():
    view = np.random.default_rng(0).normal(size=15)
    spectrum = np.fft.fft(np.fft.ifftshift(view), norm="ortho")[[0, 1, -1, 2, -2]]
    np.testing.assert_allclose(view @ hartley_matrix(15, 2, CPU).numpy(), spectrum.real - spectrum.imag, atol=1e-5)


@pytest.mark.parametrize("representation", ["hb", "disk", "pixel"])
@pytest.mark.parametrize("size", [24, 25])
def test_templates_are_the_projections_and_have_an_exact_adjoint(representation, size, blobs, make_problem):
    views, truth = blobs(size)
    problem = make_problem(views, representation=representation)
    band, transform = Band(problem.projector, 9), hartley_matrix(size, 9, CPU)
    spectrum = band.spectrum(problem.representation.analyze(truth.image)[None])
    steps = (truth.angles * (3600 / (2 * math.pi))).round().long()
    on_grid = steps % 45 == 0
    for templates in band.templates(80, transform), band.tabulated_templates(80, transform):
        found, wanted = templates(spectrum), views[on_grid] @ transform
        assert (found[0, steps[on_grid] // 45] - wanted).norm() < 0.02 * wanted.norm()
        probe = torch.randn(found.shape, generator=problem.generator)
        assert (found * probe).sum() == pytest.approx(float((spectrum * templates.T(probe)).sum()), rel=1e-3)


def test_full_whitening_leaves_uncorrelated_components_of_one_size(seed):
    generator = torch.Generator().manual_seed(seed)
    views = torch.randn(500, 9, generator=generator) @ torch.randn(9, 9, generator=generator) + 5
    features = RealProjections(views, 0.0, math.inf, 1.0, 0.0).features
    torch.testing.assert_close(features.T @ features / 500, torch.eye(9) / 9, atol=1e-3, rtol=0)


def test_batches_are_fair_and_steadier_than_free_draws(blobs, seed):
    real, generator = RealProjections(blobs()[0], 0.0, 7, 0.7, 0.2), torch.Generator().manual_seed(seed)
    means = torch.stack([real.draw(50, generator).mean(0) for _ in range(400)])
    free_variance = real.features.var(0).sum() / 50
    assert (means.mean(0) - real.features.mean(0)).square().sum() < free_variance / 400
    assert means.var(0).sum() < free_variance / 4


def test_adam_is_torchs_without_momentum(seed):
    ours, theirs = torch.zeros(2, 5), torch.zeros(2, 5, requires_grad=True)
    adam, reference = Adam(ours, 0.1), torch.optim.Adam([theirs], 0.1, betas=(0.0, 0.99))
    for count, gradient in enumerate(torch.randn(20, 2, 5, generator=torch.Generator().manual_seed(seed)), 1):
        theirs.grad = gradient.clone()
        reference.step()
        adam.step(gradient, 1.0, count)
    torch.testing.assert_close(ours, theirs.detach())


@pytest.mark.parametrize(("exactly", "short"), [(False, 0.5), (True, 10.0)])
def test_each_start_is_clipped_by_itself(exactly, short):
    parameters = torch.zeros(2, 2)
    ClippedDescent(parameters, 0.1, 10, exactly).step(torch.tensor([[30, 40], [0, 0.5]]), 1.0, 1)
    torch.testing.assert_close(parameters, -0.1 * torch.tensor([[6, 8], [0, short]]))


def test_the_penalties_gradient_matches_finite_differences(registry, seed):
    basis, generator = registry.get(Representation, "hb")(16), torch.Generator().manual_seed(seed)
    point, direction = torch.randn(2, 1, len(basis), generator=generator)

    def loss(coefficients):
        image = basis.synthesize(coefficients)[0].double().numpy()
        down, across = np.diff(image, axis=0, append=image[-1:]), np.diff(image, axis=1, append=image[:, -1:])
        variation = np.sqrt(down**2 + across**2 + SMOOTHING**2).sum()
        return 0.5 * variation + 0.2 * float(coefficients.square().sum()) + 0.7 * (image.clip(max=0) ** 2).sum()

    slope = (loss(point + 2e-3 * direction) - loss(point - 2e-3 * direction)) / 4e-3
    assert (Penalties(0.5, 0.2, 0.7).gradient(basis, point) * direction).sum() == pytest.approx(slope, rel=0.01)


def test_step_decay():
    assert [Schedule("steps", 400).factor(count) for count in (0, 99, 100, 399)] == [1, 1, 0.5, 0.125]


def test_training_goes_on_while_the_fit_improves_and_then_stops():
    schedule = Schedule("plateau", 10_000)
    for misfit in (200, 150, 120):
        schedule.observe(misfit, noise=100)
    assert schedule.factor(1000) == 1
    for _ in range(HALVINGS):
        assert schedule.done(1000) < 1
        schedule.observe(119.9, noise=100)
    assert schedule.done(1000) == 1


def test_matching_finds_angles_between_the_bins_and_prefers_the_truth(blobs, make_problem):
    views, truth = blobs()
    problem = make_problem(views)
    matcher = Matcher(problem, plan(GanOptions(), views, 0.0, 240)[0])
    right, wrong = problem.representation.analyze(torch.stack([truth.image, truth.image.roll(1, 0)]))
    errors = (matcher.angles(right, truth.pmf, views) - truth.angles + math.pi) % (2 * math.pi) - math.pi
    assert errors.abs().max() < 0.1 * 2 * math.pi / matcher.bins
    assert matcher.misfit(right, truth.pmf, views) < 0.01 * matcher.misfit(wrong, truth.pmf, views)
