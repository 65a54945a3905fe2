"""Gridding: values between the cells of an oversampled grid, from a kernel whose taper is undone beforehand."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag


@dataclass(frozen=True)
class KaiserBessel:
    """The kernel for a Fourier transform that is sampled `oversampling` times as finely as its signal needs.

    Each further cell of its `width` gains about a digit of accuracy.
    """

    width: int
    oversampling: float

    def taps(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """(M,) in cells → the (M, width) cells nearest each position, and the kernel's value there."""
        first = (positions - self.width / 2).floor() + 1
        steps = torch.arange(self.width, dtype=torch.int32, device=positions.device)
        distances = ((first - positions).float()[:, None] + steps) * (2 / self.width)
        return first.int()[:, None] + steps, torch.special.i0(self._beta * (1 - distances**2).clamp_min(0).sqrt())

    def taper(self, places: Tensor) -> Tensor:
        """The kernel's transform, by which the signal must be divided at these fractions of the grid's period."""
        root = (self._beta**2 - (math.pi * self.width * places) ** 2).sqrt()
        return self.width * root.sinh() / root

    @property
    def _beta(self) -> float:
        """The transform then falls to nothing about where the signal's first alias begins."""
        return math.pi * math.sqrt((self.width * (1 - 0.5 / self.oversampling)) ** 2 - 0.8)


def spline_taps(positions: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The first of the three cells nearest each position, and the quadratic B-spline's value at each of them.

    This is the kernel for a picture. Its transform vanishes at every alias of zero frequency, where the power is.
    """
    nearest = positions.round()
    offsets = positions - nearest
    before, after = (0.5 - offsets).square_().mul_(0.5), (0.5 + offsets).square_().mul_(0.5)
    return nearest.int() - 1, [before, 1 - before - after, after]


def spline_taper(frequencies: Tensor) -> Tensor:
    """That spline's transform, at so many cycles per cell."""
    return frequencies.sinc() ** 3


@dataclass(frozen=True)
class Stencil:
    """M weighted sums over boxes of cells in one flattened grid, with weights that are products over the axes."""

    cells: Tensor
    """(M,): the first of each box."""

    strides: tuple[int, ...]
    """Of all axes but the last, whose stride is 1."""

    weights: list[list[Tensor]]
    """For each axis and tap (M,). For a complex grid they are (M, 2), and so are the sums: real and imaginary."""

    def gather(self, grid: Tensor) -> Tensor:
        total, last = torch.zeros_like(self.weights[0][0]), self.weights[-1]
        for start, (factor, *others) in self._lines():
            taps = [grid[start + k :].index_select(0, self.cells) for k in range(len(last))]
            line, *rest = map(torch.view_as_real, taps) if grid.is_complex() else taps
            line.mul_(last[0])
            for tap, weight in zip(rest, last[1:], strict=True):
                line.addcmul_(tap, weight)
            for other in others:
                line.mul_(other)
            total.addcmul_(line, factor)
        return total

    def scatter(self, sums: Tensor, grid: Tensor) -> None:
        """Add the adjoint of `gather` to `grid`."""
        cells = self.cells.long()
        for start, (factor, *others) in self._lines():
            line = sums * factor
            for other in others:
                line.mul_(other)
            for k, weight in enumerate(self.weights[-1]):
                tap = line * weight
                grid[start + k :].scatter_add_(0, cells, torch.view_as_complex(tap) if grid.is_complex() else tap)

    def _lines(self) -> Iterator[tuple[int, list[Tensor]]]:
        """Where each line of a box starts, and its weights along the other axes."""
        for taps in product(*map(enumerate, self.weights[:-1])):
            start = sum(step * stride for (step, _), stride in zip(taps, self.strides, strict=True))
            yield start, [weight for _, weight in taps]


@dataclass(frozen=True)
class SparseRows:
    """A matrix (M, width) with the K entries `weights` (M, K) in the `columns` (M, K) of each row.

    It is applied as an embedding bag, which unlike torch's sparse tensors runs on every device.
    """

    columns: Tensor
    weights: Tensor
    width: int

    def forward(self, table: Tensor) -> Tensor:
        """(width, B) → (M, B)."""
        return embedding_bag(self.columns, table, mode="sum", per_sample_weights=self.weights)

    def adjoint(self, sums: Tensor) -> Tensor:
        """(M, B) → (width, B)."""
        rows, starts, weights = self._transposed
        return embedding_bag(rows, sums, starts, mode="sum", per_sample_weights=weights)

    @cached_property
    def _transposed(self) -> tuple[Tensor, Tensor, Tensor]:
        """The entries by column, so that the adjoint gathers too: scattering is slow and, on a GPU, unrepeatable."""
        columns, order = self.columns.flatten().sort(stable=True)
        counts = torch.bincount(columns, minlength=self.width)
        starts = (counts.cumsum(0) - counts).int()
        return order.int() // self.columns.shape[1], starts, self.weights.flatten().index_select(0, order)


def phase(turns: Tensor) -> Tensor:
    """exp(−2πi·turns)."""
    return torch.complex((math.tau * turns).cos(), -(math.tau * turns).sin())


def centred(count: int, device: torch.device) -> Tensor:
    """The positions of so many samples, counted from their middle."""
    return torch.arange(count, device=device) - (count - 1) / 2
