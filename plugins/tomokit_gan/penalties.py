"""The penalties on the image."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tomokit import Representation
from tomokit.numerics import total_variation

SMOOTHING = 0.02  # Of an image that peaks near 1. Any sharper, and the TV's gradient is stale within a few steps.


@dataclass(frozen=True)
class Penalties:
    """tv·TV(image) + l2·‖coefficients‖² + positivity·‖negative part of the image‖²."""

    tv: float = 0.0
    l2: float = 0.0
    positivity: float = 0.0

    def gradient(self, basis: Representation, coefficients: Tensor) -> Tensor:
        """(S, N) → (S, N)."""
        gradient = 2 * self.l2 * coefficients
        if self.tv or self.positivity:
            with torch.enable_grad():
                point = coefficients.detach().requires_grad_()
                image = basis.synthesize(point)
                loss = self.tv * total_variation(image, SMOOTHING).sum()
                loss = loss + self.positivity * image.clamp_max(0).square().sum()
                gradient += torch.autograd.grad(loss, point)[0]
        return gradient
