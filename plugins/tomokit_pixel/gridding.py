"""The Fourier transform of an image at arbitrary frequencies, by Kaiser-Bessel gridding."""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

OVERSAMPLING = 2
TAPS = 4
"""The kernel's width in grid cells. Each further tap gains a digit of accuracy; the cost goes as its square."""

SHAPE = math.pi * math.sqrt((TAPS * (1 - 0.5 / OVERSAMPLING)) ** 2 - 0.8)
"""The kernel's β: its transform falls to nothing about where the image's first alias begins."""


class Gridding:
    """Σ image[r, c]·exp(−2πi(v·(r − size//2) + u·(c − size//2))) at M points, and the adjoint of that.

    `down` is v, in [−½, ½], and `across` is u, in [0, ½]: a real image needs only that half plane.
    """

    def __init__(self, size: int, down: Tensor, across: Tensor) -> None:
        self.size = size
        self.length = length = grid_length(size)
        # The grid starts a little below u = 0, so that every tap falls inside it.
        margin = TAPS // 2
        self.columns = length // 2 + TAPS + 1

        position = torch.arange(size, dtype=torch.float64, device=down.device)
        taper = kernel_transform((position - size // 2) / length)
        self.weighting = (_turns(margin * position / length) / (taper[:, None] * taper)).to(torch.complex64)
        cell = torch.arange(length, dtype=torch.float64, device=down.device)
        self.centring = _turns((cell[: self.columns, None] - margin + cell) * (size // 2 / length)).to(torch.complex64)

        rows, row_weights = kernel_taps(down * length)
        columns, column_weights = kernel_taps(across * length + margin)
        self.cells = (columns[:, :, None] * length + rows[:, None] % length).flatten(1)
        self.weights = (column_weights[:, :, None] * row_weights[:, None]).flatten(1)

    def forward(self, images: Tensor) -> Tensor:
        """(B, size, size) real → (B, M) complex."""
        half = torch.fft.fft(images * self.weighting, self.length)[..., : self.columns]
        grid = torch.fft.fft(half.mT, self.length).mul_(self.centring)
        return _weighted_sums(grid.flatten(1), self.cells, None, self.weights)

    def adjoint(self, samples: Tensor) -> Tensor:
        """(B, M) complex → (B, size, size) real."""
        grid = _weighted_sums(samples, *self._transposed).unflatten(1, self.centring.shape)
        half = torch.fft.ifft(grid * self.centring.conj(), norm="forward")[..., : self.size]
        images = torch.fft.ifft(half.mT, self.length, norm="forward")[..., : self.size]
        return (images * self.weighting.conj()).real.contiguous()

    @cached_property
    def _transposed(self) -> tuple[Tensor, Tensor, Tensor]:
        """The taps grouped by cell, so that the adjoint gathers too: scattering is slow and, on a GPU, unrepeatable."""
        cells, order = self.cells.flatten().sort(stable=True)
        every_cell = torch.arange(self.centring.numel(), dtype=cells.dtype, device=cells.device)
        starts = torch.searchsorted(cells, every_cell, out_int32=True)
        return order.int() // TAPS**2, starts, self.weights.flatten()[order]


def _weighted_sums(values: Tensor, indices: Tensor, starts: Tensor | None, weights: Tensor) -> Tensor:
    """A real sparse matrix times each complex row of `values`. Unlike sparse tensors, this runs on every device."""
    table = torch.view_as_real(values.T.contiguous()).flatten(1)
    sums = embedding_bag(indices, table, starts, mode="sum", per_sample_weights=weights)
    return torch.view_as_complex(sums.unflatten(1, (-1, 2))).T


def kernel_taps(positions: Tensor) -> tuple[Tensor, Tensor]:
    """(M,) → the (M, TAPS) cells nearest each position, and the kernel's value there."""
    first = (positions - TAPS / 2).floor() + 1
    steps = torch.arange(TAPS, dtype=torch.int32, device=positions.device)
    distances = ((first - positions).float()[:, None] + steps) * (2 / TAPS)
    return first.int()[:, None] + steps, torch.special.i0(SHAPE * (1 - distances**2).clamp_min(0).sqrt())


def kernel_transform(frequencies: Tensor) -> Tensor:
    root = (SHAPE**2 - (math.pi * TAPS * frequencies) ** 2).sqrt()
    return TAPS * root.sinh() / root


def _turns(fractions: Tensor) -> Tensor:
    return torch.exp(2j * math.pi * fractions)


def grid_length(size: int) -> int:
    """The first length that oversamples enough and is a power of two times a small odd number."""
    least = OVERSAMPLING * max(size, TAPS)
    return min(odd << max(1, math.ceil(math.log2(least / odd))) for odd in (1, 3, 5, 7, 9, 15))
