"""The contract of Prior."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from tomokit.errors import InputError
from tomokit.interfaces import Prior
from tomokit.testing.devices import strict_device
from tomokit.testing.expectations import expect, expect_close, expect_documented, expect_tensor, noise

SIZES, NOISE = (32, 37), 0.1

NUDGE, SLOPE_ERROR = 0.02, 0.1
"""A finite difference over the first, in units of the noise, must match the gradient to within the second."""


def check_prior(prior: type[Prior], *, options: Mapping[str, Any] | None = None, device: str = "cpu") -> None:
    """Check shapes, batches, gradients and repeatability, and that noise is disfavoured, at an even and an odd size."""
    expect_documented(prior)
    with strict_device(device) as place:
        try:
            part = prior(**(options or {}))
            for size in SIZES:
                _check_size(part, size, place)
        except InputError as error:
            raise AssertionError(f"Broken contract: {error}") from None


def _check_size(prior: Prior, size: int, device: torch.device) -> None:
    axis = torch.linspace(-1, 1, size, device=device)
    disk = (12 * (0.6 - torch.hypot(axis[:, None], axis))).sigmoid()
    errors = NOISE * noise(2, size, size, device=device)
    images = torch.stack([disk, disk.roll(3, 0) / 2]) + errors
    prior.penalty_near(0 * images, NOISE)  # A solver may start from nothing.

    method, name = (prior.denoise, "`denoise`") if prior.is_denoiser else (prior.penalty, "`penalty`")
    slopes, given = _slopes(prior, images), images.clone()
    values = expect_tensor(method(given, NOISE), images.shape if prior.is_denoiser else (2,), device, name)
    expect(prior.is_denoiser or given.equal(images), "`penalty` must not change the images")
    expect_close(method(images.clone(), NOISE), values, f"{name} must give the same answer each time")
    expect_close(method(images[1:].clone(), NOISE), values[1:], f"{name} must treat each image by itself")
    expect((slopes * errors).sum() > 0, f"{name} must disfavour noise")
    if not prior.is_denoiser:
        step = slopes * (NUDGE * NOISE / slopes.square().mean().sqrt())
        penalty = prior.penalty_near(images, NOISE)
        rise = (penalty(images + step) - penalty(images - step)) / 2
        expect_close((slopes * step).sum((1, 2)), rise, "autograd must find the whole slope of `penalty`", SLOPE_ERROR)


def _slopes(prior: Prior, images: Tensor) -> Tensor:
    point = images.clone().requires_grad_()
    return torch.autograd.grad(prior.penalty_near(images, NOISE)(point).sum(), point)[0]
