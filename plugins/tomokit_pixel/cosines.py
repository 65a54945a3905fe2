"""The orthonormal DCT-II of square images."""

import torch
from torch import Tensor

from tomokit.numerics import cosine_basis

LEAST_FOLDED = 160  # From this width on, half the arithmetic is worth the further calls.


class CosineTransform:
    """(..., size, size) ↔ the same. Even modes are symmetric and odd ones antisymmetric, which halves the products."""

    def __init__(self, size: int, device: torch.device) -> None:
        self.basis, self.half = cosine_basis(size, device), size // 2
        self.folded = size >= LEAST_FOLDED and size % 2 == 0
        self.even, self.odd = (self.basis[: self.half, parity::2].contiguous() for parity in range(2))

    def forward(self, images: Tensor) -> Tensor:
        return self._analysed(self._analysed(images).mT).mT if self.folded else self.basis.T @ images @ self.basis

    def inverse(self, modes: Tensor) -> Tensor:
        return self._summed(self._summed(modes.mT).mT) if self.folded else self.basis @ modes @ self.basis.T

    def _analysed(self, values: Tensor) -> Tensor:
        top, bottom = values[..., : self.half, :], values[..., self.half :, :].flip(-2)
        return torch.stack([self.even.T @ (top + bottom), self.odd.T @ (top - bottom)], dim=-2).flatten(-3, -2)

    def _summed(self, modes: Tensor) -> Tensor:
        modes = modes.contiguous()
        even, odd = self.even @ modes[..., ::2, :], self.odd @ modes[..., 1::2, :]
        return torch.cat([even + odd, (even - odd).flip(-2)], dim=-2)
