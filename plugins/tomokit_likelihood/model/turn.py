"""The grid of view angles, and the only place that knows whether half of it serves for the whole."""

import math

import torch
from torch import Tensor

from tomokit_likelihood.model.mixture import Blocks, FoldedMixture, Mixture


class FullTurn:
    """One template for each of `bins` even steps round the turn. V is the number of templates."""

    def __init__(self, bins: int, device: torch.device) -> None:
        self.bins = bins
        self.grid = torch.arange(bins, device=device) * (2 * math.pi / bins)

    @property
    def angles(self) -> Tensor:
        """(V,): the views that have to be projected."""
        return self.grid

    def mixture(self, blocks: Blocks, offsets: int) -> Mixture:
        """The E-step for these rows, where each view has so many `offsets`."""
        return Mixture(blocks)

    def unfold(self, templates: Tensor) -> Tensor:
        """(V, D) → (bins, D)."""
        return templates

    def fold(self, counts: Tensor) -> Tensor:
        """(..., bins) → (..., V): the rows that bear on each template."""
        return counts

    def gather(self, rows: Tensor, angles: Tensor) -> tuple[Tensor, Tensor]:
        """Sums (V, D) and counts (V,) of `rows` (L, D), each in the bin of its angle. NaN leaves a row out."""
        known, bins = angles.isfinite().float(), (angles.nan_to_num() * (self.bins / (2 * math.pi))).round().long()
        sums = rows.new_zeros(self.bins, rows.shape[1]).index_add_(0, bins % self.bins, rows * known[:, None])
        return sums, rows.new_zeros(self.bins).index_add_(0, bins % self.bins, known)


class HalfTurn(FullTurn):
    """The same at half the cost, where the view from θ + π is the mirror image of that from θ."""

    @property
    def angles(self) -> Tensor:
        return self.grid[: self.bins // 2]

    def mixture(self, blocks: Blocks, offsets: int) -> Mixture:
        return FoldedMixture(blocks, offsets)

    def unfold(self, templates: Tensor) -> Tensor:
        return torch.cat([templates, _mirrored(templates)])

    def fold(self, counts: Tensor) -> Tensor:
        return counts.unflatten(-1, (2, -1)).sum(-2)

    def gather(self, rows: Tensor, angles: Tensor) -> tuple[Tensor, Tensor]:
        sums, counts = super().gather(rows, angles)
        front, back = sums.chunk(2)
        return front + _mirrored(back), self.fold(counts)


def _mirrored(vectors: Tensor) -> Tensor:
    even, odd = vectors.chunk(2, dim=-1)
    return torch.cat([even, -odd], dim=-1)
