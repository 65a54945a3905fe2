"""Finite differences and total variation."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def image_gradient(image: Tensor) -> Tensor:
    """(..., n, n) → (..., 2, n, n): forward differences down and across, zero at the far edge."""
    return torch.stack([pad(image.diff(dim=-2), (0, 0, 0, 1)), pad(image.diff(dim=-1), (0, 1))], dim=-3)


def image_gradient_adjoint(field: Tensor) -> Tensor:
    """(..., 2, n, n) → (..., n, n): the exact adjoint of `image_gradient`."""
    down, across = field[..., 0, :-1, :], field[..., 1, :, :-1]
    return -pad(down, (0, 0, 1, 1)).diff(dim=-2) - pad(across, (1, 1)).diff(dim=-1)


def total_variation(image: Tensor, smoothing: float = 1e-3) -> Tensor:
    """(..., n, n) → (...): the isotropic total variation Σ √(|∇image|² + smoothing²)."""
    return (image_gradient(image).square().sum(-3) + smoothing**2).sqrt().sum((-2, -1))
