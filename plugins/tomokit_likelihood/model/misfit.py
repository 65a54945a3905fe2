"""What a coarse model leaves unexplained: stray projections, and signs of shifts."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tomokit import AngleModel
from tomokit_likelihood import schedule
from tomokit_likelihood.model.band import Band
from tomokit_likelihood.model.marginal import Marginal, Poses
from tomokit_likelihood.model.models import Models
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.sharp import Sharp

CYCLES = 12  # Where nearly all of the signal is, and little of the noise.
ROWS_AT_ONCE = 32_768
FALSE_DISCOVERIES = 0.002
TOLERANCE = 16  # Real misfits have long tails: a row may be this many times as far off as the median, in variance.
LEAST_MISFIT = 3e-4  # Of the data's spread, in each mode: never enough to reject a row.
MOST_LEFT_OUT = 0.3


@dataclass(frozen=True)
class Misfit:
    """For the rows in use, each at its best pose. Variances are per cosine mode, in the data's units."""

    data: Observations
    poses: Poses

    variances: Tensor
    """(rows,)."""

    freedom: int
    """The modes that each variance is the mean of."""

    slips: Tensor
    """(rows,) pixels: the further shift that would fit best."""

    slip_error: float
    """What noise alone puts in `slips`, as a standard deviation."""

    angle_error: float
    """Likewise for the angles, in radians."""

    @classmethod
    def of(cls, data: Observations, models: Models, angle_model: AngleModel, offsets: Tensor | None = None) -> Self:
        sigma = data.problem.sigma
        variance, bins = max(sigma**2, 1e-3 * data.spread), schedule.grid_bins(CYCLES, 3)
        band, unshifted = Band(data, CYCLES, bins, variance, offsets), Band(data, CYCLES, bins, variance)
        coordinates, parts = models.spectra[..., band.chosen], []
        for part in data.parts(ROWS_AT_ONCE):
            poses = Marginal(part, band, angle_model).poses(models)
            shifts = poses.angles[0] * 0 if poses.shifts is None else poses.shifts[0]
            sharp = Sharp(part if offsets is None else part.moved(shifts), unshifted)
            table = sharp.table(coordinates)
            residuals, slopes = (
                sharp.rows - sharp.at(table, poses.angles[0]),
                sharp.at(sharp.slope(table), poses.angles[0]),
            )
            slips = (residuals * slopes).sum(1) / (slopes.square().sum(1) + 1e-9)
            parts.append(torch.stack([poses.angles[0], shifts, residuals.square().sum(1), slips]))
        angles, shifts, energies, slips = torch.cat(parts, dim=1)

        def error(derivative: Tensor) -> float:
            return sigma / (variance**0.5 * float(sharp.at(derivative, poses.angles[0]).norm(dim=1).median()) + 1e-9)

        freedom = max(1, band.modes * len(band.prior) - 1)
        poses_of_all = Poses(angles[None], None if offsets is None else shifts[None])
        errors = error(sharp.slope(table)), error(sharp.speed(table))
        return cls(data, poses_of_all, energies * (variance / freedom), freedom, slips, *errors)

    @property
    def typical(self) -> float:
        return float(self.variances.median())

    def inliers(self) -> Observations:
        """Without the rows that neither noise nor the model's own faults explain, by Benjamini and Hochberg's rule."""
        noise, count = self.data.problem.sigma**2, len(self.variances)
        allowed = max(noise, self.typical) + TOLERANCE * max(0, self.typical - 1.1 * noise)
        allowed = max(allowed, LEAST_MISFIT * self.data.spread)
        worst, ranking = self.variances.double().sort(descending=True)
        half = worst.new_tensor(self.freedom / 2)
        chances = torch.special.gammaincc(half, half * worst / allowed)
        ranks = torch.arange(1, count + 1, device=worst.device)
        rejected = min(int((ranks * (chances < FALSE_DISCOVERIES * ranks / count)).max()), int(MOST_LEFT_OUT * count))
        if not rejected:
            return self.data
        return replace(self.data, order=self.data.order[ranking[rejected:].sort().values])
