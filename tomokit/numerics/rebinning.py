"""From parallel projections round the whole turn to those along other rays."""

import math

import torch
from torch import Tensor

REACH = 24
"""Columns to each side in the windowed sinc, which is then good to 1% up to 0.46 cycles a column."""

BLOCK = 192
"""Columns in each product. The matrix is banded, so a wide detector costs no more than its width."""

# Catmull-Rom weights of the four nearest views, as polynomials in the fraction of a bin.
CUBIC = ((0, 1, 0, 0), (-0.5, 0, 0.5, 0), (1, -2.5, 2, -0.5), (-0.5, 1.5, -1.5, 0.5))


class Rebinning:
    """table(β, u) ← table(β − tilt(u), distance(u)), for tables (..., bins, n): a matrix, then a Fourier shift."""

    def __init__(self, tilts: Tensor, distances: Tensor, bins: int) -> None:
        width, device = len(tilts), tilts.device
        self.bins, self.blocks = bins, []
        for places in (distances + (width - 1) / 2).split(BLOCK):
            first = min(width - 1, max(0, math.floor(places.min()) - REACH))
            end = max(first + 1, min(width, math.ceil(places.max()) + REACH))
            gaps = torch.arange(first, end, device=device)[:, None] - places
            window = (gaps.clamp(-REACH, REACH) * (math.pi / (2 * REACH))).cos().square()
            self.blocks.append((slice(first, end), gaps.sinc() * window))
        phases = -torch.arange(bins // 2 + 1, device=device)[:, None] * tilts
        self.phases = torch.complex(phases.cos(), phases.sin()) if tilts.any() else None

    def forward(self, table: Tensor) -> Tensor:
        table = torch.cat([table[..., columns] @ matrix for columns, matrix in self.blocks], dim=-1)
        return table if self.phases is None else self._turned(table, self.phases)

    def adjoint(self, table: Tensor) -> Tensor:
        table = table if self.phases is None else self._turned(table, self.phases.conj())
        parallel = torch.zeros_like(table)
        for (columns, matrix), part in zip(self.blocks, table.split(BLOCK, dim=-1), strict=True):
            parallel[..., columns] += part @ matrix.T
        return parallel

    def _turned(self, table: Tensor, phases: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(table, dim=-2) * phases, self.bins, dim=-2)


def cubic_taps(angles: Tensor, bins: int) -> tuple[Tensor, Tensor]:
    """The four nearest (L, 4) of `bins` even steps round the turn, and their weights (L, 4) at `angles` (L,).

    The weights are differentiable. With six steps in each period, the interpolation is as good as exact.
    """
    position = angles * (bins / (2 * math.pi))
    below = position.detach().floor()
    weights = torch.linalg.vander(position - below, N=4) @ angles.new_tensor(CUBIC)
    return (below.long()[:, None] + torch.arange(-1, 3, device=angles.device)) % bins, weights
