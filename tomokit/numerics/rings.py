"""Images compared ring by ring in Fourier space."""

import math

import torch
from torch import Tensor

MOST_RINGS = 48


class Rings:
    """Rings of equal width up to half a cycle per pixel. Wide images get wider ones, whose sums are steadier."""

    def __init__(self, size: int, device: torch.device) -> None:
        self.size, self.count = size, min(size // 2, MOST_RINGS)
        axis = torch.fft.fftfreq(size, device=device)
        self._ring = (torch.hypot(axis[:, None], axis) * 2 * self.count).round().long().flatten()
        self.frequencies = torch.arange(self.count + 1, device=device) / (2 * self.count)

    def overlap(self, first: Tensor, second: Tensor) -> Tensor:
        """(..., size, size) each → (count + 1,): their inner product within each ring. The corners are left out."""
        products = (torch.fft.fft2(first, norm="ortho") * torch.fft.fft2(second, norm="ortho").conj()).real
        products = products.reshape(-1, self.size**2).sum(0)
        return products.new_zeros(2 * self.count).index_add_(0, self._ring, products)[: self.count + 1]

    def correlation(self, first: Tensor, second: Tensor) -> Tensor:
        """(count + 1,): the Fourier ring correlation."""
        energies = self.overlap(first, first) * self.overlap(second, second)
        return self.overlap(first, second) / energies.sqrt().clamp_min(1e-30)


def period(frequencies: Tensor, correlations: Tensor, threshold: float) -> float:
    """In pixels: where the `correlations`, each averaged with its neighbours, first fall below `threshold`."""
    padded = torch.cat([correlations[:1], correlations, correlations[-1:]])
    last = int((padded.unfold(0, 3, 1).mean(1) > threshold).cumprod(0).sum()) - 1
    return 1 / float(frequencies[last]) if last > 0 else math.nan
