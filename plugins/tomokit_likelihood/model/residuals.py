"""What a coarse image leaves unexplained: stray projections, and signs of shifts."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tomokit import AngleModel
from tomokit_likelihood import schedule
from tomokit_likelihood.model.candidates import Candidates
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.joint import Joint, speed_of
from tomokit_likelihood.model.marginal import Marginal, Poses
from tomokit_likelihood.model.observations import Observations

CYCLES = 12  # Where nearly all of the signal is, and little of the noise.
ROWS_AT_ONCE = 32_768
NEGLIGIBLE_SHIFT = 0.05  # Pixels.
FALSE_DISCOVERIES = 0.002
TOLERANCE = 16  # Real misfits have long tails: a row may be this many times as far off as the median, in variance.
LEAST_MISFIT = 3e-4  # Of the data's spread, in each mode: never enough to reject a row.
MOST_LEFT_OUT = 0.3


@dataclass(frozen=True)
class Residuals:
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

    speed: float
    """The length of a typical template's derivative with respect to its angle."""

    @classmethod
    def of(
        cls, data: Observations, candidates: Candidates, angle_model: AngleModel, offsets: Tensor | None = None
    ) -> Self:
        sigma = data.problem.sigma
        variance, bins = data.annealed(1e-3), schedule.grid_bins(CYCLES, 3)
        model = ForwardModel(data, CYCLES, bins, variance, offsets)
        unshifted = model if offsets is None else ForwardModel(data, CYCLES, bins, variance)
        coordinates, parts = model.band.coordinates(candidates.spectra), []
        for part in data.parts(ROWS_AT_ONCE):
            poses = Marginal(part, model, angle_model).poses(candidates)
            shifts = poses.angles[0] * 0 if poses.shifts is None else poses.shifts[0]
            joint = Joint(part if offsets is None else part.moved(shifts), unshifted)
            table = joint.table(coordinates)
            # Where a posterior is narrower than a bin, its mean sticks to the grid. A Newton step frees it.
            speeds = joint.at(speed_of(table), poses.angles[0])
            steps = ((joint.rows - joint.at(table, poses.angles[0])) * speeds).sum(1) / (speeds.square().sum(1) + 1e-9)
            narrow = speeds.norm(dim=1) > bins / math.pi
            angles = poses.angles[0] + narrow * steps.clamp(-math.pi / bins, math.pi / bins)
            residuals, slopes = (
                joint.rows - joint.at(table, angles),
                joint.at(model.whitening.derivative(table), angles),
            )
            slips = (residuals * slopes).sum(1) / (slopes.square().sum(1) + 1e-9)
            parts.append(torch.stack([angles, shifts, residuals.square().sum(1), slips]))
        angles, shifts, energies, slips = torch.cat(parts, dim=1)

        def length(derivative: Tensor) -> float:
            return variance**0.5 * float(joint.at(derivative, poses.angles[0]).norm(dim=1).median()) + 1e-9

        freedom = max(1, model.band.modes * model.whitening.layers - 1)
        poses_of_all = Poses(angles[None], None if offsets is None else shifts[None])
        speed = length(speed_of(table))
        errors = sigma / length(model.whitening.derivative(table)), sigma / speed, speed
        return cls(data, poses_of_all, energies * (variance / freedom), freedom, slips, *errors)

    @property
    def typical(self) -> float:
        return float(self.variances.median())

    @property
    def off_centre(self) -> bool:
        """Whether the rows lie further from their templates' centres than noise explains."""
        spread = 1.4826 * float(self.slips.abs().median())
        return spread > max(NEGLIGIBLE_SHIFT, self.slip_error * (1.05 + 4 / math.sqrt(len(self.slips))))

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
