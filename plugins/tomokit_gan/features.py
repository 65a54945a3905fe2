"""What the critic sees of a projection, and batches of real ones."""

import math

import torch
from torch import Tensor

STRATA_LEVELS = 7  # 2⁷ strata: about one for each projection of a batch.
# A component's gain falls with this power of the share of its variance that is signal. The least share keeps pure
# noise in sight, or else the image could vary there unseen.
DAMPING, LEAST_SHARE = 0.4, 0.02


def hartley_matrix(size: int, cycles: float, device: torch.device) -> Tensor:
    """(size, F): the unitary Hartley transform about the detector's centre, up to `cycles` across it.

    Columns run 0, 1, −1, 2, −2 and so on.
    """
    index = torch.arange(min(size, 2 * int(min(cycles, size)) + 1), device=device)
    orders = (index + 1) // 2 * (index % 2 * 2 - 1)
    positions = torch.arange(size, device=device, dtype=torch.float64) - (size - 1) / 2
    return ((positions[:, None] * orders * (2 * math.pi / size) + math.pi / 4).sin() * math.sqrt(2 / size)).float()


class RealProjections:
    """The data in one band of frequencies. The critic's input is (projection @ axes − centre)·gains.

    The axes are orthonormal, so white noise stays white until the gains are applied.
    """

    def __init__(self, projections: Tensor, sigma: float, cycles: float, whitening: float, least_spread: float) -> None:
        """Spreads below `least_spread` times the largest are whitened no further. A `whitening` of 0 does nothing."""
        self.axes = hartley_matrix(projections.shape[-1], cycles, projections.device)
        spectra = projections @ self.axes
        self.centre, self.gains = torch.zeros_like(spectra[0]), torch.ones_like(spectra[0])
        if whitening:
            deviations = (spectra - spectra.mean(0)).double()
            variances, components = torch.linalg.eigh(deviations.T @ deviations / len(spectra))
            self.axes, spectra = self.axes @ components.float(), spectra @ components.float()
            spread = variances.clamp_min(1e-12).sqrt().float()
            signal_share = (1 - (sigma / spread) ** 2).clamp_min(0) + LEAST_SHARE
            gains = spread.clamp_min(least_spread * spread.max()) ** -whitening * signal_share**DAMPING
            self.centre, self.gains = spectra.mean(0), gains / (spread * gains).norm()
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
