"""The likelihood with every projection's angle summed over a grid."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tomokit import AngleModel
from tomokit.numerics import wrap
from tomokit_likelihood.model.candidates import Candidates
from tomokit_likelihood.model.distribution import Distribution
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.lbfgs import minimise
from tomokit_likelihood.model.mixture import Expectation
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.priors import Penalty

TOLERANCE = 0.5  # Nats: as much as one parameter gains from noise.


@dataclass(frozen=True)
class Poses:
    """Where each of S candidates places each row in use."""

    angles: Tensor
    """(S, rows) radians."""

    shifts: Tensor | None = None
    """(S, rows) pixels, beyond the centring that the observations already have."""


class Marginal:
    """The posterior of image and angle distribution, for some rows in one band."""

    members = 1
    """How many consecutive candidates make one answer."""

    def __init__(self, data: Observations, model: ForwardModel, angle_model: AngleModel, sided: bool = True) -> None:
        self.model, self.count = model, len(data)
        self.mixture = model.mixture(data)
        self.distribution = Distribution(angle_model, model, sided, len(data))

    def fit(self, candidates: Candidates, evaluations: int, prior: Penalty | None = None) -> tuple[Candidates, Tensor]:
        """The improved candidates and their costs (S,), by L-BFGS on images and distributions together."""
        model, distribution = self.model, self.distribution
        penalty = prior or model.prior
        coordinates, parameters = model.band.coordinates(candidates.spectra), distribution.parameters(candidates)
        counts = self._rows_of_each()
        curvatures = (
            torch.cat([penalty.curvature(count).flatten(1) for count in counts]),
            distribution.curvature(parameters, parameters.new_tensor(counts)[:, None]),
        )
        scale = torch.cat([curvature.expand(len(candidates), -1) for curvature in curvatures], dim=1).rsqrt()

        def unpack(point: Tensor) -> tuple[Tensor, Tensor]:
            images, distributions = (point.view_as(scale) * scale).split(
                [model.prior.centre.numel(), parameters.shape[1]], dim=1
            )
            return images.view(-1, *model.prior.centre.shape), distributions

        @torch.enable_grad()
        def objective(point: Tensor) -> tuple[Tensor, Tensor]:
            point = point.detach().requires_grad_()
            images, distributions = unpack(point)
            templates, log_pmf = model.templates(images), distribution.log_pmf(distributions)
            priors = (penalty(images) + distribution.penalty(distributions)).view(-1, self.members).sum(1)
            with torch.no_grad():
                costs, sums, counts, weights = self._expect(templates, log_pmf)
                pull = counts[..., None] * templates - sums
            # Fisher's identity: the likelihood's gradient is that of the complete data's, under the posterior.
            surrogate = (templates * pull).sum() - (weights * log_pmf).sum() + priors.sum()
            return costs.sum(1, dtype=torch.float64) + priors.detach(), torch.autograd.grad(surrogate, point)[0]

        start = torch.cat([coordinates.flatten(1), parameters], dim=1) / scale
        point, costs = minimise(objective, start.view(len(start) // self.members, -1), evaluations, TOLERANCE)
        coordinates, parameters = unpack(point)
        return distribution.candidates(model.band.spectra(coordinates), parameters), costs

    def expect(self, candidates: Candidates) -> Expectation:
        return self._expect(*self._arguments(candidates))

    def counts(self, candidates: Candidates) -> Tensor:
        """(bins,): the rows' posterior weights over the whole turn, under the first of `candidates`."""
        return self.expect(candidates[:1]).weights.reshape(self.model.turn.bins, -1).sum(1)

    def poses(self, candidates: Candidates) -> Poses:
        """Each row's posterior mean, within the quarter turn about its most probable angle."""
        grid, bins, offsets = self.model.turn.grid, self.model.turn.bins, self.model.offsets
        steps = bins // max(8, 2 * (self.model.problem.symmetry or 1))
        reach = torch.arange(-steps, steps + 1, device=grid.device)
        angles, shifts = [], []
        for joint in self.mixture.posteriors(*self._arguments(candidates)):
            joint = joint.unflatten(2, (bins, -1))
            posterior = joint.sum(3)
            peak = posterior.argmax(2, keepdim=True)
            near = posterior.gather(2, (peak + reach) % bins)
            angles.append(grid[peak[..., 0]] + near @ (reach * (2 * math.pi / bins)) / near.sum(2))
            if offsets is not None:
                moments = (joint @ offsets).gather(2, (peak + reach) % bins)
                shifts.append(moments.sum(2) / near.sum(2))
        return Poses(wrap(torch.cat(angles, dim=1)), torch.cat(shifts, dim=1) if shifts else None)

    def _expect(self, templates: Tensor, log_pmf: Tensor) -> Expectation:
        return self.mixture.expect(templates, log_pmf)

    def _rows_of_each(self) -> list[float]:
        """How many rows each candidate explains, or one number for all."""
        return [self.count]

    def _arguments(self, candidates: Candidates) -> tuple[Tensor, Tensor]:
        templates = self.model.templates(self.model.band.coordinates(candidates.spectra))
        return templates, self.distribution.log_pmf(self.distribution.parameters(candidates))
