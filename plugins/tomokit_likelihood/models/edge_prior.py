"""What real objects are like: flat regions between clean edges, and no negative density."""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from tomokit import Prior
from tomokit_likelihood.compiled import EDGES
from tomokit_likelihood.models.templates import Templates

# Images are measured in units of their own noise, so these suit any signal-to-noise ratio.
EDGE_WEIGHT = 0.37
ROUNDING = 0.14  # Makes the penalty differentiable where the image is flat.
STIFFNESS = 4  # The edge penalty's mean curvature, against that of half the squared gradient.
CROSSWISE = 2.0  # Variation along an edge costs this much more than the step across it.
POOLING = 0.2  # Each neighbour's share in the structure tensor.
NEGATIVE_WEIGHT = 11
NEGATIVE_SHARE = 0.005  # An image with more of its energy than this below zero, beyond noise, is truly negative.

VISIBLE_NOISE = 0.003  # Of an image that peaks near 1. With less, and views enough, no prior can help.

# Weights of the Gaussian prior and of the edge penalty: from smooth objects to piecewise flat ones.
CANDIDATES = ((2.0, 0.0), (1.0, 0.3), (0.0, 1.0))


class EdgePrior(Prior):
    """Prefers flat regions between straight edges, whatever their height."""

    name = "edges"

    def penalty(self, images: Tensor, noise: float) -> Tensor:
        return EDGE_WEIGHT * edge_penalty(images / noise)


@dataclass(frozen=True)
class ImagePrior:
    """S weightings of three penalties, for a batch of S images of one layer."""

    model: Templates

    noise: float
    """The standard deviation that the data's noise leaves in each pixel."""

    weights: Tensor
    """(S, 3): of the Gaussian prior, of the edge penalty, and of the squared negative part."""

    @classmethod
    def candidates(cls, model: Templates, coordinates: Tensor, noise: float) -> Self:
        """The priors worth trying for the image with these `coordinates` (1, 1, n)."""
        positive = is_positive(model.band.render(coordinates), noise)
        return cls(model, noise, coordinates.new_tensor([(*pair, positive) for pair in CANDIDATES]))

    def __call__(self, coordinates: Tensor) -> Tensor:
        images = self.model.band.render(coordinates) / self.noise
        terms = (self.model.prior(coordinates), EdgePrior().penalty(images, noise=1), negative_penalty(images))
        return (self.weights * torch.stack(terms, dim=1)).sum(1)

    def curvature(self, count: float) -> Tensor:
        gradient = 2 * (math.pi * self.model.band.frequencies).sin() / self.noise
        return self.model.prior.curvature(count) + STIFFNESS * self.weights[:, 1, None, None] * gradient.square()


def is_positive(image: Tensor, noise: float) -> bool:
    return bool((image + 2 * noise).clamp_max(0).square().sum() < NEGATIVE_SHARE * image.square().sum())


def negative_penalty(images: Tensor) -> Tensor:
    """(S, n, n) in units of their noise → (S,)."""
    return NEGATIVE_WEIGHT * images.clamp_max(0).square().sum((1, 2))


def edge_penalty(images: Tensor) -> Tensor:
    """(S, n, n) → (S,): Σ log(1 + √λ) over both eigenvalues λ of each pixel's structure tensor.

    Unlike total variation it prefers edges that run straight on, and the logarithm spares their height.
    """
    if EDGES.serves(images) and images.shape[1:] == (images.shape[-1],) * 2:
        return _CompiledPenalty.apply(images)
    falling, rising = images[:, 1:, 1:] - images[:, :-1, :-1], images[:, 1:, :-1] - images[:, :-1, 1:]
    tensor = pad(torch.stack([falling * falling, rising * rising, falling * rising]) / 4, (1, 1, 1, 1))
    tensor = torch.lerp(tensor[..., 1:-1, :], (tensor[..., 2:, :] + tensor[..., :-2, :]) / 2, 2 * POOLING)
    first, second, mixed = torch.lerp(tensor[..., 1:-1], (tensor[..., 2:] + tensor[..., :-2]) / 2, 2 * POOLING)
    mean, gap = first + second, ((first - second).square() + 4 * mixed.square() + 1e-6).sqrt()
    across, along = (mean + gap + ROUNDING**2).sqrt(), ((mean - gap).clamp_min(0) + ROUNDING**2).sqrt()
    return (across.log1p() + CROSSWISE * along.log1p()).sum((1, 2))


class _CompiledPenalty(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, images: Tensor) -> Tensor:
        (count, size, _), images = images.shape, images.contiguous()
        values, ctx.gradients = images.new_empty(count), torch.empty_like(images)
        scratch = images.new_empty(torch.get_num_threads(), 4, size + 1, size + 1)
        EDGES.call("edge_penalty", images, values, ctx.gradients, scratch, count, size, POOLING, ROUNDING, CROSSWISE)
        return values

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> Tensor:
        return weights[:, None, None] * ctx.gradients
