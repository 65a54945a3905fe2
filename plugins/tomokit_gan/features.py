"""What the critic sees of a projection, and batches of real ones."""

import math

import torch
from torch import Tensor

STRATA_LEVELS = 7  # 2⁷ strata: about one for each projection of a batch.
LEAST_SPREAD = 1e-3  # Of the largest: a frequency that never varies must not be amplified without bound.


def hartley_matrix(size: int, cycles: float, device: torch.device) -> Tensor:
    """(size, F): the unitary Hartley transform about the detector's centre, up to `cycles` across it.

    Columns run 0, 1, −1, 2, −2 and so on.
    """
    index = torch.arange(min(size, 2 * int(min(cycles, size)) + 1), device=device)
    orders = (index + 1) // 2 * (index % 2 * 2 - 1)
    positions = torch.arange(size, device=device, dtype=torch.float64) - (size - 1) / 2
    return ((positions[:, None] * orders * (2 * math.pi / size) + math.pi / 4).sin() * math.sqrt(2 / size)).float()


class RealProjections:
    """The data in one band of frequencies. The critic's input is (projection @ hartley − centre)·gains."""

    def __init__(self, projections: Tensor, cycles: float, whitening: float | None) -> None:
        self.hartley = hartley_matrix(projections.shape[-1], cycles, projections.device)
        spectra = projections @ self.hartley
        self.centre, self.gains = torch.zeros_like(spectra[0]), torch.ones_like(spectra[0])
        if whitening is not None:
            spread = spectra.std(0, correction=0)
            spread = spread + LEAST_SPREAD * spread.max() + 1e-6
            self.centre, self.gains = spectra.mean(0), spread**-whitening
            self.gains /= (spread * self.gains).norm()
        features = (spectra - self.centre) * self.gains
        self.features = features[_similar_together(features)]

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """(count, F): one from each of `count` equal strata, which has far less variance than a free draw."""
        total, device = len(self.features), self.features.device
        places = torch.rand(count, generator=generator, device=device).add_(torch.arange(count, device=device))
        return self.features.index_select(0, places.mul_(total / count).long().clamp_max_(total - 1))


def _similar_together(points: Tensor) -> Tensor:
    """The order of a k-d tree's leaves: each cell is halved along the coordinate that varies most in it."""
    order = torch.arange(len(points), device=points.device)
    ranks = order.clone()
    for level in range(STRATA_LEVELS):
        cells, ordered = ranks * 2**level // len(points), points[order]
        empty = points.new_zeros(2**level, points.shape[1])
        deviations = ordered - empty.index_add(0, cells, ordered)[cells] * (2**level / len(points))
        widest = empty.index_add(0, cells, deviations.square()).argmax(1)
        by_value = ordered.gather(1, widest[cells, None])[:, 0].argsort(stable=True)
        order = order[by_value[cells[by_value].argsort(stable=True)]]
    return order
