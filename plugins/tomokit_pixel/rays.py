"""The projector `torch` through its compiled kernel. slice_projector.py and gridding.py hold the plain form."""

import math
from functools import lru_cache
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomokit.numerics import CompiledKernels
from tomokit_pixel.gridding import grid_length, kernel_taps, kernel_transform

KERNELS = CompiledKernels(Path(__file__).with_suffix(".c"))
STEPS = 256  # The kernel is tabulated at so many places in each cell, and interpolated between them.


class CompiledRadon:
    """(B, size, size) → (B, J, size), and its adjoint."""

    def __init__(self, size: int, angles: Tensor) -> None:
        self.size, self.length, self.angles = size, grid_length(size), angles.double().nan_to_num(0, 0, 0).contiguous()
        self.kernel, self.weighting, self.waves = _tables(size)

    def forward(self, images: Tensor) -> Tensor:
        grid = torch.fft.fft(self._widened(torch.fft.rfft(self._widened(images * self.weighting)).mT))
        samples = images.new_empty(2, len(images) * len(self.angles), self.size // 2 + 1)
        self._call("sample", grid.contiguous(), samples)
        even, odd = torch.bmm(samples, self.waves)
        views = torch.cat([(even - odd).flip(-1)[:, : self.size // 2], even.add_(odd)], dim=1)
        return views.view(len(images), -1, self.size)

    def adjoint(self, projections: Tensor) -> Tensor:
        views, size = projections.reshape(-1, self.size), self.size
        right, left = views[:, size // 2 :], pad(views[:, : size // 2], (0, size % 2)).flip(-1)
        grid = views.new_zeros(len(projections), self.length // 2 + 1, self.length, dtype=torch.complex64)
        self._call("spread", grid, torch.bmm(torch.stack([right + left, right - left]), self.waves.mT / 2))
        half = self._narrowed(torch.fft.ifft(grid, norm="forward"))
        half[:, :: self.length // 2] *= 2  # A real transform counts the other columns twice.
        return self._narrowed(torch.fft.irfft(half.mT, norm="forward")).mul_(self.weighting)

    def _widened(self, values: Tensor) -> Tensor:
        """(..., size) → (..., length), with the middle sample first and zeros opposite."""
        wide, middle = values.new_zeros(*values.shape[:-1], self.length), self.size // 2
        wide[..., : self.size - middle], wide[..., self.length - middle :] = values[..., middle:], values[..., :middle]
        return wide

    def _narrowed(self, wide: Tensor) -> Tensor:
        return torch.cat([wide[..., self.length - self.size // 2 :], wide[..., : (self.size + 1) // 2]], dim=-1)

    def _call(self, name: str, grid: Tensor, samples: Tensor) -> None:
        assert grid.dtype == torch.complex64 and grid.shape[1:] == (self.length // 2 + 1, self.length)
        assert samples.shape[1] == len(grid) * len(self.angles)
        sizes = STEPS, len(grid), len(self.angles), self.length, self.size
        KERNELS.call(name, grid, samples, self.angles, self.kernel, *sizes)


@lru_cache(maxsize=4)
def _tables(size: int) -> tuple[Tensor, Tensor, Tensor]:
    """The kernel, what undoes its taper (size, size), and the detector's Fourier series (2, radii, right half)."""
    places = (torch.arange(STEPS + 1, dtype=torch.float64) / STEPS).clamp_max(1 - 1e-9)
    taper = kernel_transform((torch.arange(size, dtype=torch.float64) - size // 2) / grid_length(size))
    period, radii = size | 1, torch.arange(size // 2 + 1, dtype=torch.float64)[:, None]
    phases = radii * (torch.arange(size // 2, size, dtype=torch.float64) - (size - 1) / 2) * (2 * math.pi / period)
    waves = torch.stack([phases.cos(), -phases.sin()]) * ((radii > 0) + 1.0) / period
    return kernel_taps(places)[1].repeat_interleave(2, dim=1), (1 / (taper[:, None] * taper)).float(), waves.float()
