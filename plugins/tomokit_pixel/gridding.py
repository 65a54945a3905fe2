"""The Fourier transform of an image at arbitrary frequencies, by Kaiser-Bessel gridding."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from tomokit.operators import KaiserBessel, SparseRows

KERNEL = KaiserBessel(width=4, oversampling=2)
kernel_taps, kernel_transform = KERNEL.taps, KERNEL.taper


class Gridding:
    """Σ image[r, c]·exp(−2πi(v·(r − size//2) + u·(c − size//2))) at M points, and the adjoint of that.

    `down` is v, in [−½, ½], and `across` is u, in [0, ½]: a real image needs only that half plane.
    """

    def __init__(self, size: int, down: Tensor, across: Tensor) -> None:
        self.size = size
        self.length = length = grid_length(size)
        # The grid starts a little below u = 0, so that every tap falls inside it.
        margin = KERNEL.width // 2
        self.columns = length // 2 + KERNEL.width + 1

        position = torch.arange(size, dtype=torch.float64, device=down.device)
        taper = kernel_transform((position - size // 2) / length)
        self.weighting = (_turns(margin * position / length) / (taper[:, None] * taper)).to(torch.complex64)
        cell = torch.arange(length, dtype=torch.float64, device=down.device)
        self.centring = _turns((cell[: self.columns, None] - margin + cell) * (size // 2 / length)).to(torch.complex64)

        rows, row_weights = kernel_taps(down * length)
        columns, column_weights = kernel_taps(across * length + margin)
        cells = (columns[:, :, None] * length + rows[:, None] % length).flatten(1)
        weights = (column_weights[:, :, None] * row_weights[:, None]).flatten(1)
        self.matrix = SparseRows(cells, weights, self.centring.numel())

    def forward(self, images: Tensor) -> Tensor:
        """(B, size, size) real → (B, M) complex."""
        half = torch.fft.fft(images * self.weighting, self.length)[..., : self.columns]
        grid = torch.fft.fft(half.mT, self.length).mul_(self.centring)
        return _on_parts(self.matrix.forward, grid.flatten(1))

    def adjoint(self, samples: Tensor) -> Tensor:
        """(B, M) complex → (B, size, size) real."""
        grid = _on_parts(self.matrix.adjoint, samples).unflatten(1, self.centring.shape)
        half = torch.fft.ifft(grid * self.centring.conj(), norm="forward")[..., : self.size]
        images = torch.fft.ifft(half.mT, self.length, norm="forward")[..., : self.size]
        return (images * self.weighting.conj()).real.contiguous()


def _on_parts(matrix: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """A real matrix times each complex row of `values`."""
    sums = matrix(torch.view_as_real(values.T.contiguous()).flatten(1))
    return torch.view_as_complex(sums.unflatten(1, (-1, 2))).T


def _turns(fractions: Tensor) -> Tensor:
    return torch.exp(2j * math.pi * fractions)


def grid_length(size: int) -> int:
    """The first length that oversamples enough and is a power of two times a small odd number."""
    least = KERNEL.oversampling * max(size, KERNEL.width)
    return min(odd << max(1, math.ceil(math.log2(least / odd))) for odd in (1, 3, 5, 7, 9, 15))
