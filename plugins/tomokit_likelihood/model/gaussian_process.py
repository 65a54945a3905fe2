"""The likelihood of angles with the image integrated out, for objects that are only roughly rigid.

Each cosine mode of each layer is a Gaussian process in θ. All it asks is that near views look alike, and opposite
ones somewhat like mirror images. Unlike a fitted image, it cannot explain a few frames by learning them by heart.
"""

import math

import torch
from torch import Tensor

from tomokit_likelihood.model.lbfgs import minimise
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.spectrum import smooth

FALL = 0.35  # Power falls by e over this share of the angular orders that a mode can hold.
UNMIRRORED = 0.3  # The power of the orders that line integrals forbid, against that of the others.
JITTER = 0.1  # The variance that no two frames share, against that which they do.
WARP_HARMONICS = 8
STEPS = 30


class GaussianProcess:
    def __init__(self, data: Observations, modes: range) -> None:
        """Only these cosine `modes` are used."""
        values = whitened_modes(data)[..., modes.start : modes.stop]
        # A bright feature must not make its frames count for more.
        self.values = (values / values.square().mean((1, 2), keepdim=True).add(1e-12).sqrt()).permute(2, 0, 1).double()
        index = torch.arange(modes.start, modes.start + len(self.values), device=values.device)[:, None]
        reach = math.pi * index * data.diameter / (2 * data.width) + 1.5
        self.orders = torch.arange(math.ceil(1.2 * float(reach.max())), device=values.device)
        power = torch.exp(-self.orders / (FALL * reach)) * torch.where((self.orders + index) % 2 == 0, 1, UNMIRRORED)
        power = power / power.sum(1, keepdim=True) + (self.orders == 0)
        self.amplitudes = (power / JITTER).sqrt().repeat(1, 2)[:, None]

    def cost(self, angles: Tensor) -> Tensor:
        """The negative log-likelihood of `angles` (rows,), with each process at its most likely scale."""
        phases = angles.double()[:, None] * self.orders
        features = torch.cat([phases.cos(), phases.sin()], dim=1) * self.amplitudes
        factor = torch.linalg.cholesky(features.mT @ features + torch.eye(features.shape[2], device=angles.device))
        explained = torch.linalg.solve_triangular(factor, features.mT @ self.values, upper=False)
        left = self.values.square().sum(1) - explained.square().sum(1) + 1e-9
        return len(angles) / 2 * left.log().sum() + left.shape[1] * factor.diagonal(dim1=1, dim2=2).log().sum()

    def fit(self, angles: Tensor) -> Tensor:
        """Likelier angles. Smooth warps have variables of their own, or they would be the last to converge."""
        orders = torch.arange(1, WARP_HARMONICS + 1, device=angles.device)
        warps = torch.cat([(orders * angles[:, None]).cos() / orders, (orders * angles[:, None]).sin() / orders], dim=1)
        scale = self.values.numel() ** -0.5

        def unpack(point: Tensor) -> Tensor:
            return angles + scale * (8 * warps @ point[0, len(angles) :] + 3 * point[0, : len(angles)])

        @torch.enable_grad()
        def objective(point: Tensor) -> tuple[Tensor, Tensor]:
            point = point.detach().requires_grad_()
            cost = self.cost(unpack(point))
            return cost.detach()[None], torch.autograd.grad(cost, point)[0]

        return unpack(minimise(objective, angles.new_zeros(1, sum(warps.shape)), STEPS)[0])


def whitened_modes(data: Observations) -> Tensor:
    """(rows, C, width): each cosine mode's distance from its mean, in units of the usual such distance."""
    deviations = data.modes - data.modes.mean(0)
    return deviations / smooth(deviations.square().mean(0), 6).add(1e-12).sqrt()
