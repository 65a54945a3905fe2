"""What the moments of projections say of the angles between them, after Phan and others (2017)."""

import torch
from torch import Tensor

from tomokit_graph.features import Features

ORDERS = 5

NEGLIGIBLE = 1e-3
"""A moment that varies by less than this share of its terms' size is constant, as the first is after centring."""


def moment_features(projections: Tensor, sigma: float) -> Features:
    """Moments 1 to 5 of (L, size), scaled so that none changes faster than the angle does.

    The k-th is a trigonometric polynomial of degree k in θ, so its slope is at most k times its amplitude.
    The second moment is the first even feature.
    """
    size = projections.shape[-1]
    orders = torch.arange(1, ORDERS + 1, device=projections.device)
    powers = torch.linspace(-1, 1, size, device=projections.device)[:, None] ** orders
    moments = projections @ powers
    moments[:, 1::2] -= (moments[:, 1::2].amax(0) + moments[:, 1::2].amin(0)) / 2
    floor = NEGLIGIBLE * projections.mean(0).abs() @ powers.abs() + 10 * sigma * powers.norm(dim=0)
    scaled = moments / (orders * moments.abs().amax(0).maximum(floor).clamp_min(1e-30))
    return Features(even=scaled[:, 1::2], odd=scaled[:, ::2])


def axis_angles(features: Features) -> Tensor:
    """(L,): each view's angle from the object's long axis, in [0, π/2], since μ₂ = a + b·cos 2θ."""
    second = features.even[:, 0].double()
    return (2 * (second - second.min()) / (second.max() - second.min()).clamp_min(1e-30) - 1).acos() / 2
