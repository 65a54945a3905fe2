"""The critic's gradients, which are written by hand, against autograd."""

import pytest
import torch

from tomokit_gan.critic import Bounds, Critic

STARTS, INPUTS, WIDTH = 2, 7, 16


@pytest.fixture
def generator(seed):
    return torch.Generator().manual_seed(seed)


def make_critic(spectral_norm, generator):
    critic = Critic(STARTS, INPUTS, WIDTH, spectral_norm, torch.device("cpu"))
    critic.parameters.normal_(0, 0.55, generator=generator)
    for _ in range(300 * spectral_norm):  # Each call is one power iteration.
        critic.judge(torch.zeros(STARTS, 1, INPUTS))
    return critic


def reference(parameters, samples, spectral_norm):
    """The network in plain torch, with the exact largest singular values."""
    sizes, used = (INPUTS, WIDTH, WIDTH // 2, WIDTH // 4, 1), 0
    for depth in range(4):
        rows, columns = sizes[depth] + 1, sizes[depth + 1]
        layer = parameters[:, used : used + rows * columns].view(STARTS, rows, columns)
        weights, biases, used = layer[:, :-1], layer[:, -1:], used + rows * columns
        if spectral_norm:
            weights = weights / torch.linalg.matrix_norm(weights, 2, keepdim=True)
        samples = (samples.relu() if depth else samples) @ weights + biases
    return samples[..., 0]


@pytest.mark.parametrize("spectral_norm", [False, True])
def test_scores_and_slopes(spectral_norm, generator):
    critic = make_critic(spectral_norm, generator)
    samples = torch.randn(STARTS, 30, INPUTS, generator=generator, requires_grad=True)
    wanted = reference(critic.parameters, samples, spectral_norm)
    scores, slopes = critic.judge(samples.detach())
    torch.testing.assert_close(scores, wanted, rtol=1e-3, atol=1e-4)
    torch.testing.assert_close(slopes, torch.autograd.grad(wanted.sum(), samples)[0], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("spectral_norm", "points", "two_sided"), [(False, 40, False), (False, 40, True), (True, 0, True), (True, 40, True)]
)
def test_gradient_of_the_wasserstein_loss(spectral_norm, points, two_sided, generator):
    critic = make_critic(spectral_norm, generator)
    real, fake, between = (torch.randn(STARTS, count, INPUTS, generator=generator) for count in (9, 12, points))
    counts = torch.rand(STARTS, 12, generator=generator)
    found = critic.gradient(real, fake, counts, between, Bounds(0.7, two_sided, 0.3))

    parameters = critic.parameters.clone().requires_grad_()
    scores = [reference(parameters, samples, spectral_norm) for samples in (real, fake, between.requires_grad_())]
    excess = torch.autograd.grad(scores[2].sum(), between, create_graph=True)[0].norm(dim=-1) - 1
    if not spectral_norm:
        assert excess.min() < 0 < excess.max()
    penalty = (excess if two_sided else excess.relu()).square().sum()
    squares = (counts * scores[1].square()).sum() + scores[0].square().sum()
    loss = (counts * scores[1]).sum() - scores[0].sum() + 0.7 * penalty + 0.3 * squares / 2
    torch.testing.assert_close(found, torch.autograd.grad(loss, parameters)[0], rtol=2e-3, atol=2e-3)


def test_spectral_normalisation_bounds_the_slope(generator):
    critic = make_critic(True, generator)
    critic.parameters.mul_(100)
    slopes = critic.judge(torch.randn(STARTS, 500, INPUTS, generator=generator))[1].norm(dim=-1)
    assert 0.01 < slopes.max() <= 1.001


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize(("starts", "inputs", "width", "between"), [(1, 49, 128, 70), (3, 5, 4, 0), (2, 15, 50, 3)])
def test_the_compiled_passes_match_their_torch_forms(both_forms, starts, inputs, width, between, two_sided):
    generator, critic = torch.Generator().manual_seed(0), Critic(starts, inputs, width, False, torch.device("cpu"))
    critic.parameters.normal_(0, 0.3, generator=generator)
    real, fake, points = torch.randn(starts, 310 + between, inputs, generator=generator).tensor_split([201, 310], dim=1)
    counts = torch.rand(starts, 109, generator=generator)

    def both_passes():
        return *critic.judge(fake), critic.gradient(real, fake, counts, points, Bounds(0.7, two_sided, 0.2))

    for ours, plain in zip(*both_forms(both_passes), strict=True):
        assert (ours - plain).norm() <= 2e-3 * plain.norm()


def test_dead_units_are_revived_and_the_scores_stay(generator):
    critic, samples = make_critic(False, generator), torch.randn(STARTS, 200, INPUTS, generator=generator)
    critic.parameters[0, -2 * (WIDTH // 4) - 1 : -(WIDTH // 4) - 1] = -1e3  # The last hidden layer's biases.
    before, slopes = critic.judge(samples)
    assert not slopes[0].any()
    critic.revive(samples)
    torch.testing.assert_close(critic.judge(samples)[0], before)
    gradient = critic.gradient(samples, samples[:, :0], torch.zeros(STARTS, 0), samples[:, :0], Bounds(0, False, 0))
    assert gradient[0, -(WIDTH // 4) - 1 : -1].all()
