"""What the moments of projections say of the angles between them, after Phan and others (2017)."""

import math

import torch
from torch import Tensor

from tomokit_graph.features import Features

NEGLIGIBLE = 1e-2
"""A moment that varies by less than this share of its terms' size is constant, as the first is after centring."""

NOISE_MARGIN = 10
"""So is one that varies by less than this many times its noise."""


def moment_features(projections: Tensor, sigma: float, orders: int) -> Features:
    """Moments 1 to `orders` of (L, size). The second is the first even feature."""
    return Features(*(_moments(projections, sigma, range(first, orders + 1, 2)) for first in (2, 1)))


def axis_angles(features: Features) -> Tensor:
    """(L,): each view's angle from the object's long axis, in [0, π/2], since μ₂ = a + b·cos 2θ."""
    second = features.even[:, 0].double()
    return (2 * (second - second.min()) / (second.max() - second.min()).clamp_min(1e-30) - 1).acos() / 2


def axis_angle_noise(projections: Tensor, sigma: float) -> float:
    """The error that noise gives `axis_angles`, in radians, where the second moment changes fastest."""
    weights = torch.linspace(-1, 1, projections.shape[-1], device=projections.device) ** 2
    noise = sigma * float(weights.norm())
    amplitude = math.sqrt(2 * max(float((projections @ weights).var()) - noise**2, 1e-30))
    return min(noise / (2 * amplitude), math.pi / 2)


def _moments(projections: Tensor, sigma: float, orders: range) -> Tensor:
    """(L, orders), all of one parity, scaled so that none changes much faster than the angle does.

    The k-th is a trigonometric polynomial of degree k in θ, so its slope is at most k times its amplitude.
    Raw moments nearly repeat one another, so each keeps only what the lower ones do not predict.
    """
    positions = torch.linspace(-1, 1, projections.shape[-1], device=projections.device)
    typical = projections.mean(0)
    mean = typical if orders[0] % 2 == 0 else torch.zeros_like(typical)
    earlier: list[tuple[Tensor, Tensor]] = []
    features = []
    for order in orders:
        weights = positions**order
        moment = projections @ weights - mean @ weights
        for lower_weights, lower in earlier:
            slope = moment @ lower / lower.square().sum()
            weights, moment = weights - slope * lower_weights, moment - slope * lower
        floor = NEGLIGIBLE * typical.abs() @ weights.abs() + NOISE_MARGIN * sigma * weights.norm()
        amplitude = moment.abs().max()
        if amplitude > floor:
            earlier.append((weights, moment))
        features.append(moment / (order * amplitude.maximum(floor).clamp_min(1e-30)))
    return torch.stack(features, dim=1)
