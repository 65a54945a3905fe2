"""Projections as vectors whose noise is white and of unit variance."""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomokit.numerics import cosine_basis
from tomokit_likelihood.model.observations import Observations


class Whitening:
    """The first cosine modes of the columns that the detector saw, in units of their noise.

    A vector holds D values, laid out as (even or odd, layer, mode), so that a mirror image only changes signs.
    """

    def __init__(self, data: Observations, modes: int, variance: Tensor | float) -> None:
        """`variance` is one value or (C, seen columns). It multiplies the noise model's spectrum."""
        problem, device = data.problem, data.problem.device
        self.instrument, self.modes, self.layers = problem.instrument, modes, problem.layers.shape[1]
        self.variance = torch.as_tensor(variance, device=device).expand(self.layers, data.seen)
        self.spectrum = self.instrument.spectrum(data.seen, device)
        cosines = pad(cosine_basis(data.seen, device), (0, 0, *self.instrument.sampling.unseen))
        self.basis = self.by_parity(cosines).flatten(1)
        self.gains = self.by_parity((self.variance * self.spectrum).rsqrt()).transpose(0, 1).flatten()

    def __call__(self, layers: Tensor) -> Tensor:
        """Measured (rows, C, width) → (rows, D)."""
        modes = self.instrument.stabilise(layers) @ self.basis
        return modes.unflatten(-1, (2, -1)).transpose(1, 2).flatten(1) * self.gains

    def by_parity(self, profile: Tensor) -> Tensor:
        """(..., seen) over the cosine modes → (..., 2, h): the band's even modes and its odd ones, padded with 0."""
        return pad(profile[..., : self.modes], (0, self.modes % 2)).unflatten(-1, (-1, 2)).mT

    def by_mode(self, vector: Tensor) -> Tensor:
        """(D,) → (C, seen), the inverse of the layout. Modes beyond the band repeat the last."""
        profile = vector.view(2, self.layers, -1).permute(1, 2, 0).flatten(1)[:, : self.modes]
        return torch.cat([profile, profile[:, -1:].expand(-1, len(self.spectrum) - self.modes)], dim=1)

    def derivative(self, vectors: Tensor) -> Tensor:
        """(any, D): how `vectors` change as their projections move by one pixel towards higher columns."""
        modes = (vectors * torch.where(self.gains > 0, 1 / self.gains, 0)).unflatten(1, (2, self.layers, -1))
        moved = modes.transpose(1, 2).flatten(2) @ self._differentiation
        return moved.unflatten(2, (2, -1)).transpose(1, 2).flatten(1) * self.gains

    @cached_property
    def _differentiation(self) -> Tensor:
        seen, device = len(self.spectrum), self.gains.device
        orders = torch.arange(seen, device=device) * (math.pi / seen)
        sines = math.sqrt(2 / seen) * orders * ((torch.arange(seen, device=device)[:, None] + 0.5) * orders).sin()
        return self.by_parity(sines).flatten(1).T @ self.by_parity(cosine_basis(seen, device)).flatten(1)
