import pytest
import torch

import tomokit


class Quadratic(tomokit.Prior):
    """Independent Gaussian pixels whose deviation is the noise."""

    name = "quadratic"

    def penalty(self, images, noise):
        return (images / noise).square().sum((1, 2)) / 2


class Erasing(tomokit.Prior):
    """The denoiser whose derived penalty is the quadratic one."""

    name = "erasing"

    def denoise(self, images, noise):
        return torch.zeros_like(images)


class Halving(tomokit.Prior):
    """The denoiser whose derived penalty is half the quadratic one, which it takes renewals to find."""

    name = "halving"

    def denoise(self, images, noise):
        return torch.from_numpy(images.numpy() / 2)


@pytest.fixture(params=[(Quadratic, 1), (Erasing, 1), (Halving, 2)], ids=["penalty", "denoiser", "renewed denoiser"])
def unit_prior(request):
    """Three ways to say ‖image‖² / 2·noise²."""
    kind, weight = request.param
    return kind(weight=weight)
